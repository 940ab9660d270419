"""The two pieces of a best linear predictor that involve the columns of F = BS.

F is W's own pattern for a lag model. For exp(alpha W), or a product of two filters, it fills in
on a network, and then only its products with vectors are affordable.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, spsolve

from spatialendog._typing import Array
from spatialendog.linalg import cost, traces
from spatialendog.progress import steps_of_long_job

if TYPE_CHECKING:
    from spatialendog.inference.process import Process

_ENTRIES_AT_ONCE = 4e6
_FEW_PLACES = 50
_PRODUCTS = 16  # with W, in a typical filter that fills in
_TOLERANCE = 0.005  # the standard error of a squared norm, as a share of it


def least_squares(process: "Process", new: Array, gap: Array) -> Array:
    """The values at the rows ``new`` that minimise |F values - gap|, for each column of ``gap``."""
    if not process.operators[0].small and len(new) > _FEW_PLACES:

        def normal(values: Array) -> Array:
            padded = np.zeros(gap.shape)
            padded[new] = values.reshape(len(new), -1)
            return _backward(process, _forward(process, padded))[new].ravel()

        target = _backward(process, gap)[new]
        sizes = np.maximum(np.linalg.norm(target, axis=0), 1e-300)
        system = LinearOperator((target.size, target.size), normal, dtype=float)
        values, failed = cg(system, np.ravel(target / sizes), rtol=1e-13, maxiter=1000)
        if not failed:
            return values.reshape(target.shape) * sizes
    block = process.columns(new)
    return spsolve((block.T @ block).tocsc(), block.T @ gap).reshape(len(new), -1)


def squared_norms(process: "Process") -> Array:
    """diag(F'F): exact if that is quick, and otherwise each entry to about 0.5%."""
    n, operator = process.n, process.operators[0]
    entries, seconds = 1 + operator.matrix.nnz / n, 0.0
    if not process.linear:
        sample = _unit_columns(n, np.flatnonzero(operator.units % max(n // 8, 1) == 0))
        entries = np.count_nonzero(np.abs(_forward(process, sample)) > 1e-13) / sample.shape[1]
        seconds = 3e-8 * entries * operator.matrix.nnz
    each = _PRODUCTS * cost.product_seconds(n, operator.matrix.nnz, 32) / 32
    budget = min(seconds, each * n)
    if budget > cost.EXACT_SECONDS and not operator.small:
        found = _probed(process, int(budget / each / 2), each)
        if found is not None:
            return found
    if each * n < seconds:
        return _by_products(process, np.arange(n), each)
    chunks = np.array_split(np.arange(n), min(int(n * entries // _ENTRIES_AT_ONCE) + 1, n))
    steps = steps_of_long_job(chunks, seconds, "Predicting")
    return np.concatenate([np.ravel(process.columns(rows).power(2).sum(axis=0)) for rows in steps])


def _probed(process: "Process", most: int, each: float) -> Array | None:
    """Entry i is the mean of (F'z)_i². The probes see only what a linear T in W leaves of F."""
    n, operator = process.n, process.operators[0]
    parts = [
        sparse.identity(n, format="csr"),
        *(w.matrix for w in dict.fromkeys(process.operators)),
    ]
    sums, squares, linear, known = np.zeros(n), np.zeros(n), None, np.zeros(n)
    for number in steps_of_long_job(range(most // 16), 0.0, "Predicting"):
        block, count = traces.probes(operator, 60_000 + number, 16), 16 * (number + 1)
        image = _backward(process, block)
        if linear is None:
            columns = np.column_stack([np.ravel(part.T @ block) for part in parts])
            shares = np.linalg.lstsq(columns, image.ravel(), rcond=None)[0]
            linear = sparse.csr_array(sum(a * b.T for a, b in zip(shares, parts, strict=True)))
            known = linear.power(2) @ np.ones(n)
        draws = image**2 - (linear @ block) ** 2
        sums, squares = sums + draws.sum(axis=1), squares + np.sum(draws**2, axis=1)
        norms = known + sums / count
        # How many probes each entry needs. One that needs many, as a hub does, is found exactly.
        needed = np.maximum(squares / count - (sums / count) ** 2, 0) / (_TOLERANCE * norms) ** 2
        if len(late := np.flatnonzero(needed > count)) <= count:
            norms[late] = _by_products(process, late, each)
            return norms
        if np.median(needed) > most:
            break
    return None


def _by_products(process: "Process", positions: Array, each: float) -> Array:
    norms, width = np.empty(len(positions)), int(np.clip(5e5 // process.n, 8, 256))
    starts = range(0, len(positions), width)
    for start in steps_of_long_job(starts, each * len(positions), "Predicting"):
        block = _unit_columns(process.n, positions[start : start + width])
        norms[start : start + width] = np.sum(_forward(process, block) ** 2, axis=0)
    return norms


def _unit_columns(n: int, rows: Array) -> Array:
    block = np.zeros((n, len(rows)))
    block[rows, np.arange(len(rows))] = 1.0
    return block


def _forward(process: "Process", values: Array) -> Array:
    return process.whiten(process.filter(values))


def _backward(process: "Process", values: Array) -> Array:
    return process.filter(process.whiten(values, transpose=True), transpose=True)
