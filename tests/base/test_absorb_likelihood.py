"""SAR and MESS with absorbed effects, against dummies, spreg and the adjusted score written out."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, sparse

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close, columbus, graph, numerical_jacobian, projection
from tests.support.effects import (
    DESIGNS,
    PANEL,
    dummies,
    panel,
    regions,
    share_counted,
    with_outcome,
)

pytestmark = pytest.mark.filterwarnings("ignore:The likelihood takes", "ignore:Rows were dropped")
designs = pytest.mark.parametrize("design", DESIGNS)
models = pytest.mark.parametrize("model", [se.SAR, se.MESS])


def both(model, design, **more):
    data, options, w = DESIGNS[design]
    typed = "y ~ x + p + " + " + ".join(f"C({name})" for name in options["absorb"])
    return (
        model.from_formula("y ~ x + p", data, **options, **more),
        model.from_formula(typed, data, w, **more),
    )


@designs
@pytest.mark.parametrize("durbin", [False, ["x"]])
@pytest.mark.parametrize(
    "model, cov_type",
    [(se.SAR, "nonrobust"), (se.SAR, "sandwich"), (se.MESS, "nonrobust"), (se.MESS, "HC1")],
)
def test_qmle_equals_the_fit_with_dummies(design, durbin, model, cov_type):
    res, full = (
        m.fit(method="qmle", cov_type=cov_type) for m in both(model, design, durbin=durbin)
    )
    names = res.params.index
    close(res.params, full.params[names], 1e-7)
    counted = share_counted(design) if cov_type == "HC1" else 1
    close(res.cov_params(), counted * full.cov_params().loc[names, names], 1e-6)
    for name in ("scale", "llf", "aic", "bic", "df_resid", "df_model", "prsquared"):
        close(getattr(res, name), getattr(full, name), 1e-7)
    close(res.resid, full.resid, atol=1e-7)
    close(res.impacts().total.bse, counted**0.5 * full.impacts().total.bse[["x", "p"]], 1e-6)
    for kind in ("reduced", "trend", "blp"):
        close(res.predict(kind=kind), full.predict(kind=kind), atol=1e-6)


def dense_adjusted(model, w, d):
    """The estimates, their covariance and the scale, with every matrix written out."""
    y, n = model.endog, len(w)
    x = model.exog - projection(d) @ model.exog
    m = np.eye(n) - projection(np.hstack([model.exog, d]))
    df, lag = m.trace(), isinstance(model, se.SAR)

    def parts(theta):
        if lag:
            return y - theta * w @ y, w @ y, w @ np.linalg.inv(np.eye(n) - theta * w)
        u = linalg.expm(theta * w) @ y
        return u, w @ u, w

    def score(theta):
        u, lagged, g = parts(theta)
        return df * (lagged @ m @ u) / (u @ m @ u) - np.trace(m @ g)

    theta = optimize.brentq(score, *((-0.5, 0.95) if lag else (-2, 0.5)), xtol=1e-13)
    u, lagged, g = parts(theta)
    scale, mg = u @ m @ u / df, m @ g
    a = lagged @ m @ lagged / scale - 2 * mg.trace() ** 2 / df
    variance = (a + np.trace(mg @ mg)) / (a + np.trace(mg @ g)) ** 2
    b = np.append(np.linalg.lstsq(x, lagged, rcond=None)[0] * (-1 if lag else 1), 1)
    cov = linalg.block_diag(scale * np.linalg.inv(x.T @ x), 0) + variance * np.outer(b, b)
    return np.append(np.linalg.lstsq(x, u, rcond=None)[0], theta), cov, scale, df


@designs
@models
def test_adjusted_score_is_the_default_and_equals_its_dense_form(design, model):
    data, options, w = DESIGNS[design]
    absorbed, typed = both(model, design, durbin=["x"])
    params, cov, scale, df = dense_adjusted(absorbed, w, dummies(data, options["absorb"]))
    res = absorbed.fit()
    close(res.params, params, 1e-8)
    close(res.cov_params(), cov, 1e-5)
    close([res.scale, res.df_resid], [scale, df - 1])
    assert res.use_t and res.method == "Adjusted score"
    close(typed.fit(method="adjusted").bse[res.params.index], res.bse, 1e-5)
    close(res.llf, absorbed.loglike(res.params))


@models
@pytest.mark.parametrize("design", ["two factors, directed", "unbalanced"])
def test_probes_reach_the_exact_adjustment(model, design, set_accuracy):
    exact = both(model, design)[0].fit()
    set_accuracy(exact_entries=0, exact_levels=8)
    res = both(model, design)[0].fit()
    close((res.params - exact.params) / exact.bse, 0 * res.params, atol=0.02)
    close(res.bse, exact.bse, 0.005)
    assert ("estimated from probes" in str(res.summary())) == (model is se.SAR)


def test_munnell():
    data, w = se.datasets.munnell()
    formula = "np.log(gsp) ~ np.log(p_cap) + np.log(pc) + np.log(emp) + unemp"
    options = {"transform": "r", "ids": "state", "time": "year"}
    one, two = (
        se.SAR.from_formula(formula, data, w, absorb=absorb, **options)
        for absorb in ("state", ["state", "year"])
    )
    close([one.fit().params["rho"], two.fit().params["rho"]], [0.27595, 0.21107], atol=1e-5)
    text = " ".join(str(two.fit().summary()).split())
    assert "Panel: 48 units, 17 periods, balanced" in text
    assert "Absorbed: state (48 levels), year (17 levels); 64 degrees" in text


@pytest.mark.parametrize("robust", ["HC0", "HC1"])
@pytest.mark.parametrize("design", ["regions", "unbalanced"])
def test_robust_mess_centres_each_row(design, robust):
    data, options, w = DESIGNS[design]
    model = both(se.MESS, design)[0]
    res, d = model.fit(robust), dummies(data, options["absorb"])
    m = np.eye(len(w)) - projection(np.hstack([model.exog, d]))
    free = np.where(m.diagonal() > 1e-8, m.diagonal(), np.inf)
    centres, x = (m @ w).diagonal() / free, model.exog - projection(d) @ model.exog

    def equations(params):
        u = linalg.expm(params[-1] * w) @ model.endog
        return np.append(x.T @ (u - x @ params[:-1]), (m @ u) @ (w @ u - centres * (m @ u)))

    close(equations(res.params.to_numpy()), 0 * res.params, atol=1e-7)
    u = linalg.expm(res.params["alpha"] * w) @ model.endog
    s, b = (m @ u) ** 2 / free, m @ w - m * centres @ m
    scores = np.column_stack([x, b @ u])
    meat = scores.T * s @ scores
    meat[-1, -1] += np.trace(b @ b) * (s @ (w * w.T) @ s) / np.sum(w * w.T)
    bread = np.linalg.inv(numerical_jacobian(equations, res.params))
    factor = m.trace() / (m.trace() - 1) if robust == "HC1" else 1
    close(res.bse, np.sqrt(np.diag(bread @ meat @ bread.T) * factor), 2e-3)


def test_adjusted_sandwich_against_its_dense_form():
    data, options, w = DESIGNS["regions"]
    heavy = data.assign(y=data.y + np.random.default_rng(0).exponential(2, len(data)))
    model = se.SAR.from_formula("y ~ x + p", heavy, **options)
    res, plain, n = model.fit(cov_type="sandwich"), model.fit(), len(w)
    m = np.eye(n) - projection(np.hstack([model.exog, dummies(data, ["region"])]))
    rho, e, df = res.params["rho"], res.resid.to_numpy() / res.scale**0.5, m.trace()
    g = w @ np.linalg.inv(np.eye(n) - rho * w)
    skew = np.sum(e**3) / np.sum(m**3)
    kurtosis = (np.sum(e**4) - 3 * np.sum(m.diagonal() ** 2)) / np.sum(m**4)
    lagged, centred = w @ model.endog, np.diag(m @ g - np.trace(m @ g) / df * m)
    signal = m @ (lagged / res.scale**0.5 - g @ e)
    slope = lagged @ m @ lagged / res.scale - 2 * np.trace(m @ g) ** 2 / df + np.trace(m @ g @ g)
    excess = (kurtosis * centred @ centred + 2 * skew * centred @ signal) / slope**2
    close(res.bse["rho"] ** 2 - plain.bse["rho"] ** 2, excess, 0.02)
    excess = res.scale**2 * kurtosis * np.sum(m.diagonal() ** 2) / df**2
    close(res.scale_bse**2 - plain.scale_bse**2, excess, 0.05)


@models
@pytest.mark.parametrize("design", ["two factors, directed", "unbalanced"])
def test_moran_allows_for_the_demeaning(model, design):
    data, options, w = DESIGNS[design]
    fitted = both(model, design)[0]
    res, n = fitted.fit(), len(w)
    m = np.eye(n) - projection(np.hstack([fitted.exog, dummies(data, options["absorb"])]))
    g = w @ np.linalg.inv(np.eye(n) - res.params.get("rho", 0) * w)
    v = m @ ((w + w.T) / 2 - np.trace(m @ w) / m.trace() * np.eye(n)) @ m
    form = m @ ((g + g.T) / 2 - np.trace(m @ g) / m.trace() * np.eye(n)) @ m
    theta, y = res.params.iloc[-1], fitted.endog
    filtered = y - theta * w @ y if model is se.SAR else linalg.expm(theta * w) @ y
    linear = np.sum((m @ g @ (filtered - m @ filtered)) ** 2) / res.scale
    slope = linear + 2 * np.trace(form @ form) + np.trace(m @ g @ (g - m @ g))
    ratio = 2 * np.trace(v @ g) / slope
    variance = 2 * np.sum((v - ratio * form) ** 2) + ratio**2 * linear
    close(res.moran_test().statistic, res.resid @ v @ res.resid / res.scale / variance**0.5, 1e-4)
    assert fitted.fit(method="qmle").moran_test() == res.moran_test()


@models
def test_moran_answers_near_a_common_factor(model):
    """The score is then nearly Moran's statistic, and leaves little of its variance."""
    data, options, w = DESIGNS["balanced"]
    rng, statistics = np.random.default_rng(0), []
    for _ in range(12):
        x, e = rng.standard_normal((2, len(w)))
        drawn = data.assign(x=x, y=x + e + 0.1 * w @ e)
        res = model.from_formula("y ~ x", drawn, durbin=True, **options).fit()
        statistics.append(res.moran_test().statistic)
    assert 0.5 < np.std(statistics) < 1.6 and np.abs(statistics).max() < 3.5


