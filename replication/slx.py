"""The coverage of SLX and SLXIV, and the size of the LM tests after least squares."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import spatialendog as se
from replication.cells import measure
from spatialendog.simulate import Draw, lattice
from spatialendog.simulate.graphs import standardised

TITLE = "SLX, and LM tests after least squares"
ABOUT = ""
RATES_ABOUT = (
    "The outcome is y = x + Wx + effects + e on a queen lattice, where x has an autocorrelation of "
    "0.8 over time and moves with the effects. For `SLXIV` it also holds p + 0.5 Wp, where p is "
    "endogenous and has one strong instrument. A region is a square of units. Unequal variances "
    "are lognormal and rise with x. Populations are lognormal too, and where they are said to be "
    "mere weights the errors have equal variances."
)


@dataclass(frozen=True)
class Design:
    side: int = 10
    periods: int = 1
    absorb: tuple[str, ...] = ()
    region_side: int = 2
    absent: float = 0.0  # the share of rows
    gone: bool = False
    serial: float = 0.0  # the errors' autocorrelation
    unit_shocks: float = 0.0  # standard deviations of shocks that are not absorbed
    region_shocks: float = 0.0
    unequal: float = 0.0  # that of the log of the errors' scale
    skewed: bool = False
    weights: str = ""  # "inverse variances" or "mere weights"
    spillover: float = 1.0
    shared: float = 0.0  # the errors are e + shared We
    rho: float = 0.0  # y is replaced by y + rho Wy
    cov_type: str = "nonrobust"
    groups: str | tuple[str, str] | None = None


TWO_WAY = Design(periods=4, absorb=("unit", "period"))
REGIONS = Design(side=16, absorb=("region",))
BY_UNIT = {"cov_type": "cluster", "groups": "unit"}
BY_REGION = {"cov_type": "cluster", "groups": "region"}
DESIGNS = {
    "100 rows": Design(),
    "100 rows, inverse variances as weights": Design(weights="inverse variances"),
    "49 units, 2 periods, unit effects": Design(7, 2, ("unit",)),
    "100 units, 2 periods, two-way effects, skewed errors": replace(
        TWO_WAY, periods=2, skewed=True
    ),
    "100 units, 4 periods, two-way effects, a fifth unobserved": replace(TWO_WAY, absent=0.2),
    "100 units, 4 periods, two-way effects, a fifth gone": replace(TWO_WAY, absent=0.2, gone=True),
    "256 rows in 64 absorbed regions": REGIONS,
    "256 rows in 16 absorbed regions, inverse variances as weights": replace(
        REGIONS, region_side=4, weights="inverse variances"
    ),
    "HC1: 256 rows, unequal variances": Design(16, unequal=0.5, cov_type="HC1"),
    "HC1: 256 rows in 64 absorbed regions, unequal variances": replace(
        REGIONS, unequal=0.5, cov_type="HC1"
    ),
    "HC1: 256 rows in 16 absorbed regions, mere weights": replace(
        REGIONS, region_side=4, weights="mere weights", cov_type="HC1"
    ),
    "HC1: 100 units, 2 periods, two-way effects, unequal variances": replace(
        TWO_WAY, periods=2, unequal=0.5, cov_type="HC1"
    ),
    "by unit: 49 units, 8 periods, lasting shocks": Design(7, 8, unit_shocks=1.4, **BY_UNIT),
    "by unit: 49 units, 8 periods, two-way effects, autocorrelation 0.8, mere weights": replace(
        TWO_WAY, side=7, periods=8, serial=0.8, weights="mere weights", **BY_UNIT
    ),
    "by unit: 100 units, 4 periods, two-way effects, autocorrelation 0.5, a fifth unobserved": (
        replace(TWO_WAY, serial=0.5, absent=0.2, **BY_UNIT)
    ),
    "by region: 324 rows, 36 regions with shocks": Design(
        18, region_side=3, region_shocks=0.7, **BY_REGION
    ),
    "by region: 324 rows, 36 absorbed regions, unequal variances": replace(
        REGIONS, side=18, region_side=3, unequal=0.5, **BY_REGION
    ),
}
#: Pooled statsmodels fits, which have no spatial lags.
POOLED = replace(DESIGNS["by unit: 49 units, 8 periods, lasting shocks"], spillover=0.0)
CONLEY = Design(side=20, shared=1.0, cov_type="HAC")
TWO_CLUSTERINGS = Design(6, 36, unit_shocks=0.7, cov_type="cluster", groups=("unit", "period"))
TRUTH = {"x": 1.0, "W_x": 1.0, "p": 1.0, "W_p": 0.5}
DRAWS = 1000


def tables(effort):
    return []


@cache
def _weights(side):
    return standardised(lattice(side, "queen"))


def _autoregression(innovations, coefficient):
    """Down the rows, with the variance of the innovations."""
    series = innovations.copy()
    for t in range(1, len(series)):
        series[t] = coefficient * series[t - 1] + np.sqrt(1 - coefficient**2) * series[t]
    return series


def draw(design, rng):
    """One data set, with the outcome y for SLX and the outcome with_p for SLXIV."""
    n = design.side**2
    shape = (design.periods, n)
    period, unit = np.indices(shape)
    row, column = np.divmod(unit, design.side)
    region = row // design.region_side * design.side + column // design.region_side
    levels = {"unit": unit, "period": period, "region": region}
    effects = sum(rng.standard_normal(n)[levels[name]] for name in design.absorb)
    present = rng.permutation(unit.size).reshape(shape) >= design.absent * unit.size
    w = _weights(design.side)

    def lag(values):
        if not design.gone:
            return (w @ values.T).T
        return (w @ (values * present).T / np.maximum(w @ present.T, 1e-12)).T

    own = _autoregression(rng.standard_normal(shape), 0.8)
    x = own + 0.5 * effects
    shocks = rng.exponential(size=shape) - 1 if design.skewed else rng.standard_normal(shape)
    errors = _autoregression(shocks, design.serial)
    errors *= np.exp(design.unequal * (0.6 * own + 0.8 * rng.standard_normal(n)))
    errors += design.unit_shocks * rng.standard_normal(n)
    errors += design.region_shocks * rng.standard_normal(n)[region]
    z = rng.standard_normal(shape)
    p = z + 0.5 * shocks + 0.5 * rng.standard_normal(shape)
    population = np.exp(0.7 * rng.standard_normal(n))[unit]
    if design.weights == "inverse variances":
        errors /= np.sqrt(population)
    y = x + design.spillover * lag(x) + effects + errors + design.shared * lag(errors)
    y += design.rho * lag(y)
    columns = levels | {"x": x, "z": z, "p": p, "population": population}
    columns |= {"row": row, "column": column}
    columns |= {"y": y, "with_p": y + p + 0.5 * lag(p)}
    return Draw(pd.DataFrame({key: each[present] for key, each in columns.items()}), w, truth=TRUTH)


def _fit(model, formula, design, sample, **options):
    if design.periods > 1:
        options |= {"ids": "unit", "time": "period"}
    options["absorb"] = list(design.absorb) or None
    options["absent"] = "gone" if design.gone else "unobserved"
    options["var_weights"] = "population" if design.weights else None
    built = model.from_formula(formula, sample.data, sample.weights, transform="r", **options)
    if design.cov_type == "HAC":
        return built.fit("HAC", coords=("row", "column"), cutoff=5, distance="planar")
    groups = list(design.groups) if isinstance(design.groups, tuple) else design.groups
    return built.fit(design.cov_type, groups=groups)


def _tests(found):
    return {name: getattr(found, name) for name in found.summary_frame().index}


def _slx(design, sample):
    results = _fit(se.SLX, "y ~ x", design, sample)
    return {"": results} | _tests(se.lm_tests(results))


def _slxiv(design, sample):
    return _fit(se.SLXIV, "with_p ~ x + [p ~ z]", design, sample, durbin=["x", "p"])


def _one_test(name, design, sample):
    return {name: getattr(se.lm_tests(_fit(se.SLX, "y ~ x", design, sample)), name)}


def _clustered_ols(sample):
    data = sample.data
    ols = smf.ols("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": data.unit})
    return _tests(se.lm_tests(ols, sample.weights, ids="unit", time="period"))


def design_rates(effort, label, draws=DRAWS, with_iv=True):
    design = DESIGNS[label]
    calls = {"SLX.fit()": partial(_slx, design)}
    if with_iv:
        calls["SLXIV.fit()"] = partial(_slxiv, design)
    for rate in measure(effort, label, partial(draw, design), calls, draws):
        yield replace(rate, call="lm_tests(SLX.fit())") if rate.kind == "size" else rate


def rates(effort):
    for number, label in enumerate(DESIGNS):
        yield from design_rates(effort, label, with_iv=number % 2 == 0)
    label = "by unit: 49 units, 8 periods, lasting shocks"
    calls = {"lm_tests(ols, W)": _clustered_ols}
    yield from measure(effort, label, partial(draw, POOLED), calls, DRAWS)
    for label, design in {
        "Conley: 400 rows, errors e + We, a cutoff of 5 steps": CONLEY,
        "two-way clusters: 36 units with lasting shocks, 36 periods": TWO_CLUSTERINGS,
    }.items():
        calls = {"SLX.fit()": partial(_fit, se.SLX, "y ~ x", design)}
        calls["SLXIV.fit()"] = partial(_slxiv, design)
        yield from measure(effort, label, partial(draw, design), calls, DRAWS // 2)
    # Each robust test should ignore a little of the other kind of dependence.
    serial = replace(TWO_WAY, serial=0.5, **BY_UNIT)
    for name, words, design in (
        ("robust_error", "rho = 0.15", replace(serial, rho=0.15)),
        ("robust_lag", "errors e + 0.15 We", replace(serial, shared=0.15)),
    ):
        label = f"by unit: 100 units, 4 periods, two-way effects, autocorrelation 0.5, {words}"
        calls = {"lm_tests(SLX.fit())": partial(_one_test, name, design)}
        yield from measure(effort, label, partial(draw, design), calls, DRAWS // 2)
