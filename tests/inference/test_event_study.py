"""Event studies: finding the terms, their numbers and plot, and staggered adoption."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close, graph

pytestmark = pytest.mark.filterwarnings("ignore::spatialendog.exceptions.ErrorStructureWarning")

EVENT = "C(event_time, Treatment(-1))"
YEARS = "treat:C(year, Treatment(2004))"
PERIODS = [-3, -2, 0, 1, 2]
DUMMIES = dict(zip(["lead3", "lead2", "lag0", "lag1", "lag2"], PERIODS, strict=True))


@cache
def castle():
    data, w = se.datasets.castle()
    cohort = data["year"].where(data["post"] == 1).groupby(data["state"]).transform("min")
    data["y"] = np.log(data["homicide"])
    data["treat"] = 1.0 * cohort.notna()
    data["event_time"] = (data["year"] - cohort).clip(-3, 2).fillna(-1).astype(int)
    for name, period in DUMMIES.items():
        data[name] = 1.0 * (data["event_time"] == period)
    for year in range(2000, 2011):
        data[f"d{year}"] = data["treat"] * (data["year"] == year)
        data[f"b{year}"] = data[f"d{year}"] == 1
    data["ever"] = data["treat"] == 1
    data["adopts"] = 1 * (data["year"] == cohort)
    data["poverty_lag4"] = data["poverty"]
    return data, w


def build(terms, model=se.SLX, data=None, **options):
    options = {"ids": "state", "time": "year", "absorb": ["state", "year"]} | options
    data = castle()[0] if data is None else data
    return model.from_formula(f"y ~ {terms}", data, castle()[1], transform="r", **options)


@cache
def fit(terms, model=se.SLX, **options):
    return build(terms, model, **options).fit()


def assert_same(found, expected):
    assert found.index.tolist() == expected.index.tolist()
    close(found, expected, 1e-6, 1e-10)


def test_equals_least_squares_with_dummies():
    data = castle()[0]
    res = fit(EVENT)
    own = data[list(DUMMIES)].to_numpy()
    effects = pd.get_dummies(data[["state", "year"]].astype(str), drop_first=True, dtype=float)
    design = np.column_stack([own, res.model.weights.matrix @ own, sm.add_constant(effects)])
    peer = sm.OLS(data["y"].to_numpy(), design).fit(use_t=res.use_t)
    frame = res.event_study(alpha=0.1)
    assert frame.index.names == ["effect", "event_time"]
    assert frame.index.tolist() == [(e, t) for e in ("own", "neighbours") for t in range(-3, 3)]
    expected = np.column_stack([peer.params, peer.bse, peer.pvalues, peer.conf_int(0.1)])
    close(frame.drop(index=-1, level=1), expected[:10], 1e-6)
    assert not frame.xs(-1, level=1).drop(columns="pvalue").to_numpy().any()


def test_dummies_made_by_hand():
    expected = fit(EVENT).event_study()
    res = fit(" + ".join(DUMMIES))
    for terms in (None, ["lead*", "lag*"], DUMMIES):
        assert_same(res.event_study(terms), expected)


@pytest.mark.parametrize(
    "terms, options",
    [
        (YEARS, {}),
        pytest.param(
            "C(year, Treatment(reference=2004)):treat + poverty", {}, marks=pytest.mark.slow
        ),
        ("treat * C(year, Treatment(2004))", {}),
        ("treat:C(year)", {"reference": 2004}),
        pytest.param(f"{YEARS} + unemployrt:C(year)", {"terms": "treat:*"}, marks=pytest.mark.slow),
    ],
)
def test_one_date_of_adoption(terms, options):
    control = terms.partition(" + ")[2]
    by_hand = " + ".join(f"d{year}" for year in range(2000, 2011) if year != 2004)
    expected = fit(f"{by_hand} + {control or 1}").event_study("d20*")
    assert expected.attrs["reference"] == 2004
    assert_same(fit(terms).event_study(**options), expected)


@pytest.mark.parametrize(
    "terms, lags",
    [
        (YEARS, "slag(treat):C(year, Treatment(2004))"),
        pytest.param(EVENT, f"slag({EVENT})", marks=pytest.mark.slow),
        pytest.param(
            " + ".join(DUMMIES), " + ".join(map("slag({})".format, DUMMIES)), marks=pytest.mark.slow
        ),
    ],
)
def test_slag_gives_what_durbin_terms_do(terms, lags):
    written = fit(f"{terms} + {lags}", se.SAR)
    for kind in ("coefficients", "impacts"):
        expected = fit(terms, se.SAR, durbin=True).event_study(kind=kind)
        assert_same(written.event_study(kind=kind), expected)


@pytest.mark.slow
def test_a_product_that_lags_no_dummy_has_no_impacts():
    res = fit(f"poverty:{EVENT} + slag(poverty):{EVENT}", se.SAR)
    with pytest.raises(ex.NotApplicableError, match="not the spatial lag of a dummy"):
        res.event_study(reference=-1)


@pytest.mark.slow
def test_another_reference_equals_another_fit():
    for model in (se.SLX, se.SAR):
        moved = fit(EVENT, model, durbin=True).event_study(reference=-2)
        assert_same(moved, fit("C(event_time, Treatment(-2))", model, durbin=True).event_study())


def test_a_lag_of_y_gives_impacts():
    res = fit(EVENT, se.SAR, durbin=True)
    for options in ({}, {"method": "simulation", "rng": 0}):
        expected = res.impacts(**options).summary_frame().loc[["direct", "indirect"]]
        frame = res.event_study(**options)
        assert frame.index.unique(0).tolist() == ["direct", "indirect"]
        close(frame.drop(index=-1, level=1), expected[frame.columns])
    coefficients = res.event_study(kind="coefficients").drop(index=-1, level=1)
    close(coefficients["estimate"], res.params.drop("rho"))
    assert res.plot_event_study(ax=Figure().add_subplot()).axes[0].get_ylabel().startswith("impact")
    assert fit(EVENT, se.SEM).event_study().index.unique(0).tolist() == ["own"]


@pytest.mark.parametrize("absent", ["unobserved", "gone"])
def test_missing_values_weights_and_clusters(absent):
    """Where units are gone, the effects do not span the reference year's lag."""
    data = castle()[0].copy()
    data.loc[[5, 100, 333], "y"] = np.nan
    with pytest.warns(ex.MissingRowsWarning):
        model = build(YEARS, data=data, absent=absent, var_weights="popwt")
    res = model.fit(cov_type="cluster", groups="state")
    name = f"W_{YEARS}[{{}}]".format
    contrast = pd.Series({name(2007): 1.0})
    if name(2004) in res.params:
        contrast[name(2004)] = -1.0
    assert len(contrast) == 1 + (absent == "gone")
    test = res.t_test(contrast)
    row = res.event_study().loc["neighbours", 2007]
    close(row[["estimate", "lower", "upper"]], [*test.effect, *test.conf_int()[0]])
    close(res.event_study(kind="impacts").loc["indirect", 2007], row)


