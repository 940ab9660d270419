"""Panels with unit effects in which some units lack a row in some periods."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import spsolve

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.estimation.recentring import _Shocks
from tests.support.basics import TESTS, close, graph, grid, numerical_jacobian, projection
from tests.support.effects import PANEL, PERIODS, UNITS, dummies, panel
from tests.support.models import assert_same, build, finish, labelled

# 135 rows hardly tell rho from lambda, which is not at issue here.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Rows were dropped", "ignore:Given the fixed effects"
)
BOTH = ["unit", "year"]
PANEL_MODELS = ["SAR", "SARIV", "MESS", "MESSIV", "SEM", "SEMIV", "SARAR", "SARARIV"]
panel_models = pytest.mark.parametrize("name", PANEL_MODELS)
MUNNELL = "np.log(gsp) ~ np.log(p_cap) + np.log(pc) + np.log(emp) + unemp"


@cache
def gappy():
    """135 of the 160 rows of a panel that was generated whole, and the units' W."""
    data, w, _ = panel()
    return data.iloc[:135], w


def model(name="SAR", data=None, w=None, **options):
    data = gappy()[0] if data is None else data
    w = gappy()[1] if w is None else w
    return build(name, data, w, **PANEL | {"absorb": BOTH} | options)


def text(res):
    return " ".join(str(res.summary()).split())


class Dense:
    """The method, written with dense matrices over all 160 rows."""

    def __init__(self, exogenous):
        everyone, _, self.whole = panel()
        self.data = everyone.iloc[:135]
        self.cut = self.whole[:135, :135]
        effects = dummies(everyone, BOTH)
        self.effects = effects[:135]
        demeaned = self.residual(self.effects) @ self.data[exogenous].to_numpy()
        square = self.whole @ self.whole
        square -= np.diag(np.diag(square))
        predictors = np.hstack(
            [effects, self.whole[:, :135] @ demeaned, square[:, :135] @ demeaned]
        )
        self.predictors = predictors[:135]
        imputation = predictors[135:] @ np.linalg.pinv(self.predictors, rcond=1e-11)
        self.lag = self.whole[:135] @ np.vstack([np.eye(135), imputation])

    @staticmethod
    def residual(columns):
        return np.eye(len(columns)) - projection(columns)

    def offset(self, res):
        """The mean score under the whole W, less that under the observed links."""
        spatial = res.params.iloc[-res.model.k_spatial :]

        def filters(values, lag, errors):
            theta = dict(zip(spatial.index, values, strict=True))
            eye = np.eye(len(lag))
            own = linalg.expm(theta.get("alpha", 0) * lag) - theta.get("rho", 0) * lag
            return own, eye - theta.get("lambda", 0) * errors

        regressors = np.hstack([res.model.exog, self.effects])

        def squares(values, lag, root):
            own, whiten = filters(values, lag, self.cut)
            return np.sum((self.residual(whiten @ regressors) @ whiten @ own @ root) ** 2)

        def mean_score(lag, root):
            slope = numerical_jacobian(lambda at: np.log(squares(at, lag, root)), spatial)
            return -(135 - 46) / 2 * slope

        # What the predictions miss of x and p is a further shock at each unobserved row.
        root = np.linalg.cholesky(self.missed(self.data[["x", "p"]].to_numpy()))
        own, lagged = res.params[["x", "p"]] @ root, res.params["W_x"] * root[0]
        shocks = [
            (a * np.eye(160) + b * self.whole)[:, 135:] for a, b in zip(own, lagged, strict=True)
        ]
        own, whiten = filters(spatial, self.whole, self.whole)
        errors = np.linalg.inv(whiten @ own)[:135]
        missed = np.linalg.solve(own, np.hstack(shocks))[:135]
        left = res.scale * (135 - 46) - squares(spatial, self.lag, missed)
        whole = np.hstack([errors * np.sqrt(left / squares(spatial, self.lag, errors)), missed])
        own, whiten = filters(spatial, self.cut, self.cut)
        return mean_score(self.lag, whole) - mean_score(self.cut, np.linalg.inv(whiten @ own))

    def missed(self, columns):
        """The covariance of the predictions' errors."""
        rank = np.linalg.matrix_rank(self.predictors)
        left = self.residual(self.predictors) @ columns
        return left.T @ left / (135 - rank) * (1 + rank / 135)


