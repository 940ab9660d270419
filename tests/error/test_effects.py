"""The error models with absorbed effects, against dummies, spreg and dense formulas."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, sparse

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close, columbus, graph, numerical_jacobian, projection
from tests.support.effects import DESIGNS, dummies, panel
from tests.support.errors import PEERS

pytestmark = pytest.mark.filterwarnings(
    "ignore:The likelihood (takes|has another)",
    "ignore:Rows were dropped",
    "ignore:Given the fixed",
)
designs = pytest.mark.parametrize("design", DESIGNS)


@cache
def absorbed(model, design, formula="y ~ x + p", own_weights=False):
    data, options, _ = DESIGNS[design]
    more = {"W_error": graph("knn", options["W"].shape[0], seed=1)} if own_weights else {}
    return model.from_formula(formula, data, **options, **more)


class Dense:
    """The model with every matrix written out."""

    def __init__(self, model, design):
        self.y, self.x, self.eye = model.endog, model.exog, np.eye(model.nobs)
        self.w, self.m = model.weights.matrix.toarray(), model.error_weights.matrix.toarray()
        self.d = (
            dummies(DESIGNS[design][0], DESIGNS[design][1]["absorb"]) if design else self.x[:, :0]
        )

    def off(self, lam, *columns):
        """The projection off the filtered dummies and any more columns."""
        return self.eye - projection((self.eye - lam * self.m) @ np.hstack([self.d, *columns]))

    def forms(self, theta):
        """The residual e, and for each spatial parameter the Q of its score e'Qe."""
        rho, lam = np.append(0.0, theta)[-2:]
        a, b, n = self.eye - rho * self.w, self.eye - lam * self.m, self.off(lam, self.x)
        forms = [n @ b @ self.w @ np.linalg.inv(b @ a), n @ self.m @ np.linalg.inv(b) @ n]
        return b @ a @ self.y, n, forms[-len(theta) :]

    def score(self, theta):
        v, n, forms = self.forms(theta)
        return np.array([n.trace() * (v @ q @ v) / (v @ n @ v) - q.trace() for q in forms])


@designs
@pytest.mark.parametrize("model", [se.SEM, se.SARAR])
def test_qmle_equals_the_fit_with_dummies(design, model):
    data, options, w = DESIGNS[design]
    typed = "y ~ x + p + " + " + ".join(f"C({name})" for name in options["absorb"])
    built, full = absorbed(model, design), model.from_formula(typed, data, w).fit()
    res, names = built.fit(method="qmle"), built.exog_names
    close(res.params, full.params[names], 1e-7)
    close(res.cov_params(), full.cov_params().loc[names, names], 1e-6, 1e-12)
    for name in ("scale", "llf", "aic", "df_resid"):
        close(getattr(res, name), getattr(full, name), 1e-7)
    close(res.disturbances, full.disturbances, atol=1e-6)
    close(res.lr_test().statistic, full.lr_test().statistic, 1e-7)
    for kind in ("reduced", "conditional", "blp"):
        close(res.predict(kind=kind), full.predict(kind=kind), atol=1e-6)
    at = 0.9 * res.params.to_numpy()
    close(built.score(at), numerical_jacobian(built.loglike, at), 1e-6)
    close(built.hessian(at), numerical_jacobian(built.score, at), 1e-5, 1e-6)


def test_munnell_agrees_with_spreg():
    formula = "np.log(gsp) ~ np.log(p_cap) + np.log(pc) + np.log(emp) + unemp"
    options = {"transform": "r", "ids": "state", "time": "year", "absorb": "state"}
    model = se.SEM.from_formula(formula, *se.datasets.munnell(), **options)
    res, expected = model.fit(method="qmle"), PEERS["munnell"]["Panel_FE_Error"]
    close(res.params, expected["params"], 1e-5)
    close(res.bse, np.sqrt(np.diag(expected["cov"])), 1e-5)
    assert model.fit().method == "Adjusted score"


@pytest.mark.parametrize("design", [None, *DESIGNS])
def test_adjusted_error_model_is_restricted_maximum_likelihood(design):
    model = absorbed(se.SEM, design) if design else columbus(se.SEM)
    res, dense = model.fit(method="adjusted"), Dense(model, design)
    contrasts = linalg.null_space(np.hstack([dense.x, dense.d]).T)
    z, df = contrasts.T @ dense.y, contrasts.shape[1]

    def cov(lam):
        root = np.linalg.solve(dense.eye - lam * dense.m.T, contrasts)
        return root.T @ root

    def deviance(lam):
        return np.linalg.slogdet(v := cov(lam))[1] + df * np.log(z @ np.linalg.solve(v, z))

    lam = optimize.minimize_scalar(deviance, bounds=(0, 0.99), options={"xatol": 1e-8}).x
    close([res.params["lambda"], res.scale], [lam, z @ np.linalg.solve(cov(lam), z) / df], 1e-6)
    slope = np.linalg.solve(cov(lam), cov(lam + 1e-6) - cov(lam - 1e-6)) / 2e-6
    close(res.bse["lambda"] ** -2, (np.sum(slope * slope.T) - slope.trace() ** 2 / df) / 2, 1e-4)
    assert res.use_t and res.df_resid == df - 1


