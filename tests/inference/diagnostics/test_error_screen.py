"""The first look at a 2SLS fit saves work, and never changes what the check says."""

import copy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import spatialendog as se
from replication.error_tests import DESIGNS, Design, draw
from spatialendog.base.refit import errors_unchecked
from spatialendog.inference.diagnostics.error_screen import ErrorScreen
from spatialendog.linalg.iv import TwoStage

pytestmark = pytest.mark.filterwarnings(
    "ignore::spatialendog.exceptions.InferenceWarning",
    "ignore::spatialendog.exceptions.MissingRowsWarning",
    "ignore::spatialendog.exceptions.BoundaryWarning",
)
LARGE = Design(side=150, periods=1, absorb=())


def large(design, rng):
    """Units on a ring without spillovers, since ``draw`` inverts a dense matrix."""
    n = design.side**2
    scale = np.exp(design.sizes * rng.standard_normal(n))
    x, errors = scale * rng.standard_normal((2, design.periods, n))
    lag = np.zeros(x.shape)
    for t in range(1, design.periods):
        x[t] += design.serial * x[t - 1]
        errors[t] += design.serial * errors[t - 1] + design.shocks * (-1) ** t
    y = x + errors
    for t in range(1, design.periods):
        lag[t] = y[t - 1]
        y[t] += design.lagged * lag[t]
    period, unit = np.indices(x.shape)
    x += design.shocks * (period > 1)  # a trend, through which common shocks matter
    columns = {"unit": unit, "period": period, "x": x, "y": y, "lag": lag}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    ring = sparse.csr_array(sparse.diags([0.5] * 4, [1, -1, n - 1, 1 - n], shape=(n, n)))
    formula = "y ~ x + lag" if design.lagged else "y ~ x"
    return SimpleNamespace(data=data, weights=ring, formula=formula)


def model_of(design, sample, data=None, formula=""):
    options = {"ids": "unit"}
    if design.periods > 1:
        options |= {"time": "period", "absorb": list(design.absorb) or None}
    data = sample.data if data is None else data
    return se.SARIV.from_formula(formula or sample.formula, data, sample.weights, **options)


def verdicts(model, **options):
    """Whether the screen clears the fit, and whether the check on every row does."""
    with errors_unchecked():
        results = model.fit(**options)
    unscreened = copy.copy(results)
    unscreened._loading = None
    return results._passes_screen(), not unscreened._error_notes()


@pytest.mark.parametrize("draws", [1, pytest.param(25, marks=pytest.mark.slow)])
def test_it_clears_sound_fits_and_none_that_would_warn(draws):
    rng = np.random.default_rng(0)
    found = []
    for design in [each for each in DESIGNS.values() if each.side < 40] * draws:
        model = model_of(design, draw("SARIV", design, rng))
        for options in ({}, {"cov_type": "HC1"}, {"cov_type": "cluster", "groups": "unit"}):
            found.append(verdicts(model, **options))
    cleared, silent = np.array(found).T
    assert not silent.all() and silent[cleared].all()
    assert cleared[silent].mean() > 0.6


@pytest.mark.parametrize(
    ("design", "sound"),
    [
        (LARGE, True),
        (Design(side=150, periods=1, absorb=(), sizes=0.8), False),
        (Design(side=70, periods=4), True),
        (Design(side=70, periods=6, serial=0.9), False),
        (Design(side=70, periods=4, absorb=("unit",), shocks=0.5), False),
        (Design(side=70, periods=4, lagged=0.5), False),
    ],
)
def test_part_of_a_large_sample_gives_the_verdict_of_the_whole(design, sound):
    sample = large(design, np.random.default_rng(0))
    assert verdicts(model_of(design, sample)) == (sound, sound)


def test_the_part_follows_the_units_and_what_it_lacks_is_still_found():
    def part(data):
        results = model_of(LARGE, sample, data).fit()
        basis = results._instruments.basis.q
        fit = TwoStage(results.params, results.resid, basis, results._loading)
        rows = ErrorScreen(results.model.sample, fit, results._covariance, results.bse**2)._rows
        return results.resid.index[rows].sort_values()

    rng = np.random.default_rng(0)
    sample = large(LARGE, rng)
    data = sample.data
    inside = part(data)
    assert len(inside) < len(data) / 3
    assert inside.equals(part(data.sample(frac=1, random_state=0)))
    # Only rows outside the part are treated, and their errors are the noisier.
    treated = data.index.isin(rng.choice(data.index.difference(inside), 200, replace=False))
    data = data.assign(treated=1.0 * treated, y=data.y + 2 * treated * rng.normal(size=len(data)))
    assert verdicts(model_of(LARGE, sample, data, "y ~ x + treated")) == (False, False)
