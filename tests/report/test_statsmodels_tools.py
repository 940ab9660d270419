"""The manual's table of statsmodels' plots and tests holds for every model."""

import re
from functools import cache

import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from statsmodels.graphics import regressionplots as plots
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats import diagnostic, outliers_influence, sandwich_covariance, stattools

from spatialendog.exceptions import NotApplicableError
from tests.support.basics import ROOT, close
from tests.support.models import NAMES, all_models, clean, fit, problem

MANUAL = ROOT / "docs" / "after-the-fit.md"
DATA, W = problem()
OLS = sm.OLS(DATA.y, sm.add_constant(DATA[["x", "p"]])).fit()
# The plots treat all fits alike, and are slow to draw.
each_family = pytest.mark.parametrize("name", ["SAR", "MESSIV", "CopulaSAR", "ESF", "SARARIV"])


class QuickFigure(Figure):
    def tight_layout(self, **options):
        """The layout takes most of a plot's time, and is not at issue."""


def axes():
    return QuickFigure().add_subplot()


@cache
def unused_axes():
    return axes()


def drawing(plot, *arguments):
    return lambda res: plot(res, *arguments, ax=unused_axes())


REFUSED = {
    "plot_fit": drawing(plots.plot_fit, "x"),
    "plot_regress_exog": lambda res: plots.plot_regress_exog(res, "x", QuickFigure()),
    "influence_plot": plots.influence_plot,
    "plot_leverage_resid2": plots.plot_leverage_resid2,
    "outlier_test": outliers_influence.outlier_test,
    "OLSInfluence": outliers_influence.OLSInfluence,
    "anova_lm(ols, res)": lambda res: sm.stats.anova_lm(OLS, res),
    "res.compare_f_test": lambda res: res.compare_f_test(OLS),
    "res.compare_lm_test": lambda res: res.compare_lm_test(OLS),
    "res.compare_lr_test": lambda res: res.compare_lr_test(OLS),
    "cov_hc0": sandwich_covariance.cov_hc0,
    "cov_hc1": sandwich_covariance.cov_hc1,
    "cov_cluster": lambda res: sandwich_covariance.cov_cluster(res, DATA.group),
    "cov_hac": sandwich_covariance.cov_hac,
}
FAILING = {
    "plot_added_variable": drawing(plots.plot_added_variable, "x"),
    "plot_partial_residuals": drawing(plots.plot_partial_residuals, "x"),
    "plot_ceres_residuals": drawing(plots.plot_ceres_residuals, "x"),
    "MLEInfluence": outliers_influence.MLEInfluence,
    "anova_lm(res)": sm.stats.anova_lm,
    "linear_reset": diagnostic.linear_reset,
    "linear_rainbow": diagnostic.linear_rainbow,
    "linear_harvey_collier": diagnostic.linear_harvey_collier,
    "compare_cox": lambda res: diagnostic.compare_cox(res, OLS),
    "compare_j": lambda res: diagnostic.compare_j(res, OLS),
    "compare_encompassing": lambda res: diagnostic.compare_encompassing(res, OLS),
    "cov_hc2": sandwich_covariance.cov_hc2,
    "cov_hc3": sandwich_covariance.cov_hc3,
}
BY_ROW_ORDER = {
    "acorr_breusch_godfrey": lambda res: diagnostic.acorr_breusch_godfrey(res, 2)[0],
    "acorr_ljungbox(res.resid)": lambda res: diagnostic.acorr_ljungbox(res.resid, 2).iloc[1, 0],
    "durbin_watson(res.resid)": lambda res: stattools.durbin_watson(res.resid),
    "breaks_hansen": lambda res: diagnostic.breaks_hansen(res)[0],
}


@cache
def shuffled(name):
    """The clean fit from rows in another order, whose index is then not their position."""
    order = np.random.default_rng(0).permutation(len(DATA))
    return fit(name, DATA.iloc[order], W[order][:, order], ids=False)