def test_moran_without_effects_survives_the_noise_of_probes():
    w, rng = graph("delaunay", 1100), np.random.default_rng(0)
    x, e = rng.standard_normal((2, 1100))
    res = se.SAR(x + e, x, w, durbin=True).fit()
    dense, (*beta, rho) = w.toarray(), res.params
    g = dense @ np.linalg.inv(np.eye(1100) - rho * dense)
    signal = g @ res.model.exog @ beta
    signal -= projection(res.model.exog) @ signal
    information = signal @ signal / res.scale + np.sum(g * (g + g.T)) - 2 * g.trace() ** 2 / 1100
    left = np.sum(dense * (dense + dense.T)) - np.sum((dense + dense.T) * g) ** 2 / information
    close(res.moran_test().statistic, res.resid @ dense @ res.resid / res.scale / left**0.5, 0.01)


@models
def test_likelihood_concentrates_the_effects_out(model):
    fitted = both(model, "unbalanced")[0]
    at = fitted.fit().params.to_numpy() + 0.05
    close(fitted.score(at), numerical_jacobian(fitted.loglike, at), 1e-5)
    close(fitted.hessian(at), numerical_jacobian(fitted.score, at), 1e-4)


@models
def test_comparisons_of_likelihoods(model):
    data, w = regions()
    one, two, other = (
        model.from_formula("y ~ x", data, w, absorb=absorb)
        for absorb in ("region", ["region", "sector"], "sector")
    )
    typed = [model.from_formula(f"y ~ x + C(region){t}", data, w).fit() for t in ("", "+ sector")]
    larger, smaller = two.fit(method="qmle"), one.fit(method="qmle")
    for test, expected in (
        (larger.lr_test(smaller), typed[1].lr_test(typed[0])),
        (typed[1].lr_test(smaller), typed[1].lr_test(typed[0])),
        (larger.lr_test(), typed[1].lr_test()),
    ):
        close([test.statistic, test.df], [expected.statistic, expected.df], 1e-7)
    with pytest.raises(ex.NotApplicableError, match="regressors that this one lacks"):
        smaller.lr_test(other.fit(method="qmle"))
    for compare in (two.fit().lr_test, lambda: larger.lr_test(one.fit()), lambda: two.fit().aic):
        with pytest.raises(ex.NotApplicableError, match="does not maximise"):
            compare()
    assert "AIC" not in str(two.fit().summary()) + str(se.summary_col([two.fit()]))


