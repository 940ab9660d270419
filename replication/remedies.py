"""For each interval that the other modules find short: a call that covers, or a warning."""

from functools import partial

import numpy as np
import pandas as pd

import spatialendog as se
from replication import after_fit, liu_lee
from replication.cells import Rate, build, measure
from replication.robust import HAC, as_set_rates, limits_frame
from spatialendog.simulate import lee_yu

TITLE = "Where an interval is short"
ABOUT = ""
RATES_ABOUT = """\
| Short above | Use instead | The summary says so |
|---|---|---|
| 2SLS with many or weak instruments, and C2SLS with very weak ones | `anderson_rubin(name)`; for 2SLS also `method="c2sls-root"` | when the first stage is weak, and prints the sets |
| HAC errors, few clusters, two-way clusters | `conf_int(method="score")` | always; with clusters if they are under 30, or under 100 two ways |
| HAC in a panel whose neighbours are correlated across periods | nothing measured reaches 0.93 for rho | always |
| `SAR` and `MESS` with few rows | `method="adjusted"` | under 100 rows |
| `MESSIV` with few rows | `conf_int(method="score")` | under 100 rows |
| the QMLE near a unit root, with an intercept | `method="adjusted"` | when the regressors absorb the root |
| the linearised estimator near a unit root | `method="qmle"` | from rho = 0.9 |
| indirect and total impacts at a high rho | `impacts("simulation")`, after `method="adjusted"` in the likelihood models | that of the impacts, when the multiplier is large and noisy |
| predictions with an effect that rests on one or two clusters | nothing; an effect for a group of several clusters covers | `get_prediction` warns |
| predictions and impacts with HAC errors | nothing reaches 0.93 | their own notes, always |
| `MESSIV` at zeta = 0 | `conf_int(method="profile")` | when zeta = 0 is not rejected |
| `MESS` under unequal variances | `cov_type="HC0"` | no |
| the error variance under heavy tails | nothing reaches 0.93 | when the residuals' tails are heavy |
| the copula models with an endogenous regressor, or few rows | `control="linear"`, given an instrument | always |
| one-step C2SLS with many exogenous regressors | `method="c2sls-root"` | always |
| the QMLE with many fixed effects | `absorb=`, with its default method | when the bias is half a standard error, or the variance 15% short |
| unobserved units beside strong Durbin terms | nothing; fewer absent rows | when the predictions' errors are a tenth of the residual variance, and in a warning from a half |
| a panel fitted with the wrong `absent=` | the other reading | it names the reading that it took |
| 2SLS with effects for whole groups of W | no remedy was measured | when the first stage is weak |
| `eigenvector_frame()` | nothing; it describes the filter | always |
| the eigenvector filters | nothing reaches 0.93 in every design | always |

"Flagged" is the share of draws whose summary says so."""  # noqa: E501


def tables(effort):
    return []


def _score(model, draw, formula="", lags=2, **options):
    res = build(model, draw, formula, lags=lags).fit(**options)
    return limits_frame(res, res.conf_int(method="score"))


def _sets(draw):
    res = build(se.SARIV, draw, lags=3).fit()
    return {name: res.anderson_rubin(name).test(draw.truth[name]) for name in ("z", "rho")}


def flagged(effort, label, design, call, fit, words):
    """How often the summary holds the ``words``."""

    def says(draw):
        return float(words in " ".join(str(fit(draw).summary()).split()))

    values = pd.Series(effort.run(design, says, 100).values("value"))
    error = np.sqrt(values.mean() * (1 - values.mean()) / len(values))
    return Rate("flagged", call, label, f'"{words}"', values.mean(), error, len(values))


def rates(effort):
    plain = partial(after_fit.design, lag=0, errors="spatial")
    for model, lags, draws, design in (
        (se.SARIV, 2, 1000, plain),
        (se.MESSIV, 1, 500, partial(plain, kind="alpha", strength=-0.7)),
    ):
        call = f'{model.__name__}.fit(cov_type="HAC").conf_int(method="score")'
        calls = {call: partial(_score, model, formula=after_fit.IV, lags=lags, **HAC)}
        yield from measure(effort, "n = 400, spatial errors", design, calls, draws)
    for kind, model in (("rho", se.SAR), ("alpha", se.MESS)):
        name = f'{model.__name__}.fit(method="adjusted")'
        calls = {name: lambda draw, m=model: build(m, draw).fit(method="adjusted")}
        if model is se.MESS:
            calls['MESSIV.fit().conf_int(method="score")'] = partial(_score, se.MESSIV)
        design = partial(after_fit._like_columbus, kind)
        yield from measure(effort, "Columbus, n = 49", design, calls, 500)
    root = (
        "n = 49, rho = 0.999, with an intercept",
        partial(lee_yu, rho=0.999, blocks=1, intercept=True),
    )
    calls = {'SAR.fit(method="adjusted")': lambda draw: build(se.SAR, draw).fit("adjusted")}
    yield from measure(effort, *root, calls, 500)
    many = {
        "n = 490, R² = 0.1, correlation 0.9": liu_lee.design_of(490, correlation=0.9),
        "n = 98, R² = 0.02, correlation 0.9": liu_lee.design_of(98, r2=0.02, correlation=0.9),
    }
    for label, design in many.items():
        calls = {"SARIV.fit().anderson_rubin()": _sets}
        yield from as_set_rates(measure(effort, label, design, calls, 400))

    def sar(**options):
        return lambda draw: build(se.SAR, draw).fit(**options)

    label, design = next(iter(many.items()))
    for row in (
        (label, design, "SARIV.fit()", lambda d: build(se.SARIV, d, lags=3).fit(), "are weak"),
        (*root, "SAR.fit()", sar(), "cover too rarely"),
        (
            "n = 245, rho = 0.6, exponential errors",
            partial(lee_yu, errors="exponential"),
            'SAR.fit(cov_type="sandwich")',
            sar(cov_type="sandwich"),
            "heavy tails",
        ),
    ):
        yield flagged(effort, *row)
