"""Traces of a function G of W between projections off the regressors and the fixed effects.

P projects on both and M = I - P. Regressors and factors with few levels are summed over exactly.
A factor with many levels is summed over by fixed probes, which see only what a polynomial in W,
whose trace is exact, leaves of G.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialendog._typing import Array
from spatialendog.linalg.basis import Basis
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace.probing import Probed, Signs, average

Product = Callable[[Array, bool], Array]  #: G @ block, or G' @ block if the flag is set

_WORK_PER_ROW = 2000  # multiplications allowed for the exact third and fourth moments
_SMALL_WORK = 2e6


@dataclass(frozen=True)
class Removed:
    """What projecting off P takes from the traces of G."""

    first: float  #: tr G - tr MG
    second: float  #: tr G² - tr MG²
    product: float  #: tr G² - tr MGMG
    diagonal: Array  #: diag G - diag MG
    error: float  #: two standard errors of ``first``; 0 if no probe was needed
    variance_error: float = 0.0  #: the same for ``2 * second - product``, which sets variances


class ResidualTraces:
    """Those traces for one W and one ``basis`` of the regressors, which carries the effects.

    ``exact`` asks for sums over every level, however many, unless two factors are huge.
    """

    def __init__(self, operator: LagOperator, basis: Basis, exact: bool = False) -> None:
        self._operator = operator
        self._basis = basis
        self._effects = basis.effects
        n = operator.n
        rank = basis.effects.rank
        others = rank - basis.effects.largest_rank
        self._others_exact = basis.effects.direct and (
            exact or others <= wanted().exact_levels or n * others <= 5 * wanted().exact_entries
        )
        few = rank <= wanted().exact_levels or n * rank <= wanted().exact_entries
        self.exact = self._others_exact and (few or exact)
        self.error = 0.0  #: two standard errors of the last result of ``first``
        self._width = int(np.clip(4e5 // n, 8, 256))
        self._blocks = int(np.clip(2e4 // n, 1, 8))  # of probes; it never falls between calls

    def __call__(
        self, product: Product, tolerance: float, variance_tolerance: float = np.inf
    ) -> Removed:
        """The traces of the G that ``product`` applies, with errors within these tolerances."""
        totals = np.zeros(3)
        diagonal = np.zeros(self._operator.n)
        for block in self._exact_blocks():
            forward = product(block, False)
            backward = product(block, True)
            totals += self._sums(block, forward, backward).sum(axis=1)
            diagonal += np.einsum("ij,ij->i", block, backward)
        errors = np.zeros(3)
        if not self.exact:
            probed, more, errors = self._probe(product, tolerance, variance_tolerance)
            totals = totals + probed
            diagonal = diagonal + more
        both = 2 * totals[1] - totals[2]
        return Removed(totals[0], totals[1], both, diagonal, float(errors[0]), float(errors[2]))

    def first(self, product: Product, tolerance: float, whole: float | None = None) -> float:
        """tr G - tr MG alone. ``whole`` is tr G, if that is known and G is a function of W."""
        blocks = self._exact_blocks()
        total = sum(float(np.vdot(block, product(block, False))) for block in blocks)
        if self.exact:
            return total
        if whole is not None and self._others_exact and self._takes_an_equal_share:
            return total + whole * self._effects.largest_rank / self._operator.n

        def forward_only(block: Array, transpose: bool) -> Array:
            return block if transpose else product(block, False)

        sums, _, errors = self._probe(forward_only, tolerance)
        self.error = float(errors[0])
        return total + float(sums[0])

    def taken(self, product: Product, tolerance: float, but_largest: bool) -> tuple[float, float]:
        """tr PA for the A that ``product`` applies, and two standard errors of it.

        ``but_largest`` says that the largest factor is known to take nothing.
        """
        if not but_largest:
            return self.first(product, tolerance), self.error
        effects = self._effects
        total = sum(
            float(np.vdot(each, product(each, False))) for each in self._exact_blocks(False)
        )
        if self._others_exact:
            return total, 0.0

        def statistic(signs: Array) -> Probed:
            block = signs - effects.residual(signs) - effects.means(signs)
            return Probed(np.einsum("ij,ij->j", block, product(block, False)))

        draws = average(
            statistic,
            Signs(self._operator, 50_000),
            lambda draws: bool(draws.error <= tolerance),
            most=wanted().effect_blocks,
            least=self._blocks,
            label="Probing the effects",
        )
        self._blocks = draws.blocks
        return total + float(draws.mean), float(draws.error)

    @cached_property
    def _takes_an_equal_share(self) -> bool:
        """Whether W repeats a block whose rows are the largest factor's levels, all of one rank.

        A unit then has one G_ii in all periods, and its leverages sum to that rank.
        """
        if not (repeats := self._operator.unscaled.repeats):
            return False
        columns = self._effects.largest_columns
        codes = columns.codes[repeats.rows]
        are_units = (codes == codes[0]).all() and codes.shape[1] == columns.levels
        return bool(are_units and columns.rank == columns.width * columns.levels)

    def of_weights(self, tolerance: float) -> Removed:
        """The traces of W itself."""
        return self(self._operator.product, tolerance)

    def _sums(self, block: Array, forward: Array, backward: Array) -> Array:
        """z'Gz, z'G²z and z'GPGz for each column z."""
        pairs = (block, forward), (backward, forward), (backward, self._basis.project(forward))
        return np.array([np.einsum("ij,ij->j", *pair) for pair in pairs])

    def _exact_blocks(self, with_largest: bool = True) -> Iterator[Array]:
        q = self._basis.q
        effects = self._effects
        width = self._width
        for start in range(0, q.shape[1], width):
            yield np.ascontiguousarray(q[:, start : start + width])
        if effects.rank and self._others_exact:
            yield from effects.other_basis(width)
        if effects.rank and self.exact and with_largest:
            levels = effects.largest_basis().tocsc()
            for start in range(0, levels.shape[1], width):
                yield levels[:, start : start + width].toarray(order="C")

    def _probe(
        self, product: Product, tolerance: float, variance_tolerance: float = np.inf
    ) -> tuple[Array, Array, Array]:
        """The three ``_sums`` over the probed effects, their diagonal, and the sums' errors."""
        lag = self._operator.product
        effects = self._effects
        moments = self._moments
        weights = None  # of the polynomial in W, which is fitted on the first block

        def statistic(signs: Array) -> Probed:
            nonlocal weights
            powers = [effects.means(signs)]
            block = powers[0] if self._others_exact else signs - effects.residual(signs)
            forward = product(block, False)
            backward = product(block, True)
            for _ in moments[1:]:
                powers.append(lag(powers[-1]))
            if weights is None:
                weights = _fit(powers, forward if self._others_exact else product(powers[0], False))
            sums = self._sums(block, forward, backward)
            own = np.array([np.einsum("ij,ij->j", powers[0], power) for power in powers])
            sums[0] += weights @ (moments[:, None] - own)
            diagonal = np.einsum("ij,ij->i", block, backward)
            diagonal -= np.einsum("ij,ij->i", powers[0], lag(powers[0], True))
            return Probed(sums, (diagonal,))

        draws = average(
            statistic,
            Signs(self._operator, 50_000),
            lambda draws: draws.error[0] <= tolerance and draws.error[2] <= variance_tolerance,
            most=wanted().effect_blocks,
            least=self._blocks,
            label="Probing the effects",
        )
        self._blocks = draws.blocks
        return draws.mean, draws.totals[0] / draws.count + self._first_diagonal, draws.error

    @cached_property
    def _first_diagonal(self) -> Array:
        """diag(PW) for the largest factor: the weight that a row gets from its own level."""
        links = self._operator.matrix.tocoo()
        shares = self._effects.largest_columns.entries(links.row, links.col)
        return np.bincount(links.col, shares * links.data, self._operator.n)

    @cached_property
    def _moments(self) -> Array:
        """tr(PW^j) for the largest factor, up to j = 4, or fewer if the powers would fill in."""
        matrix = self._operator.matrix
        levels = self._effects.largest_basis().T.tocsr()
        flipped = matrix.T.tocsr()
        degree = matrix.nnz / matrix.shape[0]
        work = np.diff(matrix.indptr).astype(float) @ np.diff(flipped.indptr)
        with_hubs = work > max(4 * degree * matrix.nnz, _SMALL_WORK)  # then it outgrows the links
        half = 2 if degree**2 <= _WORK_PER_ROW and not with_hubs else 1
        moments = np.zeros(2 * half + 1)
        moments[0] = count = levels.shape[0]
        step = max(int(count * 4e6 / (matrix.shape[0] * degree**half)), 1)
        for start in range(0, count, step):
            left = right = levels[start : start + step]
            for power in range(1, half + 1):
                left = left @ matrix
                moments[2 * power - 1] += left.multiply(right).data.sum()
                right = right @ flipped
                moments[2 * power] += left.multiply(right).data.sum()
        return moments


def _fit(powers: list[Array], target: Array) -> Array:
    """The coefficients of the polynomial in W that is nearest to G on these probes."""
    gram = np.array([[np.vdot(a, b) for b in powers] for a in powers])
    scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    inner = np.array([np.vdot(power, target) for power in powers]) / scale
    return np.linalg.lstsq(gram / np.outer(scale, scale), inner, rcond=1e-12)[0] / scale
