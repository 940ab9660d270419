"""Robust covariances, sets and first stages, crossed with absorbed effects and panels."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.spatial import distance_matrix

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.anderson_rubin import check_limits, lowest
from tests.support.basics import close, projection
from tests.support.covariances import build, peers, same
from tests.support.effects import DESIGNS, UNITS, dummies

pytestmark = pytest.mark.filterwarnings("ignore:Rows were dropped")
IV = "y ~ x + [p ~ z1 + z2]"
PLACES = np.random.default_rng(0).random((UNITS, 2))
ANGLES = np.linspace(-1.7, 1.7, 21)


@pytest.mark.parametrize("case, factor", [("nested", "g"), ("not nested", "group")])
def test_two_way_clusters_with_effects_agree_with_pyfixest(case, factor):
    model, expected = build(formula="y ~ x + p", absorb=factor), pd.DataFrame(peers()[case])
    res = model.fit(cov_type="cluster", groups=["g", "h"], debiased=True, use_t=True)
    close(res.bse[expected.index], expected["Std. Error"])
    close(res.pvalues[expected.index], expected["Pr(>|t|)"], 1e-6, 1e-14)


def errors_of(kind, data):
    """The options of a fit, and the weight of each pair of rows, scaled for the effects."""
    n, points = len(data), PLACES[data.unit]
    rows = data.unit.duplicated(keep=False).sum()  # a unit seen once does not count
    crossing = rows / (rows - 3)  # three period effects are not nested in the units
    if kind == "HAC":
        near = np.maximum(1 - distance_matrix(points, points) / 0.2, 0) * same(data.year)
        options = {"coords": points, "cutoff": 0.2, "distance": "planar"}
        return options, np.maximum(near, same(data.unit)) * crossing
    if kind == "cluster":
        return {"groups": "unit"}, same(data.unit) * crossing
    return {}, None if kind == "nonrobust" else np.eye(n) * rows / (n - UNITS - 3)


@pytest.mark.parametrize("design", ["balanced", "unbalanced"])
@pytest.mark.parametrize("model", [se.SARIV, se.MESSIV])
def test_conley_in_a_panel_links_places_within_periods_and_units_across_them(design, model):
    data, given, _ = DESIGNS[design]
    options, weights = errors_of("HAC", data)
    fitted = model.from_formula(IV, data, lags=1, **given)
    more = {"weighting": "first-step"} if model is se.MESSIV else {}
    res = fitted.fit(cov_type="HAC", **options, **more)
    lag = fitted._spatial_terms(res.params.to_numpy()).values
    z = projection(fitted.instrument) @ np.column_stack([fitted.exog, lag])
    scores = np.linalg.pinv(z).T * res.resid.to_numpy()[:, None]
    close(res.cov_params(), scores.T @ weights @ scores, 1e-6)
    kernel = np.maximum(1 - distance_matrix(PLACES, PLACES) / 0.2, 0)
    close(fitted.fit(cov_type="HAC", kernel=kernel, **more).bse, res.bse)


def test_a_panel_row_without_a_place_is_cut():
    data, given, _ = DESIGNS["balanced"]
    data = data.assign(a=PLACES[data.unit, 0], b=PLACES[data.unit, 1])
    options = {"cov_type": "HAC", "coords": ("a", "b"), "cutoff": 0.2, "distance": "planar"}
    gappy = data.assign(a=data.a.where(data.index % 30 > 0))
    with pytest.warns(ex.MissingRowsWarning):
        res = se.SARIV.from_formula(IV, gappy, **given).fit(**options)
        close(res.bse, se.SARIV.from_formula(IV, gappy.dropna(), **given).fit(**options).bse)


@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "cluster", "HAC"])
@pytest.mark.parametrize("name", ["SARIV", "MESSIV"])
def test_sets_with_absorbed_effects_match_dense_dummies(name, kind):
    data, given, w = DESIGNS["unbalanced"]
    options, weights = errors_of(kind, data)
    res = getattr(se, name).from_formula(IV, data, lags=1, **given).fit(cov_type=kind, **options)
    n, y, p = len(data), data.y.to_numpy(), data.p.to_numpy()
    off = np.eye(n) - projection(np.column_stack([data.x, dummies(data, ["unit", "year"])]))
    h = off @ np.column_stack([data[["z1", "z2"]], w @ data[["x", "z1", "z2"]].to_numpy()])
    df, on = n - UNITS - 3 - 6, projection(h)

    def value(e):
        e = off @ e
        if weights is None:
            return e @ on @ e / (e @ e - e @ on @ e) * df
        return e @ h @ np.linalg.solve(h.T * e @ weights @ (h * e[:, None]), h.T @ e)

    def dense(at):
        e = y - at * w @ y if name == "SARIV" else linalg.expm(at * w) @ y
        least = lowest(lambda t: value(np.cos(t) * e - np.sin(t) * p), ANGLES)
        return stats.f.sf(least / 4, 4, df) if weights is None else stats.chi2.sf(least, 4)

    found = res.anderson_rubin(res.params.index[-1], 0.1)
    assert np.isfinite(found.intervals).any()
    check_limits(found, dense)


@pytest.mark.parametrize("kind", ["nonrobust", "HC0"])
def test_score_intervals_and_first_stages_count_the_effects(kind):
    data, given, w = DESIGNS["balanced"]
    res = se.SARIV.from_formula(IV, data, lags=1, **given).fit(cov_type=kind, debiased=True)
    narrow = [np.diff(res.conf_int(0.999, method=method)) for method in ("score", "wald")]
    close(*narrow, 0.04)  # without the effects' count they would differ by 17%
    lags = {f"w{name}": w @ data[name] for name in ("x", "z1", "z2")}
    formula = "y ~ x + C(unit) + C(year) + [p ~ z1 + z2 + wx + wz1 + wz2]"
    dense = se.SARIV.from_formula(formula, data.assign(**lags), w, lags=0).fit(cov_type=kind)
    columns = ["partial_f", "pvalue", "conditional_f"]
    close(res.first_stage.table[columns], dense.first_stage.table[columns], 1e-6)


def test_error_models_count_the_effects_in_their_diagnostics_and_refuse_sets():
    data, given, _ = DESIGNS["balanced"]
    res = se.SEMIV.from_formula(IV, data, **given).fit("nonrobust")
    system = res._system()
    basis, z = system.instruments, system.regressors.values
    e = system.y - z @ np.linalg.pinv(basis.T @ z) @ basis.T @ system.y
    sargan = (len(e) - UNITS - 3) * np.sum((basis.T @ e) ** 2) / (e @ e)
    close(res.overidentification_test().statistic, sargan)
    with pytest.raises(ex.NotApplicableError, match="Demeaning"):
        res.anderson_rubin("p")