def test_several_weights_and_results_without_data():
    data, w = castle()
    options = {"ids": "state", "time": "year", "absorb": ["state", "year"], "transform": "r"}
    other = pd.DataFrame(graph("knn", 48).toarray(), w.id_order, w.id_order)
    res = se.SLX.from_formula(f"y ~ {EVENT}", data, [w, other], **options).fit()
    frame = res.event_study()
    assert frame.loc[("neighbours (W2)", 1), "estimate"] == res.params[f"W2_{EVENT}[T.1]"]
    small = copy.copy(res)
    assert_same(small.event_study(), frame)
    small.remove_data()
    with pytest.raises(ex.NotApplicableError, match="before remove_data"):
        small.event_study()


def test_the_plot_draws_the_frame():
    res = fit(EVENT)
    frame = res.event_study()
    labels = {"own": "Own law", "event_time": "Years", "y": "homicides"}
    ax = res.plot_event_study(labels=labels, ax=Figure().add_subplot()).axes[0]
    for effect, bars, points in zip(
        ("own", "neighbours"), ax.collections, ax.lines[2:], strict=True
    ):
        close(np.array(bars.get_segments())[:, :, 1], frame.loc[effect, ["lower", "upper"]])
        close(points.get_ydata(), frame.loc[effect, "estimate"])
        close(points.get_xdata(), range(-3, 3), 0, 0.2)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Own law", "neighbours"]
    assert ax.get_xlabel() == "Years (reference: -1)"
    assert ax.get_ylabel() == "coefficient for homicides, with 95% interval"


