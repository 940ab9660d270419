"""Fits of other packages beside ours. A test is skipped without its package."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.sandbox.regression.gmm import IV2SLS

import spatialendog as se
from spatialendog.report.comparison.fits import LIKELIHOODS, column
from tests.support.basics import close
from tests.support.models import build, clean, problem

DATA = problem()[0].assign(unit=np.arange(120) // 4, year=np.arange(120) % 4)
DATA = DATA.assign(
    one=1.0,
    weight=1 + np.arange(120) % 3,
    high=(DATA.y > DATA.y.median()).astype(int),
    visits=np.random.default_rng(0).negative_binomial(2, 1 / (1 + np.exp(0.3 * DATA.x))),
)
X = DATA[["one", "x"]].to_numpy()
Z = DATA[["one", "x", "z1", "z2"]].to_numpy()
R_SQUARED = ("R-squared", "Adj. R-squared")


def read(fit, *rows):
    return [column(fit).statistic(row) for row in rows]


def criteria(loglike, k, n=120):
    return [loglike, 2 * k - 2 * loglike, k * np.log(n) - 2 * loglike]


def residuals(y, x, weights=1.0):
    root = np.sqrt(np.broadcast_to(weights, len(y)))
    return np.asarray(y - x @ np.linalg.lstsq(x * root[:, None], y * root, rcond=None)[0])


def r_squared(resid, k, weights=None):
    variance = np.average((DATA.y - np.average(DATA.y, weights=weights)) ** 2, weights=weights)
    unexplained = np.average(resid**2, weights=weights) / variance
    return [1 - unexplained, 1 - unexplained * 119 / (120 - k)]


def dummies(*factors):
    return np.hstack([np.eye(DATA[name].max() + 1)[DATA[name]] for name in factors])


def first_stage_f(kind, weights=1.0):
    """The F of z1 and z2 in the regression of p, with Stata's small-sample factors."""
    root = np.sqrt(np.broadcast_to(weights, 120))
    z = Z * root[:, None]
    p = np.asarray(DATA.p * root)
    bread = np.linalg.inv(z.T @ z)
    slopes = bread @ z.T @ p
    resid = p - z @ slopes
    scores = z * resid[:, None]
    sums = dummies("unit").T @ scores
    meat = {
        "unadjusted": z.T @ z * (resid @ resid) / 116,
        "robust": scores.T @ scores * 120 / 116,
        "clustered": sums.T @ sums * 119 / 116 * 30 / 29,
    }[kind]
    return slopes[2:] @ np.linalg.solve((bread @ meat @ bread)[2:, 2:], slopes[2:]) / 2


def hansen_j(kind):
    """The minimum of the two-step criterion. With equal variances it is Sargan's statistic."""
    x = DATA[["one", "x", "p"]].to_numpy()
    y = DATA.y.to_numpy()

    def errors(weight):
        return y - x @ np.linalg.solve(x.T @ Z @ weight @ Z.T @ x, x.T @ Z @ weight @ Z.T @ y)

    first = errors(np.linalg.inv(Z.T @ Z))
    scores = Z * (np.sqrt(np.mean(first**2)) if kind == "unadjusted" else first[:, None])
    scores = dummies("unit").T @ scores if kind == "clustered" else scores
    weight = np.linalg.inv(scores.T @ scores)
    moments = Z.T @ errors(weight)
    statistic = moments @ weight @ moments
    return [statistic, stats.chi2.sf(statistic, 1)]


@pytest.mark.parametrize("weights", [DATA.one, DATA.weight], ids=["equal", "weighted"])
def test_one_normal_regression_has_one_likelihood_whichever_class_fits_it(weights):
    resid = residuals(DATA.y, X, weights)
    deviations = np.sqrt(np.mean(weights * resid**2) / weights)
    expected = criteria(stats.norm.logpdf(resid, 0, deviations).sum(), 3)
    least_squares = [sm.WLS(DATA.y, X, weights).fit(), sm.GLS(DATA.y, X, 1 / weights).fit()]
    for fit in [*least_squares, sm.GLM(DATA.y, X, var_weights=weights).fit()]:
        close(read(fit, *LIKELIHOODS), expected)
        assert "count the error variance" in str(se.summary_col(fit, statistics=LIKELIHOODS))
    for fit in least_squares:
        close(read(fit, *R_SQUARED), r_squared(resid, 2, weights))


def test_a_frequency_weight_counts_as_that_many_rows():
    repeated = smf.ols("y ~ x", DATA.loc[DATA.index.repeat(DATA.weight)]).fit()
    weighted = smf.glm("y ~ x", DATA, freq_weights=DATA.weight).fit()
    close(read(weighted, "N", *LIKELIHOODS), [240, *criteria(repeated.llf, 3, 240)])


