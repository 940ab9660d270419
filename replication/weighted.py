"""Coverage under regression weights and with absorbed trends, and the size of the errors' tests."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

import spatialendog as se
from replication import clustered
from replication.cells import measure

TITLE = "Regression weights and absorbed trends"
ABOUT = ""
RATES_ABOUT = (
    "The designs are those of the clustered fits. The states are weighted by their populations, "
    "which are as uneven as 22 equal ones, and the cells by lognormal weights as uneven as 120. "
    "The errors have equal variances whatever the weights are, except where the weights are said "
    "to be inverse variances."
)
MODELS = (se.SLX, se.SAR, se.MESS, se.SEM, se.SARAR, se.SARIV, se.SEMIV)
CLUSTERS = {"cov_type": "cluster", "groups": "cluster"}


@dataclass(frozen=True)
class Design:
    data: clustered.Design
    how: dict
    weighted: bool = True
    inverse_variances: bool = False
    trends: bool = False
    models: tuple = MODELS


DESIGNS = {
    "48 × 6, AR(1) at 0.8, weighted": Design(clustered.Design(), CLUSTERS),
    "324 cells, weighted": Design(clustered.Design(1), {"cov_type": "HC1"}),
    "48 × 6, inverse variances, a tenth unobserved": Design(
        clustered.Design(serial=0.0, missing=0.1, absent="unobserved"),
        {},
        inverse_variances=True,
        models=(se.SAR, se.SEM, se.SARIV),
    ),
    "48 × 8, AR(1) at 0.8, state trends": Design(
        clustered.Design(8), CLUSTERS, weighted=False, trends=True, models=(se.SLX, se.SAR, se.SEM)
    ),
}


def tables(effort):
    return []


@cache
def _populations(is_panel):
    if not is_panel:
        return np.exp(np.random.default_rng(0).standard_normal(324))
    data, w = se.datasets.castle()
    populations = data.groupby("state").popwt.mean()[list(w.id_order)].to_numpy()
    return populations / np.median(populations)


def draw(model, design, rng):
    populations = _populations(design.data.periods > 1)
    process = getattr(se, model.__name__.removesuffix("IV"))
    sizes = populations**-0.5 if design.inverse_variances else 1.0
    sample = clustered.draw(process, design.data, rng, sizes)
    return replace(sample, data=sample.data.assign(pop=populations[sample.data.unit]))


def _model(model, design, sample):
    options = {"transform": "r", "var_weights": "pop" if design.weighted else None}
    if design.data.periods > 1:
        options |= clustered.PANEL | {"absent": design.data.absent}
    if design.trends:
        options["absorb"] = ["unit[period]", "period"]
    return model.from_formula("y ~ x", sample.data, sample.weights, **options)


def _fit(model, design, how, sample):
    fit = _model(model, design, sample).fit(**how)
    if model in (se.SEM, se.SEMIV) or not fit._fitted_process().admissible:
        return fit
    impacts = fit.impacts()
    return {"": fit, "direct": impacts.direct, "indirect": impacts.indirect}


def coverage(effort, model, label):
    design = DESIGNS[label]
    how = dict(design.how)
    call = f'"{how["cov_type"]}"' if how else ""
    if model.__name__.endswith("IV") and how:  # their default is z, which the summary questions
        how |= {"use_t": True}
        call += ", use_t=True"
    calls = {f"{model.__name__}.fit({call})": partial(_fit, model, design, how)}
    return measure(effort, label, partial(draw, model, design), calls, 400)


def _tests(design, sample):
    options = {"ids": "unit", "time": "period", "transform": "r"}
    options["absorb"] = "unit[period]" if design.trends else "unit"
    options["var_weights"] = "pop" if design.weighted else None
    fit = se.SAR.from_formula("y ~ x", sample.data, sample.weights, **options).fit()
    names = ["serial_correlation_test", "common_shock_test", "heteroskedasticity_test"]
    return {name: getattr(fit, name)() for name in names}


def _without_shocks(design, rng):
    """Independent errors, in a panel that needs no period effects."""
    populations = _populations(True)
    periods = design.data.periods
    sizes = populations**-0.5 if design.weighted else 1.0
    sample = clustered.draw(se.SAR, design.data, rng, sizes, period_effects=0.0)
    return replace(sample, data=sample.data.assign(pop=np.tile(populations, periods)))


def sizes(effort, label):
    design = Design(clustered.Design(8, 0.0), {}, "inverse" in label, trends="trends" in label)
    calls = {"SAR.fit()": partial(_tests, design)}
    return measure(effort, label, partial(_without_shocks, design), calls, 400)


SIZES = ["48 × 8, inverse variances", "48 × 8, state trends"]


def rates(effort):
    for label, design in DESIGNS.items():
        for model in design.models:
            yield from coverage(effort, model, label)
    for label in SIZES:
        yield from sizes(effort, label)