def groups(sizes, seed, model=se.SAR):
    group = np.repeat(np.arange(len(sizes)), sizes)
    w = (np.equal.outer(group, group) - np.eye(len(group))) / (np.array(sizes)[group, None] - 1)
    data = with_outcome(pd.DataFrame({"g": group}), w, ["g"], seed)
    return model.from_formula("y ~ x + z1", data, sparse.csr_array(w), absorb="g")


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.BoundaryWarning")
def test_large_groups_give_an_error_or_a_warning_and_never_a_plain_interval():
    raised = set()
    for seed in range(8):
        with pytest.raises((ValueError, Warning), match="barely identified") as caught:
            groups(list(range(15, 35)), seed).fit()
        raised.add(caught.type)
    assert raised == {ex.IdentificationError, ex.WeakIdentificationWarning}
    with pytest.raises(ex.IdentificationError, match="groups of one size"):
        groups([5] * 20, 0).fit()


@models
@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.SpatialEndogWarning")
def test_whole_groups_get_no_robust_interval_unless_the_regressors_identify(model):
    sizes = list(range(2, 10)) * 3
    with pytest.raises(ex.IdentificationError, match="barely identified"):
        groups(sizes, 0, model).fit(cov_type="HC1")
    weak = groups(sizes, 0, model)
    y = weak.endog + 100 * weak._process([0.5]).unfilter(weak.exog[:, 0])
    strong = model(y, weak.exog, weak.weights.matrix, absorb=weak.sample.projection.codes[0])
    assert strong.fit(cov_type="HC1").bse.iloc[-1] < 0.1


