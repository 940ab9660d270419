"""A problem with clusters, and the peers' output for it."""

import json
from functools import cache

import numpy as np

import spatialendog as se
from tests.support.basics import TESTS, graph, lag_data

N = 400


IV = "y ~ x + [p ~ z1]"


@cache
def clustered():
    """Data with two clusterings that matter, and places on both sides of the date line."""
    w, rng = graph("delaunay", N), np.random.default_rng(1)
    g, h = rng.integers(45, size=N), rng.integers(32, size=N)
    data = lag_data(w, 0.4).assign(g=g, h=h, lon=(rng.uniform(350, 370, N) % 360) - 180)
    data["lat"] = rng.uniform(55, 70, N)
    data["y"] += rng.standard_normal(45)[g] + rng.standard_normal(32)[h]
    return data, w


def build(model=se.SARIV, formula=IV, data=None, **options):
    data = clustered()[0] if data is None else data
    return model.from_formula(formula, data, clustered()[1], **{"lags": 1, **options})


def peers():
    return json.loads((TESTS / "peers" / "two_way.json").read_text())


def same(codes):
    return np.equal.outer(*[np.asarray(codes)] * 2)
