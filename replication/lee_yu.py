"""Lee and Yu: the spatial-lag model near a unit root."""

from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import Delaunay

import spatialendog as se
from replication.cells import build, compare, measure, published
from spatialendog.simulate import Draw, lee_yu
from spatialendog.simulate.graphs import columbus_blocks, standardised

TITLE = "Lee and Yu: near a unit root"
ABOUT = """\
Columbus contiguity, once or five times, with no intercept. As in the paper, B2SLS and the
linearised estimator (LMLE) use only the draws whose 2SLS rho is under 1. Table 6 fits the last
period of a dynamic panel, whose coefficients on Wy, last period's y and last period's Wy head its
rows, and uses every draw. The text gives no more of that design. We take the first y, the unit
effects, x and the errors as standard normal, and 40 periods. That number was chosen to match the
MLE's mean rho in the second to fourth designs, so those three figures are not counted."""
DESIGNS = {"1": (1, "normal"), "2": (5, "normal"), "5": (5, "exponential")}


@lru_cache(2)
def _model(model, draw):
    return model(draw.data.y, draw.data[["x1", "x2", "x3"]], draw.weights)


@lru_cache(1)
def _two_stage(draw):
    return _model(se.SARIV, draw).fit()


def _after_valid_start(model, method, draw):
    return _model(model, draw).fit(method) if _two_stage(draw).params["rho"] < 1 else {}


ESTIMATORS = {
    "2SLS": _two_stage,
    "B2SLS": partial(_after_valid_start, se.SARIV, "best"),
    "MLE": lambda draw: _model(se.SAR, draw).fit(),
    "LMLE": partial(_after_valid_start, se.SAR, "linearized"),
}


def _last_period(lag, past, past_lag, rng):
    """The 40th period of y = lag Wy + past y[-1] + past_lag Wy[-1] - x1 + x3 + effect + e."""
    w = columbus_blocks(1).toarray()
    inverse = np.linalg.inv(np.eye(49) - lag * w)
    y, effects = rng.standard_normal((2, 49, 5))
    for x1, x2, x3, e in rng.standard_normal((40, 4, 49, 5)):  # noqa: B007
        y = inverse @ (past * y + past_lag * w @ y - x1 + x3 + effects + e)
    columns = {"y": y, "x1": x1, "x2": x2, "x3": x3}
    data = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()})
    return Draw(data, columbus_blocks(5), "y ~ 0 + x1 + x2 + x3")


def _point(model, method, draw):
    return build(model, draw).fit(method).params[["rho", "x1"]].to_dict()


def panel_cells(effort):
    estimators = {
        "2SLS": partial(_point, se.SARIV, "2sls"),
        "B2SLS": partial(_point, se.SARIV, "best"),
        "MLE": partial(_point, se.SAR, "qmle"),
        "LMLE": partial(_point, se.SAR, "linearized"),
    }
    title = "Table 6 (n = 245, the last period of a dynamic panel)"
    for case, figures in published("lee_yu").query("table == '6'").groupby("rho", sort=False):
        run = effort.run(partial(_last_period, *map(float, case.split())), estimators, 100)
        yield from compare(
            run, figures, lambda f: (title, f"({f.rho.replace(' ', ', ')}), {f.estimator}"), 1000
        )


@cache
def _triangulation(blocks):
    points = se.datasets.columbus()[0][["X", "Y"]].to_numpy()
    starts, columns = Delaunay(points).vertex_neighbor_vertices
    block = standardised(sparse.csr_array((np.ones(len(columns)), columns, starts)))
    return sparse.csr_array(sparse.block_diag([block] * blocks))


def _triangulated(design, rng):
    """The same x and errors on another W."""
    draw = design(rng)
    y, rho = draw.data.y.to_numpy(), draw.truth["rho"]
    w = _triangulation(len(y) // 49)
    y = np.linalg.solve(np.eye(len(y)) - rho * w.toarray(), y - rho * (draw.weights @ y))
    return replace(draw, data=draw.data.assign(y=y), weights=w)


def cells(effort, figures, changed=False):
    """The cells of Tables 1, 2 and 5, as the text has them or on the triangulation."""
    change = (
        "the Delaunay triangulation of Columbus's centroids for W, with 270 links where contiguity "
        "has 236. It covers rho = 0.6 and 0.9 in Tables 1, 2 and 5"
    )
    for (table, rho), own in figures.groupby(["table", "rho"]):
        blocks, errors = DESIGNS[table]
        design = partial(lee_yu, rho=float(rho), blocks=blocks, errors=errors)
        title = f"Table {table} (n = {49 * blocks}, {errors} errors)"
        design, draws = (partial(_triangulated, design), 300) if changed else (design, 1000)
        yield from compare(
            effort.run(design, ESTIMATORS, draws),
            own,
            lambda f, t=title: (t, f"rho = {f.rho}, {f.estimator}"),
            1000,
            change * changed,
        )


def tables(effort):
    figures = published("lee_yu").query("table != '6'")
    yield from cells(effort, figures)
    yield from panel_cells(effort)
    yield from cells(effort, figures.query("rho in ['0.6', '0.9']"), changed=True)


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