@pytest.mark.parametrize("name", ["SAR", "MESS", "SEM", "SARAR"])
def test_the_offset_is_the_difference_between_two_mean_scores(name):
    res = finish(model(name, durbin=["x"]))
    k = res.model.k_spatial
    params = res.params.to_numpy()
    offset = _Shocks(res.model, False).offset(params, params[-k:], res.scale, np.eye(k))[0]
    close(offset(params[-k:]), Dense(["x", "p"]).offset(res), 1e-3, 1e-3)


@pytest.mark.parametrize("name", ["SAR", "MESS"])
def test_the_estimate_solves_the_recentred_score_of_the_completed_lag(name):
    dense = Dense(["x", "p"])
    y = dense.data.y.to_numpy()
    x = dense.data[["x", "p"]].to_numpy()
    design = np.column_stack([x, dense.lag @ x[:, 0], dense.effects])
    m = dense.residual(design)
    res = model(name, durbin=["x"]).fit()

    def filtered(theta):
        return y - theta * dense.lag @ y if name == "SAR" else linalg.expm(theta * dense.lag) @ y

    def score(theta, offset):
        u = filtered(theta)
        if name == "SAR":
            slope = dense.lag @ y
            kernel = dense.cut @ np.linalg.inv(np.eye(135) - theta * dense.cut)
        else:
            slope = -dense.lag @ u
            kernel = -dense.cut
        return np.trace(m) * slope @ m @ u / (u @ m @ u) - np.trace(m @ kernel) - offset

    estimate = res.params.iloc[-1]
    root, plain = (
        optimize.brentq(score, estimate - 0.3, estimate + 0.3, (offset,))
        for offset in (dense.offset(res)[0], 0)
    )
    # The fit takes the offset at a first estimate's coefficients, and as linear.
    assert abs(estimate - root) < 0.1 * abs(plain - root)
    close(res.params[:3], np.linalg.lstsq(design, filtered(estimate), rcond=1e-11)[0][:3])
    close(res.resid, m @ filtered(estimate), atol=1e-8)
    assert list(res.params.index[:-1]) == ["x", "p", "W_x"]
    close(res.model.weights.matrix.toarray(), dense.cut, atol=1e-14)


@cache
def large(rho, lam):
    """A fifth of 3,200 rows is unobserved. Without the offset, 0.8 would come out near 0.87."""
    w = graph("knn", 800)
    rng = np.random.default_rng(0)
    x, e = rng.standard_normal((2, 800, 4))
    eye = sparse.identity(800, format="csc")
    errors = spsolve(eye - lam * w, e)
    y = spsolve(eye - rho * w, x + 10 * rng.standard_normal((800, 1)) + errors)
    unit, year = np.divmod(np.arange(3200), 4)
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "unit": unit, "year": year})
    return data[rng.random(3200) > 0.2], w


@pytest.mark.parametrize(
    "kind, how, name",
    [
        (se.SAR, {}, "rho"),
        pytest.param(se.SAR, {"cov_type": "HC1"}, "rho", marks=pytest.mark.slow),
        pytest.param(se.SEM, {}, "lambda", marks=pytest.mark.slow),
    ],
)
def test_strong_dependence_is_found_by_probes(kind, how, name):
    data, w = large(0.8, 0) if name == "rho" else large(0, 0.8)
    res = kind.from_formula("y ~ x", data, w, absorb=BOTH, **PANEL).fit(**how)
    assert abs(res.params[name] - 0.8) < 3 * res.bse[name] < 0.055
    assert "estimated from probes" in text(res)


