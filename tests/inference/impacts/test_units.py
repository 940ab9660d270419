"""Impacts by row and by group, against dense effect matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.inference.impacts.averages import draw_parameters
from spatialendog.linalg.tolerances import accuracy
from tests.support.basics import close, graph, grid, lag_data, numerical_jacobian
from tests.support.models import WITH_IMPACTS, clean, finish, fit, problem

KINDS = ["direct", "indirect", "total"]


def effect_matrix(params, matrices, slopes=None):
    """S⁻¹(beta I + gamma W) for x, or its sum over the columns whose ``slopes`` are given."""
    n = len(matrices[0])
    numbers = [""] if len(matrices) == 1 else ["1", "2"]
    pairs = list(zip(numbers, matrices, strict=True))
    if "alpha" in params:
        inverse = linalg.expm(-params["alpha"] * matrices[0])
    else:
        inverse = np.linalg.inv(np.eye(n) - sum(params.get(f"rho{i}", 0) * w for i, w in pairs))
    first_round = np.zeros((n, n))
    for name, slope in (slopes or {"x": 1.0}).items():
        lags = sum(params.get(f"W{i}_{name}", 0) * w for i, w in pairs)
        first_round += (params[name] * np.eye(n) + lags) * slope
    return inverse @ first_round


def by_row(effect):
    own = np.diag(effect)
    spillovers = effect - np.diag(own)
    return pd.DataFrame({"direct": own, "received": spillovers.sum(1), "sent": spillovers.sum(0)})


def check(res, matrices, groups, slopes=None, term="x", **options):
    """The rows' impacts, their means, and the groups' with their standard errors."""
    found = res.unit_impacts(term, **options)
    expected = by_row(effect_matrix(res.params, matrices, slopes))
    close(found, expected[: res.nobs], 1e-6, 1e-10)
    assert found.index.equals(res.resid.index)
    overall = res.impacts(terms=term, **options)
    close(
        expected.mean(), [overall.direct.params[term], *[overall.indirect.params[term]] * 2], 1e-6
    )
    for way in ("received", "sent"):

        def means(params, way=way):
            effect = effect_matrix(pd.Series(params, res.params.index), matrices, slopes)
            rows = by_row(effect)[: res.nobs].groupby(np.asarray(groups)).mean()
            return np.concatenate([rows["direct"], rows[way], rows["direct"] + rows[way]])

        frame = res.impacts(groups=groups, terms=term, indirect=way, **options).summary_frame()
        gradient = numerical_jacobian(means, res.params, 1e-6)
        close(frame["estimate"], means(res.params.to_numpy()), 1e-6, 1e-10)
        errors = np.sqrt(np.diag(gradient @ res.cov_params().to_numpy() @ gradient.T))
        close(frame["std_err"], errors, 1e-5, 1e-9)


def thirds(w):
    """Groups by how many rows a row is a neighbour of, so that their impacts differ."""
    return np.argsort(np.argsort(np.ravel(w.sum(axis=0)))) * 3 // w.shape[0]


QUICK = [("SAR", "binary"), ("MESS", "knn"), ("SLX", "knn")]


@pytest.mark.parametrize(
    "name, kind", grid(WITH_IMPACTS, ["delaunay", "binary", "knn"], quick=lambda *c: c in QUICK)
)
def test_every_model_with_durbin_terms(name, kind):
    data, w = problem(kind)
    check(fit(name, data, w, durbin=["x"]), [w.toarray()], thirds(w))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The spatial multiplier")
def test_several_weights():
    data, w = problem()
    other = graph("knn", len(data), seed=1)
    check(fit("SARIV", data, [w, other], durbin=["x"]), [w.toarray(), other.toarray()], thirds(w))


@pytest.mark.slow
def test_the_errors_own_weights_play_no_part():
    data, w = problem()
    res = fit("SARARIV", data, w, W_error=graph("knn", len(data), seed=1), durbin=["x"])
    close(res.unit_impacts("x"), by_row(effect_matrix(res.params, [w.toarray()])), 1e-7)


def test_regression_weights_leave_the_raw_w():
    data, w = problem("knn")
    res = fit("SARIV", data, w, durbin=["x"], var_weights=np.exp(data["z1"]))
    check(res, [w.toarray()], thirds(w))


@pytest.mark.slow
def test_slopes_that_differ_between_rows():
    data, w = problem("knn")
    res = se.SAR.from_formula("y ~ x + I(x**2) + x:z1", data, w, durbin=True).fit()
    slopes = {"x": 1.0, "I(x ** 2)": 2 * data["x"].to_numpy(), "x:z1": data["z1"].to_numpy()}
    check(res, [w.toarray()], data["x"] > 0, slopes, by="variable")
    with pytest.warns(ex.InferenceWarning, match="each row here changes one column alone"):
        res.unit_impacts("x")


@pytest.fixture(scope="module")
def gaps():
    """A shuffled panel in which five rows are unobserved, and its W over all the rows."""
    w = graph("knn", 30)
    data = pd.concat(lag_data(w, 0.5, t).assign(unit=range(30), time=t) for t in range(3))
    data = data.reset_index(drop=True).drop([3, 17, 40, 41, 77]).sample(frac=1, random_state=0)
    options = {"ids": "unit", "time": "time", "absorb": "unit", "durbin": ["x"]}
    with pytest.warns(ex.MissingRowsWarning):
        return data, w, finish(se.SARIV.from_formula("y ~ x + [p ~ z1 + z2]", data, w, **options))


def test_a_panel_with_unobserved_rows(gaps):
    data, w, res = gaps
    everyone = res.unit_impacts("x", unobserved=True)
    assert everyone.index.names == ["unit", "time"]
    order = [30 * time + unit for unit, time in everyone.index]
    assert order[: len(data)] == data.index.tolist()
    whole = sparse.block_diag([w] * 3).toarray()[np.ix_(order, order)]
    close(everyone, by_row(effect_matrix(res.params, [whole])), 1e-7)
    check(res, [whole], data["time"])


def test_islands_neither_send_nor_receive():
    data, w = problem("islands")
    res = fit("SAR", data, w, islands="intercept", durbin=["x"])
    alone = np.diff(w.indptr) == 0
    close(res.unit_impacts("x"), by_row(effect_matrix(res.params, [w.toarray()])), 1e-7, 1e-12)
    assert not res.unit_impacts("x").loc[alone, "received"].any()
    spillover = res.impacts(groups=pd.Series(alone, name="alone")).indirect
    assert spillover.params["x:alone[True]"] == spillover.bse["x:alone[True]"] == 0
    assert spillover.pvalues["x:alone[True]"] == 1


@pytest.mark.parametrize(
    "name", grid(["SAR", "MESS", "SEM", "two"], quick=["SAR", "SEM"].__contains__)
)
@pytest.mark.parametrize("rows", [1000, 0])
def test_one_group_repeats_the_simulated_impacts(name, rows):
    data, w = problem("knn")
    several = name == "two"
    with accuracy(exact_rows=rows):
        weights = [w, graph("delaunay", len(data))] if several else w
        res = fit("SARIV" if several else name, data, weights, durbin=["x"])
        options = {"draws": 50, "rng": 0}
        grouped = res.impacts("simulation", groups=np.zeros(len(data)), **options).summary_frame()
    overall = fit("SARIV" if several else name, data, weights, durbin=["x"])
    overall = overall.impacts("simulation", **options).summary_frame()
    gap = (grouped[["lower", "upper"]].to_numpy() - overall[["lower", "upper"]].to_numpy()).T
    allowed = 1e-3 if rows else 0.3 if several else 0.03  # in standard errors
    assert (np.abs(gap) <= allowed * overall["std_err"].to_numpy()).all()


@pytest.mark.slow
def test_simulated_intervals_are_percentiles_of_dense_effects():
    data, w = problem("binary")
    res = fit("SAR", data, w, durbin=["x"])
    options = {"groups": thirds(w), "indirect": "sent", "terms": "x", "draws": 40, "rng": 0}
    found = res.impacts("simulation", **options).indirect.conf_int()
    drawn = draw_parameters(res.model, res.params.to_numpy(), res.cov_params().to_numpy(), 40, 0)[0]
    effects = [effect_matrix(pd.Series(row, res.params.index), [w.toarray()]) for row in drawn]
    means = [by_row(effect)["sent"].groupby(thirds(w)).mean() for effect in effects]
    close(found, np.quantile(means, [0.025, 0.975], axis=0).T, 1e-3)


@pytest.mark.parametrize(
    "name, kind", grid(["SAR", "MESS", "two"], ["knn", "delaunay"], quick=lambda _, k: k == "knn")
)
def test_probed_diagonals_reach_their_accuracy(name, kind):
    w = graph(kind, 500)
    matrices = [w, graph("knn", 500, seed=1)] if name == "two" else [w]
    data = lag_data(w, 0.6)
    limits = {"exact_rows": 0, "exact_rows_on_request": 0, "exact_diagonal_seconds": 0}
    with accuracy(**limits, unit_effect=1e-3 if name == "SAR" else 1e-4):
        res = fit("SARIV" if name == "two" else name, data, matrices, durbin=["x"])
        found = res.unit_impacts("x")
    expected = by_row(effect_matrix(res.params, [each.toarray() for each in matrices]))
    errors = (found - expected).to_numpy() / res.params.filter(regex="x$").abs().sum()
    assert found.attrs["error"] <= 1.25 * (1e-3 if name == "SAR" else 1e-4)
    assert name == "SAR" or found.attrs["error"] > 0
    assert np.sqrt(np.mean(errors**2)) <= 1.5 * found.attrs["error"] + 1e-8
    assert np.abs(errors).max() <= 15 * found.attrs["error"] + 1e-8


@pytest.mark.slow
def test_a_missed_accuracy_warns():
    w = graph("knn", 300)
    limits = {"exact_rows": 0, "exact_rows_on_request": 0, "diagonal_seconds": 0}
    with accuracy(**limits, unit_effect=1e-7, unit_effect_blocks=1):
        res = fit("MESS", lag_data(w, 0.6), w)
        with pytest.warns(ex.InferenceWarning, match="comes in part from random probes"):
            res.unit_impacts("x")


@pytest.fixture(scope="module")
def columbus():
    """Columbus with one income missing."""
    data, w = se.datasets.columbus()
    data.loc[data.index[4], "INC"] = np.nan
    data["core"] = np.where(data["CP"] == 1, "yes", "no")
    data["east"] = data["EW"].astype(int)
    data["patchy"] = data["core"].where(np.arange(49) % 7 > 0)
    with pytest.warns(ex.MissingRowsWarning):
        return data, se.SAR.from_formula("CRIME ~ INC + HOVAL", data, w, transform="r").fit()


def test_groups_are_given_as_to_absorb(columbus):
    data, res = columbus
    direct = res.unit_impacts("INC")["direct"]

    def found(groups):
        return res.impacts(groups=groups, terms="INC").direct.params

    assert found("core").index.tolist() == ["INC:core[no]", "INC:core[yes]"]
    close(found(data["core"][::-1]), direct.groupby(data["core"]).mean())
    close(found("core:east"), direct.groupby([data["core"], data["east"]]).mean())
    assert found("core:east").index[1] == "INC:core[no]:east[1]"
    close(found(["core", "east"]), [*found("core"), *found("east")])
    close(found("patchy"), direct.groupby(data["patchy"]).mean())
    assert "7 rows lack patchy" in str(res.impacts(groups="patchy"))


def test_groups_go_into_tests_tables_and_plots(columbus):
    impacts = columbus[1].impacts(groups="core", indirect="sent")
    gap = impacts.total.t_test("INC:core[yes] = INC:core[no]").effect
    close(gap, impacts.total.params["INC:core[yes]"] - impacts.total.params["INC:core[no]"])
    table = se.summary_col(impacts, labels={"INC": "Income", "core": "Centre"})
    assert "Income × Centre: yes" in table.as_text()
    ticks = impacts.plot(terms="INC:*").axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["INC:core[no]", "INC:core[yes]"]


def test_saved_results_and_results_without_data(columbus):
    data, res = columbus
    loaded = pickle.loads(pickle.dumps(res))
    close(loaded.unit_impacts("INC"), res.unit_impacts("INC"))
    close(loaded.impacts(groups=data["core"]).total.bse, res.impacts(groups="core").total.bse)
    loaded.remove_data()
    with pytest.raises(ex.NotApplicableError, match="remove_data"):
        loaded.unit_impacts("INC")


def test_bad_input(columbus):
    data, res = columbus
    for call, error, text in [
        (lambda: res.unit_impacts("income"), ex.OptionError, "Choose from INC, HOVAL"),
        (lambda: res.unit_impacts("*"), ex.OptionError, "several effects"),
        (lambda: res.unit_impacts(["INC"]), ex.OptionError, "Name one regressor"),
        (lambda: res.unit_impacts("INC", unobserved=True), ex.OptionError, "Only a panel"),
        (lambda: res.impacts(groups="nowhere"), ex.DataError, "not a column"),
        (lambda: res.impacts(groups=["core", "core"]), ex.DataError, "same name"),
        (lambda: res.impacts(groups=np.full(49, np.nan)), ex.DataError, "every row"),
        (lambda: res.impacts(groups="core", indirect="both"), ex.OptionError, "received"),
        (lambda: res.plot_unit_impacts("INC", data[["X"]]), ex.DataError, "columns x and y"),
        (lambda: res.plot_unit_impacts("INC", data, period=1), ex.OptionError, "needs a panel"),
        (lambda: clean("ESF").unit_impacts("x"), ex.NotApplicableError, "no spillovers"),
    ]:
        with pytest.raises(error, match=text):
            call()


def test_a_map_puts_each_value_at_its_place(columbus):
    data, res = columbus
    figure = res.plot_unit_impacts("INC", data[["X", "Y"]][::-1], labels={"INC": "Income"})
    points = figure.axes[0].collections[0]
    close(points.get_array(), res.unit_impacts("INC")["sent"])
    close(points.get_offsets(), data.dropna(subset="INC")[["X", "Y"]])
    assert figure.axes[1].get_ylabel() == "Income: sent"


@pytest.mark.slow
def test_a_panels_map_shows_a_period_or_the_mean(gaps):
    data, _, res = gaps
    places = pd.DataFrame({"east": np.arange(30.0), "north": 0.0})
    direct = res.unit_impacts("x")["direct"]
    by_row = places.loc[data["unit"]].to_numpy()
    for geometry in (places[::-1], places.assign(unit=range(30))[::-1], by_row):
        for period, rows in ((None, direct), (1, direct[data["time"] == 1])):
            figure = res.plot_unit_impacts("x", geometry, "direct", period=period)
            expected = rows.groupby(data["unit"]).mean()
            close(figure.axes[0].collections[0].get_array(), expected)
            close(figure.axes[0].collections[0].get_offsets()[:, 0], expected.index)
    with pytest.raises(ex.DataError, match="lacks the units 0"):
        res.plot_unit_impacts("x", places[1:])
    with pytest.raises(ex.OptionError, match="period=7 is none of"):
        res.plot_unit_impacts("x", places, period=7)
