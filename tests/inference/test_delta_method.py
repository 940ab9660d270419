"""Functions of the parameters."""

import copy
import pickle

import numpy as np
import pytest
from scipy import stats

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close
from tests.support.models import all_models, build, clean, fit, problem


@all_models
def test_a_ratio_and_a_product_have_their_analytic_covariance(name):
    res = clean(name)
    found = res.delta_method(lambda b: {"ratio": b["x"] / b["p"], "product": b["x"] * b["p"]})
    x, p = res.params[["x", "p"]]
    slopes = np.array([[1 / p, -x / p**2], [p, x]])
    cov = slopes @ res.cov_params().loc[["x", "p"], ["x", "p"]].to_numpy() @ slopes.T
    close(found.params[["ratio", "product"]], [x / p, x * p])
    close(found.cov_params(), cov, 1e-7)
    quantile = stats.t.isf(0.025, res.df_resid) if name == "SLX" else 1.959963985
    close(found.conf_int()[1] - found.params, quantile * np.sqrt(np.diag(cov)), 1e-7)


@pytest.mark.parametrize("name, total", [("SAR", "x / (1 - rho)"), ("MESS", "x * exp(-alpha)")])
def test_the_total_impact_is_such_a_function(name, total):
    found, impacts = clean(name).delta_method(total), clean(name).impacts()
    close(found.summary_frame().loc[total], impacts.total.summary_frame().loc["x"], 1e-6)


def test_a_linear_function_is_t_test_with_the_clusters_degrees_of_freedom():
    data, w = problem()
    res = build("SARIV", data, w).fit(cov_type="cluster", groups=np.arange(120) // 4, use_t=True)
    found, test = res.delta_method("x + p"), res.t_test("x + p = 0")
    close(found.conf_int(), test.conf_int())
    close(found.pvalues, test.pvalue)
    assert found.df_resid_inference == 29


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    data, w = problem()
    scaled = fit("SAR", data.assign(x=data.x * unit), w).delta_method("1 / x")
    close(scaled.bse / unit, clean("SAR").delta_method("1 / x").bse, 1e-6)


def test_every_form_of_function_is_named():
    res = clean("SAR")
    forms = {
        ("f0",): lambda b: b["x"],
        ("f0", "f1"): lambda b: [b["x"], b["p"]],
        ("x", "p"): lambda b: b[["x", "p"]],
        ("Q('x')", "f1"): ["Q('x')", lambda b: b["p"]],
        ("a", "b[p]"): {"a": "x", "b": lambda b: b[["p"]]},
    }
    for names, function in forms.items():
        found = res.delta_method(function)
        assert tuple(found.params.index) == names
        close(found.bse, res.bse[["x", "p"][: len(names)]])


def test_a_function_that_writes_to_params_changes_nothing():
    res = clean("SAR")
    before = res.params.copy()

    def doubled(b):
        b *= 2
        return b["x"]

    close(res.delta_method(doubled).bse, [2 * res.bse["x"]])
    assert res.params.equals(before)


def test_an_undefined_variance_spreads_only_to_its_own_functions():
    res = copy.deepcopy(clean("SAR"))
    res.cov_params_default.loc["rho", :] = res.cov_params_default.loc[:, "rho"] = np.nan
    close(res.delta_method(["2 * x", "x * rho"]).bse, [2 * res.bse["x"], np.nan])


def test_a_coefficient_fixed_at_zero_adds_no_noise():
    res = build("MESSIV", *problem()).fit_restricted()
    close(res.delta_method(["x + p", "p"]).bse, [res.bse["x"], 0])


def test_it_needs_no_data_and_goes_into_tables():
    res = copy.copy(clean("SAR"))
    share = res.impacts().total.delta_method({"share": "x / p"})
    res.remove_data()
    found = pickle.loads(pickle.dumps(res.delta_method({"share": lambda b: b["x"] / b["p"]})))
    close(found.bse, share.bse, 1e-6)  # the multiplier cancels
    assert f"{found.bse['share']:.4f}" in repr(found)
    assert se.summary_col([found, share]).tables[0].loc["Model"].tolist() == ["SAR", "SAR"]


def test_a_denominator_that_may_be_zero_warns():
    res = fit("SAR", *problem(), x="x + I(x**3)")
    assert abs(res.tvalues["I(x ** 3)"]) < 2
    with pytest.warns(ex.InferenceWarning, match="far from linear"):
        res.delta_method("x / Q('I(x ** 3)')")


@pytest.mark.parametrize(
    "function, message",
    [
        ("x / income", "The parameters are Intercept, x, p, rho"),
        (lambda b: b["income"], "The parameters are"),
        ("x +", "SyntaxError"),
        ("x ^ 2", r"powers as \*\*"),
        ("log(p)", "not finite"),
        (lambda b: None, "must return a real number"),
        (lambda b: "1", "must return a real number"),
        ("x > 0", "must return a real number"),
        (lambda b: np.outer(b, b), "must return a real number"),
        (lambda b: np.sqrt(b["x"] - clean("SAR").params["x"]), "no derivative"),
        (["x", "x"], "names repeat"),
        ([], "Give a function"),
        (3, "Give a function"),
    ],
)
def test_bad_functions_are_explained(function, message):
    with pytest.raises(ex.OptionError, match=message):
        clean("SAR").delta_method(function)
