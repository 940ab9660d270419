"""Names with one label share a row, in every table and plot."""

from functools import cache

import numpy as np
import pytest
import statsmodels.formula.api as smf

import spatialendog as se
from spatialendog.exceptions import OptionError
from tests.support.basics import close
from tests.support.models import clean, fit, problem

DATA = problem()[0].assign(year=np.arange(120) % 5)
DATA = DATA.assign(wave=DATA.year, income=DATA.x)
PERIOD = {"year": "Period", "wave": "Period"}
SPATIAL = {"rho": "Spatial", "alpha": "Spatial"}


@cache
def absorbing(*factors):
    return fit("SARIV", DATA, problem()[1], absorb=list(factors))


def rows(fits, **options):
    table = se.summary_col(fits, **{"show": None, "stars": False, "statistics": []} | options)
    return table.as_frame().reset_index().to_numpy().tolist()


def test_estimates_share_a_row_and_either_name_chooses_it():
    fits = [clean("SAR"), clean("MESS")]
    expected = ["Spatial", f"{fits[0].params['rho']:.4f}", f"{fits[1].params['alpha']:.4f}"]
    assert rows(fits, labels=SPATIAL)[3:] == [expected]
    assert rows(fits, labels=SPATIAL, keep="alpha") == [expected]
    assert rows(fits, labels=SPATIAL, regressor_order="rho", drop_omitted=True) == [expected]
    assert [row[0] for row in rows(fits, labels=SPATIAL, drop="rho")] == ["Intercept", "x", "p"]


def test_fixed_effects_and_dummies_share_a_row():
    dummies = smf.ols("y ~ x + C(wave)", DATA).fit()
    fits = [absorbing("year"), absorbing("wave"), dummies, clean("SAR")]
    for columns in (fits, [fits[0], fits[0], *fits[2:]]):
        for asked in (True, ["C(wave)"]):
            found = rows(columns, labels=PERIOD, fixed_effects=asked)
            assert [row for row in found if "Period" in row[0]] == [
                ["Period fixed effects", "Yes", "Yes", "Yes", "No"]
            ]
    table = se.summary_col(fits, labels=PERIOD)
    texts = [table.as_text(), table.as_latex(), table.as_html(), table.as_markdown()]
    assert [text.count("Period") for text in [*texts, table.as_csv()]] == [1] * 5


def test_an_interaction_shares_a_row_in_either_order():
    fits = [absorbing("group:year"), absorbing("wave:group")]
    assert rows(fits, labels=PERIOD)[3:] == [["group × Period fixed effects", "Yes", "Yes"]]


def test_rows_of_information_share_a_row():
    fits = [smf.ols("y ~ x", DATA).fit(), clean("SAR")]
    labels = {"R-squared": "Fit", "Pseudo R-squared": "Fit"}
    found = rows(fits, keep="x", labels=labels, statistics=list(labels))
    assert found[1:] == [["Fit", f"{fits[0].rsquared:.3f}", f"{fits[1].prsquared:.3f}"]]
    apart = rows(fits, labels={"AIC": "IC", "BIC": "IC"}, statistics=["AIC", "BIC"])[-2:]
    assert [row[0] for row in apart] == ["IC", "IC"]
    close([float(row[2]) for row in apart], [fits[1].aic, fits[1].bic], 1e-3)


def test_two_estimates_of_one_fit_keep_a_row_each():
    fits = [clean("SAR"), smf.ols("y ~ p", DATA).fit()]
    x, p = (f"{fits[0].params[name]:.4f}" for name in "xp")
    found = rows(fits, labels={"x": "X", "p": "X"})
    assert found[1:3] == [["X", x, ""], ["X", p, f"{fits[1].params['p']:.4f}"]]


@pytest.mark.parametrize("call", [se.for_maketables, se.plot_coefficients])
def test_two_estimates_of_one_fit_cannot_share_a_row_elsewhere(call):
    for labels in ({"x": "X", "p": "X"}, {"x": "p"}):
        with pytest.raises(OptionError, match="both x and p, .* different texts in labels"):
            call([clean("SAR")], labels=labels)


def test_a_name_that_is_not_shown_does_not_clash():
    fits = [clean("SAR"), smf.ols("y ~ x", DATA).fit()]
    expected = ["X", *(f"{each.params['x']:.4f}" for each in fits)]
    assert rows(fits, labels={"x": "X", "p": "X"}, drop="p")[1] == expected


def test_one_yes_cannot_hide_that_a_fit_has_more_effects():
    labels = {"year": "Both", "group": "Both"}
    both = absorbing("group", "year")
    assert rows([both, clean("SAR")], labels=labels)[-1] == ["Both fixed effects", "Yes", "No"]
    assert rows([both, absorbing("year")], labels=labels)[-2:] == [
        ["Both fixed effects (group)", "Yes", "No"],
        ["Both fixed effects (year)", "Yes", "Yes"],
    ]
    with pytest.raises(OptionError, match="both group and year"):
        se.for_maketables([both, absorbing("year")], labels=labels)


def test_the_plot_shares_rows():
    fits = [clean("SAR"), clean("MESS")]
    labels = dict.fromkeys(SPATIAL, r"$\theta$")
    ax = se.plot_coefficients(fits, labels=labels, params=["rho", "x"]).axes[0]
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["θ", "x"]
    close(ax.lines[1].get_xdata(), fits[0].params[["rho", "x"]])
    close(ax.lines[2].get_xdata(), fits[1].params[["alpha", "x"]])


def test_maketables_shares_rows():
    maketables = pytest.importorskip("maketables")
    fits = [absorbing("year"), absorbing("wave"), smf.ols("y ~ income", DATA).fit()]
    labels = {"x": "Income", "income": "Income", "y": "Output"} | dict.fromkeys(PERIOD, "t+1")
    frame = maketables.ETable(se.for_maketables(fits, labels=labels)).df
    names = frame.index.get_level_values(-1).tolist()
    assert names.count("Income") == 1 and "income" not in names
    assert all(frame.iloc[names.index("Income")])
    assert frame.loc["fe"].to_numpy().tolist() == [["x", "x", "-"]]
    assert set(frame.columns.get_level_values(0)) == {"Output"}
