"""Data, weights and assertions that several test modules use."""

import json
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from libpysal import weights
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay, KDTree

import spatialendog as se
from spatialendog.simulate.graphs import standardised

TESTS = Path(__file__).parents[1]
ROOT = TESTS.parent
CRIME = "CRIME ~ INC + HOVAL"
CRIME_IV = "CRIME ~ INC + [HOVAL ~ DISCBD]"


@cache
def peer(name):
    """The committed output of tests/peers/make.py: "r", "spreg" or "linearmodels"."""
    path = TESTS / "peers" / ("r.json" if name == "r" else "python.json")
    output = json.loads(path.read_text())
    return output if name == "r" else output[name]


def grid(*axes, quick):
    """Every combination of the ``axes``. Those that ``quick`` turns down are marked slow."""
    return [
        pytest.param(*case, marks=() if quick(*case) else pytest.mark.slow)
        for case in product(*axes)
    ]


def close(actual, expected, rtol=1e-8, atol=0):
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol, atol)


@cache
def _columbus():
    return se.datasets.columbus()


def columbus(model, formula=CRIME, w=None, **options):
    """A model of Columbus, on row-standardised queen weights unless told otherwise."""
    data, queen = _columbus()
    return model.from_formula(
        formula, data, queen if w is None else w, **{"transform": "r", **options}
    )


def columbus_knn():
    data = _columbus()[0]
    return weights.KNN(data[["X", "Y"]].to_numpy(), k=4, ids=list(data.index))


def columbus_kernel():
    data = _columbus()[0]
    points = data[["X", "Y"]].to_numpy()
    return weights.Kernel(points, k=10, fixed=False, function="triangular", ids=list(data.index))


def boston_table():
    """The formula, data and weights of the thesis's Table 2.4, the one use of the column B."""
    data, w = se.datasets.boston()
    data["black"] = 100 * (0.63 - np.sqrt(data["B"] / 1000))
    terms = "CRIM + ZN + INDUS + CHAS + I(NOX**2) + RM + AGE + DIS + RAD + TAX + PTRATIO + black"
    return f"np.log(MEDV) ~ {terms} + LSTAT", data, w


def graph(kind, n, seed=0):
    """Weights on random points: "delaunay", "binary", "knn", "distance" or "islands"."""
    points = np.random.default_rng(seed).random((n, 2))
    if kind == "knn":
        near = KDTree(points).query(points, 6)[1][:, 1:]
        return sparse.csr_array((np.full(5 * n, 0.2), near.ravel(), 5 * np.arange(n + 1)), (n, n))
    starts, columns = Delaunay(points).vertex_neighbor_vertices
    rows = np.repeat(np.arange(n), np.diff(starts))
    values = np.ones(len(rows))
    if kind == "distance":
        values = (
            0.1
            / np.sqrt(n)
            / np.maximum(np.linalg.norm(points[rows] - points[columns], axis=1), 0.5 / np.sqrt(n))
        )
    if kind == "islands":  # nine components and five islands
        cell = (3 * points).astype(int) @ [1, 3]
        values = values * (cell[rows] == cell[columns]) * (np.minimum(rows, columns) >= 5)
    matrix = sparse.csr_array((values, columns, starts), (n, n))
    matrix.eliminate_zeros()
    return matrix if kind in ("binary", "distance") else standardised(matrix)


def lag_data(w, rho, seed=0):
    """y = rho Wy + 1 + x - p + e, with p skewed and endogenous and z1, z2 its instruments."""
    rng, n = np.random.default_rng(seed), w.shape[0]
    x, z1, z2, e, u = rng.standard_normal((5, n))
    p = z1 + 0.5 * z2 + np.exp(0.5 * e + 0.8 * u)
    y = spsolve(sparse.csc_matrix(sparse.identity(n) - rho * w), 1 + x - p + e)
    group = rng.choice(list("abcd"), n)
    return pd.DataFrame({"y": y, "x": x, "p": p, "z1": z1, "z2": z2, "group": group})


def projection(columns):
    return columns @ np.linalg.pinv(columns, rcond=1e-11)


def numerical_jacobian(function, at, step=1e-5):
    at = np.asarray(at, dtype=float)
    steps = step * np.diag(np.maximum(np.abs(at), 0.1))
    return np.array([(function(at + h) - function(at - h)) / (2 * h.sum()) for h in steps]).T
