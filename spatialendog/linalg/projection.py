"""Least squares on the dummies of any number of factors, which are never formed densely."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from spatialendog._typing import Array, Sparse
from spatialendog.exceptions import ConvergenceWarning, OptionError, warn
from spatialendog.linalg.factor_columns import FactorColumns
from spatialendog.linalg.forks import usable_within
from spatialendog.linalg.tolerances import wanted

_SPANNED = 1e-11  # a column of which a smaller share is left holds only rounding


def indicator(codes: Array) -> Sparse:
    """One factor's dummies, as a sparse (n, levels) matrix, from its integer ``codes`` (n,)."""
    n = len(codes)
    return sparse.csr_array((np.ones(n), codes, np.arange(n + 1)), (n, int(codes.max()) + 1))


class Projection:
    """Removes fixed effects. Without factors it is the identity, at no cost.

    The largest factor is removed by its means. The others are then solved for directly, or by
    ``within``'s iterations if they too have thousands of levels.

    Parameters
    ----------
    codes : list of arrays
        For each factor, the level of each row, numbered from 0 without gaps.
    slopes : list, optional
        For each factor, None, or an array (n, m) of the variables in which each level has a slope.
    scale : array of shape (n,), optional
        Multiplies each row of the dummies, for data whose rows have been multiplied by it. The
        projection stays orthogonal.

    Examples
    --------
    >>> two_way = Projection([np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])])
    >>> two_way.rank, two_way.residual(np.array([4.0, 0.0, 0.0, 0.0]))
    (3, array([ 1., -1., -1.,  1.]))
    """

    def __init__(
        self,
        codes: Sequence[Array] = (),
        slopes: Sequence[Array | None] = (),
        scale: Array | None = None,
    ) -> None:
        self.codes = tuple(codes)
        self.slopes = tuple(slopes) or (None,) * len(codes)
        self.scale = scale
        pairs = zip(self.codes, self.slopes, strict=True)
        self.columns = [FactorColumns(own, variables, scale) for own, variables in pairs]
        self.sizes = [each.levels for each in self.columns]
        self._order = sorted(range(len(codes)), key=lambda j: -self.columns[j].rank)
        others = sum(self.columns[j].rank for j in self._order[1:])
        self.has_slopes = any(each.width > 1 for each in self.columns)
        self.is_plain = scale is None and not self.has_slopes
        self.direct = others <= wanted().direct_levels
        if self.has_slopes and not self.direct:
            raise OptionError(
                f"With absorbed slopes, the factors but the largest may have "
                f"{wanted().direct_levels:,} effects in all, and these have {others:,}. Absorb "
                "fewer or coarser factors."
            )
        self._built: Any = None

    def __reduce__(self) -> tuple:
        return Projection, (self.codes, self.slopes, self.scale)

    def scaled(self, scale: Array) -> "Projection":
        """The projection for data whose rows are multiplied by ``scale``."""
        return Projection(self.codes, self.slopes, scale)

    def scale_rows(self, values: Array) -> Array:
        """Raw ``values``, of shape (n,) or (n, m), with their rows multiplied by the ``scale``."""
        return values if self.scale is None else (values.T * self.scale).T

    def unscale_rows(self, values: Array) -> Array:
        """The inverse of ``scale_rows``. A dummy comes back exactly."""
        return values if self.scale is None else (values.T / self.scale).T

    def only(self, factors: Sequence[int]) -> "Projection":
        """The projection on the factors at these positions."""
        codes = [self.codes[j] for j in factors]
        return Projection(codes, [self.slopes[j] for j in factors], self.scale)

    def with_factor(self, codes: Array) -> "Projection":
        """The projection on these factors and one more."""
        return Projection([*self.codes, codes], [*self.slopes, None], self.scale)

    def mixtures(self) -> list[Array]:
        """For each factor, a column that only a span of all its effects holds."""
        rng = np.random.default_rng(0)
        return [each.mixture(rng) for each in self.columns]

    @cached_property
    def rank(self) -> int:
        """The number of independent dummies. With three huge factors it may be a little high."""
        return self.largest_rank + len(self._kept) if self.codes else 0

    @property
    def largest_columns(self) -> FactorColumns:
        """The columns of the factor that has the most."""
        return self.columns[self._order[0]]

    @property
    def largest_rank(self) -> int:
        """Their number; 0 without factors."""
        return self.largest_columns.rank if self.codes else 0

    @property
    def largest(self) -> Array:
        """The codes of the factor with the most levels."""
        return self.codes[self._order[0]]

    @property
    def dummies(self) -> Sparse:
        """``rank`` columns that span the effects."""
        return sparse.hstack([self._first, self._others[:, self._kept]], "csr")

    def residual(self, values: Array) -> Array:
        """``values``, (n,) or (n, m), less their fit on the dummies: the within transformation.

        A column that the dummies span becomes exactly zero.
        """
        if not self.codes or not values.size:
            return values
        columns = values.reshape(len(values), -1)
        if self.direct:  # the sparse products read by row, so one copy serves them and the rest
            columns = np.ascontiguousarray(columns)
        left = self._fitted(columns)
        np.subtract(columns, left, out=left)
        before, after = (np.einsum("ij,ij->j", each, each) for each in (columns, left))
        if (rough := after < 1e-4 * before).any():
            left[:, rough] -= self._fitted(left[:, rough])  # recovers the digits that were lost
            left[:, np.einsum("ij,ij->j", left, left) <= _SPANNED**2 * before] = 0
        return left.reshape(values.shape)

    def coefficients(self, values: Array) -> list[Array]:
        """The fixed effects of ``values``: for each factor, an array with a row for each level.

        An array for each of the factor's slopes follows its own. The first factor carries the
        mean, and the others are 0 at their level 0.
        """
        stacked = np.vstack(self._solve(values.reshape(len(values), -1)))
        pieces = np.split(stacked, np.cumsum([self.columns[j].rank for j in self._order])[:-1])
        pairs = zip(self.columns, np.argsort(self._order), strict=True)
        effects = [columns.effects(pieces[j]) for columns, j in pairs]
        for each in effects[1:]:
            effects[0][0] += each[0, 0]
            each[0] -= each[0, 0].copy()
        return [term.reshape(-1, *values.shape[1:]) for each in effects for term in each]

    def dummy_coefficients(self, columns: Array) -> Array:
        """Least squares of ``columns`` (n, m) on ``dummies``. It needs the direct solver."""
        first, others = self._solve(columns)
        return np.vstack([first, others[self._kept]])

    def means(self, values: Array) -> Array:
        """For each row of ``values`` (n, m), the fit on the largest factor alone."""
        return self.largest_columns.combine(self._first.T @ values / self._counts)

    def largest_basis(self) -> Sparse:
        """An orthonormal basis of the largest factor's dummies."""
        return sparse.csr_array(self._first.multiply(self._counts.T**-0.5))

    def other_basis(self, width: int) -> Iterator[Array]:
        """An orthonormal basis of what the other factors add, ``width`` columns at a time.

        It needs the direct solver.
        """
        kept, root = self._elimination
        for start in range(0, len(kept), width):
            weights = np.zeros((self._others.shape[1], min(width, len(kept) - start)))
            weights[kept] = root[:, start : start + width]
            block = self._others @ weights
            yield block - self.means(block)

    @cached_property
    def leverage(self) -> Array | float:
        """The diagonal of the projector on the dummies; approximate for several huge factors."""
        if not self.codes:
            return 0.0
        own = self.largest_columns.leverage
        if self.direct:
            return own + sum(np.sum(block**2, axis=1) for block in self.other_basis(16))
        shares = sum(self.columns[j].leverage for j in self._order[1:])
        rest = (1 - own) * np.minimum(shares, 1)
        return np.minimum(own + rest * len(self._kept) / max(rest.sum(), 1), 1)

    @cached_property
    def singletons(self) -> Array:
        """The rows that are alone in a level, or become so once others of their kind are gone.

        Their effects fit them exactly, and each takes one from the rank. So do the rows of a level
        that has as many intercepts and slopes as rows.
        """
        if self.has_slopes:
            exact = np.any([each.leverage > 1 - 1e-10 for each in self.columns], axis=0)
            return np.union1d(Projection(self.codes).singletons, np.flatnonzero(exact))
        if not self.codes:
            return np.zeros(0, dtype=int)
        counts = [np.bincount(each) for each in self.codes]
        if all(each.min() > 1 for each in counts):
            return np.zeros(0, dtype=int)
        # Once a level has one row left, the sum of its rows' numbers names that row. So a pass
        # costs only what it removes, and a long chain of levels is no slower than a short one.
        sums = [np.bincount(each, np.arange(len(each))).astype(int) for each in self.codes]
        levels = [np.arange(size) for size in self.sizes]
        found: list[Array] = []
        while True:
            alone = [sums[j][own[counts[j][own] == 1]] for j, own in enumerate(levels)]
            rows = np.unique(np.concatenate(alone))
            if not len(rows):
                return np.sort(np.concatenate(found))
            found.append(rows)
            levels = [each[rows] for each in self.codes]
            for j, own in enumerate(levels):
                np.subtract.at(counts[j], own, 1)
                np.subtract.at(sums[j], own, rows)

    def nested_rank(self, *clusterings: Array) -> int:
        """The rank of the factors whose every level lies within a cluster, of any clustering.

        Singletons count neither in the nesting nor in the rank.
        """
        if clusterings and len(self.singletons):
            codes = [np.delete(own, self.singletons) for own in self.codes]
            slopes = [v if v is None else np.delete(v, self.singletons, 0) for v in self.slopes]
            rest = Projection([np.unique(own, return_inverse=True)[1] for own in codes], slopes)
            return rest.nested_rank(*(np.delete(each, self.singletons) for each in clusterings))
        is_within = [any(is_nested(own, each) for each in clusterings) for own in self.codes]
        return self.rank if all(is_within) else self.only(np.flatnonzero(is_within).tolist()).rank

    @property
    def _first(self) -> Sparse:
        return self.largest_columns.matrix

    @property
    def _counts(self) -> Array:
        return self.largest_columns.squares[:, None]

    @cached_property
    def _others(self) -> Sparse:
        blocks = [self.columns[j].matrix for j in self._order[1:]]
        return sparse.csr_array(sparse.hstack(blocks, "csr") if blocks else (len(self.largest), 0))

    @cached_property
    def _cross(self) -> Sparse:
        """The means of the other dummies in each level of the largest factor."""
        return sparse.csr_array((self._first.T @ self._others).multiply(1 / self._counts))

    @cached_property
    def _elimination(self) -> tuple[Array, Array]:
        """The other dummies that are independent, and weights that make them orthonormal."""
        if len(self.codes) < 2:
            return np.zeros(0, dtype=int), np.zeros((0, 0))
        gram = (self._others.T @ self._others).toarray()
        scale = np.diag(gram) ** -0.5
        gram -= (self._cross.T @ self._cross.multiply(self._counts)).toarray()
        gram *= np.outer(scale, scale)
        if gram.diagonal().max() < 1e-10:
            return np.zeros(0, dtype=int), np.zeros((0, 0))
        factor, pivots, rank, _ = linalg.lapack.dpstrf(gram, tol=1e-10)
        kept = pivots[:rank] - 1
        return kept, scale[kept, None] * linalg.lapack.dtrtri(np.triu(factor[:rank, :rank]))[0]

    @cached_property
    def _kept(self) -> Array:
        if self.direct:
            return self._elimination[0]
        # Two factors share one constant in each group of levels that their rows connect.
        codes = [self.codes[j] for j in self._order]
        kept = []
        for j, own in enumerate(codes[1:], 1):
            redundant = max((_one_level_of_each_group(own, other) for other in codes[:j]), key=len)
            kept.append(~np.isin(np.arange(own.max() + 1), redundant))
        return np.flatnonzero(np.concatenate(kept))

    def _solver(self, within: Any) -> Any:
        # One that was built before a fork belongs to the parent's copy of the module.
        if not isinstance(self._built, within.Solver):
            codes = np.array([self.codes[j] for j in self._order], dtype=np.uint32)
            self._built = within.Solver(codes.T, None if self.scale is None else self.scale**2)
        return self._built

    def _solve(self, columns: Array) -> tuple[Array, Array]:
        """The coefficients of the largest factor, and of the others."""
        if not self.direct:
            return self._iterate(columns)
        columns = np.ascontiguousarray(columns)
        sums = self._first.T @ columns
        kept, root = self._elimination
        others = np.zeros((self._others.shape[1], columns.shape[1]))
        if len(kept):
            others[kept] = root @ (root.T @ (self._others.T @ columns - self._cross.T @ sums)[kept])
        return sums / self._counts - self._cross @ others, others

    def _iterate(self, columns: Array) -> tuple[Array, Array]:
        within = usable_within()
        solver = self._solver(within)
        options = within.LsmrOptions(tol=1e-13, maxiter=5000)
        if self.scale is not None:  # the solver takes the data unscaled, beside their weights
            columns = columns / self.scale[:, None]
        found = solver.solve_batch(np.asfortranarray(columns, dtype=float), options=options)
        if not all(found.converged):
            text = "The fixed effects did not converge: their levels are too loosely connected."
            warn(f"{text} Absorb fewer factors.", ConvergenceWarning)
        return found.x[: max(self.sizes)], found.x[max(self.sizes) :]

    def _fitted(self, columns: Array) -> Array:
        first, others = self._solve(columns)
        fitted = self.largest_columns.combine(first)
        if len(others):
            fitted += self._others @ others
        return fitted


