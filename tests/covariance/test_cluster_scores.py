"""Clustered and robust fits of the likelihood models."""

import pickle
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.covariance import cluster_scores
from spatialendog.linalg.graph import colouring
from spatialendog.linalg.tolerances import accuracy
from spatialendog.simulate.graphs import standardised
from tests.support.basics import close, graph, grid, lag_data, projection
from tests.support.dense_scores import DenseScores
from tests.support.effects import DESIGNS, dummies, regions

pytestmark = pytest.mark.filterwarnings("ignore:Rows were dropped")

MODELS = ["SAR", "MESS", "SEM", "SARAR"]
MUNNELL = "np.log(gsp) ~ np.log(p_cap) + np.log(pc) + np.log(emp) + unemp"
STATES = {"transform": "r", "ids": "state", "time": "year", "absorb": ["state", "year"]}


def cells(n=180, side=6):
    """The square that holds each point of ``graph``."""
    return (np.random.default_rng(0).random((n, 2)) * side).astype(int) @ [side, 1]


def built(name, design):
    """The model, its dummies and its clusters."""
    data, options, _ = DESIGNS["regions" if design == "no effects" else design]
    options = options | {"transform": "r", "durbin": ["x"]}
    if design == "no effects":
        options["absorb"] = []
    if name == "SARAR" and design in ("no effects", "unbalanced"):
        options["W_error"] = graph("knn", options["W"].shape[0])
    model = getattr(se, name).from_formula("y ~ x + p", data, **options)
    effects = dummies(data, options["absorb"]) if options["absorb"] else np.empty((len(data), 0))
    return model, effects, data.unit.to_numpy() if "unit" in data else cells()


def same_covariance(found, expected, tolerance):
    unit = np.outer(*[np.sqrt(np.diag(expected))] * 2)
    close(np.asarray(found) / unit, expected / unit, 0, tolerance)


ALL_DESIGNS = ["no effects", *DESIGNS]


def is_quick(name, design):
    return design == "unbalanced" or (name, design) == ("SARAR", "no effects")


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.WeakIdentificationWarning")
@pytest.mark.parametrize("name, design", grid(MODELS, ALL_DESIGNS, quick=is_quick))
def test_clusters_against_dense_formulas(name, design):
    model, effects, groups = built(name, design)
    fit = model.fit("cluster", groups=groups)
    spreads = design == "unbalanced" and "lambda" in fit.params
    levels = dummies(DESIGNS[design][0], ["unit"]) if spreads else None
    dense = DenseScores(fit, effects, groups, levels)
    beta, step, cov = dense.check()
    close(fit.params.iloc[: len(beta)], beta, 1e-7)
    close(step, 0, atol=1e-7)
    count = fit.diagnostics["Clusters"][0]
    factor = max(count / (count - 1), fit._covariance.inflation(fit.nobs))
    same_covariance(fit.cov_params(), factor * cov, 1e-5)
    reach = stats.t(count - 1).isf(0.025) * fit.bse
    close(fit.conf_int()[1], fit.params + reach)


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.WeakIdentificationWarning")
@pytest.mark.parametrize("name, design", grid(["SEM", "SARAR"], ALL_DESIGNS, quick=is_quick))
def test_unequal_variances_against_dense_formulas(name, design):
    model, effects, _ = built(name, design)
    fit = model.fit("HC0")
    dense = DenseScores(fit, effects, np.arange(fit.nobs))
    of_effects = np.diag(projection(effects)) if effects.size else 0.0

    def variances(resid, off):  # the effects' leverage is taken before the filter
        filtered = (np.eye(fit.nobs) - fit.params["lambda"] * dense.m) @ effects
        regressors = 1 - np.diag(off) - (np.diag(projection(filtered)) if effects.size else 0)
        free = 1 - regressors - of_effects
        return (resid / np.where(free > 1e-8, free, np.inf)) ** 2 * np.maximum(1 - of_effects, 0)

    _, step, cov = dense.check(variances)
    close(step, 0, atol=1e-7)
    same_covariance(fit.cov_params(), cov, 1e-5)
    close(model.fit("HC1").bse, fit.bse * np.sqrt(1 + len(fit.params) / fit.df_resid))


