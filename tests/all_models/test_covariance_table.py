"""Every model under every covariance: it works, or is refused with the reason that it declares."""

import re
from functools import cache

import numpy as np
import pytest
import statsmodels.api as sm

from spatialendog import exceptions as ex
from spatialendog.covariance.names import COVARIANCES
from tests.support import covariance_table
from tests.support.basics import close
from tests.support.models import NAMES, N, all_models, assert_same, build, clean, problem

pytestmark = [
    pytest.mark.filterwarnings("ignore:Identification strength|Selection leaves only"),
    pytest.mark.filterwarnings("ignore:The likelihood has another peak|The paper's covariance"),
    pytest.mark.filterwarnings("ignore:cov_type=.* changed the estimates"),
    pytest.mark.filterwarnings("ignore:The errors are spatially dependent"),  # scattered clusters
]
CLUSTERS = np.arange(N) // 3
NEEDS = {
    "cluster": {"groups": CLUSTERS},
    "HAC": {"coords": ("z1", "z2"), "cutoff": 0.3, "distance": "planar"},
    "bootstrap": {"draws": 10, "rng": 0},
}
#: What each model takes, written out again so that no declaration changes unnoticed.
TAKEN = {
    "SARIV": "nonrobust HC0 HC1 cluster HAC paper",
    **dict.fromkeys(["MESSIV", "SLX", "SLXIV"], "nonrobust HC0 HC1 cluster HAC"),
    "CopulaSAR": "nonrobust paper",
    "CopulaSARIV": "nonrobust HC0 HC1 paper",
    "ESF": "nonrobust sandwich HC0 HC1 cluster bootstrap paper",
    "ESFIV": "nonrobust HC0 HC1 cluster bootstrap paper",
    **dict.fromkeys(["SEMIV", "SARARIV"], "nonrobust HC0 HC1 cluster"),
    **dict.fromkeys(["SAR", "MESS", "SEM", "SARAR"], "nonrobust oim sandwich HC0 HC1 cluster"),
}
ROBUST = [name for name in NAMES if "HC0" in TAKEN[name]]


@cache
def model_of(name):
    return build(name, *problem())


def refused(reason):
    return pytest.raises(ex.OptionError, match=re.escape(reason))


@all_models
@pytest.mark.parametrize("cov_type", [*COVARIANCES, "HC3"])
def test_each_cell(name, cov_type):
    model = model_of(name)
    table = model._covariances
    options = NEEDS.get(cov_type, {})
    reason = table.reason(cov_type)
    assert (reason is None) == (cov_type in TAKEN[name].split())
    if reason:
        for call in (model.fit, clean(name).get_robustcov_results):
            with refused(reason):
                call(cov_type, **options)
            with refused(reason):
                call(cov_type=cov_type)
        return
    if (name, cov_type) == ("ESF", "bootstrap"):
        options = options | {"post": True}
    if name.startswith("ESF") and cov_type == "cluster":
        options = options | NEEDS["bootstrap"]
    res = model.fit(cov_type, **options, **({"debiased": False} if name == "SLX" else {}))
    assert res.cov_type == table.synonyms.get(cov_type, cov_type) and (res.bse > 0).all()
    assert res.conf_int(method="wald").equals(res.conf_int())
    assert_same(
        res.get_robustcov_results(cov_type.upper(), debiased=False, **NEEDS.get(cov_type, {})), res
    )
    if reason := table.reason_against_debiased(cov_type):
        with refused(reason):
            model.fit(cov_type=cov_type, debiased=True, **options)
        with refused(reason):
            res.get_robustcov_results(cov_type, use_correction=True)
        return
    debiased = model.fit(cov_type=cov_type, debiased=True, **options)
    close(debiased.params, res.params)
    already = cov_type == "HC1" or (name.startswith("ESF") and res.cov_type == "paper")
    assert (debiased.bse == res.bse).all() if already else (debiased.bse > res.bse).all()


@pytest.mark.filterwarnings("ignore:The data barely tell rho from lambda")
@pytest.mark.parametrize("name", ROBUST)
@pytest.mark.parametrize("absorb", [None, np.arange(N) % 4], ids=["plain", "effects"])
def test_robust_is_hc0_and_debiased_makes_it_hc1(name, absorb):
    model = build(name, *problem(), absorb=absorb)
    res = model.fit("robust", debiased=True)
    assert res.cov_type == "HC0"
    assert_same(res, model.fit(cov_type="HC1"))