#: What a sample without absorbed effects carries.
NO_EFFECTS = Projection()


def sum_of_effects(
    effects: Sequence[Array], levels: Sequence[Array], slopes: Sequence[Array | None] = ()
) -> Any:
    """The ``effects`` that ``Projection.coefficients`` found, summed at any m rows; 0 if none.

    For each factor, ``levels`` holds those rows' codes, and ``slopes`` None or their variables.
    """
    terms = iter(effects)
    total: Any = 0
    for codes, variables in zip_longest(levels, slopes):
        total = total + next(terms)[codes]
        for variable in () if variables is None else variables.T:
            total = total + (next(terms)[codes].T * variable).T
    return total


def is_nested(codes: Array, groups: Array) -> bool:
    """Whether all the rows of each level in ``codes`` lie in one of the ``groups``."""
    home = np.empty(codes.max() + 1, dtype=groups.dtype)
    home[codes] = groups
    return bool((home[codes] == groups).all())


def _one_level_of_each_group(own: Array, other: Array) -> Array:
    """A level of ``own`` in each set of levels that the rows of two factors connect."""
    size = int(own.max()) + 1
    total = size + int(other.max()) + 1
    links = sparse.coo_matrix((np.ones(len(own)), (own, size + other)), (total, total))
    labels = csgraph.connected_components(links, directed=False)[1]
    return np.unique(labels[:size], return_index=True)[1]
