"""Score intervals, against the test that they invert."""

import numpy as np
import pytest
from scipy import stats

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import CRIME_IV, close, columbus, graph, lag_data, projection
from tests.support.models import clean

N = 200
W = graph("delaunay", N)
G, H = np.arange(N) % 40, np.arange(N) % 33
NEAR = np.maximum(1 - np.abs(np.subtract.outer(range(N), range(N))) / 4, 0)
ERRORS = {
    "nonrobust": ({}, None),
    "HC1": ({}, np.eye(N)),
    "cluster": ({"groups": [G, H], "use_t": True}, np.equal.outer(G, G) | np.equal.outer(H, H)),
    "HAC": ({"kernel": NEAR}, NEAR),
}


def ratio(y, z, fitted, j, value, kernel):
    """The t ratio of coefficient j, with the residuals of a fit that holds it at the value."""
    a, others = np.linalg.pinv(fitted)[j], np.delete(fitted, j, axis=1)
    e = y - value * z[:, j]
    e = e - np.delete(z, j, axis=1) @ np.linalg.pinv(others) @ e
    form = np.eye(N) * (a @ a) / N if kernel is None else np.outer(a, a) * kernel
    unbiased = a @ a / np.trace(form @ (np.eye(N) - projection(others)))
    return (a @ y - value) / np.sqrt(unbiased * e @ form @ e)


@pytest.mark.parametrize("cov_type", ERRORS)
@pytest.mark.parametrize("name", ["SARIV", "MESSIV"])
def test_the_limits_are_where_the_test_starts_to_reject(name, cov_type):
    options, kernel = ERRORS[cov_type]
    model = getattr(se, name).from_formula("y ~ x + [p ~ z1 + z2]", lag_data(W, 0.5), W, lags=1)
    more = {"weighting": "first-step"} if name == "MESSIV" else {}
    res = model.fit(cov_type=cov_type, **options, **more)
    lag = W @ model.endog if name == "SARIV" else -W @ (res.resid + model.exog @ res.params[:-1])
    z = np.column_stack([model.exog, lag])
    y, fitted = res.resid.to_numpy() + z @ res.params, projection(model.instrument) @ z
    critical = (stats.t(32) if res.use_t else stats.norm).isf(0.05)
    for j, limits in enumerate(res.conf_int(0.1, method="score").to_numpy()):
        close([ratio(y, z, fitted, j, at, kernel) for at in limits], [critical, -critical], 1e-6)


@pytest.mark.parametrize(
    "model, options", [(se.SARIV, {"method": "best"}), (se.MESSIV, {"weighting": "efficient"})]
)
def test_other_estimators_keep_their_own_variance(model, options):
    """As the level falls to zero, the interval shrinks onto the estimator's Wald interval."""
    w = graph("delaunay", 2000)
    data = lag_data(w, 0.5)
    data["y"] += 3 * data.z1**2 * np.random.default_rng(1).standard_normal(2000)
    res = model.from_formula("y ~ x + [p ~ z1 + z2]", data, w).fit(cov_type="HC0", **options)
    widths = [np.diff(res.conf_int(0.999, method=method)) for method in ("score", "wald")]
    close(*widths, 0.02)


def test_columns_fixed_coefficients_and_the_pointer():
    model = se.MESSIV.from_formula("y ~ x + [p ~ z1 + z2]", lag_data(W, 0.5), W)
    res = model.fit_restricted("HAC", kernel=NEAR)
    limits = res.conf_int(method="score")
    assert limits.loc["p"].tolist() == [0, 0] and limits.loc["x", 0] < res.params["x"]
    assert res.conf_int(cols=["alpha", "x"], method="score").equals(limits.loc[["alpha", "x"]])
    assert 'conf_int(method="score")' in str(res.summary())


def test_an_unbounded_set_warns():
    res = columbus(se.SARIV, CRIME_IV).fit(cov_type="HC0")
    with pytest.warns(ex.InferenceWarning, match="unbounded"):
        assert np.isinf(res.conf_int(1e-6, method="score").loc["HOVAL"]).all()


def test_refusals():
    corrected = se.SARIV.from_formula("y ~ x + [p ~ z1]", lag_data(W, 0.5), W).fit("c2sls")
    for res in (corrected, clean("ESFIV"), clean("CopulaSARIV")):
        with pytest.raises(ex.NotApplicableError, match="would ignore"):
            res.conf_int(method="score")
    with pytest.raises(ex.OptionError, match="score"):
        corrected.conf_int(method="lm")