def test_likelihoods_of_counts_and_choices():
    def choice(fit):
        return stats.bernoulli.logpmf(DATA.high, fit.predict()).sum()

    def poisson(fit):
        return stats.poisson.logpmf(DATA.visits, fit.predict()).sum()

    def overdispersed(fit):
        size = 1 / fit.params["alpha"]
        return stats.nbinom.logpmf(DATA.visits, size, size / (size + fit.predict())).sum()

    for fit, loglike in [
        (smf.logit("high ~ x", DATA).fit(disp=0), choice),
        (smf.probit("high ~ 0 + x", DATA).fit(disp=0), choice),
        (smf.glm("high ~ x", DATA, family=sm.families.Binomial()).fit(), choice),
        (smf.poisson("visits ~ x", DATA).fit(disp=0), poisson),
        (smf.glm("visits ~ x", DATA, family=sm.families.Poisson()).fit(), poisson),
        (smf.negativebinomial("visits ~ x", DATA).fit(disp=0), overdispersed),
    ]:
        close(read(fit, *LIKELIHOODS), criteria(loglike(fit), len(fit.params)))


@pytest.mark.filterwarnings("ignore")  # statsmodels' own, of a variance near zero
def test_what_is_no_maximum_of_a_likelihood_is_blank():
    positive = DATA.visits + 1
    log = sm.families.links.Log()
    fits = {
        "quasi-Poisson": sm.GLM(DATA.visits, X, sm.families.Poisson()).fit(scale="X2"),
        "weighted": sm.GLM(DATA.visits, X, sm.families.Poisson(), var_weights=DATA.weight).fit(),
        "gamma": sm.GLM(positive, X, sm.families.Gamma(log)).fit(),
        "log link": sm.GLM(positive, X, sm.families.Gaussian(log)).fit(),
        "GEE": sm.GEE(DATA.y, X, DATA.unit).fit(),
        "AR": sm.GLSAR(DATA.y, X, 1).iterative_fit(),
        "lasso": sm.Logit(DATA.high, X).fit_regularized(alpha=1, disp=0),
        "REML": smf.mixedlm("y ~ x", DATA, groups="group").fit(),
    }
    table = se.summary_col(fits, statistics=LIKELIHOODS)
    assert not set(LIKELIHOODS) & set(table.as_frame().index)
    assert table.remarks[0].startswith(", ".join(fits) + ": the estimates do not maximise")
    own = se.summary_col(fits, info_dict={"own": lambda fit: fit.llf}).as_frame()  # the remedy
    close(own.loc["own"].astype(float), [fit.llf for fit in fits.values()])
    assert read(sm.WLS(DATA.y, X, DATA.weight - 1).fit(), *LIKELIHOODS) == [None] * 3


def test_r_squared_is_centred_and_of_the_data_or_blank():
    x = DATA[["one", "x", "p"]].to_numpy()
    iv = IV2SLS(DATA.y, x, Z).fit()
    close(read(iv, *R_SQUARED), r_squared(DATA.y - x @ iv.params, 3))
    implicit = np.column_stack([DATA.x, dummies("year")])
    expected = r_squared(residuals(DATA.y, implicit), 5)
    close(read(sm.OLS(DATA.y, implicit).fit(), *R_SQUARED), expected)
    correlated = 0.5 ** np.abs(np.subtract.outer(range(120), range(120)))
    for model in [sm.OLS(DATA.y, DATA.x), sm.GLS(DATA.y, X, correlated), sm.GLSAR(DATA.y, X, 1)]:
        assert read(model.fit(), *R_SQUARED) == [None, None]


def test_unlike_pseudo_r_squareds_get_rows_of_their_own():
    logit = smf.logit("high ~ x", DATA).fit(disp=0)
    fits = [clean("SAR"), logit, smf.quantreg("y ~ x", DATA).fit()]
    mcfadden = 1 - logit.llf / (120 * np.log(0.5))
    deviations = np.abs(fits[2].resid).sum() / np.abs(DATA.y - DATA.y.median()).sum()
    table = se.summary_col(fits, statistics="Pseudo R-squared").as_frame()
    assert table.iloc[-3:].reset_index().to_numpy().tolist() == [
        ["Pseudo R-squared", f"{clean('SAR').prsquared:.3f}", "", ""],
        ["Pseudo R-squared (Koenker-Machado)", "", "", f"{1 - deviations:.3f}"],
        ["Pseudo R-squared (McFadden)", "", f"{mcfadden:.3f}", ""],
    ]
    assert se.summary_col(logit).as_frame().loc["Pseudo R-squared"].item() == f"{mcfadden:.3f}"
    plug_in = se.for_maketables(fits)[1]
    assert plug_in.__maketables_stat__("pseudo_r2") is None
    assert plug_in.__maketables_default_stat_keys__ == ["N", "Pseudo R-squared (McFadden)"]
    close(plug_in.__maketables_stat__("Pseudo R-squared (McFadden)"), mcfadden)


