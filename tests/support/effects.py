"""Data with fixed effects, and the same model written with dense dummies."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import linalg

from tests.support.basics import graph

UNITS, PERIODS = 40, 4
PANEL = {"ids": "unit", "time": "year"}


def with_outcome(data, w, effects, seed=0):
    """y = 0.5 Wy + x - p + effects + e, where x moves with the effects and p is endogenous."""
    rng, n = np.random.default_rng(seed), len(data)
    x, z1, z2, e, u = rng.standard_normal((5, n))
    shift = sum(rng.standard_normal(n)[pd.factorize(data[name])[0]] for name in effects)
    x, p = x + 0.5 * shift, z1 + 0.5 * z2 + np.exp(0.5 * e + 0.8 * u)
    y = np.linalg.solve(np.eye(n) - 0.5 * w, x - p + shift + e)
    return data.assign(y=y, x=x, p=p, z1=z1, z2=z2)


@cache
def regions(kind="delaunay", n=180):
    """One cross-section with twelve regions and five sectors, and its sparse W."""
    w, points = graph(kind, n), np.random.default_rng(0).random((n, 2))
    region = (points * [4, 3]).astype(int) @ [3, 1]
    data = pd.DataFrame({"region": region, "sector": np.array(list("abcde"))[np.arange(n) % 5]})
    return with_outcome(data, w.toarray(), ["region", "sector"]), w


@cache
def panel(balanced=True):
    """A shuffled panel, the units' W, and the dense W of the rows as they stand."""
    w, rng = graph("delaunay", UNITS), np.random.default_rng(1)
    rows = rng.permutation(UNITS * PERIODS)[: None if balanced else 135]
    data = pd.DataFrame({"unit": rows % UNITS, "year": 2000 + rows // UNITS})
    stacked = linalg.block_diag(*[w.toarray()] * PERIODS)[np.ix_(rows, rows)]
    stacked /= np.maximum(stacked.sum(axis=1, keepdims=True), 1e-300)
    return with_outcome(data, stacked, ["unit", "year"]), w, stacked


def dummies(data, names):
    return np.hstack([pd.get_dummies(data[name]).to_numpy(float) for name in names])


def designs():
    """By name: the data, the options that give W and the effects, and W as a dense array."""
    (one, w), (knn, near) = regions(), regions("knn")
    found = {
        "regions": (one, {"W": w, "absorb": ["region"]}, w.toarray()),
        "two factors, directed": (knn, {"W": near, "absorb": ["region", "sector"]}, near.toarray()),
    }
    for name, balanced in (("balanced", True), ("unbalanced", False)):
        data, w, stacked = panel(balanced)
        found[name] = data, {"W": w, "absorb": ["unit", "year"], "absent": "gone", **PANEL}, stacked
    return found


DESIGNS = designs()


def share_counted(design):
    """The share of the rows that are not alone in their level. Dummies count them all."""
    data, options, _ = DESIGNS[design]
    return data[options["absorb"][0]].duplicated(keep=False).mean()