@pytest.mark.slow
def test_lambda_by_moments_warns_where_it_would_need_the_offset():
    with pytest.warns(ex.InferenceWarning, match="lambda may be too large"):
        res = se.SEMIV.from_formula("y ~ x", *large(0, 0.8), absorb=BOTH, **PANEL).fit()
    assert res.params["lambda"] > 0.8 + res.bse["lambda"]
    assert "may be too large" not in text(model("SEMIV").fit())


def test_sariv_is_two_stage_least_squares_with_completed_lags():
    dense = Dense(["x", "z1", "z2"])
    m = dense.residual(dense.effects)
    y = dense.data.y.to_numpy()
    c = dense.data[["x", "z1", "z2"]].to_numpy()
    z = m @ np.column_stack([dense.data.x, dense.data.p, dense.lag @ y])
    fitted = projection(m @ np.hstack([c, dense.lag @ c, dense.lag @ dense.lag @ c])) @ z
    bread = np.linalg.inv(fitted.T @ z)
    params = bread @ fitted.T @ y
    resid = m @ y - z @ params
    # Rows that share an unobserved neighbour share what its prediction misses of rho y.
    links = dense.whole[:135, 135:]
    omega = dense.missed(params[2] * y[:, None]) * links @ links.T
    for cov_type, own, counted in (
        ("nonrobust", np.full(135, resid @ resid / (135 - 43)), np.trace(omega) / 135),
        (
            "HC0",
            resid**2 * dense.data.unit.duplicated(keep=False).sum() / (135 - 43),
            np.diag(omega),
        ),
    ):
        res = model("SARIV").fit(cov_type=cov_type)
        close(res.params, params)
        added = fitted.T @ (omega - counted * np.eye(135)) @ fitted
        values, vectors = linalg.eigh(added, fitted.T @ fitted)
        assert values.max() > 0
        expected = (
            bread @ (fitted.T * own) @ fitted @ bread + (vectors * values.clip(0)) @ vectors.T
        )
        close(res.cov_params(), expected, 1e-7)


def test_the_summary_says_when_the_predictions_errors_are_most_of_the_residuals():
    data, w, whole = panel()
    strong = data.y + np.linalg.solve(np.eye(160) - 0.5 * whole, 20 * (data.x + whole @ data.x))
    with pytest.warns(ex.InferenceWarning, match="what the predictions miss.*may be biased"):
        res = model(data=data.assign(y=strong).iloc[:135], durbin=["x"]).fit()
    close(res.joint_cov_params().iloc[:-1, :-1], res.cov_params())
    few = text(model(data=data.iloc[:157]).fit())
    assert "predictions miss" not in few and "somewhat short" not in few
    assert "somewhat short" in text(model(data=data.iloc[:120]).fit())


@pytest.mark.parametrize("name", ["SAR", "MESS", "SARAR"])
def test_the_likelihood_and_its_derivatives_use_the_same_lag(name):
    built = model(name)
    with pytest.warns(ex.SpatialEndogWarning, match="likelihood takes the"):
        res = built.fit(method="qmle")
    close(built.score(res.params), np.zeros(len(res.params)), atol=1e-5)
    close(built.loglike(res.params), res.llf)
    away = res.params.to_numpy() + 0.05
    close(built.score(away), numerical_jacobian(built.loglike, away), 1e-5)


@panel_models
def test_gone_keeps_the_released_numbers(name):
    data, w, stacked = panel(False)
    res = finish(model(name, data, w, absent="gone", durbin=["x"]))
    assert_same(res, finish(build(name, data, stacked, absorb=BOTH, durbin=["x"])), 1e-6)
    assert "taken as gone, and cut from W" in text(res)
    if name in ("SAR", "MESSIV", "SARAR", "SEMIV"):
        saved = TESTS / "saved" / "effects-2" / f"unbalanced-{name.lower()}.pickle"
        close(finish(model(name, data, w, absent="gone")).params, se.load(saved).params, 1e-6)


