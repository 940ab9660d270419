"""MESSIV when the moments are many beside the clusters."""

import numpy as np
import pytest
from scipy import linalg, optimize

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close, graph, lag_data, projection

pytestmark = pytest.mark.filterwarnings("ignore:With only", "ignore:These intervals presume")
N, IV = 160, "y ~ x + group + [p ~ z1 + z2]"
W = graph("delaunay", N)
DATA = lag_data(W, 0.5).assign(few=np.arange(N) % 10, some=np.arange(N) % 32)


def model(formula=IV, **options):
    return se.MESSIV.from_formula(formula, DATA, W, **options)


def criterion(fitted, alpha, fixed=None):
    """The first-step criterion, minimised over beta with one coefficient perhaps ``fixed``."""
    y, x = linalg.expm(alpha * W.toarray()) @ fitted.endog, fitted.exog
    if fixed:
        y, x = y - fixed[1] * x[:, fixed[0]], np.delete(x, fixed[0], axis=1)
    p = projection(fitted.instrument)
    return y @ (p - projection(p @ x)) @ y


@pytest.mark.parametrize("groups", ["few", "some"])
def test_first_step_weights_have_the_cluster_jackknife(groups):
    fitted = model()
    res = fitted.fit("cluster", groups=groups)
    best = optimize.minimize_scalar(lambda a: criterion(fitted, a), (-1, 0), tol=1e-12).x
    close(res.params["alpha"], best, 1e-6)
    slope = W @ linalg.expm(best * W.toarray()) @ fitted.endog
    z, e = projection(fitted.instrument) @ np.column_stack([fitted.exog, -slope]), res.resid
    kept = (DATA[groups] != g for g in DATA[groups].unique())
    shifts = np.array([np.linalg.lstsq(z[rows], e[rows], rcond=None)[0] for rows in kept])
    close(res.cov_params(), shifts.T @ shifts, 1e-5)
    assert res.weighting == "first-step" and "First-step weights" in str(res.summary())


def test_efficient_weights_stay_for_few_moments_and_warn_for_many():
    assert "Efficient two-step weights (7 moments, 160 rows)" in str(
        model("y ~ x + [p ~ z1]").fit().summary()
    )
    with pytest.warns(ex.InferenceWarning, match="first-step"):
        res = model().fit("cluster", groups="some", weighting="efficient")
    first = model().fit("cluster", groups="some")
    assert res.weighting == "efficient" and (res.bse < first.bse).all()
    assert first.distance_difference_test() == res.distance_difference_test()
    close(first.overidentification_test().statistic, res.criterion, 0.02)


def test_more_moments_than_clusters_fit_but_refuse_the_tests():
    res, null = (fit("cluster", groups="few") for fit in (model().fit, model().fit_restricted))
    assert null.params["p"] == 0 and "Regression Results" in str(res.summary())
    for test in (res.distance_difference_test, res.overidentification_test):
        with pytest.raises(ex.NotApplicableError, match="fewer clusters than instruments"):
            test()


def test_profile_limits_are_scaled_to_the_sandwich():
    fitted = model()
    res, plain = fitted.fit("cluster", groups="some"), fitted.fit("nonrobust")
    limits, floor = res.conf_int(method="profile"), criterion(fitted, res.params["alpha"])
    height = 3.841459 * res.scale * (res.bse / plain.bse) ** 2
    for end in limits.loc["alpha"]:
        close(criterion(fitted, end) - floor, height["alpha"], 1e-5)
    for end in limits.loc["x"]:
        fixed = (list(res.params.index).index("x"), end)
        lowest = optimize.minimize_scalar(lambda a, f=fixed: criterion(fitted, a, f), (-1, 0)).fun
        close(lowest - floor, height["x"], 1e-4)


def test_irregular_limits_follow_the_weighting_that_was_used():
    draw = se.simulate.jin_lee(0, side=20)
    fitted = se.MESSIV.from_formula(draw.formula, draw.data, draw.weights, durbin=True, lags=2)
    widths = [
        fitted.fit(weighting=each).conf_int(method="irregular").diff(axis=1)[1]["x"]
        for each in ("efficient", "first-step")
    ]
    close(widths[1], 3.92 * fitted.fit_restricted(weighting="first-step").bse["x"], 0.1)
    assert widths[0] != widths[1]
