"""What the copula ranks beside fixed effects and dummies."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close, graph, projection
from tests.support.models import assert_same

N = 600
W = graph("delaunay", N)
REGIONS = np.arange(N) // 100
#: Levels of one row, of two and of a hundred.
UNEQUAL = np.concatenate([np.arange(80), 80 + np.arange(20) // 2, 90 + np.arange(500) // 100])
models = pytest.mark.parametrize("model", [se.CopulaSAR, se.CopulaSARIV])


def sample(levels=REGIONS, marginal=np.exp, shift=1.0):
    rng = np.random.default_rng(0)
    x, u, e = rng.standard_normal((3, N))
    effects = rng.standard_normal(N)[levels]
    z = marginal(0.3 * x + 0.6 * u) + shift * effects
    x = x - shift * effects
    y = spsolve(sparse.csc_matrix(sparse.identity(N) - 0.4 * W), x - z + effects + u / 2 + e)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": levels})


def build(model, data, formula="y ~ x + z", **options):
    return model.from_formula(formula, data, W, endogenous="z", **options)


@models
@pytest.mark.parametrize("levels", [REGIONS, REGIONS // 3], ids=["six", "one dummy"])
@pytest.mark.parametrize("formula, absorb", [("y ~ x + z", "g"), ("y ~ x + z + C(g)", None)])
def test_effects_do_not_identify_the_slope_of_a_normal_z(model, levels, formula, absorb):
    data = sample(levels, np.positive, shift=0.0)
    data["z"] += 2.5 * (data.g % 2)
    with pytest.warns(ex.WeakIdentificationWarning, match="unidentified"):
        build(model, data, formula, absorb=absorb).fit()


def test_nor_do_levels_of_unequal_size():
    levels = np.concatenate([np.arange(150), 150 + np.arange(300) // 2, np.full(150, 300)])
    model = build(se.CopulaSARIV, sample(levels, np.positive), absorb="g")
    assert model._stages.identification.status == "unidentified"


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x"])
@pytest.mark.parametrize("options", [{}, {"control": "park-gupta"}, {"scores": "paper"}], ids=str)
def test_the_size_of_the_effects_does_not_reach_the_control(formula, options):
    rounded = sample(shift=0.0).x.round()  # its ties must survive the demeaning
    small, large = (
        build(se.CopulaSAR, data.assign(x=rounded + step * REGIONS), formula, absorb="g", **options)
        for data, step in [(sample(shift=3.0), 10.1), (sample(shift=1e3), 1000.1)]
    )
    close(large.exog[:, -1], small.exog[:, -1], atol=1e-8)
    close(float(large._stages.identification), float(small._stages.identification), 1e-7)


@pytest.mark.parametrize("shifted", [["z", "x"], ["z"], ["x"], []], ids=str)
def test_estimates_errors_and_strength_against_dense_formulas(shifted):
    data = sample(UNEQUAL, shift=0.0)
    data[shifted] = sample(UNEQUAL, shift=5.0)[shifted]
    dummies = np.eye(95)[UNEQUAL]
    res = build(se.CopulaSARIV, data, absorb="g", lags=1).fit()
    demean, w = np.eye(N) - projection(dummies), W.toarray()

    def ranking(name, within):
        """The rows that are ranked, their s.d., their scores, and the column of stage two."""
        rows = slice(80, None)
        sd = np.sqrt(np.diag(demean)[rows]) if within else np.ones(520)
        values = (demean @ data[name] if within else data[name].to_numpy())[rows] / sd
        unit = stats.norm.ppf((stats.rankdata(values) - 0.5) / len(sd))
        return rows, sd, unit, np.append(np.zeros(N - len(sd)), unit * sd)

    rankings = [ranking(name, name in shifted) for name in "zx"]
    scores = np.column_stack([each[-1] for each in rankings])
    stage_two = np.column_stack([scores[:, 1], dummies])
    gamma = np.linalg.lstsq(stage_two, scores[:, 0], rcond=None)[0]
    u = scores[:, 0] - stage_two @ gamma
    columns = np.column_stack([data.x, data.z, u])
    design = demean @ np.column_stack([columns, w @ data.y])
    influence = np.linalg.pinv(projection(demean @ np.hstack([columns, w @ columns])) @ design).T
    params = data.y.to_numpy() @ influence
    close(res.params, params)

    inside = projection(stage_two) @ influence
    rows = inside * u[:, None]
    for (ranked, sd, column, _), loading in zip(rankings, [1, -gamma[0]], strict=True):
        above = (column[:, None] < column) + np.eye(len(sd)) / 2
        noise = above @ ((influence - inside)[ranked] * (sd / stats.norm.pdf(column))[:, None])
        rows[ranked] -= loading * (noise - noise.mean(axis=0)) / len(sd)
    scale = np.sum((demean @ data.y - design @ params) ** 2) / (N - 95)
    close(res.cov_params(), scale * influence.T @ influence + params[2] ** 2 * rows.T @ rows, 1e-7)

    explained = []
    for z, x in (scores.T, [ranking(name, True)[-1] for name in "zx"]):
        guarded = z - projection(np.column_stack([x, dummies, data.x])) @ z
        explained.append(guarded @ projection(design[:, :2]) @ guarded / (guarded @ guarded))
    close(float(res.identification), (N - 94) * (1 - max(explained)))


#: z from its normal score and the level. The effects are unrelated to it, or shift that score.
UNSHIFTED = {
    "count": lambda u, g: stats.poisson.ppf(stats.norm.cdf(u), 1),
    "count that differs by level": lambda u, g: stats.poisson.ppf(stats.norm.cdf(u), 1 + g % 2),
    "half zeros": lambda u, g: np.maximum(np.exp(0.6 * u) - 1, 0),
    "few zeros": lambda u, g: np.maximum(np.exp(0.6 * u + 0.3 * (g % 2)) - 0.45, 0),
    "very skewed": lambda u, g: np.exp(1.5 * u),
    "small latent shift": lambda u, g: np.exp(0.6 * u + 0.5 * (g % 2)),
    "large latent shift": lambda u, g: np.exp(0.6 * u + 1.5 * (g % 2)),
}


@pytest.mark.filterwarnings("ignore:z is discrete")
@pytest.mark.parametrize("kind", UNSHIFTED)
@pytest.mark.parametrize("levels", [REGIONS, REGIONS // 3], ids=["six", "one dummy"])
def test_a_z_that_the_effects_do_not_shift_keeps_its_own_ranks(kind, levels):
    data = sample(levels, shift=0.0)
    data["z"] = UNSHIFTED[kind](np.random.default_rng(1).standard_normal(N), levels)
    scores = stats.norm.ppf((data[["z", "x"]].rank().to_numpy() - 0.5) / N)
    stage_two = np.column_stack([scores[:, 1], pd.get_dummies(levels)])
    for formula, absorb in [("y ~ x + z", "g"), ("y ~ x + z + C(g)", None)]:
        with warnings.catch_warnings():
            if "count" in kind:  # which is too near its score to be identified in 600 rows
                warnings.filterwarnings("ignore", "Identification strength")
            res = build(se.CopulaSARIV, data, formula, absorb=absorb).fit()
        close(res.model.exog[:, -1], scores[:, 0] - projection(stage_two) @ scores[:, 0], atol=1e-9)
        assert any("dummies in stage two: z, x." in note.text for note in res.notes)


@pytest.mark.parametrize("decimals", [1, 12])
def test_a_shifted_z_is_ranked_within_the_effects_even_if_rounded(decimals):
    data = sample(shift=2.0).round({"z": decimals}).assign(x=sample(shift=0.0).x)
    absorbed = build(se.CopulaSAR, data, absorb="g").fit()
    typed = build(se.CopulaSAR, data, "y ~ x + z + C(g)").fit()
    assert any("which shift them: z. Ranked as" in note.text for note in absorbed.notes)
    close(typed.model.exog[:, -1], absorbed.model.exog[:, -1], atol=1e-9)
    close(float(typed.identification), float(absorbed.identification))


def test_raw_ranks_of_a_mixture_of_normals_identify_nothing():
    data = sample(REGIONS // 3, np.positive, shift=0.0)
    data["z"] = (
        5 * (data.z + 2.5 * data.g)
    ).round()  # too few values to be ranked within the levels
    with pytest.warns(ex.InferenceWarning, match="discrete"):
        stages = build(se.CopulaSAR, data, absorb="g")._stages
    assert stages.shifted == ()
    assert stages.identification.status != "strong"


@models
def test_the_order_of_the_rows_does_not_matter(model):
    data = sample(UNEQUAL)
    shuffled = data.sample(frac=1, random_state=0)
    assert_same(
        *(build(model, each, absorb="g", ids="index").fit() for each in (shuffled, data)), 1e-6
    )


@models
def test_small_levels_warn_only_if_z_is_a_regressor(model):
    data = sample(np.arange(N) // 4)
    with pytest.warns(ex.InferenceWarning, match="4.0 rows for each fixed effect"):
        build(model, data, absorb="g").fit()
    notes = build(model, data, "y ~ x", absorb="g").fit().notes
    assert any("rho_vz is biased" in note.text for note in notes)


def test_unequal_variances_of_z_warn():
    data = sample(marginal=np.positive, shift=0.0)
    data["z"] *= 1 + 2 * (data.g % 2)
    with pytest.warns(ex.WeakIdentificationWarning, match="variance of z differs"):
        build(se.CopulaSAR, data, absorb="g")


@pytest.mark.parametrize("formula, absorb", [("y ~ x", "g"), ("y ~ x + C(g)", None)])
def test_a_z_that_the_effects_span_is_refused(formula, absorb):
    data = sample().assign(z=np.array([0.1, 2.3, 0.7, -1.9, 3.3, 1.1])[REGIONS])
    with pytest.raises(ex.IdentificationError, match="z does not vary within"):
        build(se.CopulaSAR, data, formula, absorb=absorb)


def test_a_level_with_all_the_highest_z_is_still_an_effect():
    data = sample()
    data["z"] += 100 * (data.g == 5)
    typed, absorbed = (
        build(se.CopulaSAR, data, "y ~ x + z + C(g)"),
        build(se.CopulaSAR, data, absorb="g"),
    )
    close(typed.exog[:, -1], absorbed.exog[:, -1], atol=1e-10)
    data["g"] = pd.qcut(data.z, 3, list("abc"))
    with pytest.warns(ex.WeakIdentificationWarning, match="variance of z differs"):
        terciles = build(se.CopulaSAR, data, "y ~ x + g")
    assert "Endogenous regressors: g[T.c]." in terciles.notes[0].text


def test_the_plot_shows_what_was_ranked():
    figure = build(se.CopulaSAR, sample(UNEQUAL, shift=50.0), absorb="g").fit().plot_marginals()
    drawn = figure.axes[0].lines[0].get_ydata()
    plain = build(se.CopulaSAR, sample(UNEQUAL, shift=5.0), absorb="g").fit().plot_marginals()
    assert len(drawn) == 520
    close(drawn, plain.axes[0].lines[0].get_ydata(), atol=1e-9)
