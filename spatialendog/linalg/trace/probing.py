"""The loop that averages a statistic over random probes until its error is small enough.

For a vector z of independent random signs, z'Az has the mean tr A, and z times Az has the mean
diag A. A caller gives the statistic and says when it is precise; ``average`` does the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from spatialendog._typing import Array, Sparse
from spatialendog.linalg.sparse_operator import SparseOperator
from spatialendog.progress import steps_of_long_job

Probes = TypeVar("Probes")

WIDTH = 8  #: probes in a block


@dataclass(frozen=True)
class Signs:
    """Numbered blocks of random signs, the same on every call and in every order of the rows.

    Attributes
    ----------
    operator : SparseOperator
        The weights, whose units the signs follow.
    first : int
        The place of block 0 in the operator's stream. Estimates whose errors must be independent
        start far apart.
    width : int
        The probes in a block.
    rows : array of int, optional
        The rows whose signs are taken; by default all n. ``leading_rows(operator, codes)`` gives
        one sign for each cluster, and ``leading_rows(operator, codes)[codes]`` gives it to all of
        the cluster's rows.
    """

    operator: SparseOperator
    first: int = 0
    width: int = WIDTH
    rows: Array | None = None

    def __call__(self, number: int) -> Array:
        """That block, of shape (rows, width)."""
        signs = self.operator.probes(self.first + number, self.width)
        return signs if self.rows is None else signs[self.rows]


def leading_rows(operator: SparseOperator, codes: Array) -> Array:
    """The row of each cluster's first unit, where ``codes`` (n,) numbers the clusters from 0."""
    order = np.argsort(operator.units)
    return order[np.unique(codes[order], return_index=True)[1]]


def rows_for_columns(operator: SparseOperator, columns: Sparse) -> Array:
    """A different row for each of the sparse ``columns``, whatever the order of the data."""
    by_column = columns.tocsc()
    first = np.minimum.reduceat(operator.units[by_column.indices], by_column.indptr[:-1])
    ranks = np.argsort(np.lexsort([np.diff(by_column.indptr), first]))
    return np.argsort(operator.units)[ranks]


class Probed(NamedTuple):
    """What one block of probes gives."""

    values: Array  #: (..., width): the statistics, for each probe
    totals: tuple[Array, ...] = ()  #: arrays that are too large to keep, and are only summed


@dataclass(frozen=True)
class Draws:
    """What all the blocks so far have given."""

    values: Array  #: (..., count): the statistics, for each probe
    totals: tuple[Array, ...]  #: the sums of the blocks' totals
    blocks: int

    @property
    def count(self) -> int:
        """The number of probes."""
        return self.values.shape[-1]

    @property
    def mean(self) -> Array:
        """The estimate of each statistic."""
        return self.values.mean(axis=-1)

    @property
    def variance(self) -> Array:
        """The variance of a single probe's value."""
        return self.values.var(axis=-1, ddof=1)

    @property
    def cautious_variance(self) -> Array:
        """The same, with a margin for its own error where the probes are few."""
        return self.variance * (1 + 16 / self.count)

    @property
    def error(self) -> Array:
        """Two standard errors of the ``mean``."""
        return 2 * np.sqrt(self.variance / self.count)

    def with_block(self, block: Probed) -> "Draws":
        """These draws and one more block."""
        values = np.concatenate([self.values, block.values], axis=-1)
        totals = tuple(old + new for old, new in zip(self.totals, block.totals, strict=True))
        return Draws(values, totals, self.blocks + 1)


def average(
    statistic: Callable[[Probes], Probed],
    probes: Callable[[int], Probes],
    is_enough: Callable[[Draws], bool] | None = None,
    *,
    most: int,
    least: int = 1,
    label: str = "Probing W",
) -> Draws:
    """Apply a statistic to blocks of probes, until they are enough or the budget is spent.

    Parameters
    ----------
    statistic : callable
        Takes a block of probes, and returns a ``Probed``.
    probes : callable
        Gives the block of each number from 0 on, as ``Signs`` does.
    is_enough : callable, optional
        Says from the draws so far whether to stop. Without it, ``most`` blocks are drawn.
    most, least : int
        Limits on the number of blocks. A search passes the number that its last step took as
        ``least``: if that could fall, the score would jump back and forth.
    label : str
        For the progress bar of a long job.

    Returns
    -------
    Draws
        They may have missed the tolerance, which is for the caller to report.
    """
    draws = None
    for number in steps_of_long_job(range(most), 0.0, label):
        block = statistic(probes(number))
        draws = Draws(*block, 1) if draws is None else draws.with_block(block)
        if is_enough and draws.blocks >= least and is_enough(draws):
            break
    if draws is None:
        raise ValueError("The budget must allow at least one block of probes.")
    return draws