@pytest.mark.parametrize(
    "design, own_weights", [("regions", False), ("balanced", False), ("unbalanced", True)]
)
def test_adjusted_sarar_solves_the_centred_scores(design, own_weights):
    model = absorbed(se.SARAR, design, own_weights=own_weights)
    res, dense = model.fit(), Dense(model, design)
    theta = res.params.to_numpy()[-2:]
    close(dense.score(theta), 0, atol=1e-6)
    v, n, forms = dense.forms(theta)
    b = dense.eye - theta[1] * dense.m
    full = [
        b @ dense.w @ np.linalg.inv(b @ (dense.eye - theta[0] * dense.w)),
        dense.m @ np.linalg.inv(b),
    ]
    centred = [q - q.trace() / n.trace() * n for q in forms]
    signal = np.diag([np.sum((forms[0] @ (v - n @ v)) ** 2) / res.scale, 0])
    # A score's slope is its covariance with the likelihood's score. The signal is estimated from
    # the fitted trend, whose noise stands in for one part of each quadratic form's variance.
    signal[0, 0] -= np.sum((forms[0] @ (dense.eye - n)) ** 2)
    variance, slopes = (
        signal + [[np.sum(q * (k + k.T)) for k in others] for q in centred]
        for others in (centred, full)
    )
    inverse = np.linalg.inv(slopes)
    close(res.cov_params().iloc[-2:, -2:], inverse @ variance @ inverse.T, 1e-6)


def dense_gs2sls(model, design):
    """The two steps, with each moment centred by the diagonal of its projected matrix."""
    dense, m = Dense(model, design), model.error_weights.matrix.toarray()
    z = np.column_stack([dense.x, dense.w @ dense.y])
    plain = [m.T @ m - np.diag(np.diag(m.T @ m)), (m + m.T) / 2]

    def parts(lam):
        n, b = dense.off(lam), dense.eye - lam * m
        forms = [n @ (a - np.diag(np.diag(n @ a @ n) / np.diag(n))) @ n for a in plain]
        h = n @ np.column_stack(
            [
                b @ z[:, :1],
                model.instrument[:, 1:]
                - projection(model.instrument[:, :1]) @ model.instrument[:, 1:],
            ]
        )
        return n @ b, forms, np.linalg.pinv(projection(h) @ n @ b @ z), np.diag(n)

    def moments(lam, u):
        whiten, forms = parts(lam)[:2]
        return np.array([(whiten @ u) @ a @ (whiten @ u) for a in forms])

    def noise(lam, u):
        whiten, forms, influence, free = parts(lam)
        s = (whiten @ u) ** 2 / free
        linear = np.vstack(
            [influence, *(-2 * (a @ whiten @ u) @ whiten @ z @ influence for a in forms)]
        )
        quadratic = [[2 * s @ (a * c) @ s for a in forms] for c in forms]
        return (linear * s) @ linear.T + linalg.block_diag(np.zeros((3, 3)), quadratic)

    def step(lam, weights):
        delta = parts(lam)[2] @ parts(lam)[0] @ dense.y
        u = dense.y - z @ delta
        inverse = np.linalg.inv(weights(lam, u))
        found = optimize.minimize_scalar(
            lambda t: (g := moments(t, u)) @ inverse @ g,
            bounds=(-0.9, 0.9),
            options={"xatol": 1e-7},
        )
        return delta, u, found.x

    first = step(0.0, lambda lam, u: np.eye(2))[2]
    delta, u, lam = step(first, lambda lam, u: noise(lam, u)[3:, 3:])
    cov, slope = noise(lam, u), (moments(lam + 1e-5, u) - moments(lam - 1e-5, u)) / 2e-5
    weighted = np.linalg.solve(cov[3:, 3:], slope)
    back = linalg.block_diag(np.eye(3), -weighted / (weighted @ slope))
    return np.append(delta, lam), back @ cov @ back.T


@pytest.mark.parametrize("design", ["regions", "balanced", "unbalanced"])
def test_moments_with_effects(design):
    model = absorbed(se.SARARIV, design, "y ~ x + [p ~ z1 + z2]")
    res, (params, cov) = model.fit(), dense_gs2sls(model, design)
    close(res.params, params, atol=1e-5)
    close(
        res.cov_params() / np.outer(res.bse, res.bse), cov / np.outer(res.bse, res.bse), atol=1e-4
    )
    close(res.predict(kind="conditional"), res.fittedvalues, atol=1e-8)
    assert res.first_stage.df[1] == res.df_resid + 4 - len(res.instrument_names)
    assert "Absorbed" in str(res.summary())