def test_the_manual_lists_what_is_tested_here():
    section = MANUAL.read_text(encoding="utf-8").partition("## statsmodels' plots")[2]
    rows = [line.split(" | ") for line in section.splitlines() if line.startswith("| ")][1:]
    assert [(row[0].strip("|* "), re.findall("`(.+?)`", row[1])) for row in rows] == [
        ("work", ["plot_ccpr", "plot_ccpr_grid", "plot_fit(vlines=False)", "summary_col"]),
        ("run, but mislead", ["plot_partregress_grid", "reset_ramsey"]),
        ("run, but mislead", list(BY_ROW_ORDER)),
        ("run, but mislead", ["abline_plot", "ols.compare_lr_test(res)"]),
        ("raise `NotApplicableError`", list(REFUSED)),
        ("raise another error", list(FAILING)),
    ]


@all_models
def test_those_that_refuse_or_fail(name):
    for call in REFUSED.values():
        with pytest.raises(NotApplicableError, match=r"\w\(\)"):
            call(clean(name))
    for call in FAILING.values():
        with pytest.raises((AttributeError, TypeError, ValueError)):
            call(clean(name))


@each_family
def test_those_that_work_show_this_fit(name):
    res = shuffled(name)
    x = DATA.x[res.resid.index].to_numpy()
    single = plots.plot_ccpr(res, "x", ax=axes())
    grid = plots.plot_ccpr_grid(res, ["x"], fig=QuickFigure())
    for figure in (single, grid):
        points, line = figure.axes[0].lines
        close(points.get_xydata(), np.column_stack([x, res.params["x"] * x + res.resid]))
        close(np.polyfit(*line.get_data(), 1)[0], res.params["x"])
    fitted = plots.plot_fit(res, "x", ax=axes(), vlines=False).axes[0].lines[1]
    close(fitted.get_xydata(), np.column_stack([x, res.fittedvalues])[np.argsort(x)])
    assert f"{res.params['x']:.4f}" in summary_col([res]).as_text()


@each_family
@pytest.mark.filterwarnings("ignore::FutureWarning")  # of statsmodels' own return values
def test_those_that_mislead(name):
    res = clean(name)
    ols = sm.OLS(DATA.y, res.model.exog).fit()
    points = plots.plot_partregress_grid(res, ["x", "p"], (1, 2), QuickFigure()).axes[0].lines[0]
    close(np.polyfit(*points.get_data(), 1)[0], ols.params.iloc[1])
    assert abs(ols.params.iloc[1] - res.params["x"]) > 1e-3
    powers = np.column_stack([res.model.exog, res.fittedvalues**2])
    square = sm.OLS(DATA.y, powers).fit().tvalues.iloc[-1]
    close(outliers_influence.reset_ramsey(res, degree=2).fvalue, square**2)
    close(shuffled(name).params, res.params, 1e-6)
    for call in BY_ROW_ORDER.values():
        assert abs(call(shuffled(name)) / call(res) - 1) > 1e-3


def test_a_line_through_rho_and_a_ratio_of_fits_that_are_not_nested():
    res = fit("SAR", DATA, W, p="x", absorb="group")
    line = plots.abline_plot(model_results=res, ax=axes()).axes[0].lines[0]
    close(np.polyfit(*line.get_data(), 1), res.params[["rho", "x"]])
    larger = sm.OLS(DATA.y, sm.add_constant(DATA[["x", "p", "z1", "z2"]])).fit()
    assert larger.compare_lr_test(clean("SAR"))[0] == 2 * (larger.llf - clean("SAR").llf)


def test_the_alternatives_work_and_refused_attributes_stay_absent():
    for name in NAMES:
        res = clean(name)
        assert not hasattr(res, "ssr") and not hasattr(res.model, "wexog")
        assert res.scale > 0 and "x" in res.wald_test_terms().table.index
    res = fit("SAR", DATA, W)
    assert res.lr_test(OLS).df == 1
    assert clean("SARIV").get_robustcov_results("HC0").cov_type == "HC0"
    res.ssr = 1.0  # as a user may, for a table maker
    assert res.ssr == 1.0