def test_statsmodels_clusters_follow_the_covariance_in_use():
    both = {"groups": DATA[["unit", "year"]].to_numpy()}
    fit = smf.ols("y ~ x", DATA).fit(cov_type="cluster", cov_kwds=both)
    one_way = fit.get_robustcov_results("cluster", groups=DATA.unit)
    fits = [fit, one_way, fit.get_robustcov_results("HC1")]
    assert se.summary_col(fits).as_frame().loc["Clusters"].tolist() == ["4, 30", "30", ""]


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
    se.summary_col(fits)  # statsmodels keeps what it has computed
    for fit in fits:
        fit.remove_data()
    table = se.summary_col(fits).as_frame()
    assert table.iloc[3].str.strip("()").tolist() == expected
    assert table.loc["Model"].tolist() == ["GLM", "Logit", "OLS"]


@pytest.mark.parametrize(
    "ours, theirs, by",
    [
        ("nonrobust", "unadjusted", None),
        ("HC0", "robust", None),
        ("cluster", "clustered", DATA.unit),
        ("cluster", "clustered", DATA[["unit"]].assign(other=np.arange(120) % 31)),
    ],
)
def test_linearmodels_gives_our_column_when_wy_is_a_variable(ours, theirs, by):
    iv = pytest.importorskip("linearmodels.iv")
    w = problem()[1]
    groups = {} if by is None else {"groups": by}
    clusters = {} if by is None else {"clusters": by}
    res = se.SARIV.from_formula("y ~ x + z1", DATA, w, lags=1).fit(cov_type=ours, **groups)
    data = DATA.assign(rho=w @ DATA.y, wx=w @ DATA.x, wz=w @ DATA.z1)
    model = iv.IV2SLS.from_formula("y ~ 1 + x + z1 + [rho ~ wx + wz]", data)
    peer = model.fit(cov_type=theirs, **clusters)
    table = se.summary_col([res, peer], show="ci", alpha=0.1).as_frame()
    assert table.iloc[:8, 0].tolist() == table.iloc[:8, 1].tolist()
    assert table.loc["Model"].tolist() == ["SARIV", "IV2SLS"]
    rows = ["N", "Instruments", "First-stage F"] + ["Overid. J"] * (not clusters)
    close(read(peer, *rows), read(res, *rows))
    assert len(se.plot_coefficients([res, peer]).axes[0].collections) == 2


@pytest.mark.parametrize("kind", ["unadjusted", "robust", "clustered"])
def test_linearmodels_first_stage_and_j(kind):
    iv = pytest.importorskip("linearmodels.iv")
    arrays = DATA.y, DATA[["one", "x"]], DATA.p, DATA[["z1", "z2"]]
    clusters = {"clusters": DATA.unit} if kind == "clustered" else {}
    options = {"cov_type": kind, **clusters}
    overidentification = ("Overid. J", "Overid. p-value")
    for debiased in (False, True):
        fit = iv.IV2SLS(*arrays).fit(debiased=debiased, **options)
        close(read(fit, "First-stage F", "Instruments"), [first_stage_f(kind), 4])
    resid = DATA.y - DATA[["one", "x", "p"]] @ fit.params
    close(read(fit, *R_SQUARED), r_squared(resid, 3))
    weighted = iv.IV2SLS(*arrays, weights=DATA.weight).fit(**options)
    close(read(weighted, "First-stage F"), [first_stage_f(kind, DATA.weight)])
    gmm = iv.IVGMM(*arrays, weight_type=kind, **clusters)
    if kind != "unadjusted":
        close(read(gmm.fit(**options), *overidentification), hansen_j(kind))
    blank = [gmm.fit(iter_limit=1, **options), iv.IVLIML(*arrays, kappa=0.5).fit(**options)]
    if clusters:
        blank += [fit, iv.IVGMM(*arrays).fit(**options)]
    else:
        close(read(fit, *overidentification), hansen_j(kind))
    for each in blank:
        assert read(each, *overidentification) == [None, None]