YEAR = "C(year, Treatment(2004))"


@pytest.mark.parametrize(
    "terms",
    [
        f"ever:{YEAR} + slag(treat):C(year)",
        pytest.param(f"ever:{YEAR} + slag(ever):{YEAR}", marks=pytest.mark.slow),
        pytest.param(f"C(treat):{YEAR} + slag(treat):{YEAR}", marks=pytest.mark.slow),
        pytest.param(f"treat * {YEAR} + slag(treat) * C(year)", marks=pytest.mark.slow),
    ],
)
def test_the_spelling_of_the_neighbours_term_does_not_matter(terms):
    for kind in ("coefficients", "impacts"):
        expected = fit(YEARS, se.SAR, durbin=True).event_study(kind=kind)
        assert_same(fit(terms, se.SAR).event_study(kind=kind), expected)


@pytest.mark.parametrize(
    "own, lags",
    [
        (["lag(adopts, -2)", "lag(adopts)"], "slag(lag(adopts, -2)) + lag(slag(adopts))"),
        pytest.param(["b2003", "b2005"], "slag(b2003) + slag(b2005)", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.MissingRowsWarning")
def test_lags_of_dummies_given_by_a_dict(own, lags):
    res = fit(" + ".join([*own, lags]), se.SAR)
    frame = res.event_study(dict(zip(own, [-2, 1], strict=True)), reference=-1)
    expected = res.impacts().summary_frame().loc[["direct", "indirect"], frame.columns]
    close(frame.drop(index=-1, level=1), expected)


@pytest.mark.parametrize(
    "lag", ["slag(event_time >= 0)", pytest.param("slag(post)", marks=pytest.mark.slow)]
)
def test_a_lag_of_the_treatment_in_no_single_period_is_not_passed_over(lag):
    res = fit(f"{EVENT} + {lag}", durbin=False)
    with pytest.raises(ex.NotApplicableError, match="may be the neighbours' treatment"):
        res.event_study(kind="impacts")
    with pytest.warns(ex.InferenceWarning, match="It is not shown"):
        res.event_study()


@pytest.mark.slow
def test_a_neighbours_term_with_an_unknown_reference_is_refused():
    res = fit("d2003 + d2005 + slag(treat):C(year)", durbin=False)
    with pytest.raises(ex.NotApplicableError, match="another reference"):
        res.event_study("d20*")


def test_the_reference_is_the_level_that_the_fit_omits():
    res = fit("C(2 * event_time, Treatment(-1))", durbin=False)
    frame = res.event_study()
    assert frame.attrs["reference"] == 4
    assert frame.loc["own"].index.tolist() == [-6, -4, -2, 0, 2, 4]
    close(frame["estimate"], [*res.params, 0])
    with pytest.raises(ex.OptionError, match="none of the periods"):
        res.event_study(reference=-1)
    assert fit("treat:C(year, Treatment(0))", durbin=False).event_study().attrs["reference"] == 2000


def test_a_control_is_not_taken_for_the_event_study():
    by_hand = " + ".join(DUMMIES)
    for terms in (by_hand, "C(event_time)"):
        with pytest.raises(ex.OptionError, match="Several terms"):
            fit(f"{terms} + poverty:C(year)", durbin=False).event_study()
    with pytest.raises(ex.OptionError, match="may be or include controls"):
        fit("post + poverty:C(year)", durbin=False).event_study()
    frame = fit(f"{by_hand} + poverty_lag4", durbin=False).event_study()
    assert frame.loc["own"].index.tolist() == list(range(-3, 3))
    assert frame.attrs["term"] == "lead3 to lag2"


def test_unit_trends_hold_a_second_period_at_zero():
    res = fit(YEARS, absorb=("state[year]", "year"))
    with pytest.warns(ex.InferenceWarning, match="2000.*2004 are all held at zero"):
        frame = res.event_study()
        ax = res.plot_event_study(ax=Figure().add_subplot()).axes[0]
        close(res.event_study(kind="impacts")["estimate"], frame["estimate"], 1e-6, 1e-10)
    assert frame.attrs == {"reference": 2004, "normalised": [2000, 2004], "term": "treat:year"}
    assert frame.loc[(slice(None), [2000, 2004]), "estimate"].tolist() == [0] * 4
    close(frame.drop(index=[2000, 2004], level=1)["estimate"], res.params)
    assert ax.get_xlabel() == "year (held at zero: 2000, 2004)"
    assert ax.get_legend().get_title().get_text() == "treat:year"
    with pytest.raises(ex.OptionError, match=r"Fit it with Treatment\(2003\)"):
        res.event_study(reference=2003)


def test_bad_input():
    two = fit("treat:C(year) + poverty:C(year)", durbin=False)
    for call, error, text in [
        (fit("post").event_study, ex.NotApplicableError, "Found no dummies"),
        (fit("post + C(year)", absorb="state").event_study, ex.NotApplicableError, "Found no"),
        (two.event_study, ex.OptionError, "Several terms"),
        (fit("lead3 + lag1").event_study, ex.OptionError, "Pass reference="),
        (lambda: fit(EVENT).event_study(reference=9), ex.OptionError, "none of the periods"),
        (lambda: fit(EVENT).event_study(reference="a"), ex.OptionError, "number of a period"),
        (lambda: fit(EVENT).event_study("nothing"), ex.OptionError, "No fit has nothing"),
        (lambda: fit("post").event_study({"post": "a"}), ex.OptionError, "must be numbers"),
        (lambda: fit("lag0 + lag1").event_study({"lag*": 1}), ex.OptionError, "share a period"),
    ]:
        with pytest.raises(error, match=text):
            call()
    assert two.event_study("treat:*").attrs["reference"] == 2000


def staggered(rng, noise):
    """Own and neighbours' effects from two-way effects and by cohort, and their true average.

    A tenth of 120 units never adopt. The effect grows faster in earlier cohorts, and half of it
    reaches the neighbours.
    """
    w = graph("knn", 120)
    starts = rng.permutation(np.repeat([1, 3, 5, 99], [36, 36, 36, 12]))
    data = pd.DataFrame({"unit": np.tile(range(120), 7), "year": np.repeat(range(7), 120)})
    cohort = np.tile(starts, 7)
    treated = data["year"] >= cohort
    effect = (treated * (data["year"] - cohort + 1) / cohort).to_numpy()
    spillover = 0.5 * (effect.reshape(7, 120) @ w.T).ravel()
    levels = np.tile(rng.standard_normal(120), 7) + np.sin(data["year"])
    data["y"] = levels + effect + spillover + noise * rng.standard_normal(840)
    data["post"] = 1.0 * treated
    data["cell"] = np.where(treated, 10 * cohort + data["year"], 0)

    def estimated(formula):
        options = {"ids": "unit", "time": "year", "absorb": ["unit", "year"]}
        model = se.SLX.from_formula(formula, data, w, **options)
        return model.fit(cov_type="cluster", groups="unit")

    shares = data.loc[treated, "cell"].value_counts(normalize=True)
    own = shares.rename(lambda cell: f"C(cell)[T.{cell}]")
    averages = pd.DataFrame([own, own.add_prefix("W_")]).fillna(0)
    by_cohort = estimated("y ~ C(cell)").t_test(averages)
    truth = effect[treated].mean() * np.array([1, 0.5])
    return estimated("y ~ post"), by_cohort, truth


def test_two_way_effects_mislead_and_cohort_effects_do_not():
    two_way, by_cohort, truth = staggered(np.random.default_rng(0), 0.01)
    assert (two_way.params.to_numpy() < truth / 2).all()
    close(by_cohort.effect, truth, 0.02)


@pytest.mark.slow
def test_coverage_under_staggered_adoption():
    rng = np.random.default_rng(0)
    covered = []
    estimates = []
    for _ in range(300):
        two_way, by_cohort, truth = staggered(rng, 1.0)
        low, high = np.vstack([two_way.conf_int(), by_cohort.conf_int()]).T
        covered.append((low <= np.tile(truth, 2)) & (np.tile(truth, 2) <= high))
        estimates.append([*two_way.params, *by_cohort.effect])
    rates = np.mean(covered, axis=0)
    close(np.mean(estimates, axis=0)[2:], truth, 0.05)
    assert rates[0] < 0.1 and rates[1] < 0.8
    assert (rates[2:] > 0.91).all() and (rates[2:] < 0.985).all()