@pytest.mark.parametrize(
    "name, params, bse",
    [
        (
            "SAR",
            [-0.0352, 0.1585, 0.6829, -0.0034, 0.2089],
            [0.0545, 0.0854, 0.086, 0.0032, 0.0601],
        ),
        (
            "SEM",
            [-0.0124, 0.1549, 0.7584, -0.0029, 0.4315],
            [0.0464, 0.0923, 0.0884, 0.003, 0.1109],
        ),
    ],
)
def test_munnell_agrees_with_independent_dense_code(name, params, bse):
    model = getattr(se, name).from_formula(MUNNELL, *se.datasets.munnell(), **STATES)
    fit = model.fit("cluster", groups="state")
    close(fit.params, params, 0, 5e-5)
    close(fit.bse, bse, 0, 5e-5)
    # The state effects are nested in the clusters; the years and the parameters count.
    debiased = model.fit("cluster", cov_kwds={"groups": "state"}, debiased=True)
    close(debiased.bse, fit.bse * np.sqrt(815 / (816 - 17 - 5)))


def test_castle_agrees_with_independent_dense_code():
    formula = "np.log(homicide) ~ post"
    model = se.SAR.from_formula(formula, *se.datasets.castle(), durbin=True, **STATES)
    fit = model.fit("cluster", groups="state")
    close(fit.params, [0.1136, -0.1365, 0.0085], 0, 5e-5)
    close(fit.bse, [0.0719, 0.1128, 0.09], 0, 5e-5)


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.WeakIdentificationWarning")
@pytest.mark.parametrize("name", MODELS)
def test_the_clusters_carry_into_all_that_follows_the_fit(name):
    data, w = se.datasets.munnell()
    data = data[data.year < 1976]
    data = data.assign(emp=data.emp.mask(np.arange(len(data)) % 53 == 7))
    model = getattr(se, name).from_formula("np.log(gsp) ~ np.log(emp)", data, w, **STATES)
    fit = model.fit("cluster", groups="state")
    total = fit.impacts().total
    assert total.df_resid_inference == 47
    close(fit.delta_method(lambda p: 2 * p.iloc[0]).bse, 2 * fit.bse.iloc[0], 1e-6)
    assert "clustered in 48 groups" in str(fit.summary())
    assert "Clusters" in str(se.summary_col([fit]))
    assert 0 < fit.scale_bse < fit.scale
    with pytest.warns(ex.InferenceWarning, match="one or two clusters"):
        assert np.isfinite(fit.get_prediction().summary_frame()).all(axis=None)
    with pytest.warns(ex.InferenceWarning, match="assumes independent errors"):
        close(fit.moran_test().statistic, model.fit().moran_test().statistic)
    loaded = pickle.loads(pickle.dumps(fit))
    loaded.remove_data()
    assert str(loaded.summary()) == str(fit.summary())


def test_a_row_without_a_cluster_is_cut_from_both_weights():
    data, w = regions()
    other = graph("knn", 180)
    data = data.assign(cell=np.where(np.arange(180) % 50 == 3, np.nan, cells()))

    def fit(data):
        model = se.SARAR.from_formula("y ~ x + p", data, w, W_error=other, transform="r")
        return model.fit("cluster", groups="cell")

    expected = fit(data.assign(y=data.y.where(data.cell.notna())))
    found = fit(data)
    assert found.nobs == 176
    close(found.params, expected.params, 1e-6)
    close(found.bse, expected.bse, 1e-6)


@cache
def large(kind):
    """Data beyond the rows that are exact, with their W and their options."""
    rng = np.random.default_rng(4)
    if kind == "map":
        w = graph("delaunay", 1300)
        data = pd.DataFrame({"cluster": cells(1300, 12), "band": np.arange(1300) % 5})
        options = {"absorb": ["cluster", "band"]}
        stacked = w
    else:
        w = graph("knn", 330)
        period, unit = np.divmod(np.arange(1320), 330)
        data = pd.DataFrame({"unit": unit, "period": period})
        data["cluster"] = unit if kind == "units" else cells(330, 9)[unit]
        options = {"absorb": ["unit", "period"], "ids": "unit", "time": "period", "absent": "gone"}
        stacked = sparse.block_diag([w] * 4)
    x, e, size = rng.standard_normal((3, len(data)))
    e = e * np.exp(size / 2) + rng.normal(size=1500)[data.cluster]
    y = spsolve(sparse.csc_array(sparse.identity(len(data)) - 0.6 * stacked), 0.5 * x + e)
    data = data.assign(x=x, y=y)
    return data if kind == "map" else data.sample(1250, random_state=0), w, options


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.WeakIdentificationWarning")
@pytest.mark.parametrize(
    "name, kind",
    grid(
        [*MODELS, "SARAR with W_error"],
        ["map", "units", "regions"],
        quick=lambda *case: case == ("SAR", "map"),
    ),
)
def test_probes_agree_with_the_exact_sums(name, kind):
    data, w, options = large(kind)
    if " " in name:
        options = options | {"W_error": graph("delaunay" if kind != "map" else "knn", w.shape[0])}

    def fit():
        model = getattr(se, name.split()[0]).from_formula(
            "y ~ x", data, w, transform="r", **options
        )
        return model.fit("cluster", groups="cluster")

    with accuracy(exact_rows=1400, exact_entries=10**7):
        expected = fit()
    with accuracy(exact_entries=0, exact_diagonal_seconds=0):
        found = fit()
    notes = " ".join(note.text for note in found.notes)
    stated = re.search(r"error in \w+ is about ([\d.]+)%", notes)
    allowed = max(0.01, 1.5 * float(stated[1]) / 100 if stated else 0)  # three standard errors
    assert (np.abs(found.params - expected.params) < allowed * expected.bse).all()
    moved = re.search(r"the probes may have moved them by (\d+)%", notes)
    assert name.startswith("SARAR") or not moved
    close(found.bse, expected.bse, max(0.01, int(moved[1]) / 100 if moved else 0))