@pytest.mark.parametrize("design", ["regions", "balanced", "unbalanced"])
@pytest.mark.parametrize("model", [se.SARAR, se.SEMIV])
def test_many_levels_take_probes_and_a_sparse_factor(model, design, set_accuracy):
    exact = absorbed(model, design).fit()
    set_accuracy(exact_entries=0, exact_levels=4, dense_levels=4)
    res = absorbed(model, design).fit()
    gap = np.abs((res.params - exact.params) / exact.bse).max()
    # The moments of a balanced panel are centred exactly, however many its units.
    assert gap < 1e-9 if (model, design) == (se.SEMIV, "balanced") else 1e-7 < gap < 0.15
    close(res.bse, exact.bse, 0.03)


@pytest.mark.parametrize("design", ["regions", "balanced"])
def test_hausman_compares_with_the_within_estimator(design):
    model = absorbed(se.SEM, design)
    res, dense = model.fit(), Dense(model, design)
    within, lam = np.linalg.pinv(dense.off(0) @ dense.x), res.params["lambda"]
    root = within @ np.linalg.inv(dense.eye - lam * dense.m)
    gap, cov = (
        within @ dense.y - res.params[:2],
        res.scale * root @ root.T - res.cov_params().iloc[:2, :2],
    )
    close(res.hausman_test().statistic, gap @ np.linalg.solve(cov, gap), 1e-7)
    assert model.fit("qmle").hausman_test() == res.hausman_test()


def test_a_common_factor_needs_effects_that_the_lag_leaves_alone():
    def test(design):
        data, options, _ = DESIGNS[design]
        durbin = se.SAR.from_formula("y ~ x + p", data, durbin=True, **options)
        return durbin.fit("qmle").lr_test(absorbed(se.SEM, design).fit("qmle"))

    assert test("balanced").df == 2
    with pytest.raises(ex.NotApplicableError, match="regressors that this one lacks"):
        test("regions")


@pytest.mark.parametrize("model", [se.SEM, se.SARAR])
def test_qmle_warns_of_many_effects_and_takes_its_tests_at_the_adjusted_fit(model):
    with pytest.warns(ex.InferenceWarning, match='43 fixed effects.*method="adjusted"') as caught:
        res = absorbed(model, "balanced").fit("qmle")
    assert len(caught) == 1
    assert res.moran_test() == res.model.fit().moran_test()


@pytest.mark.parametrize("model", [se.SEM, se.SEMIV, se.SARAR, se.SARARIV])
def test_panel_in_arrays_with_weights_by_period(model):
    data, w, stacked = panel(balanced=False)
    other, by_period = graph("knn", 40, seed=1), dict.fromkeys(range(2000, 2004), w)
    lagged = model in (se.SARAR, se.SARARIV)
    expected = absorbed(model, "unbalanced", own_weights=lagged).fit()
    options = {"ids": data.unit, "time": data.year, "absorb": [data.unit, data.year]}
    options["absent"] = "gone"
    options |= {"W_error": dict.fromkeys(by_period, other)} if lagged else {}
    res = model(data.y, data[["x", "p"]], by_period, **options).fit()
    close(res.summary_frame(), expected.summary_frame(), 1e-6)


@pytest.mark.parametrize("model", [se.SEM, se.SEMIV, se.SARAR, se.SARARIV])
def test_effects_for_equal_groups_of_neighbours_are_refused(model):
    w = sparse.csr_array(linalg.block_diag(*[(1 - np.eye(5)) / 4] * 20))
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 2)), columns=["y", "x"])
    with pytest.raises(ex.IdentificationError):
        model.from_formula("y ~ x", data.assign(g=np.arange(100) // 5), w, absorb="g").fit()


def test_adjusted_lambda_stops_at_a_unit_root_with_a_warning():
    data, w = se.datasets.columbus()
    with pytest.warns(ex.BoundaryWarning, match="stopped at lambda = 0.999"):
        se.SEM.from_formula("X ~ INC", data, w, transform="r").fit("adjusted")


@designs
def test_moran_test_is_centred_for_the_effects(design):
    model = absorbed(se.SEM, design)
    res, dense = model.fit(), Dense(model, design)
    v, n, (own,) = dense.forms(res.params.to_numpy()[-1:])
    forms = [(q + q.T) / 2 - n * q.trace() / n.trace() for q in (own, n @ dense.m @ n)]
    cov = np.array([[2 * np.sum(a * b) for a in forms] for b in forms])
    left = cov[1, 1] - cov[0, 1] ** 2 / cov[0, 0]
    close(res.moran_test().statistic, v @ forms[1] @ v / res.scale / np.sqrt(left), 1e-6)