@pytest.mark.parametrize("absorb", [None, np.arange(N) % 4], ids=["plain", "effects"])
def test_the_filters_hc0_against_statsmodels(absorb):
    res = build("ESF", *problem(), absorb=absorb).fit("HC0", post=True)
    dummies = np.zeros((N, 0)) if absorb is None else np.eye(4)[absorb]
    design = np.column_stack([res.model.exog, res.eigenvectors(), dummies])
    ols = sm.OLS(res.model.endog, design).fit()
    k = len(res.params)
    close(res.bse, ols.HC0_se[:k] * np.sqrt(N / (N - dummies.shape[1])))
    close(res.get_robustcov_results("HC0", debiased=True).bse, ols.HC1_se[:k])


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster", "HAC"])
def test_messivs_factor_is_sarivs(cov_type):
    def ratios(name):
        options = NEEDS.get(cov_type, {})
        plain = model_of(name).fit(cov_type, **options)
        debiased = model_of(name).fit(cov_type, debiased=True, **options)
        return [*(debiased.bse / plain.bse) ** 2, debiased.scale / plain.scale]

    factor = 40 / 39 * 119 / 116 if cov_type == "cluster" else 120 / 116
    close(ratios("MESSIV"), [factor] * 4 + [120 / 116])
    close(ratios("MESSIV"), ratios("SARIV"))


@all_models
def test_debiased_is_true_or_false(name):
    with refused("debiased='no' is not allowed"):
        model_of(name).fit(debiased="no")


def test_a_restricted_fit_counts_its_free_parameters():
    model = model_of("MESSIV")
    plain = model.fit_restricted("clustered", groups=CLUSTERS)
    debiased = model.fit_restricted("cluster", groups=CLUSTERS, debiased=True)
    close(debiased.cov_params(), plain.cov_params() * 40 / 39 * 119 / 117)


def test_debiased_carries_over_only_where_it_applies():
    model = model_of("MESS")
    res = model.fit("HC1", debiased=True)
    assert_same(res.get_robustcov_results("HC0"), res)
    assert_same(res.get_robustcov_results("nonrobust"), model.fit())


@pytest.mark.parametrize(
    "name, method", [("MESS", "adjusted"), ("CopulaSAR", "adjusted"), ("CopulaSARIV", "best")]
)
def test_a_method_as_the_first_argument(name, method):
    model = model_of(name)
    res = model.fit(method)
    assert_same(res, model.fit(method=method))
    assert res.method != clean(name).method
    assert_same(res.get_robustcov_results("nonrobust"), res)


def test_a_covariance_first_and_the_method_by_name():
    model = model_of("SARIV")
    assert_same(model.fit("HC1", method="best"), model.fit("best", "HC1"))
    with refused("cov_type is given twice"):
        model.fit("HC1", cov_type="HC0")
    with refused("that is a covariance type"):
        model.fit(method="HC1")


@pytest.mark.parametrize("name", [name for name in NAMES if "HAC" not in TAKEN[name]])
def test_the_options_of_a_refused_type_get_its_reason(name):
    model = model_of(name)
    for options in (NEEDS["HAC"], {"kernel": "uniform"}):
        with refused(model._covariances.reason("HAC")):
            model.fit(**options)
    if reason := model._covariances.reason("cluster"):
        with refused(reason):
            model.fit(**NEEDS["cluster"])
        with refused(reason):
            model.fit(cov_type="clustered", cov_kwds=NEEDS["cluster"])


def test_a_filter_has_the_sandwich_or_the_bootstrap():
    with refused("Use 'sandwich'"):
        model_of("ESF").fit("bootstrap")
    with refused("Use 'bootstrap'"):
        model_of("ESF").fit("sandwich", post=True)


@all_models
def test_score_intervals_work_or_say_why_not(name):
    res = clean(name)
    if name in ("SARIV", "MESSIV", "SLX", "SLXIV"):
        limits = res.conf_int(method="score")
        assert ((limits[0] < res.params) & (res.params < limits[1])).all()
    else:
        with pytest.raises(ex.NotApplicableError, match="(?i)score intervals"):
            res.conf_int(method="score")


def test_the_manuals_table_is_up_to_date():
    assert sorted(covariance_table.MODELS) == sorted(NAMES)
    written = covariance_table.PAGE.read_text(encoding="utf-8")
    assert written == covariance_table.current_page(), "Run tests.support.covariance_table."
