"""diag(MG), for a score that weights each row by its own squared residual.

G = W (I - rho W)⁻¹, and M projects off the regressors and the fixed effects. Random probes alone
will not do: the error that they leave in a weighted sum of the diagonal grows with n as fast as
the score's own standard deviation. So each part is exact where that is quick. Elsewhere the
polynomial in W that is nearest to G has an exact diagonal, and probes see only what it leaves.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from spatialendog._typing import Array, Sparse
from spatialendog.linalg import cost, graph
from spatialendog.linalg.basis import Basis, triangular_factor
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.projection import Projection
from spatialendog.linalg.solve.factorisations import fits
from spatialendog.linalg.solve.selected_inverse import SelectedInverse
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace import traces
from spatialendog.linalg.trace.probing import (
    WIDTH,
    Probed,
    Signs,
    average,
    leading_rows,
    rows_for_columns,
)
from spatialendog.progress import steps_of_long_job

_DEGREES = (2, 4, 6, 8, 10, 12)
_FITTED_ROWS = 2000  # the polynomial is fitted on about so many
_EVALUATIONS = 3  # values of rho in a typical search
_LEVEL_ENTRIES = 2e7  # of the levels' dummies times a power of W


class ResidualDiagonal:
    """diag(MG) for one W and one ``basis``. At a tolerance of 0, no part is probed."""

    def __init__(self, operator: LagOperator, basis: Basis) -> None:
        self._operator = operator
        self._basis = basis
        self._rows = _Rows(operator)

    @cached_property
    def _share(self) -> Array | float:
        """The share of diag G that the largest factor takes, where that is all it takes; else 0."""
        effects = self._basis.effects
        if effects.rank and graph.separates(self._operator.matrix, effects.largest):
            return effects.largest_columns.leverage
        return 0.0

    @cached_property
    def _parts(self) -> list["_Part"]:
        """What the effects take besides."""
        effects = self._basis.effects
        parts: list[_Part] = []
        if effects.rank and not np.any(self._share):
            parts.append(_Levels(self._operator, effects))
        if effects.rank > effects.largest_rank:
            parts.append(_OtherFactors(self._operator, effects))
        return parts

    def __call__(self, rho: float, weights: Array, tolerance: float) -> tuple[Array, float]:
        """The diagonal, and two standard errors of ``weights`` times it, aimed at ``tolerance``."""
        return self._sum(rho, weights, tolerance, 1 - self._share, -1.0)

    def of_multiplier(self, rho: float, weights: Array, tolerance: float) -> tuple[Array, float]:
        """The same for diag G."""
        return self._rows.diagonal(rho, weights, tolerance)

    @property
    def work(self) -> list[tuple[int, int, bool]]:
        """How each part is computed. While this stays the same, the result is smooth in rho."""
        return [part.work for part in (self._rows, *self._parts)]

    def removed(self, rho: float, tolerance: float) -> tuple[float, float]:
        """tr G - tr MG, and two standard errors of it."""
        diagonal, error = self._sum(rho, np.ones(self._operator.n), tolerance, self._share, 1.0)
        return float(diagonal.sum()), error

    def _sum(
        self, rho: float, weights: Array, tolerance: float, share: Array | float, sign: float
    ) -> tuple[Array, float]:
        """``share`` times diag G, plus ``sign`` times what the projection takes besides."""
        total = sign * _summed(self._operator, rho, _in_blocks(self._basis.q))
        terms = [(part, sign) for part in self._parts] + [(self._rows, share)] * bool(np.any(share))
        left = tolerance**2
        variance = 0.0
        for count, (part, factor) in enumerate(terms):
            allowed = np.sqrt(left / (len(terms) - count))
            diagonal, error = part.diagonal(rho, weights * factor, allowed)
            total += factor * diagonal
            left -= min(error, allowed) ** 2
            variance += error**2
        return total, float(np.sqrt(variance))


def multiplier_diagonal(operator: LagOperator, rho: float, trace: float) -> tuple[Array, float]:
    """diag(G) and the sum of its squares, given tr G. Release 0.1 offered it."""
    tolerance = 0.05 * float(np.linalg.norm(operator.matrix.data))
    diagonal = _Rows(operator).diagonal(rho, np.ones(operator.n), tolerance)[0]
    diagonal = diagonal + (trace - diagonal.sum()) / operator.n
    return diagonal, float(diagonal @ diagonal)


class _Part:
    """diag(BB'G), which is the mean of Bz times G'Bz over random signs z.

    The work never falls between calls, so that the result is a smooth function of rho.
    """

    _first_probe = 0
    _leaders: Array | None = None  # the rows whose signs make z, if not all

    def __init__(self, operator: LagOperator, columns: int) -> None:
        self._operator = operator
        self._columns = columns
        self._degree = 0
        self._blocks = 1
        self._is_exact = False

    @property
    def work(self) -> tuple[int, int, bool]:
        """The degree, the blocks of probes, and whether neither is needed."""
        return self._degree, self._blocks, self._is_exact

    def diagonal(self, rho: float, weights: Array, tolerance: float) -> tuple[Array, float]:
        """The diagonal and the error of its weighted sum. A ``tolerance`` of 0 means exact."""
        if not (self._is_exact or self._degree):
            seconds = self._exact_seconds(rho) if tolerance else 0.0
            quick = seconds < wanted().exact_diagonal_seconds
            self._is_exact = quick or seconds < 2 * self._block_seconds(rho)
        if self._is_exact:
            return self._exact(rho), 0.0
        first = self._probe(rho, 0)
        fits = self._fits(*first[1:])
        if not self._degree:
            self._degree = _DEGREES[0]
            noise = self._statistic(fits[self._degree][0], weights, first).totals[1]
            self._plan(rho, fits, float(noise) / tolerance**2)
        while not self._is_exact:
            polynomial = fits[self._degree][0]
            draws = average(
                partial(self._statistic, polynomial, weights),
                lambda number: self._probe(rho, number) if number else first,
                most=self._blocks,
            )
            total, noise = (each / draws.blocks for each in draws.totals)
            error = float(np.sqrt(noise / self._blocks))
            if error <= 1.25 * tolerance or not self._plan(rho, fits, float(noise) / tolerance**2):
                return total + self._moments(self._degree) @ polynomial, error
        return self._exact(rho), 0.0

    def _plan(self, rho: float, fits: dict[int, tuple[Array, float]], needed: float) -> bool:
        """Choose the quickest work that should do, if the present degree ``needed`` so many blocks.

        Failing that, choose the best that is affordable. The result says if anything changed.
        """
        block = _EVALUATIONS * self._block_seconds(rho)
        budget = max(wanted().diagonal_seconds, wanted().diagonal_blocks * block)
        exact = _EVALUATIONS * self._exact_seconds(rho)
        options: list[tuple[float, float, int, int]] = []  # excess, seconds, degree and blocks
        for degree in (each for each in _DEGREES if each >= self._degree):
            moments = self._moment_seconds(degree) if degree > self._degree else 0.0
            if moments > min([budget, exact] + [each[1] for each in options if each[0] <= 1]):
                break
            required = needed * fits[degree][1] / max(fits[self._degree][1], 1e-300)
            blocks = max(int(np.ceil(min(required, budget / block))), self._blocks)
            options.append((max(required / blocks, 1), moments + blocks * block, degree, blocks))
        excess, seconds, degree, blocks = min(options)
        self._is_exact = exact < (seconds if excess <= 1 else 2 * budget)
        changed = self._is_exact or (degree, blocks) != (self._degree, self._blocks)
        self._degree = degree
        self._blocks = blocks
        return changed

    def _probe(self, rho: float, number: int) -> tuple[Array, Array, Array]:
        """z, Bz and G'Bz."""
        signs = Signs(self._operator, self._first_probe, rows=self._leaders)(number)
        block = self._spread(signs)
        return signs, block, _transposed(self._operator, rho, block, wanted().probe_solve)

    def _lag(self, block: Array) -> Array:
        return self._operator.product(block, True) / self._operator.growth

    def _fits(self, block: Array, image: Array) -> dict[int, tuple[Array, float]]:
        """By degree, the polynomial in W / growth nearest to G, and its squared residual."""
        rows = fitted_rows(self._operator)
        powers = [block[rows].ravel()]
        for _ in range(_DEGREES[-1]):
            block = self._lag(block)
            powers.append(block[rows].ravel())
        triangle = triangular_factor(np.column_stack([*powers, image[rows].ravel()]))
        fits = {}
        for degree in _DEGREES:
            design = triangle[:, : degree + 1]
            polynomial = np.linalg.lstsq(design, triangle[:, -1], rcond=1e-10)[0]
            fits[degree] = polynomial, float(np.sum((triangle[:, -1] - design @ polynomial) ** 2))
        return fits

    def _statistic(
        self, polynomial: Array, weights: Array, probe: tuple[Array, Array, Array]
    ) -> Probed:
        """As totals: what the polynomial leaves of the diagonal, and the sum's squared error."""
        signs, block, image = probe
        fitted = polynomial[-1] * block
        for coefficient in polynomial[-2::-1]:
            fitted = self._lag(fitted) + coefficient * block
        left = image - fitted
        # z'Az varies by at most twice the squares of A off its diagonal, which these terms sum.
        terms = signs * self._gathered(weights[:, None] * left)
        variance = 2 * terms.var(axis=1, ddof=1).sum() / WIDTH
        diagonal = np.einsum("ij,ij->i", block, left) / WIDTH
        return Probed(np.empty((0, WIDTH)), (diagonal, 4 * variance))

    def _block_seconds(self, rho: float) -> float:
        """The predicted time of a block of probes."""
        operator = self._operator
        product = cost.product_seconds(operator.n, operator.matrix.nnz, WIDTH)
        return self._solve_seconds(rho) * WIDTH + 10 * product

    def _solve_seconds(self, rho: float) -> float:
        """The same for one column of G'."""
        operator = self._operator
        product = cost.product_seconds(operator.n, operator.matrix.nnz, WIDTH) / WIDTH
        if not rho:
            return product
        iterating = 12 * product / np.sqrt(operator.pole_distance(rho) * operator.growth)
        whole = operator.unscaled.block or operator.unscaled
        if not whole.cheap:
            return float(iterating)
        direct = whole.factors.kind(whole.definite(rho)).solve * operator.n / whole.n
        return float(min(iterating, direct + 2 * product))

    def _exact_seconds(self, rho: float) -> float:
        return self._columns * self._solve_seconds(rho)

    def _exact(self, rho: float) -> Array:
        return _summed(self._operator, rho, self._exact_blocks())

    def _exact_blocks(self) -> Iterator[Array]:
        """The columns of B, a few at a time."""
        width = int(np.clip(1e6 // self._operator.n, WIDTH, 256))
        starts = range(0, self._columns, width)
        for start in steps_of_long_job(starts, 0.0, "Summing over W"):
            yield self._spread(np.eye(self._columns, min(width, self._columns - start), -start))

    def _spread(self, values: Array) -> Array:
        """B @ values."""
        return values

    def _gathered(self, values: Array) -> Array:
        """B' @ values."""
        return values

    def _moments(self, degree: int) -> Array:
        """diag(BB'(W / growth)^j), with a column for each j up to ``degree``."""
        raise NotImplementedError

    def _moment_seconds(self, degree: int) -> float:
        raise NotImplementedError


class _Rows(_Part):
    """diag G."""

    _first_probe = 70_000

    def __init__(self, operator: LagOperator) -> None:
        operator = operator.unscaled
        super().__init__(operator, operator.n)
        self._block = _Rows(operator.block) if operator.block else None

    def diagonal(self, rho: float, weights: Array, tolerance: float) -> tuple[Array, float]:
        """As for any part; but without cycles, or with rho next to zero, W + rho W² is enough."""
        operator = self._operator
        if (operator.block or operator).acyclic or abs(rho) * operator.growth < 1e-5:
            return rho * traces.square_diagonal(operator.matrix), 0.0
        return super().diagonal(rho, weights, tolerance)

    def _moments(self, degree: int) -> Array:
        return self._operator.expansion.power_diagonals(degree // 2)

    def _moment_seconds(self, degree: int) -> float:
        return self._operator.expansion.sampler.moments.seconds(degree // 2)

    def _exact_seconds(self, rho: float) -> float:
        if self._block:
            return self._block._exact_seconds(rho)
        if traces.is_exact(self._operator):
            return 0.0
        return min(self._selected_seconds(rho), self._column_seconds(rho))

    def _exact(self, rho: float) -> Array:
        operator = self._operator
        if self._block and operator.repeats:
            copies = np.tile(self._block._exact(rho)[:, None], len(operator.repeats.rows))
            return operator.repeats.unfold(copies)[:, 0]
        definite = operator.definite(rho)
        if not operator.small and operator.factors.kind(definite).name == "dense":
            solve = partial(operator.factors.solve, rho, definite, transpose=False)
            own = sum(np.einsum("ij,ij->i", each, solve(each)) for each in self._exact_blocks())
            return (np.asarray(own) - 1) / rho
        if operator.small or self._column_seconds(rho) < self._selected_seconds(rho):
            return super()._exact(rho)
        return (self._selected.diagonal(rho) - 1) / rho

    @cached_property
    def _places(self) -> Array:
        return graph.places_in_components(self._operator.matrix)

    def _exact_blocks(self) -> Iterator[Array]:
        return shared_columns(self._places)

    def _column_seconds(self, rho: float) -> float:
        operator = self._operator
        if operator.factors.kind(operator.definite(rho)).name == "dense":
            return cost.inverse_seconds(operator.n)
        return float(self._places.max() + 1) * self._solve_seconds(rho)

    def _selected_seconds(self, rho: float) -> float:
        operator = self._operator
        dominant = abs(rho) * operator.growth < 1 or (rho > 0 and operator.matrix.data.min() > 0)
        stable = operator.converges(rho) and (dominant or operator.similar)
        if not stable or operator.factors.kind(operator.definite(rho)).name == "dense":
            return np.inf
        kind = cost.selected_inverse(operator.n, operator.factors.fill)
        return kind.seconds if fits(kind) else np.inf

    @cached_property
    def _selected(self) -> SelectedInverse:
        return SelectedInverse(self._operator.matrix)


class _Levels(_Part):
    """diag(PG) for the largest factor. With one sign for each level, only spillovers are noise."""

    _first_probe = 80_000

    def __init__(self, operator: LagOperator, effects: Projection) -> None:
        super().__init__(operator, effects.largest_rank)
        self._basis = effects.largest_basis()
        self._leaders: Array = leading_rows(operator, effects.largest)
        if len(self._leaders) < effects.largest_rank:  # each slope needs a sign of its own
            self._leaders = rows_for_columns(operator, self._basis)
        self._lagged: Sparse = self._basis.T.tocsr()
        self._diagonals: list[Array] = [effects.largest_columns.leverage]

    def _spread(self, values: Array) -> Array:
        return self._basis @ values

    def _gathered(self, values: Array) -> Array:
        return self._basis.T @ values

    def _exact_seconds(self, rho: float) -> float:
        return super()._exact_seconds(rho) if rho else 0.0

    def _exact(self, rho: float) -> Array:
        return super()._exact(rho) if rho else self._operator.growth * self._moments(1)[:, 1]

    def _moments(self, degree: int) -> Array:
        while len(self._diagonals) <= degree:
            self._lagged = self._lagged @ self._operator.matrix / self._operator.growth
            self._diagonals.append(self._basis.multiply(self._lagged.T) @ np.ones(self._columns))
        return np.column_stack(self._diagonals[: degree + 1])

    def _moment_seconds(self, degree: int) -> float:
        operator = self._operator
        entries = self._entries[: degree + 1]
        if entries[-1] > _LEVEL_ENTRIES:
            return np.inf
        return float(entries[:-1].sum() * (4e-8 + 7e-9 * operator.matrix.nnz / operator.n))

    @cached_property
    def _entries(self) -> Array:
        """The entries of B'W^j, as a few levels suggest."""
        levels = np.argsort(self._operator.units[self._leaders])[:: max(self._columns // 16, 1)]
        lagged = self._basis.T.tocsr()[levels]
        entries = np.full(_DEGREES[-1] + 1, np.inf)
        for power in range(len(entries)):
            entries[power] = lagged.nnz * self._columns / len(levels)
            if entries[power] > _LEVEL_ENTRIES:
                break
            lagged = lagged @ self._operator.matrix
        return entries


class _OtherFactors(_Part):
    """diag(PG) for what the other factors add. No power of W has a cheap diagonal there."""

    _first_probe = 90_000

    def __init__(self, operator: LagOperator, effects: Projection) -> None:
        rank = effects.rank - effects.largest_rank
        super().__init__(operator, rank if effects.direct else operator.n)
        self._effects = effects

    def _spread(self, values: Array) -> Array:
        return values - self._effects.residual(values) - self._effects.means(values)

    _gathered = _spread

    def _exact_blocks(self) -> Iterator[Array]:
        if not self._effects.direct:
            return super()._exact_blocks()
        return self._effects.other_basis(int(np.clip(1e6 // self._operator.n, WIDTH, 256)))

    def _solve_seconds(self, rho: float) -> float:
        projecting = self._operator.n * (2e-8 if self._effects.direct else 5e-7)
        return super()._solve_seconds(rho) + projecting

    def _fits(self, block: Array, image: Array) -> dict[int, tuple[Array, float]]:
        return {_DEGREES[0]: (np.zeros(1), 1.0)}

    def _moments(self, degree: int) -> Array:
        return np.zeros((self._operator.n, 1))

    def _moment_seconds(self, degree: int) -> float:
        return np.inf


def _transposed(operator: LagOperator, rho: float, block: Array, tolerance: float) -> Array:
    """G' @ block."""
    if not rho:
        return operator.product(block, True)
    return operator.multiplier(rho, block, True, tolerance)


def _summed(operator: LagOperator, rho: float, blocks: Iterator[Array]) -> Array:
    """diag(BB'G), given the columns of B."""
    tolerance = 1e-14 if traces.is_exact(operator) else 1e-9
    total = np.zeros(operator.n)
    for block in blocks:
        total += np.einsum("ij,ij->i", block, _transposed(operator, rho, block, tolerance))
    return total


def _in_blocks(columns: Array, width: int = 32) -> Iterator[Array]:
    for start in range(0, columns.shape[1], width):
        yield np.ascontiguousarray(columns[:, start : start + width])


def fitted_rows(operator: LagOperator) -> Array:
    """A mask of the rows on which a polynomial in W is fitted."""
    return operator.units % max(operator.n // _FITTED_ROWS, 1) == 0


def shared_columns(places: Array) -> Iterator[Array]:
    """The identity in blocks, given each row's place in its connected component.

    Rows that no links join, as in different periods, share a column.
    """
    count = int(places.max()) + 1
    width = int(np.clip(1e6 // len(places), WIDTH, 256))
    for start in steps_of_long_job(range(0, count, width), 0.0, "Summing over W"):
        yield 1.0 * (places[:, None] == np.arange(start, min(start + width, count)))
