"""Cherodian's estimators as the authors' published code runs them, on its graphs."""

from functools import cache, lru_cache, partial

import numpy as np

import spatialendog as se
from replication.cells import build, published
from spatialendog.linalg.basis import orthonormal_basis
from spatialendog.linalg.moran import residual_z
from spatialendog.simulate.graphs import symmetric_links

_BASES = {}


@cache
def graph(n, links):
    """The one graph that serves every draw; published/cherodian_graphs.R made it."""
    edges = published("cherodian_graphs").astype(int)
    edges = edges[(edges["n"] == n) & (edges["links"] == links)]
    return symmetric_links(edges["row"].to_numpy(), edges["column"].to_numpy(), n)


def _basis(w):
    """The eigenvectors, kept for as long as the draws have the same links."""
    key = w.indptr.tobytes(), w.indices.tobytes()
    if key not in _BASES:
        _BASES.clear()
        _BASES[key] = se.Eigenbasis(w)
    return _BASES[key]


@lru_cache(2)
def _lassos(exponent, draw):
    y, x, w = draw.data.y.to_numpy(), draw.data.x.to_numpy(), draw.weights
    exog = np.column_stack([x, np.ones(len(x))])
    bases = map(orthonormal_basis, (exog[:, :1], exog))
    without, with_constant = (residual_z(basis.residual(y), w, basis.q) for basis in bases)
    # The raw penalty is in the units of y, so rescaling y swaps one z for the other.
    factor = abs(without / with_constant) ** exponent
    model = se.ESF(factor * y, exog, w, basis=_basis(w))
    res = model.fit(exponent=exponent, penalty_scale="raw")
    vectors = res.eigenvectors().to_numpy()
    left = x - vectors @ (vectors.T @ x)
    return res.params.iloc[0] / factor, left @ y / (left @ left), len(res.selected)


def lasso(exponent, post, draw):
    """Mi-Lasso, which has a constant that Moran's z and the post-Lasso lack."""
    *slopes, count = _lassos(exponent, draw)
    return {"x": slopes[post], "vectors": count}


@lru_cache(1)
def _iv_model(draw):
    return build(se.ESFIV, draw, basis=_basis(draw.weights))


def two_stage(exponent, draw):
    res = _iv_model(draw).fit("paper", exponent=exponent, penalty_scale="raw")
    return {"x2": res.params["x2"], "vectors": len(res.selected)}


ESTIMATORS = {
    **{f"Mi-Lasso{a}": partial(lasso, a, False) for a in (1, 2)},
    **{f"Mi-pLasso{a}": partial(lasso, a, True) for a in (1, 2)},
    **{f"Mi-2SL-a{a}": partial(two_stage, a) for a in (1, 2)},
}
