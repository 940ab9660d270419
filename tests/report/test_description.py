"""The model's name, W and the regression weights in summaries and tables; labels in plots."""

import copy
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import graph, grid
from tests.support.models import build, clean, finish, fit, problem

WITH_LAGS = {"SAR": "SDM", "SEM": "SDEM", "SARAR": "GNS", "SLX": "SLX", "MESS": "Durbin MESS"}
WITH_LAGS |= {"SARIV": "SDMIV", "SEMIV": "SDEMIV", "SARARIV": "GNSIV", "SLXIV": "SLXIV"}
WITH_LAGS |= {"CopulaSAR": "CopulaSDM", "MESSIV": "Durbin MESSIV"}


def row(fits, name, **options):
    return se.summary_col(fits, **options).tables[0].loc[name].tolist()


def without_data(res):
    small = copy.copy(res)
    small.remove_data()
    return pickle.loads(pickle.dumps(small))


@pytest.mark.parametrize("name", grid(WITH_LAGS, quick=["SAR", "SEMIV", "SLX"].__contains__))
def test_durbin_terms_change_the_name(name):
    res = fit(name, *problem(), durbin=["x"])
    known_as = WITH_LAGS[name]
    for each in (res, without_data(res)):
        assert f" {known_as} Regression Results" in str(each.summary())
        assert repr(each).startswith(f"<{known_as} fit")
        assert row([each], "Model") == [known_as]
    assert f"{known_as} Impacts" in str(res.impacts())


def test_slx_without_lags_is_not_spatial():
    data, w = problem()
    options = {"durbin": False}
    fits = [fit("SLX", data, w, **options), fit("SLXIV", data, w, **options), clean("SAR")]
    fits.append(fit("SLX", data, w, var_weights=np.exp(data["z1"]), **options))
    assert row(fits, "Model") == ["OLS", "IV", "SAR", "WLS"]
    assert row(fits, "W") == ["", "", "row-std.", ""]


def test_a_result_that_an_earlier_release_saved_without_data():
    res = without_data(fit("SAR", *problem(), durbin=["x"]))
    del res._frozen_description
    assert row([res, clean("SAR")], "Model") == ["SDM", "SAR"]
    assert row([res, clean("SAR")], "W") == ["", "row-std."]


def test_rows_for_w_and_the_weights():
    data, w = problem()
    data["people"] = np.exp(data["z1"])
    fits = [
        fit("SLX", data, w, var_weights="people", durbin=["x"]),
        fit("SARIV", *problem("binary"), var_weights=data["people"].to_numpy()),
        fit("SARARIV", data, w, W_error=graph("binary", len(data))),
    ]
    for shown in (fits, list(map(without_data, fits)), [res.impacts() for res in fits]):
        assert row(shown, "W") == ["row-std.", "binary", "row-std.; binary"]
        assert row(shown, "Weights", labels={"people": "Population"}) == ["Population", "Yes", "No"]
    assert "Weights" not in se.summary_col(fits[2:]).tables[0].index


def test_the_weights_of_statsmodels():
    data = problem()[0]
    people = np.exp(data["z1"])
    binary = data.assign(y=1.0 * (data["y"] > data["y"].median()))
    fits = [
        smf.wls("y ~ x", data, weights=people).fit(),
        smf.glm("y ~ x", data, var_weights=people).fit(),
        smf.gls("y ~ x", data, sigma=people).fit(),
        smf.ols("y ~ x", data).fit(),
        smf.rlm("y ~ x", data).fit(),
        smf.glm("y ~ x", binary, family=sm.families.Binomial()).fit(),
    ]
    assert row(fits, "Weights") == ["Yes"] * 3 + ["No"] * 3
    for each in (fits[0], fits[3]):
        each.summary()  # statsmodels keeps only what it has computed
        each.remove_data()
    if np.ndim(getattr(fits[0], "bse", None)) != 1:
        return  # statsmodels 0.14.0 discards the standard errors too, so no table can be made
    assert row([fits[0], fits[3]], "Weights") == ["Yes", "No"]


@pytest.mark.slow
def test_the_weights_of_linearmodels():
    linearmodels = pytest.importorskip("linearmodels")
    data = se.datasets.castle()[0].set_index(["state", "year"])
    fits = [
        model.from_formula("homicide ~ 1 + post", data, weights=weights).fit()
        for model in (linearmodels.PanelOLS, linearmodels.IV2SLS)
        for weights in (data["popwt"], None)
    ]
    assert row(fits, "Weights") == ["Yes", "No", "Yes", "No"]


@pytest.mark.slow
def test_the_weights_of_pyfixest():
    pyfixest = pytest.importorskip("pyfixest")
    data = se.datasets.castle()[0]
    fits = [pyfixest.feols("homicide ~ post", data, weights=each) for each in ("popwt", None)]
    assert row(fits, "Weights") == ["popwt", "No"]


@pytest.mark.parametrize("absent", ["unobserved", "gone"])
def test_a_panel_counts_links_and_islands_by_period(absent):
    data, w = se.datasets.castle()
    options = {"ids": "state", "time": "year", "absorb": "state", "absent": absent}
    res = se.SLX.from_formula("homicide ~ post", data, w, **options).fit()
    assert ", 214 links, 0 islands per period" in str(res.summary())
    # New Hampshire has three neighbours, and is Maine's only one.
    data.loc[(data["state"] == "NH") & (data["year"] == 2003), "homicide"] = np.nan
    with pytest.warns(ex.SpatialEndogWarning):
        res = se.SLX.from_formula("homicide ~ post", data, w, **options).fit()
    counts = "208 to 214 links, 0 to 1 islands" if absent == "gone" else "214 links, 0 islands"
    assert f", {counts} per period" in str(res.summary())


def test_absorbed_slopes_have_a_row_of_their_own():
    data, w = se.datasets.castle()
    fits = [
        se.SLX.from_formula("homicide ~ post", data, w, ids="state", time="year", absorb=each)
        for each in ("state", "state[year]")
    ]
    fits = [model.fit(cov_type="cluster", groups="state") for model in fits]
    assert row(fits, "State slopes in year", labels={"state": "State"}) == ["No", "Yes"]


def selected():
    return finish(build("SARIV", *problem()), select="mse")


PLOTS = {
    "its spatial lag": lambda **given: clean("SAR").plot_moran(**given),
    "x": lambda **given: clean("SAR").impacts().plot(**given),
    "indirect": lambda **given: clean("SAR").impacts().plot(**given),
    "alpha": lambda **given: clean("MESSIV").plot_criterion(**given),
    "p": lambda **given: clean("CopulaSAR").plot_marginals(**given),
    "chosen": lambda **given: selected().plot_selection(**given),
    "spatial filter": lambda **given: clean("ESF").plot_filter(problem()[0][["x", "p"]], **given),
}


@pytest.mark.parametrize("text", PLOTS)
def test_every_plot_takes_labels(text):
    figure = PLOTS[text](labels={text: r"New $\rho$"}, ax=Figure().add_subplot())
    texts = [each.get_text() for each in figure.findobj(lambda each: hasattr(each, "get_text"))]
    assert "New ρ" in texts and text not in texts