@pytest.mark.filterwarnings("ignore:.* rows outside subset= enter")
@panel_models
def test_every_way_of_lacking_a_row_gives_one_fit(name):
    data = panel()[0]
    lacking = np.arange(len(data)) >= 135
    res = finish(model(name, durbin=True))
    assert "taken as unobserved" in text(res) and "row-standardised" in text(res)
    assert_same(finish(model(name, data.assign(x=data.x.mask(lacking)), durbin=True)), res, 1e-7)
    assert_same(finish(model(name, data, subset=~lacking, durbin=True)), res, 1e-7)


@pytest.mark.parametrize("name", ["SARIV", "MESSIV"])
@pytest.mark.parametrize("first", [135, 150, 160])
def test_rows_without_a_cluster_are_unobserved_too(name, first):
    data = panel()[0]
    data = data.assign(cluster=data.unit.mask(np.arange(len(data)) >= 135))
    clustered = {"cov_type": "cluster", "groups": "cluster"}
    res = model(name, data.iloc[:first], durbin=["x"]).fit(**clustered)
    assert_same(res, model(name, data.iloc[:135], durbin=["x"]).fit(**clustered), 1e-7)
    assert text(res).count("taken as unobserved") == 1


def test_a_unit_that_never_has_a_row_is_cut():
    data, w = gappy()
    others = np.arange(1, UNITS)
    res = model(data=data[data.unit > 0], w=labelled(w, range(UNITS))).fit()
    cut = labelled(w[others][:, others], others)
    assert_same(res, model(data=data[data.unit > 0], w=cut, transform="r").fit())
    assert "Units without a row in any period were cut from W" in text(res)


def test_weights_by_period_say_which_units_are_gone():
    data, w = gappy()
    present = {year: np.sort(rows.unit) for year, rows in data.groupby("year")}
    listed = {year: labelled(w[own][:, own], own) for year, own in present.items()}
    res = model(w=listed, transform="r").fit()
    assert_same(res, model(absent="gone").fit())
    assert "gone, since W does not list them" in text(res)
    assert_same(model(w=dict.fromkeys(present, w)).fit(), model().fit())
    mixed = model(w=listed | {2000: w}, transform="r").fit()
    gone = UNITS * (PERIODS - 1) - np.sum(data.year > 2000)
    assert f"In {gone} cases W does not list the unit" in text(mixed)


def test_dummies_in_the_formula_are_unit_effects_too():
    absorbed = model("SARIV", lag_instruments=["x", "z1", "z2"]).fit()
    dummied = model(
        "SARIV", x="x + C(unit) + C(year)", absorb=None, lag_instruments=["x", "z1", "z2"]
    )
    close(dummied.fit().params[absorbed.params.index], absorbed.params)


@pytest.mark.parametrize("name", ["SAR", "MESS", "SARAR"])
def test_dummies_get_the_same_offset(name):
    absorbed = finish(model(name))
    dummied = finish(model(name, x="x + C(unit) + C(year)", absorb=None), method="adjusted")
    close(dummied.params[absorbed.params.index], absorbed.params, 1e-5)


