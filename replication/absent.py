"""Coverage and mean estimates in panels with unit effects, where some rows are absent."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.spatial import KDTree

import spatialendog as se
from replication.cells import measure
from spatialendog.simulate import Draw, lattice
from spatialendog.simulate.graphs import standardised

TITLE = "Units absent from a panel"
ABOUT = ""
RATES_ABOUT = (
    "There are 64 units, and rows are absent at random. Unit and period effects have a standard "
    "deviation of 10, and x and the errors one of 1. Unless a design says otherwise, W is a rook "
    "lattice, there are six periods, x has the coefficient 1 and its lag 0.5, and rho = 0.4, "
    "alpha = -0.5 and lambda = 0.3. The dense W holds inverse squared distances."
)
UNITS = 64


@dataclass(frozen=True)
class Design:
    share: float = 0.25  # of the rows that are absent
    weights: str = "rook"
    periods: int = 6
    rho: float = 0.4
    durbin: bool = False
    smooth: float = 0.0  # the spatial autoregression of x
    strength: float = 1.0  # multiplies the coefficients of x and its lag
    gone: bool = False  # whether the absent units truly did not exist


DESIGNS = {
    "none absent": Design(0.0),
    "a tenth unobserved": Design(0.1),
    "a quarter unobserved": Design(),
    "a quarter unobserved, Durbin": Design(durbin=True),
    "a quarter unobserved, dense W": Design(weights="dense"),
    "a quarter unobserved, dense W, Durbin": Design(weights="dense", durbin=True),
    "a quarter unobserved, five nearest neighbours": Design(weights="knn"),
    "a quarter unobserved, Durbin, x smooth in space": Design(durbin=True, smooth=0.7),
    "a quarter unobserved, three periods": Design(periods=3),
    "a quarter unobserved, five nearest neighbours, rho = 0.7": Design(weights="knn", rho=0.7),
    "a quarter unobserved, Durbin, slopes five times as large": Design(durbin=True, strength=5),
    "a tenth gone": Design(0.1, gone=True),
}
_LABELS = list(DESIGNS)
#: For each model, the designs that it is measured in.
PLAN = {
    se.SAR: _LABELS[1:],
    se.SARIV: [_LABELS[j] for j in (2, 3, 4, 9, 10)],
    se.MESS: _LABELS[2:5],
    se.MESSIV: _LABELS[2:3],
    se.SEM: _LABELS[2:3],
    se.SEMIV: _LABELS[2:3],
    se.SARAR: [_LABELS[0], _LABELS[2]],
    se.SARARIV: _LABELS[2:3],
}


def tables(effort):
    return []


@cache
def _weights(kind):
    if kind == "rook":
        return standardised(lattice(8, "rook")).toarray()
    # Points near a grid, so that no pair is so close as to carry a whole row of the dense W.
    points = np.column_stack(np.divmod(np.arange(UNITS), 8)).astype(float)
    points += np.random.default_rng(0).uniform(-0.3, 0.3, points.shape)
    if kind == "knn":
        links = np.zeros((UNITS, UNITS))
        np.put_along_axis(links, KDTree(points).query(points, 6)[1][:, 1:], 1, axis=1)
    else:
        squares = np.sum((points[:, None] - points) ** 2, axis=2)
        links = 1 / (squares + np.diag(np.full(UNITS, np.inf)))
    return links / links.sum(axis=1, keepdims=True)


def draw(model, design, rng):
    """One panel from the model's own process."""
    w = _weights(design.weights)
    name = model.__name__
    truth = {"x": design.strength} | ({"W_x": 0.5 * design.strength} if design.durbin else {})
    truth |= {"alpha": -0.5} if "MESS" in name else {} if "SEM" in name else {"rho": design.rho}
    truth |= {"lambda": 0.3} if "SEM" in name or "SARAR" in name else {}
    size = design.periods * UNITS
    present = (rng.permutation(size) >= design.share * size).reshape(-1, UNITS)
    effects, levels = 10 * rng.standard_normal((2, UNITS))
    eye = np.eye(UNITS)
    frames = []
    for period, rows in enumerate(present):
        own = standardised(sparse.csr_array(w * rows)).toarray() if design.gone else w
        x = np.linalg.solve(eye - design.smooth * w, rng.standard_normal(UNITS)) + levels / 2
        errors = np.linalg.solve(eye - truth.get("lambda", 0) * own, rng.standard_normal(UNITS))
        trend = (
            truth["x"] * x + truth.get("W_x", 0) * own @ x + effects + 10 * rng.standard_normal()
        )
        spatial = linalg.expm(truth.get("alpha", 0) * own) - truth.get("rho", 0) * own
        y = np.linalg.solve(spatial, trend + errors)
        frames.append(pd.DataFrame({"unit": range(UNITS), "period": period, "x": x, "y": y})[rows])
    return Draw(pd.concat(frames, ignore_index=True), sparse.csr_array(w), "y ~ x", truth)


def _fit(model, sample, how=None, **options):
    panel = {"ids": "unit", "time": "period", "absorb": ["unit", "period"]}
    durbin = "W_x" in sample.truth
    built = model.from_formula(
        "y ~ x", sample.data, sample.weights, durbin=durbin, **panel, **options
    )
    return built.fit(**how or {})


def model_rates(effort, model, label):
    """The default fit, and for ``SAR`` in a few designs the other reading and robust errors."""
    calls = {f"{model.__name__}(absorb=, time=).fit()": partial(_fit, model)}
    if model is se.SAR and label.startswith("a tenth"):
        calls['SAR(absorb=, time=, absent="gone").fit()'] = partial(_fit, model, absent="gone")
    if model is se.SAR and label == "a quarter unobserved":
        robust = partial(_fit, model, how={"cov_type": "HC1"})
        calls['SAR(absorb=, time=).fit(cov_type="HC1")'] = robust
    return measure(effort, label, partial(draw, model, DESIGNS[label]), calls, 400, means=True)


def rates(effort):
    for model, labels in PLAN.items():
        for label in labels:
            yield from model_rates(effort, model, label)
