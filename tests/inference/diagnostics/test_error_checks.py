"""The warning of a fit whose covariance ignores what its residuals show."""

import re
import warnings

import numpy as np
import pytest
from scipy import linalg

import spatialendog as se
from replication.error_tests import Design, draw
from spatialendog.exceptions import ErrorStructureWarning, InferenceWarning
from spatialendog.simulate import monte_carlo
from tests.support.basics import grid

pytestmark = pytest.mark.filterwarnings("error::spatialendog.exceptions.ErrorStructureWarning")
PANEL = {"ids": "unit", "time": "period"}
WITH_PANELS = ["SAR", "SARIV", "MESS", "MESSIV", "SEM", "SEMIV", "SARAR", "SARARIV"]
SERIAL = Design(periods=10, serial=0.8)
UNEQUAL = Design(side=20, periods=1, absorb=(), sizes=0.8)


def simulated(design, name="SAR"):
    return draw(name, design, np.random.default_rng(0))


def build(name, design, formula="", data=None, **options):
    sample = simulated(design, name)
    options = {"absorb": list(design.absorb) or None, **PANEL} if design.periods > 1 else options
    data = sample.data if data is None else data
    return getattr(se, name).from_formula(
        formula or sample.formula, data, sample.weights, **options
    )


def heard(call):
    """What the call returns, and its warnings about the errors."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = call()
    return value, [str(each.message) for each in caught if each.category is ErrorStructureWarning]


def follow(model, text):
    """The fit that the warning names, which must not warn again."""
    other, call = re.search(r"Use (?:(\w+) and its )?(fit\(.*\))", text).groups()
    assert other is None
    results, said = heard(lambda: eval(f"model.{call}", {"model": model}))
    assert not said
    return results


def stated_ratio(text):
    name, ratio = re.search(r"error of (\S+) by roughly ([\d.]+\d|\d)", text).groups()
    return name, float(ratio)


@pytest.mark.parametrize("name", grid(WITH_PANELS, quick=["SAR", "SARIV", "SEM"].__contains__))
def test_serial_correlation_warns_once_and_the_named_call_works(name):
    model = build(name, SERIAL)
    results, (text,) = heard(model.fit)
    assert 'fit(cov_type="cluster", groups="unit")' in text
    assert f"Warning: {text}" in " ".join(results.summary().as_text().split())
    if "SARIV and its" not in text:
        parameter, ratio = stated_ratio(text)
        moved = follow(model, text).bse[parameter] / results.bse[parameter]
        assert ratio == pytest.approx(moved, rel=0.2)


@pytest.mark.parametrize("name", ["SAR", "SARIV", "MESS", "SEM"])
def test_unequal_variances_name_hc1(name):
    model = build(name, UNEQUAL)
    results, (text,) = heard(model.fit)
    assert text.endswith('Use fit(cov_type="HC1").')
    parameter, ratio = stated_ratio(text)
    moved = follow(model, text).bse[parameter] / results.bse[parameter]
    assert ratio == pytest.approx(moved, rel=0.2)


def test_a_model_without_hc1_names_one_that_has_it():
    data = simulated(UNEQUAL).data.assign(z=np.random.default_rng(1).exponential(size=400))
    model = build("CopulaSAR", UNEQUAL, "y ~ x + z", data, endogenous="z")
    assert 'Use CopulaSARIV and its fit(cov_type="HC1")' in heard(model.fit)[1][0]


def test_a_filter_allows_for_unequal_variances_by_default():
    model = build("ESF", UNEQUAL)
    assert not heard(model.fit)[1]
    follow(model, *heard(lambda: model.fit(cov_type="paper"))[1])


def test_common_shocks_name_the_effects_and_what_they_span():
    design = Design(absorb=("unit",), shocks=2.0)
    (text,) = heard(build("SAR", design, "y ~ x + period").fit)[1]
    assert text.endswith('absorb=["unit", "period"], and without period, which those span.')
    build("SAR", Design(shocks=2.0)).fit()


@pytest.mark.parametrize("size", [0.5, 2.0, 10.0])
def test_large_shocks_do_not_hide_in_the_variance(size):
    model = build("SARIV", Design(periods=10, absorb=("unit",), serial=0.8, shocks=size))
    assert "share a shock" in heard(model.fit)[1][0]


def test_clusters_answer_only_for_what_they_hold():
    model = build("SAR", Design(periods=10, absorb=("unit",), serial=0.8, shocks=2.0))
    (both,) = heard(model.fit)[1]
    assert 0 < both.index("share a shock") < both.index("correlated over time")
    for groups in ("unit", "region"):
        (text,) = heard(lambda: model.fit(cov_type="cluster", groups=groups))[1]  # noqa: B023
        assert "share a shock" in text and "over time" not in text
    (text,) = heard(lambda: model.fit(cov_type="cluster", groups="period"))[1]
    assert "share a shock" not in text and "over time" in text


def test_a_lagged_outcome_is_found_by_its_values():
    design = Design(periods=4, persistence=0.0, lagged=0.5, absent=0.1)
    data = simulated(design).data.sample(frac=1, random_state=0)
    data["other"] = data.lag.astype("float32")
    results, (text,) = heard(lambda: build("SAR", design, "y ~ x + other", data).fit())
    assert text.startswith("other is last period's outcome")
    bias = float(re.search(r"roughly ([\d.]+)", text).group(1))
    assert bias == pytest.approx((0.5 - results.params["other"]) / results.bse["other"], rel=0.4)
    # Without unit effects it is a regressor like any other.
    heard_without = heard(build("SAR", Design(absorb=("period",), lagged=0.5)).fit)[1]
    assert not heard_without


def test_clear_evidence_alone_does_not_warn():
    """Serial correlation leaves the errors of a regressor without any as they are."""
    results = build("SARIV", Design(periods=10, serial=0.3, persistence=0.0)).fit()
    assert results.serial_correlation_test().pvalue < 1e-6


def test_a_large_change_alone_does_not_warn():
    """One outlier in a far row moves the sandwich, but is no evidence."""
    design = Design(periods=1, absorb=())
    data = simulated(design).data
    data.loc[0, ["x", "y"]] = 5.0, 15.0
    model = build("SAR", design, data=data)
    assert model.fit(cov_type="HC1").bse["x"] > 1.5 * model.fit().bse["x"]


def test_a_few_noisy_states_do_not_hide_the_correlation_of_the_rest():
    data, w = se.datasets.castle()
    options = {"ids": "state", "time": "year", "absorb": ["state", "year"], "transform": "r"}
    model = se.SAR.from_formula("np.log(homicide) ~ post + unemployrt", data, w, **options)
    (text,) = heard(model.fit)[1]
    assert stated_ratio(text)[0] == "post"
    follow(model, text)


def test_arrays_are_told_to_pass_the_ids():
    sample = simulated(SERIAL)
    columns = {name: values.to_numpy() for name, values in sample.data.items()}
    effects = {"ids": columns["unit"], "time": columns["period"], "absorb": columns["unit"]}
    model = se.SARIV(columns["y"], columns["x"], sample.weights, **effects)
    assert "groups=units), where units holds each row's id" in heard(model.fit)[1][0]


@pytest.mark.parametrize("name", grid(["SAR", "MESS", "SEM"], quick="MESS".__eq__))
def test_refits_do_not_repeat_it(name):
    results, said = heard(lambda: build(name, SERIAL).fit(method="qmle"))
    assert len(said) == 1
    assert not heard(results.moran_test)[1]


def test_the_runner_counts_it():
    assert issubclass(ErrorStructureWarning, InferenceWarning)
    model = build("SARIV", SERIAL)
    run = monte_carlo(lambda rng: simulated(SERIAL), lambda _: model.fit(), 2, progress=False)
    assert run.warnings == {("", "ErrorStructureWarning"): 2}


def test_mess_takes_its_derivative_from_the_residuals():
    results = build("MESS", Design(periods=1, absorb=())).fit()
    model = results.model
    w = model.weights.matrix.toarray()
    expected = -w @ linalg.expm(results.params["alpha"] * w) @ model.endog
    sigma = np.sqrt(np.mean(results.resid**2))
    assert sigma * results._linearised_fit().slopes[:, -1] == pytest.approx(expected)