@pytest.mark.parametrize(
    "name, kind",
    grid(["SAR", "MESS"], ["eras", "trends"], quick=lambda *case: case != ("MESS", "trends")),
)
def test_the_size_of_a_units_further_effects_does_not_matter(name, kind):
    data, w = se.datasets.munnell()
    data = data.assign(y=np.log(data.gsp), era=data.year >= 1978, t=data.year - 1970)
    data = data[np.random.default_rng(0).random(len(data)) > 0.1]
    sizes = np.random.default_rng(1).normal(size=48)[pd.factorize(data.state)[0]]
    formula = "y ~ np.log(emp) + unemp" + " + C(state):t" * (kind == "trends")
    options = {"transform": "r", "ids": "state", "time": "year"}
    options["absorb"] = ["state:era", "year"] if kind == "eras" else "state"
    moved = data.assign(y=data.y + sizes * (data.era if kind == "eras" else data.t))
    res, expected = (
        getattr(se, name).from_formula(formula, each, w, **options).fit() for each in (moved, data)
    )
    close(res.params.iloc[-1], expected.params.iloc[-1], 1e-6)
    close(res.predict(moved, W=w), res.predict(), atol=1e-8)


def test_a_spell_of_one_unit_takes_the_level_of_its_nearest_row():
    data, w = gappy()
    data = data.assign(spell=data.year >= 2001 + data.unit % 3)
    weights = model(data=data, absorb=["unit:spell", "year"]).weights
    levels = np.random.default_rng(0).normal(size=(UNITS, 2))
    completed = weights.completed(levels[data.unit, data.spell.astype(int)])[135:]
    for (unit, year), value in zip(weights.whole.ids[135:], completed, strict=True):
        own = data[data.unit == unit].sort_values("year")
        close(value, levels[unit, int(own.spell.iloc[np.argmin(np.abs(own.year - year))])])


@pytest.mark.parametrize("absorb", [None, "year"])
def test_without_unit_effects_absent_units_are_cut(absorb):
    res = model(absorb=absorb).fit()
    assert_same(res, model(absorb=absorb, absent="gone").fit())
    assert "Absent units" not in text(res)


def test_a_panel_that_was_stacked_by_hand_draws_a_warning():
    data, _, stacked = panel()
    gaps = data.assign(x=data.x.mask(data.index == 7))
    with pytest.warns(ex.InferenceWarning, match="stacked panel of unit.*ids= and time="):
        build("SAR", gaps, stacked, absorb=["year", "unit"])
    build("SAR", gaps, stacked, absorb=BOTH, absent="gone")
    build("SAR", gaps, stacked, absorb="year")
    build("SAR", data, stacked, absorb=BOTH)


def test_effects_by_group_and_period_enter_the_prediction():
    data, w = gappy()
    data = data.assign(group=data.unit % 3)
    weights = model(data=data, absorb=["unit", "group:year"]).weights
    rng = np.random.default_rng(0)
    levels = rng.normal(size=(PERIODS, 3))[:, np.arange(UNITS) % 3] + rng.normal(size=UNITS)
    rows = data.year - 2000, data.unit
    close(weights.lag(levels[rows]), (levels @ w.T)[rows], atol=1e-10)


@pytest.mark.parametrize("name", ["SAR", "MESS", "SARAR"])
def test_impacts_and_counterfactuals_pass_through_the_whole_w(name):
    data, w = gappy()
    res = finish(model(name, durbin=["x"]))
    w = w.toarray()
    if name == "MESS":
        inverse = linalg.expm(-res.params["alpha"] * w)
    else:
        inverse = np.linalg.inv(np.eye(UNITS) - res.params["rho"] * w)
    effects = inverse @ (res.params["x"] * np.eye(UNITS) + res.params["W_x"] * w)
    impacts = res.impacts()
    close(impacts.direct.params["x"], np.trace(effects) / UNITS)
    close(impacts.total.params["x"], effects.sum() / UNITS)
    change = (np.arange(UNITS) < 5) * 1.0
    moved = res.predict(data.assign(x=data.x + change[data.unit])) - res.predict()
    close(moved, (effects @ change)[data.unit], atol=1e-9)