def test_linearmodels_r_squareds():
    lm = pytest.importorskip("linearmodels")
    panel = DATA.set_index(["unit", "year"])
    effects = dummies("unit", "year")
    factors = DATA[["unit", "year"]].astype("category")
    for name in ("one", "weight"):
        weights = DATA[name].to_numpy()
        resid = residuals(DATA.y, np.column_stack([X, effects]), weights)
        within = 1 - weights @ resid**2 / (weights @ residuals(DATA.y, effects, weights) ** 2)
        for columns in (["x"], ["one", "x"]):
            both = {"entity_effects": True, "time_effects": True, "weights": panel[name]}
            fit = lm.PanelOLS(panel.y, panel[columns], **both).fit()
            close(read(fit, "Within R-squared", "N"), [within, 120])
        fit = lm.AbsorbingLS(DATA.y, DATA[["x"]], absorb=factors, weights=DATA[name]).fit()
        close(read(fit, *R_SQUARED), r_squared(resid, 34, weights), 1e-6)
    pooled = lm.PooledOLS(panel.y, panel[["one", "x"]]).fit()
    close(read(pooled, "R-squared"), r_squared(residuals(DATA.y, X), 2)[:1])
    models = [kind(panel.y, panel[["one", "x"]]) for kind in (lm.RandomEffects, lm.BetweenOLS)]
    models += [kind(panel.y, panel[["x"]]) for kind in (lm.FirstDifferenceOLS, lm.PooledOLS)]
    for model in [*models, lm.IV2SLS(DATA.y, DATA.x, None, None)]:
        assert read(model.fit(), *R_SQUARED, "Within R-squared") == [None] * 3


def test_linearmodels_has_fixed_effects_only_where_it_removed_them():
    lm = pytest.importorskip("linearmodels")
    mixed = DATA[["group", "year"]].astype({"group": "category"})
    panel = DATA.set_index(["unit", "year"])
    models = {
        "group": lm.AbsorbingLS(DATA.y, DATA[["x"]], absorb=mixed),
        "group:year": lm.AbsorbingLS(DATA.y, DATA[["x"]], interactions=mixed.astype("category")),
        "": lm.AbsorbingLS(DATA.y, DATA[["x"]], interactions=mixed.astype({"year": float})),
        "unit": lm.FirstDifferenceOLS(panel.y, panel[["x"]]),
        "high": lm.PanelOLS(panel.y, panel[["x"]], other_effects=panel[["high"]]),
    }
    formulas = {"group": "C(group) + year", "group:year": "C(group):C(year)", "high": "C(high)"}
    for name, model in models.items():
        fit = model.fit()
        assert "+".join(column(fit).absorbed) == name
        if name in formulas:
            expected = smf.ols(f"y ~ x + {formulas[name]}", DATA).fit()
            close(fit.params["x"], expected.params["x"], 1e-6)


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
    assert "First-stage F" not in table.index  # pyfixest's has the first cluster dimension alone


@pytest.mark.slow
def test_pyfixest_first_stage_is_that_of_the_covariance_in_use_or_blank():
    pf = pytest.importorskip("pyfixest")
    formula = "y ~ x | p ~ z1 + z2"
    kinds = {"unadjusted": "iid", "robust": "hetero", "clustered": {"CRV1": "unit"}}
    for kind, vcov in kinds.items():
        for weights in (None, "weight"):
            fit = pf.feols(formula, DATA, vcov=vcov, weights=weights)
            close(read(fit, "First-stage F"), [first_stage_f(kind, DATA[weights or "one"])])
        for later in [*kinds.values(), {"CRV1": "group"}]:
            assert (read(fit.vcov(later), "First-stage F") == [None]) == (later != vcov)
        assert read(fit, "Clusters") == ["4"] and read(fit.vcov("iid"), "Clusters") == [None]
    fit = pf.feols(formula, DATA, vcov="iid")
    errors = fit.se()
    fit.IV_Diag()
    assert fit.se().equals(errors)
    assert read(fit, "Covariance", "First-stage F") == ["iid", None]


@pytest.mark.slow
def test_pyfixest_r_squareds_and_dummies():
    pf = pytest.importorskip("pyfixest")
    effects = dummies("unit", "year")
    for name in ("one", "weight"):
        weights = DATA[name].to_numpy()
        resid = residuals(DATA.y, np.column_stack([X, effects]), weights)
        within = 1 - weights @ resid**2 / (weights @ residuals(DATA.y, effects, weights) ** 2)
        fit = pf.feols("y ~ x | unit + year", DATA, weights=name)
        expected = [*r_squared(resid, 34, weights), within, 120]
        close(read(fit, *R_SQUARED, "Within R-squared", "N"), expected, 1e-6)
    for blank in (pf.feols("y ~ 0 + x", DATA), pf.fepois("visits ~ x | year", DATA)):
        assert read(blank, *R_SQUARED, *LIKELIHOODS) == [None] * 5
    fits = [fit, pf.feols("y ~ x + i(year)", DATA), pf.feols("y ~ x + i(year, p)", DATA)]
    table = se.summary_col(fits).as_frame()
    assert table.loc["year fixed effects"].tolist() == ["Yes", "Yes", "No"]


@pytest.mark.slow
def test_spreg_fits_are_refused():
    spreg = pytest.importorskip("spreg")
    with pytest.raises(se.exceptions.OptionError, match="cannot read this OLS"):
        se.summary_col([clean("SAR"), spreg.OLS(DATA[["y"]].to_numpy(), X[:, 1:])])