@pytest.mark.parametrize("kind", ["units", pytest.param("map", marks=pytest.mark.slow)])
def test_only_unfiltered_effects_are_left_out_of_the_slopes(kind, monkeypatch):
    data, w, options = large(kind)
    options = options | {"absorb": options["absorb"][0]}

    def fit():
        model = se.SEM.from_formula("y ~ x", data, w, transform="r", **options)
        return model.fit("cluster", groups="cluster")

    expected = fit()
    monkeypatch.setattr(cluster_scores, "_NO_SLOPE", 0.002)  # as if the rows were 20 times as many
    close(fit().bse, expected.bse, 0.002)


def test_a_balanced_panel_takes_the_diagonal_of_one_period():
    w = graph("knn", 1100)
    period, unit = np.divmod(np.arange(2200), 1100)
    data = lag_data(sparse.csr_array(sparse.block_diag([w, w])), 0.5).assign(unit=unit, t=period)
    options = {"ids": "unit", "time": "t", "absorb": "unit"}

    def fit():
        model = se.SAR.from_formula("y ~ x", data.sample(frac=1, random_state=0), w, **options)
        return model.fit("cluster", groups="unit")

    with accuracy(exact_diagonal_seconds=0):
        found = fit()
    rho = found.params["rho"]
    inverse = np.linalg.inv(np.eye(1100) - rho * w.toarray())
    multiplier = w @ inverse
    # With two periods the unit effects leave the differences, and c is of the order of 1 / n.
    y, x = (np.diff(data[name].to_numpy().reshape(2, -1), axis=0)[0] for name in "yx")
    resid = y - rho * (w @ y) - found.params["x"] * x
    between = multiplier - np.diag(np.diag(multiplier))
    shift = -(x @ between @ x) / (x @ x) / 1099
    shares = resid * (w @ y - (np.diag(multiplier) + shift) * resid)
    assert abs(shares.sum()) < 0.01 * np.linalg.norm(shares)


def test_a_ridge_between_rho_and_lambda_widens_their_intervals():
    model = se.SARAR.from_formula("np.log(homicide) ~ post", *se.datasets.castle(), **STATES)
    with pytest.warns(ex.WeakIdentificationWarning):
        fit = model.fit("cluster", groups="state")
    # The law explains so little that swapping rho and lambda fits almost as well.
    low, high = fit.conf_int().loc["rho"]
    assert low < fit.params["rho"] < 0 < high
    assert "along that ridge" in " ".join(str(fit.summary()).split())


def test_the_order_of_the_rows_changes_no_probe():
    data, w, options = large("map")
    data = data.assign(id=np.arange(len(data)))
    fits = [
        se.SAR.from_formula("y ~ x", rows, w, ids="id", **options).fit("cluster", groups="cluster")
        for rows in (data, data.sample(frac=1, random_state=0))
    ]
    assert "estimated from probes" in str(fits[0].summary())
    close(fits[0].params, fits[1].params, 1e-5)
    close(fits[0].bse, fits[1].bse, 1e-4)


def test_linked_nodes_get_different_colours():
    links = graph("binary", 300)
    near = sparse.csr_array(links + sparse.identity(300))
    colours = colouring(near, np.random.default_rng(0).permutation(300), 8)
    rows, columns = links.nonzero()
    assert set(colours) <= set(range(8))
    assert (colours[rows] != colours[columns]).all()


