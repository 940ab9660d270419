"""LM, Moran, likelihood-ratio and Wald tests."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import CRIME, close, columbus, peer
from tests.support.models import all_models, clean, fit, problem


def test_lm_tests_agree_with_spreg_and_spdep():
    data, w = se.datasets.columbus()
    ols = smf.ols(CRIME, data.iloc[::-1]).fit()
    found = se.lm_tests(ols, w, transform="r").summary_frame()["statistic"]
    ours = found[["error", "lag", "robust_error", "robust_lag", "sarma", "moran"]]
    close(ours, list(peer("spreg")["lm_tests"].values()))
    close(ours, [*peer("r")["lm_tests"].values(), peer("r")["moran_z"]])


def test_lm_tests_cut_the_rows_that_ols_dropped():
    data, w = se.datasets.columbus()
    data.loc[7, "INC"] = np.nan
    with pytest.warns(ex.MissingRowsWarning):
        dropped = se.lm_tests(smf.ols(CRIME, data).fit(), w, transform="r")
        filtered = se.lm_tests(smf.ols(CRIME, data.drop(7)).fit(), w, ids="POLYID", transform="r")
    close(dropped.lag.statistic, filtered.lag.statistic)
    with pytest.raises(ex.NotApplicableError, match="OLS"):
        se.lm_tests(clean("SAR"), w)


def test_likelihood_ratio():
    small, large = columbus(se.SAR).fit(), columbus(se.SAR, durbin=True).fit()
    close(small.lr_test().statistic, peer("r")["sar"]["lr"])
    test = large.lr_test(small)
    close(test.statistic, 2 * (peer("r")["durbin"]["llf"] - peer("r")["sar"]["llf"]))
    assert test.df == 2 and "H0" in repr(test)
    assert large.lr_test(smf.ols(CRIME, se.datasets.columbus()[0]).fit()).df == 3


@pytest.mark.parametrize(
    "other, message",
    [
        (lambda: columbus(se.MESS, "CRIME ~ INC").fit(), "family"),
        (lambda: columbus(se.SAR, "CRIME ~ DISCBD").fit(), "regressors that this one lacks"),
        (lambda: columbus(se.SAR, "HOVAL ~ INC").fit(), "response"),
        (lambda: columbus(se.SAR, "CRIME ~ INC", transform=None).fit(), "different weights"),
    ],
)
def test_likelihood_ratio_needs_nested_fits(other, message):
    with pytest.raises(ex.NotApplicableError, match=message):
        columbus(se.SAR).fit().lr_test(other())


@all_models
def test_string_tests_and_terms(name):
    res = fit(name, *problem(), x="x + group")
    res.use_t = False
    params, cov = res.params, res.cov_params()
    levels = [label for label in params.index if label.startswith("group")]
    wald = params[levels] @ np.linalg.solve(cov.loc[levels, levels], params[levels])
    table = res.wald_test_terms().table
    close(
        table.loc["group", ["statistic", "pvalue", "df_constraint"]],
        [wald, stats.chi2.sf(wald, 3), 3],
    )
    close(table["statistic"].iloc[-1], res.tvalues.iloc[-1] ** 2)
    close(res.f_test(", ".join(levels)).fvalue, wald / 3)
    test = res.t_test("x + p = 0")
    close(test.sd**2, [[cov.loc[["x", "p"], ["x", "p"]].to_numpy().sum()]])
    assert "c0" in str(test) and "group" in str(res.wald_test_terms())
    close(res.conf_int(0.1)[1], params + stats.norm.ppf(0.95) * res.bse)
    res.use_t = True
    close(res.conf_int()[1], params + stats.t.ppf(0.975, res.df_resid) * res.bse)


@all_models
@pytest.mark.parametrize(
    "diagnostic",
    [
        "first_stage",
        "overidentification_test",
        "durbin_wu_hausman_test",
        "moran_test",
        "lr_test",
        "llf",
    ],
)
def test_each_diagnostic_gives_numbers_or_a_reason(name, diagnostic):
    expected = {
        "moran_test": not name.startswith("ESF"),
        "lr_test": name in ("SAR", "MESS", "CopulaSAR", "SEM", "SARAR"),
    }
    expected["llf"] = expected["lr_test"] or name == "SLX"  # which here has no lags to test

    def value():
        found = getattr(clean(name), diagnostic)
        return found().pvalue if callable(found) else getattr(found, "cragg_donald", found)

    if expected.get(diagnostic, name.endswith("IV")):
        assert np.isfinite(value())
    else:
        with pytest.raises(ex.NotApplicableError, match=r"\. \w+"):
            value()


@pytest.mark.filterwarnings("ignore:Rows were dropped")
def test_lm_tests_keep_the_labels_of_an_array_fit():
    data, w = se.datasets.columbus()
    data.loc[7, "INC"] = np.nan
    expected = se.lm_tests(smf.ols(CRIME, data).fit(), w).lag.statistic
    data = data.iloc[::-1].assign(const=1.0)
    ols = sm.OLS(data.CRIME, data[["const", "INC", "HOVAL"]], missing="drop").fit()
    close(se.lm_tests(ols, w, ids="index").lag.statistic, expected)
    close(se.lm_tests(ols, w, ids=data.POLYID.to_numpy()).lag.statistic, expected)
    with pytest.raises(ex.MatchingError, match="48 rows but W has 49"):
        se.lm_tests(ols, w)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize("ignore_index", [False, True])
def test_lm_tests_are_not_misled_by_a_frame_sorted_after_the_fit(ignore_index):
    data, w = se.datasets.columbus()
    data = data.reset_index(drop=True)
    ols = smf.ols(CRIME, data).fit()
    expected = se.lm_tests(ols, w, ids="POLYID").lag.statistic
    data.sort_values("INC", inplace=True, ignore_index=ignore_index)
    close(se.lm_tests(ols, w).lag.statistic, expected)
    try:  # some versions of statsmodels keep a copy of the frame
        close(se.lm_tests(ols, w, ids="POLYID").lag.statistic, expected)
    except ex.MatchingError as error:
        assert "array of labels" in str(error)


def test_labelled_restrictions_and_selections_go_by_name():
    res = clean("SAR")
    expected = res.t_test("rho - 2 * x = 0").tvalue
    weights = pd.Series({"rho": 1.0, "x": -2.0})
    close(res.t_test(weights).tvalue, expected)
    close(
        res.t_test(weights.to_frame().T, cov_p=res.cov_params().iloc[::-1, ::-1]).tvalue, expected
    )
    for chosen in (["x", "rho"], (1, 3), [False, True, False, True]):
        close(res.conf_int(cols=chosen), res.conf_int().iloc[[1, 3]])
    close(res.cov_params(column="x"), res.bse["x"] ** 2)
    with pytest.raises(ex.OptionError, match="does not select"):
        res.t_test(pd.Series({"lambda": 1.0}))


def test_a_model_without_regressors():
    data, w = problem()
    model = se.SAR.from_formula("y ~ 0", data, w)
    res = model.fit()
    close(res.lr_test().statistic, 2 * (res.llf - model.loglike([0.0])))
    with pytest.warns(ex.ConvergenceWarning, match="this is the QMLE"):
        close(model.fit("linearized").params, res.params)
