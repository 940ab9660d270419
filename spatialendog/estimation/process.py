"""The spatial filter S in S y = X beta + u, as scores, predictions and impacts see it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from spatialendog._typing import Array, Sparse
from spatialendog.linalg import cost
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace.kernels import KernelProduct
from spatialendog.linalg.trace.logdet import LogDet
from spatialendog.linalg.trace.probing import Draws, Probed, Signs, average
from spatialendog.progress import steps_of_long_job

_ENTRIES_AT_ONCE = 4e6
_WIDTH = 16  # probes in a block
_PRODUCTS = 16  # with W, in a typical filter that fills in
_STEP = 1e-5  # of a central difference, over the growth of W's powers


class Process(ABC):
    """S for given weights and spatial parameters ``theta``."""

    accuracy = 1e-14  #: of ``unfilter`` and ``unwhiten``, where they are series
    #: To first order S is I - ``sign`` theta W, so theta has this sign where neighbours are alike.
    sign = 1
    #: Whether S⁻¹ grows without bound at a finite theta, as (I - rho W)⁻¹ does.
    has_pole = True

    def __init__(self, operators: Sequence[LagOperator], theta: Array) -> None:
        self.operators = operators
        self.theta = theta
        self.n = operators[0].n

    def rough(self) -> Self:
        """The same process with four digits in its solves, which is plenty for probes."""
        other = copy.copy(self)
        other.accuracy = 1e-4
        return other

    @property
    def observed(self) -> "Process":
        """The process on the links among the sample's rows alone."""
        return self

    @property
    def whole(self) -> "Process":
        """The process on the sample's rows, followed by any unobserved rows of a panel."""
        return self

    @property
    def admissible(self) -> bool:
        """Whether ``theta`` is in the range where the reduced form is meaningful."""
        return True

    @property
    def linear(self) -> bool:
        """Whether BS is linear in the weights, so that it is as sparse as they are."""
        return False

    @property
    def single_lag(self) -> tuple[LagOperator, float] | None:
        """One W and one rho for which S is I - rho W, if it has that form."""
        return None

    @abstractmethod
    def filter(self, values: Array, transpose: bool = False) -> Array:
        """S @ values, or S' @ values."""

    @abstractmethod
    def unfilter(self, values: Array) -> Array:
        """S⁻¹ @ values."""

    def spatial_terms(self, values: Array) -> Array:
        """Minus the derivative of S @ values in each parameter of S: Wy, for a spatial lag.

        ``values`` has shape (n,), and the result a column for each parameter. By default the
        derivative is numerical.
        """
        steps = np.eye(len(self.theta)) * _STEP / self.operators[0].growth
        columns = [
            type(self)(self.operators, self.theta - step).filter(values)
            - type(self)(self.operators, self.theta + step).filter(values)
            for step in steps
        ]
        return np.column_stack(columns) / (2 * steps.diagonal())

    def whiten(self, values: Array, transpose: bool = False) -> Array:
        """B @ values or B' @ values, where B turns the errors into uncorrelated innovations."""
        return values

    def unwhiten(self, values: Array) -> Array:
        """B⁻¹ @ values."""
        return values

    def kernels(self) -> Sequence[KernelProduct]:
        """K for each parameter: minus the derivative of F = BS in it, times F⁻¹.

        For a spatial lag it is W (I - rho W)⁻¹. Only the score engine needs it.
        """
        raise NotImplementedError(f"{type(self).__name__} has no kernels, which scores need.")

    def logdet(self, position: int, tolerance: float) -> LogDet:
        """What the parameter at that ``position`` adds to log|BS|.

        Its ``trace`` is minus the derivative, which is tr K, with an error of at most
        ``tolerance``. Its ``trace_square`` is minus the second derivative. Only the score engine
        needs it.
        """
        raise NotImplementedError(f"{type(self).__name__} has no logdet, which scores need.")

    @cached_property
    def precisions(self) -> Array:
        """diag(S'B'BS): the innovations' variance over that of each y given all the others."""
        return squared_norms(self)

    @abstractmethod
    def columns(self, positions: Array) -> Sparse:
        """Those columns of BS."""

    @abstractmethod
    def averages(self, repeats: int = 1) -> tuple[Array, Array]:
        """Mean diagonals (row 0) and mean row sums (row 1) of S⁻¹, S⁻¹W_1, ..., S⁻¹W_m.

        The second array holds their derivatives in ``theta``, along a third axis. ``repeats``
        is how many nearby processes will be asked, which bears on what is affordable.
        """