def separate_groups():
    w = sparse.block_diag([graph("delaunay", 8, seed) for seed in range(40)], "csr")
    return lag_data(sparse.csr_array(w), 0.4).assign(cluster=np.arange(320) // 8), w


@pytest.mark.parametrize("name", MODELS)
def test_weights_that_link_only_within_clusters(name):
    model = getattr(se, name).from_formula("y ~ x + p", *separate_groups())
    if "lambda" in model.exog_names:
        with pytest.raises(ex.IdentificationError, match="lambda is not identified"):
            model.fit("cluster", groups="cluster")
        return
    with pytest.warns(ex.WeakIdentificationWarning, match="rests on the regressors alone"):
        fit = model.fit("cluster", groups="cluster")
    close(DenseScores(fit, np.empty((320, 0)), np.arange(320) // 8).check()[1], 0, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_clusters_that_cannot_serve(name):
    data, w = regions()
    model = getattr(se, name).from_formula("y ~ x + p", data, w)
    with pytest.warns(ex.InferenceWarning, match=r"With only 16 clusters.*narrow\.$"):
        model.fit("cluster", groups=cells(side=4))
    with pytest.warns(ex.InferenceWarning, match="One cluster holds 33%"):
        model.fit("cluster", groups=np.maximum(np.arange(180), 59))
    with pytest.raises(ex.OptionError, match="one clustering, not two"):
        model.fit("cluster", groups=[cells(), np.arange(180) % 31])
    with pytest.raises(ex.OptionError, match="inconsistent"):
        model.fit(method="qmle", cov_type="cluster", groups=cells())
    with pytest.raises(ex.OptionError, match="go together"):
        model.fit(groups=cells())


@pytest.mark.parametrize("bounds, edge", [((-0.2, 0.5), -0.2), ((0.1, 0.5), 0.1), ((-3, -2), -2)])
def test_mess_stops_at_its_bounds(bounds, edge):
    model = se.MESS.from_formula("y ~ x + p", *regions())
    with pytest.warns(ex.BoundaryWarning, match="edge of the search"):
        fit = model.fit("cluster", groups=cells(), bounds=bounds)
    close(fit.params["alpha"], edge, 1e-3)


def persistent_panel(units, seed):
    """SEM with lambda = 0.6 in six periods, a fifth of the rows gone, and errors that persist."""
    rng = np.random.default_rng(seed)
    w = graph("delaunay", units)
    lasting, effects = 3 * rng.normal(size=(2, units))
    frames = []
    for period in range(6):
        present = rng.random(units) > 0.2
        x, e = rng.normal(size=(2, units))
        own = standardised(sparse.csr_array(w.multiply(np.outer(present, present))))
        errors = spsolve(sparse.csc_array(sparse.identity(units) - 0.6 * own), lasting + e)
        columns = {"unit": range(units), "period": period, "x": x, "y": x + effects + errors}
        frames.append(pd.DataFrame(columns)[present])
    options = {"ids": "unit", "time": "period", "absorb": ["unit", "period"], "absent": "gone"}
    return pd.concat(frames, ignore_index=True), w, options | {"transform": "r"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SEM", "SARAR"])
@pytest.mark.filterwarnings("ignore:The centring is estimated from probes")
def test_lasting_shocks_do_not_pass_for_spatial_correlation(name):
    data, w, options = persistent_panel(1200, 0)
    fit = getattr(se, name).from_formula("y ~ x", data, w, **options).fit("cluster", groups="unit")
    truth = pd.Series({"x": 1.0, "rho": 0.0, "lambda": 0.6})[fit.params.index]
    assert (np.abs(fit.params - truth) < 3 * fit.bse).all()
    assert fit.bse["lambda"] < 0.04  # so that a bias would show


def test_the_moments_warn_of_lasting_shocks():
    data, w, options = persistent_panel(100, 0)
    with pytest.warns(ex.InferenceWarning, match="errors that persist within a cluster"):
        se.SEMIV.from_formula("y ~ x", data, w, **options).fit("cluster", groups="unit")


@pytest.mark.parametrize("name", ["SEM", "SEMIV"])
def test_dummies_that_spread_lasting_shocks_draw_a_warning(name):
    data, w, options = persistent_panel(40, 0)
    options["absorb"] = "period"
    model = getattr(se, name).from_formula("y ~ x + C(unit)", data, w, **options)
    with pytest.warns(ex.SpatialEndogWarning) as caught:
        model.fit("cluster", groups="unit")
    assert any("Move that factor to absorb=" in str(each.message) for each in caught)


@pytest.mark.slow
def test_clusters_that_leave_no_information_draw_a_warning():
    formula = "np.log(CMEDV) ~ C(TOWN) + CRIM + RM + np.log(LSTAT) + NOX"
    model = se.SARAR.from_formula(formula, *se.datasets.boston(), transform="r")
    with pytest.warns(ex.SpatialEndogWarning) as caught:
        model.fit("cluster", groups="TOWN")
    assert any("next to nothing of rho and lambda" in str(each.message) for each in caught)