def test_impacts_by_variable_average_the_observed_rows():
    data, _ = gappy()
    res = model(x="x + I(x**2)").fit()
    slopes = res.params["x"] + 2 * res.params["I(x ** 2)"] * data.x.to_numpy()
    inverse = np.linalg.inv(np.eye(160) - res.params["rho"] * panel()[2])
    expected = slopes.mean() * inverse.sum() / 160
    expected += inverse.sum(axis=0)[:135] @ (slopes - slopes.mean()) / 135
    close(res.impacts(by="variable").total.params["x"], expected, 1e-6)


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.InferenceWarning")
@panel_models
def test_prediction_agrees_however_the_places_are_given(name):
    data, w = gappy()
    res = finish(model(name, durbin=["x"]))
    close(res.predict(kind="conditional"), res.fittedvalues, atol=1e-8)
    for kind in ("reduced", "blp"):
        close(res.predict(data, W=w, kind=kind), res.predict(kind=kind), atol=1e-8)
    assert np.isfinite(res.get_prediction().summary_frame()).all(axis=None)


def test_prediction_for_the_rows_that_the_fit_lacked():
    everyone, w, whole = panel()
    res = model().fit()
    effects = res.fixed_effects
    trend = everyone[["x", "p"]] @ res.params[["x", "p"]]
    trend += effects["unit"][everyone.unit].to_numpy() + effects["year"][everyone.year].to_numpy()
    expected = np.linalg.solve(np.eye(160) - res.params["rho"] * whole, trend)
    close(res.predict(everyone, W=w), expected, atol=1e-9)
    # With some still unobserved, the errors stay of the size of the model's own.
    missed = res.predict(everyone.iloc[:150], W=w, kind="blp") - everyone.y.iloc[:150]
    assert missed.iloc[135:].std() < 2 * res.scale**0.5


def test_several_weights_and_weights_of_the_errors_keep_the_absent_units():
    data, w = gappy()
    near = graph("knn", UNITS)
    cells = np.ix_(data.unit, data.unit)
    expected = near.toarray()[cells] * np.equal.outer(data.year.values, data.year.values)
    close(model("SARIV", w=[w, near]).sample.weights[1].matrix.toarray(), expected)
    close(model("SARAR", W_error=near).error_weights.matrix.toarray(), expected)
    present = {year: np.sort(rows.unit) for year, rows in data.groupby("year")}
    listed = {year: labelled(near[own][:, own], own) for year, own in present.items()}
    with pytest.warns(ex.InferenceWarning, match="list different absent units"):
        finish(model("SARAR", W_error=listed, transform="r"))
    assert_same(finish(model("SARAR", W_error=w)), finish(model("SARAR")))


def test_arrays_and_saving(tmp_path):
    data, w = gappy()
    given = {"ids": data.unit, "time": data.year, "absorb": data[BOTH]}
    for absent in ("unobserved", "gone"):
        res = se.MESS(data.y, data[["x", "p"]], w, absent=absent, **given).fit()
        assert_same(res, model("MESS", absent=absent).fit())
        res.save(tmp_path / absent)
        loaded = se.load(tmp_path / absent)
        assert_same(loaded.model.fit(), res)
        close(loaded.predict(), res.predict())
    with pytest.raises(ex.OptionError, match="'unobserved', 'gone'"):
        model(absent="missing")


@pytest.mark.parametrize("count", [1, 41])
def test_munnell_with_missing_values_stays_near_the_complete_fit(count):
    data, w = se.datasets.munnell()
    options = {"transform": "r", "ids": "state", "time": "year", "absorb": ["state", "year"]}
    lacking = (data.state == "NH") & (data.year == 1980)
    lacking |= pd.Series(np.random.default_rng(0).permutation(len(data)) < count - 1, data.index)
    gaps = data.assign(unemp=data.unemp.mask(lacking))
    for kind in (se.SAR, se.MESS):
        complete = kind.from_formula(MUNNELL, data, w, **options).fit()
        res = kind.from_formula(MUNNELL, gaps, w, **options).fit()
        assert ((res.params - complete.params).abs() < complete.bse).all()
        close(res.bse, complete.bse, 0.1)