def test_search_passes_a_unit_root_that_the_intercept_absorbs():
    draws = [se.simulate.lee_yu(seed, rho=0.999, blocks=1, intercept=True) for seed in range(12)]
    with pytest.warns(ex.BoundaryWarning):
        fits = [se.SAR.from_formula(d.formula, d.data, d.weights).fit("adjusted") for d in draws]
    w = draws[0].weights.toarray()
    assert any(res.params["rho"] > 1 for res in fits)
    for res in fits:
        m, rho = np.eye(49) - projection(res.model.exog), res.params["rho"]
        trace = np.trace(m @ w @ np.linalg.inv(np.eye(49) - rho * w))
        close((w @ res.model.endog) @ res.resid / res.scale, trace, 1e-6)


@models
def test_dummies_that_bias_the_estimate_warn_and_name_absorb(model):
    w, points = graph("delaunay", 400), np.random.default_rng(0).random((400, 2))
    data = pd.DataFrame({"cell": (points * 6).astype(int) @ [6, 1], "any": np.arange(400) % 36})
    data = with_outcome(data, w.toarray(), ["cell"])
    with pytest.warns(ex.InferenceWarning, match=r"bias \w+ by about .* absorb="):
        biased = model.from_formula("y ~ x + C(cell)", data, w).fit()
    with pytest.warns(ex.InferenceWarning, match='method="adjusted"'):
        model.from_formula("y ~ x", data, w, absorb="cell").fit(method="qmle")
    res = model.from_formula("y ~ x", data, w, absorb="cell").fit()
    said = float(biased.notes[-1].text.split("about ")[1].split()[0])
    close(said, abs(res.params.iloc[-1] - biased.params.iloc[-1]) / biased.bse.iloc[-1], 0.25)
    for harmless in (res, model.from_formula("y ~ x + C(any)", data, w).fit()):
        assert not [note for note in harmless.notes if note.category]


def test_unit_dummies_warn_of_the_variance():
    data, w, _ = panel()
    with pytest.warns(ex.InferenceWarning, match="variance 25% too small"):
        se.SAR.from_formula("y ~ x + C(unit)", data, w, **PANEL).fit()


def test_adjusted_score_without_effects():
    model = columbus(se.SAR)
    params, cov, *_ = dense_adjusted(model, model.weights.matrix.toarray(), np.zeros((49, 1)))
    close(model.fit("adjusted").params, params)
    close(model.fit("adjusted").cov_params(), cov, 1e-5)
