"""Fits of linearmodels and pyfixest beside ours. A test is skipped without its package."""

import numpy as np
import pytest
import statsmodels.api as sm

import spatialendog as se
from tests.eight import build, clean, problem
from tests.support import close

DATA = problem()[0].assign(unit=np.arange(120) // 4, year=np.arange(120) % 4)


def test_least_squares_from_arrays_joins_by_label():
    ols = sm.OLS(DATA.y.to_numpy(), sm.add_constant(DATA.x.to_numpy())).fit()
    labels = {"const": "Intercept", "x1": "x"}
    table = se.summary_col([ols, clean("SAR")], labels=labels, stars=False).as_frame()
    close(table.loc["x"], [ols.params[1], clean("SAR").params["x"]], 0, 1e-4)


@pytest.mark.filterwarnings("error::FutureWarning")
def test_other_statsmodels_fits_and_those_without_their_data():
    x = sm.add_constant(DATA[["x"]])
    fits = [sm.GLM(DATA.y, x).fit(), sm.Logit(DATA.y > -1, x).fit(disp=0), sm.OLS(DATA.y, x).fit()]
    expected = [f"{res.bse['x']:.4f}" for res in fits]
    se.summary_col(fits[2])  # statsmodels keeps what it has computed
    fits[2].remove_data()
    table = se.summary_col(fits).as_frame()
    assert table.iloc[3].str.strip("()").tolist() == expected
    assert table.loc["Model"].tolist() == ["GLM", "Logit", "OLS"]


@pytest.mark.parametrize("ours, theirs", [("nonrobust", "unadjusted"), ("HC0", "robust")])
def test_linearmodels_gives_our_column_when_wy_is_a_variable(ours, theirs):
    iv = pytest.importorskip("linearmodels.iv")
    w = problem()[1]
    res = se.SARIV.from_formula("y ~ x + z1", DATA, w, lags=1).fit(cov_type=ours)
    data = DATA.assign(rho=w @ DATA.y, wx=w @ DATA.x, wz=w @ DATA.z1)
    peer = iv.IV2SLS.from_formula("y ~ 1 + x + z1 + [rho ~ wx + wz]", data).fit(cov_type=theirs)
    table = se.summary_col([res, peer], show="ci", alpha=0.1).as_frame()
    assert table.iloc[:8, 0].tolist() == table.iloc[:8, 1].tolist()
    assert table.loc["Model"].tolist() == ["SARIV", "IV2SLS"]
    for row, tolerance in [("N", 0), ("First-stage F", 0.05), ("Overid. J", 0.01)]:
        close(*table.loc[row], tolerance)  # its robust F has no small-sample factor
    assert len(se.plot_coefficients([res, peer]).axes[0].collections) == 2


def test_linearmodels_fixed_effects_and_clusters():
    lm = pytest.importorskip("linearmodels")
    panel = lm.PanelOLS.from_formula(
        "y ~ x + EntityEffects", DATA.set_index(["unit", "year"])
    ).fit()
    factors = DATA[["unit", "year"]].astype("category")
    absorbing = lm.iv.AbsorbingLS(DATA.y, DATA[["x"]], absorb=factors)
    fits = [panel, absorbing.fit(cov_type="clustered", clusters=DATA[["unit", "year"]])]
    table = se.summary_col(
        [*fits, build("SAR", DATA, problem()[1], x="x + C(year)").fit()]
    ).as_frame()
    assert table.loc["unit fixed effects"].tolist() == ["Yes", "Yes", "No"]
    assert table.loc["year fixed effects"].tolist() == ["No", "Yes", "Yes"]
    assert table.loc["Clusters"].tolist() == ["", "4, 30", ""]
    assert table.loc["Within R-squared"].iloc[0] == f"{panel.rsquared:.3f}"
    assert not any("C(year)" in name for name in table.index)


@pytest.mark.slow
def test_pyfixest():
    pf = pytest.importorskip("pyfixest")
    iv = pf.feols("y ~ x | unit + year | p ~ z1", DATA, vcov={"CRV1": "unit+group"})
    several = pf.feols("y ~ csw(x, p) | group^year", DATA, vcov={"CRV1": "unit"})
    table = se.summary_col([clean("SAR"), iv, several], show="ci", alpha=0.1).as_frame()
    low, high = iv.confint(alpha=0.1).loc["x"]
    assert table.iloc[list(table.index).index("x") + 1, 1] == f"[{low:.4f}, {high:.4f}]"
    assert table.loc["year fixed effects"].tolist() == ["No", "Yes", "No", "No"]
    assert table.loc["group:year fixed effects"].tolist() == ["No", "No", "Yes", "Yes"]
    assert table.loc["Clusters"].tolist() == ["", "4, 30", "30", "30"]
    # pyfixest clusters its first stage on the first dimension alone.
    first = pf.feols("p ~ x + z1 | unit + year", DATA, vcov={"CRV1": "unit"})
    close(float(table.loc["First-stage F"].iloc[1]), first.tstat()["z1"] ** 2, 1e-3)