def squared_norms(process: Process) -> Array:
    """diag(F'F): exact if that is quick, and otherwise each entry to about 0.5%."""
    n = process.n
    operator = process.operators[0]
    entries = 1 + operator.matrix.nnz / n
    seconds = 0.0
    if not process.linear:
        sample = _unit_columns(n, np.flatnonzero(operator.units % max(n // 8, 1) == 0))
        entries = np.count_nonzero(np.abs(forward(process, sample)) > 1e-13) / sample.shape[1]
        seconds = 3e-8 * entries * operator.matrix.nnz
    each = _PRODUCTS * cost.product_seconds(n, operator.matrix.nnz, 32) / 32
    budget = min(seconds, each * n)
    if budget > wanted().exact_seconds and not operator.small:
        found = _probed(process, int(budget / each / 2), each)
        if found is not None:
            return found
    if each * n < seconds:
        return _by_products(process, np.arange(n), each)
    chunks = np.array_split(np.arange(n), min(int(n * entries // _ENTRIES_AT_ONCE) + 1, n))
    steps = steps_of_long_job(chunks, seconds, "Predicting")
    return np.concatenate([np.ravel(process.columns(rows).power(2).sum(axis=0)) for rows in steps])


def _probed(process: Process, most: int, each: float) -> Array | None:
    """diag(F'F) from at most ``most`` probes of ``each`` seconds, or None if they are too few.

    Entry i is the mean of (F'z)_i². The probes see only what a linear T in W leaves of F.
    """
    if most < _WIDTH:
        return None
    n = process.n
    parts = [
        sparse.identity(n, format="csr"),
        *(w.matrix for w in dict.fromkeys(process.operators)),
    ]
    linear = None  # T', which is fitted on the first block
    known = np.zeros(n)

    def statistic(signs: Array) -> Probed:
        nonlocal linear, known
        image = backward(process, signs)
        if linear is None:
            columns = np.column_stack([np.ravel(part.T @ signs) for part in parts])
            shares = np.linalg.lstsq(columns, image.ravel(), rcond=None)[0]
            linear = sparse.csr_array(sum(a * b.T for a, b in zip(shares, parts, strict=True)))
            known = linear.power(2) @ np.ones(n)
        values = image**2 - (linear @ signs) ** 2
        # With n statistics for each probe, only their first two moments are kept.
        return Probed(np.empty((0, _WIDTH)), (values.sum(axis=1), np.sum(values**2, axis=1)))

    def estimate(draws: Draws) -> tuple[Array, Array]:
        """The entries, and how many probes each needs."""
        mean, mean_square = (total / draws.count for total in draws.totals)
        norms = known + mean
        variances = np.maximum(mean_square - mean**2, 0)
        return norms, variances / (wanted().conditional_variance * norms) ** 2

    def is_enough(draws: Draws) -> bool:
        needed = estimate(draws)[1]
        return bool(np.sum(needed > draws.count) <= draws.count or np.median(needed) > most)

    signs = Signs(process.operators[0], 60_000, _WIDTH)
    draws = average(statistic, signs, is_enough, most=most // _WIDTH, label="Predicting")
    norms, needed = estimate(draws)
    # An entry that needs many probes, as a hub's does, is found exactly.
    late = np.flatnonzero(needed > draws.count)
    if len(late) > draws.count:
        return None
    norms[late] = _by_products(process, late, each)
    return norms


def _by_products(process: Process, positions: Array, each: float) -> Array:
    norms = np.empty(len(positions))
    width = int(np.clip(5e5 // process.n, 8, 256))
    starts = range(0, len(positions), width)
    for start in steps_of_long_job(starts, each * len(positions), "Predicting"):
        block = _unit_columns(process.n, positions[start : start + width])
        norms[start : start + width] = np.sum(forward(process, block) ** 2, axis=0)
    return norms


def _unit_columns(n: int, rows: Array) -> Array:
    block = np.zeros((n, len(rows)))
    block[rows, np.arange(len(rows))] = 1.0
    return block


def forward(process: Process, values: Array) -> Array:
    """F @ values, where F = BS turns y into uncorrelated innovations."""
    return process.whiten(process.filter(values))


def backward(process: Process, values: Array) -> Array:
    """F' @ values."""
    return process.filter(process.whiten(values, transpose=True), transpose=True)
