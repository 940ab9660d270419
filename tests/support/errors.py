"""The peers' output and simulated data for the tests of the models with spatial errors."""

import json
from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from tests.peers.errors import problems
from tests.support.basics import TESTS

PEERS = json.loads((TESTS / "peers" / "errors.json").read_text())
problems = cache(problems)


def real(model, name, endogenous=False, **options):
    """The model of one of the peers' problems."""
    frame, w = problems()[name]
    terms = [*frame.filter(like="x"), "[p ~ z]" if endogenous else "p"]
    return model.from_formula(f"y ~ {' + '.join(terms)}", frame, w, **{"transform": "r", **options})


def error_data(w, rho, lam, m=None, signal=1.0, seed=0):
    """y = rho Wy + 1 + signal (x - p) + u and u = lam Mu + e; p is exogenous."""
    n, m = w.shape[0], w if m is None else m
    x, p, e = np.random.default_rng(seed).standard_normal((3, n))
    u = spsolve(sparse.csc_matrix(sparse.identity(n) - lam * m), e)
    y = spsolve(sparse.csc_matrix(sparse.identity(n) - rho * w), 1 + signal * (x - p) + u)
    return pd.DataFrame({"y": y, "x": x, "p": p})
