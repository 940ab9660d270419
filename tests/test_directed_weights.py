"""The range of rho where eigenvalues crowd on a circle."""

import numpy as np
import pytest
from scipy import sparse

import spatialendog as se
from spatialendog.linalg import spectrum
from tests.support import close, lag_data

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
    eigs, one = spectrum.eigs, ring(np.ones(N))
    monkeypatch.setattr(spectrum, "eigs", lambda *a, **k: eigs(*a, **{**k, "maxiter": 2}))
    w = 0.99 * one + 0.01 * one @ one  # its real eigenvalues are 1 and -0.98
    close(se.SAR.from_formula("y ~ x + p", lag_data(w, 0.4), w).fit().rho_bounds, [-1, 1])
