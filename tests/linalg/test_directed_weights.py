"""The range of rho where eigenvalues crowd on a circle, or W is far from normal."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import eigs

import spatialendog as se
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.spectrum import extremes, perron
from tests.support.basics import close, lag_data

N = 600


def ring(values):
    return sparse.csr_array((values, (np.arange(N), (np.arange(N) + 1) % N)))


@pytest.mark.parametrize("model", [se.SAR, se.SARIV])
@pytest.mark.parametrize("transform", ["r", "spectral", None])
def test_bounds_of_a_directed_ring(model, transform):
    values = np.random.default_rng(0).uniform(1.9, 2.1, N)
    radius = 1 if transform else np.exp(np.log(values).mean())
    data = lag_data(ring(np.ones(N)), 0.4)
    res = model.from_formula("y ~ x + p", data, ring(values), transform=transform).fit()
    close(res.rho_bounds, [-1 / radius, 1 / radius])


def test_bounds_where_arnoldi_fails_are_no_wider_than_the_true_ones(monkeypatch):
    one = ring(np.ones(N))
    monkeypatch.setattr(extremes, "eigs", lambda *a, **k: eigs(*a, **{**k, "maxiter": 2}))
    w = 0.99 * one + 0.01 * one @ one  # its real eigenvalues are 1 and -0.98
    close(se.SAR.from_formula("y ~ x + p", lag_data(w, 0.4), w).fit().rho_bounds, [-1, 1])


def upwind(n, steps, values):
    """Links to the units so many ``steps`` along a line."""
    bands = [np.full(n - abs(step), value) for step, value in zip(steps, values, strict=True)]
    return sparse.csr_array(sparse.diags(bands, steps))


@pytest.mark.parametrize("n", [60, 400, 1200])
def test_upwind_weights(n):
    w = upwind(n, [-1, 1], [0.9, 0.1])
    radius = 2 * np.sqrt(0.9 * 0.1) * np.cos(np.pi / (n + 1))
    data = lag_data(w, 0.5)
    close(se.SAR.from_formula("y ~ x", data, w).fit().rho_bounds, [-1 / radius, 1 / radius])
    close(se.SAR.from_formula("y ~ x", data, w, transform="spectral").weights.divisor, radius)


@pytest.mark.parametrize("n", [90, pytest.param(600, marks=pytest.mark.slow)])
def test_upwind_weights_that_no_scaling_makes_symmetric(n):
    w = upwind(n, [-1, 2], [0.9, 0.01])
    # In this similar matrix the flows in the two directions balance, and Arnoldi can be trusted.
    scale = (2 * 0.01 / 0.9) ** (1 / 3)
    even = upwind(n, [-1, 2], [0.9 * scale, 0.01 / scale**2])
    radius = eigs(even.tocsc(), 1, sigma=even.sum(axis=1).max(), v0=np.ones(n))[0].real[0]
    close(extremes.spectral_radius(w), radius)
    low, high = LagOperator(w).bounds
    close(high, 1 / radius)
    assert low <= -high * (1 - 1e-8)


def test_a_line_closed_by_one_faint_link():
    values = np.append(np.ones(N - 1), 1e-100)
    close(extremes.spectral_radius(ring(values)), 1e-100 ** (1 / N))


def test_a_radius_that_is_not_known_is_refused(monkeypatch):
    signed = upwind(300, [-1, 2], [0.9, -0.01])
    with pytest.raises(se.exceptions.WeightsError, match="could not be computed; it is at most"):
        se.SAR.from_formula("y ~ x", lag_data(signed, 0.5), signed, transform="spectral")
    monkeypatch.setattr(perron, "can_bracket", lambda matrix: False)
    with pytest.raises(se.exceptions.WeightsError, match="could not be computed"):
        extremes.spectral_radius(abs(signed))
