"""Lee and Yu: the spatial-lag model near a unit root."""

from functools import partial

import pandas as pd

import spatialendog as se
from replication.cells import build, compare, measure, published
from spatialendog.simulate import lee_yu

TITLE = "Lee and Yu: near a unit root"
ABOUT = """\
Columbus contiguity, once or five times, with no intercept. As in the paper, B2SLS and the
linearised estimator (LMLE) use only the draws whose 2SLS rho is under 1. Table 6 is left out,
because the text does not give its design."""
DESIGNS = {"1": (1, "normal"), "2": (5, "normal"), "5": (5, "exponential")}


def why(figure):
    if figure.estimator == "MLE" and float(figure.rho) > 0.9:
        return (
            "Near the root the paper's likelihood estimates are not the maximum: some exceed 1, "
            "and its slopes' coverage collapses, which that of an exact QMLE does not."
        )
    if figure.estimator == "B2SLS" and figure.statistic != "coverage":
        return "B2SLS has wild outliers, so its mean and spread do not settle."
    if figure.estimator == "LMLE" and float(figure.rho) > 0.6:
        return "Our start is kept one standard error inside the pole; the paper's is not."
    if figure.name == "rho":
        return "The paper's rho is more spread out than its design gives; the cause is unknown."
    return ""


def _after_valid_start(model, method, draw):
    return build(model, draw).fit(method) if build(se.SARIV, draw).fit().params["rho"] < 1 else {}


def tables(effort):
    estimators = {
        "2SLS": lambda draw: build(se.SARIV, draw).fit(),
        "B2SLS": partial(_after_valid_start, se.SARIV, "best"),
        "MLE": lambda draw: build(se.SAR, draw).fit(),
        "LMLE": partial(_after_valid_start, se.SAR, "linearized"),
    }
    for (table, rho), figures in published("lee_yu").groupby(["table", "rho"]):
        blocks, errors = DESIGNS[table]
        design = partial(lee_yu, rho=float(rho), blocks=blocks, errors=errors)
        title = f"Table {table} (n = {49 * blocks}, {errors} errors)"
        run = effort.run(design, estimators, 1000)
        yield from compare(
            run, figures, lambda f, t=title: (t, f"rho = {f.rho}, {f.estimator}"), 1000, why
        )


def _qmle(cov_type, draw):
    res = build(se.SAR, draw).fit(cov_type=cov_type)
    limits = [res.scale + sign * 1.959964 * res.scale_bse for sign in (0, -1, 1)]
    frame = res.summary_frame()
    scale = pd.DataFrame([limits], ["scale"], ["estimate", "lower", "upper"])
    truth = [draw.truth[name] for name in res.params.index]
    return {"": pd.concat([frame, scale]), "joint_test": res.joint_test(truth, 1.0)}


def qmle_rates(effort, rho):
    design = partial(lee_yu, rho=rho)
    return measure(
        effort, f"n = 245, rho = {rho}", design, {"SAR.fit()": partial(_qmle, "nonrobust")}, 2000
    )


def rates(effort):
    for rho in (0.6, 0.99, 0.999):
        yield from qmle_rates(effort, rho)
    others = {
        'SAR.fit("linearized")': lambda draw: build(se.SAR, draw).fit("linearized"),
        "SARIV.fit()": lambda draw: build(se.SARIV, draw).fit(),
        'SARIV.fit("best")': lambda draw: build(se.SARIV, draw).fit("best"),
    }
    for rho in (0.6, 0.99):
        yield from measure(effort, f"n = 245, rho = {rho}", partial(lee_yu, rho=rho), others, 1000)
    calls = {
        "SAR.fit()": partial(_qmle, "nonrobust"),
        'SAR.fit(cov_type="sandwich")': partial(_qmle, "sandwich"),
    }
    design = partial(lee_yu, errors="exponential")
    yield from measure(effort, "n = 245, rho = 0.6, exponential errors", design, calls, 1000)
    design, calls = (
        partial(lee_yu, rho=0.999, blocks=1, intercept=True),
        {"SAR.fit()": lambda d: build(se.SAR, d).fit()},
    )
    yield from measure(
        effort, "n = 49, rho = 0.999, with an intercept (warns)", design, calls, 1000
    )
