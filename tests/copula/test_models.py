"""The copula models against their three stages written out, and their guards."""

import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from scipy import stats

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close, projection

pytestmark = pytest.mark.filterwarnings("ignore:The paper's covariance")
PAIRS = [(se.CopulaSAR, se.SAR), (se.CopulaSARIV, se.SARIV)]


def build(model, draw, formula=None, endogenous="z", **options):
    formula = formula or draw.formula
    return model.from_formula(formula, draw.data, draw.weights, endogenous=endogenous, **options)


def scores(frame):
    return stats.norm.ppf((frame.rank() - 0.5) / len(frame))


def stage_two(data, case):
    """The scored columns, z first, and the unscored regressors of stage two."""
    ones = np.ones((len(data), 1))
    if case == "variant 1":
        return scores(data[["z", "x1", "x2"]]), np.hstack([ones, data[["x1", "x2"]]])
    if case == "two z":
        return scores(data[["z1", "z2", "x1", "x2"]]), np.hstack([ones, data[["x1", "x2"]]])
    return scores(data[["z"] if case == "park-gupta" else ["z", "x1", "x2"]]), ones


CASES = {
    "variant 1": ({}, {}),
    "variant 2": ({"regressor": "gamma"}, {}),
    "two z": ({"two_z": True}, {"endogenous": "z1 + z2"}),
    "park-gupta": ({}, {"control": "park-gupta"}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("model, plain", PAIRS)
@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.WeakIdentificationWarning")
def test_three_stages_and_their_covariance(model, plain, case):
    draw, p = se.simulate.lin_song(0, **CASES[case][0]), 1 + (case == "two z")
    res, n = build(model, draw, **CASES[case][1]).fit(), 361
    s, unscored = stage_two(draw.data, case)
    b = np.hstack([s[:, p:], unscored])
    gamma = np.linalg.lstsq(b, s[:, :p], rcond=None)[0]
    u = s[:, :p] - b @ gamma
    x, y, w = np.hstack([res.model.exog[:, :-p], u]), draw.data.y.to_numpy(), draw.weights.toarray()
    third = plain(y, x, w).fit()
    close(res.params, third.params, 1e-7)

    g, v0 = third.params.to_numpy()[-1 - p : -1], third.cov_params().to_numpy()
    if plain is se.SAR:
        t = np.column_stack(
            [x, w @ np.linalg.solve(np.eye(n) - third.params["rho"] * w, x @ third.params[:-1])]
        )
    else:
        t = projection(third.model.instrument) @ np.column_stack([x, w @ y])
    inside, a = projection(b) @ t, np.vstack([np.eye(p), -gamma[: s.shape[1] - p]]) @ g
    psi = inside * (u @ g)[:, None]
    for column, weight in zip(s.T, a, strict=True):
        above = (column[:, None] < column) + np.eye(n) / 2
        ranks = above @ ((t - inside) / stats.norm.pdf(column)[:, None]) / n
        psi -= weight * (ranks - ranks.mean(axis=0))
    extra = psi @ v0 / third.scale
    close(res.cov_params(), v0 + extra.T @ extra, 1e-6, 1e-12)
    own = slice(-1 - p, -1)
    close(res.endogeneity_test().statistic, g @ np.linalg.solve(v0[own, own], g), 1e-6)
    sigma = np.sqrt(third.scale + np.mean((u @ g) ** 2))
    close(res.copula_params["estimate"], [*(u.T @ u @ g / n / sigma), sigma], 1e-7)


def test_papers_scores_and_covariances():
    draw = se.simulate.lin_song(0, regressor="gamma")
    options = {"scores": "paper", "scored": ["x2"]}
    model = build(se.CopulaSARIV, draw, lags=1, lag_controls=False, **options)
    z, x = stats.norm.ppf(np.minimum(draw.data[["z", "x2"]].rank(), 360.5) / 361).T
    close(model.exog[:, -1], z - x * (x @ z) / (x @ x), atol=1e-12)
    assert model.instrument_names[5:] == ["W_x1", "W_x2", "W_z"]
    res = model.fit("paper")
    t = projection(model.instrument) @ np.column_stack([model.exog, draw.weights @ model.endog])
    bread, noise = (
        np.linalg.inv(t.T @ t),
        np.mean(model.exog[:, -1] ** 2) * res.params["control_z"] ** 2,
    )
    close(
        res.cov_params(),
        res.scale * bread + noise * bread @ t.T @ projection(x[:, None]) @ t @ bread,
        1e-6,
    )
    likelihood = build(se.CopulaSAR, draw, **options)
    # The paper's Table 4 has 0.045 for this standard error, where the spread is 0.17.
    assert likelihood.fit("paper").bse["z"] < 0.06 < 0.12 < likelihood.fit().bse["z"]


@pytest.mark.parametrize("kind", [se.CopulaSAR, se.CopulaSARIV])
def test_linear_control_equals_2sls_for_the_slope(kind):
    draw = se.simulate.lin_song(0, regressor="gamma")
    draw.data["iv"] = draw.data.z + np.random.default_rng(1).normal(size=361)
    model = build(kind, draw, control="linear", instruments="iv")
    b = np.column_stack([np.ones(361), draw.data[["x1", "x2", "iv"]]])
    close(model.exog[:, -1], draw.data.z - projection(b) @ draw.data.z, atol=1e-10)
    res, x = model.fit(), model.exog[:, :-1]
    filtered = model.endog - res.params["rho"] * (draw.weights @ model.endog)
    influence = np.linalg.pinv(projection(b) @ x)
    close(res.params[:-2], influence @ filtered)
    # The standard errors agree too, but for the little noise that rho adds.
    sigma = np.std(filtered - x @ influence @ filtered)
    close(res.bse["z"], sigma * np.linalg.norm(influence[-1]), 0.02)
    with pytest.raises(ex.IdentificationError, match="excluded instrument"):
        build(se.CopulaSAR, draw, control="linear")


def test_dummies_enter_unscored_and_interactions_are_endogenous():
    draw = se.simulate.lin_song(0)
    draw.data["region"] = pd.qcut(draw.data.z + draw.data.x1, 4, list("abcd"))
    model = build(se.CopulaSAR, draw, "y ~ x1 + x2 + region")
    close(model.exog[:, :-1].T @ model.exog[:, -1], np.zeros(6), atol=1e-9)
    assert "Scored regressors: x1, x2." in model.notes[0].text
    model = build(se.CopulaSAR, draw, "y ~ x1 + x2 + z + z:x1")
    assert "Endogenous regressors: z, z:x1." in model.notes[0].text


def test_identification_statistic_and_warnings():
    draw = se.simulate.lin_song(0, regressor="gamma")
    res, (s, ones) = build(se.CopulaSAR, draw).fit(), stage_two(draw.data, "variant 2")
    u = s[:, 0] - projection(np.hstack([ones, s[:, 1:], draw.data[["x1", "x2"]]])) @ s[:, 0]
    close(
        res.identification.statistic,
        361 * (1 - u @ projection(res.model.exog[:, :-1]) @ u / (u @ u)),
    )
    assert "Identification strength" in str(res.summary())
    normal = se.simulate.lin_song(0)
    with pytest.warns(ex.WeakIdentificationWarning, match="unidentified"):
        build(se.CopulaSARIV, normal, "y ~ x1 + x2 + z").fit()
    with pytest.warns(ex.InferenceWarning, match="discrete"):
        build(se.CopulaSAR, normal, endogenous="np.round(z)")


def test_impacts_and_plot_mind_the_role_of_z():
    first = build(se.CopulaSAR, se.simulate.lin_song(0)).fit()
    assert list(first.impacts().total.params.index) == ["x1", "x2"]
    second = build(se.CopulaSAR, se.simulate.lin_song(0, regressor="gamma")).fit()
    assert "z: W held fixed" in str(second.impacts())
    assert [t.get_text() for t in second.plot_marginals().axes[0].get_legend().texts] == [
        "z",
        "x1",
        "x2",
    ]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"endogenous": None}, "endogenous="),
        ({"instruments": "x1:x2"}, "linear"),
        ({"scored": ["nothing"]}, "nothing"),
        ({"endogenous": "z + np.exp(z)"}, "collinear"),
        ({"formula": "y ~ x1 + [x2 ~ z]"}, "endogenous="),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ex.SpatialEndogError, match=message):
        build(se.CopulaSAR, se.simulate.lin_song(0), **options)


@pytest.mark.parametrize("convert", [lambda w: w, Graph.from_W])
def test_economic_weights_keep_ids_and_match_z_by_label(convert):
    data, w = se.datasets.columbus()
    z = data[["INC", "HOVAL"]]
    built = se.economic_weights(convert(w), z.iloc[::-1])
    assert type(built) is type(convert(w))
    assert (
        list(getattr(built, "unique_ids", None) if isinstance(built, Graph) else built.id_order)
        == w.id_order
    )
    distance = np.linalg.norm(z.to_numpy()[:, None] - z.to_numpy(), axis=2) + np.eye(49)
    expected = w.sparse.toarray() / distance
    close(built.sparse.toarray(), expected / expected.sum(axis=1, keepdims=True))


def test_economic_weights_refuse_ties_without_a_floor():
    path = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    with pytest.raises(ex.WeightsError, match="floor="):
        se.economic_weights(path, [1, 1, 4])
    close(se.economic_weights(path, [1, 1, 4], floor=1)[1], [0.75, 0, 0.25])


@pytest.mark.filterwarnings("ignore:Identification strength")
@pytest.mark.parametrize("term", ["(z - 1)**2", "(z - 1) * x1", "1.0 * (z > 0.5)"])
def test_ready_made_functions_of_z_are_endogenous(term):
    draw = se.simulate.lin_song(0, regressor="gamma")
    expected = build(se.CopulaSAR, draw, f"y ~ x1 + x2 + z + I({term})", durbin=True).fit()
    data = draw.data.assign(made=draw.data.eval(term), const=1.0)
    exog = data[["const", "made", "x1", "x2", "z"]]
    res = se.CopulaSAR(data.y, exog, draw.weights, endogenous=data.z, durbin=True).fit()
    order = ["const", "x1", "x2", "z", "made", "W_x1", "W_x2", "control_z", "rho"]
    assert sorted(res.params.index) == sorted(order)
    close(res.params[order], expected.params, 1e-6)
    close(res.bse[order], expected.bse, 1e-6)


def test_endogenous_must_name_z():
    draw = se.simulate.lin_song(0)
    with pytest.raises(ex.OptionError, match="holds the response"):
        build(se.CopulaSAR, draw, endogenous="y")
    with pytest.raises(ex.OptionError, match="holds formula terms"):
        build(se.CopulaSAR, draw, endogenous=draw.data.z)
    with pytest.raises(ex.DataError, match="endogenous must hold values"):
        se.CopulaSAR(draw.data.y, draw.data.x1, draw.weights, endogenous="z")


@pytest.mark.parametrize("method", ["impacts", "plot_marginals", "predict"])
def test_what_needs_removed_data_says_so(method):
    res = build(se.CopulaSAR, se.simulate.lin_song(0)).fit()
    res.remove_data()
    with pytest.raises(ex.NotApplicableError, match="remove_data"):
        getattr(res, method)()
