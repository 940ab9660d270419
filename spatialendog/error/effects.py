"""Absorbed effects under the errors' filter B = I - lambda M.

Filtering y = D a + ... + u leaves B D a, so it is the span of BD that must be projected off. Where
M maps the span of D into itself, as with unit and period effects in a balanced panel, that is the
span of D at every lambda. Otherwise it takes a factorisation of D'B'BD, which is sparse.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from spatialendog._typing import Array, Sparse
from spatialendog.linalg import traces
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.projection import Projection

_FEW_LEVELS = 64
_DENSE_LEVELS = 1500
_EXACT_ENTRIES = 2_000_000  # of a basis of the effects, which is built a few columns at a time
_RIDGE = 1e-13  # keeps the pivots positive where B all but annihilates a constant


class Effects:
    """The dummies D of a ``projection``, which may have none, and the errors' weights M."""

    def __init__(self, projection: Projection, operator: LagOperator) -> None:
        self.projection, self.operator, self.rank = projection, operator, projection.rank
        #: Whether sums over a whole basis of the effects are affordable.
        self.few = self.rank <= _FEW_LEVELS or self.rank * operator.n <= _EXACT_ENTRIES
        self._factor: Any = None
        self._factor_at = np.nan
        self._last: tuple[float, tuple[Sparse, Sparse]] | None = None

    @cached_property
    def invariant(self) -> bool:
        """Whether the lag of every effect is an effect."""
        if not self.rank:
            return True
        generic = self.dummies @ np.random.default_rng(0).standard_normal(self.rank)
        lagged = self.operator.matrix @ generic
        left = self.projection.residual(lagged)
        return bool(left @ left <= 1e-20 * (lagged @ lagged))

    @cached_property
    def dummies(self) -> Sparse:
        """D."""
        return self.projection.dummies

    @cached_property
    def lagged(self) -> Sparse:
        """MD."""
        return sparse.csr_array(self.operator.matrix @ self.dummies)

    def at(self, lam: float) -> Projection:
        """The projection off BD."""
        return self.projection if self.invariant else _Filtered(self, lam)

    def whiten(self, lam: float, values: Array) -> Array:
        """B @ values."""
        return values - lam * (self.operator.matrix @ values)

    def remove(self, lam: float, values: Array) -> Array:
        """``values`` less their generalised least-squares fit on D."""
        if not self.rank:
            return values
        values = self.projection.residual(values)
        filtered = self.whiten(lam, values)
        if self.invariant:
            return values - self.operator.solve(lam, filtered - self.projection.residual(filtered))
        return values - self.dummies @ self.coefficients(lam, filtered)

    def coefficients(self, lam: float, filtered: Array) -> Array:
        """Least squares of ``filtered`` on BD."""
        found = self.solve(lam, self.sums(lam, filtered))
        if abs(lam) * self.operator.radius < 0.9:
            return found
        left = filtered - self.combine(lam, found)  # near a pole the normal equations lose digits
        return found + self.solve(lam, self.sums(lam, left))

    def combine(self, lam: float, coefficients: Array) -> Array:
        """BD @ coefficients."""
        return self._filtered(lam)[0] @ coefficients

    def sums(self, lam: float, values: Array) -> Array:
        """(BD)' @ values."""
        return self._filtered(lam)[1] @ values

    def bend(self, lam: float, lagged_errors: Array, innovations: Array) -> float:
        """How far re-estimating the effects lowers the curvature of e'e/2 in lambda, given Mu."""
        mixed = self.sums(lam, lagged_errors) + self.lagged.T @ innovations
        return float(mixed @ self.solve(lam, mixed))

    def solve(self, lam: float, values: Array) -> Array:
        """(D'B'BD)⁻¹ @ values."""
        factor = self._factorised(lam)
        if self.rank <= _DENSE_LEVELS:
            return linalg.cho_solve((factor, False), values, check_finite=False)
        columns = np.ascontiguousarray(values.reshape(self.rank, -1).T)
        return np.array([factor.solve(column) for column in columns]).T.reshape(values.shape)

    def basis(self, lam: float) -> Iterator[Array]:
        """An orthonormal basis of BD, a few columns at a time. The effects must be ``few``."""
        weights = linalg.lapack.dtrtri(self._factorised(lam))[0]
        width = int(np.clip(4e5 // self.operator.n, 8, 256))
        for start in range(0, self.rank, width):
            yield self.combine(lam, weights[:, start : start + width])

    def probes(self, number: int) -> Array:
        """A block of random signs, for sums over effects that are not ``few``."""
        return traces.probes(self.operator, 60_000 + number)

    def _filtered(self, lam: float) -> tuple[Sparse, Sparse]:
        """BD and its transpose."""
        if self._last is None or self._last[0] != lam:
            matrix = self.dummies - lam * self.lagged
            self._last = lam, (matrix, matrix.T)
        return self._last[1]

    @cached_property
    def _grams(self) -> tuple[Any, list[Array]]:
        """The pattern of the upper triangle of D'B'BD, and its terms in 1, lambda and lambda²."""
        own, cross = self.dummies.T @ self.dummies, self.dummies.T @ self.lagged
        own = own + _RIDGE * sparse.diags(own.diagonal())
        terms = [
            sparse.triu(each, format="csr")
            for each in (own, -cross - cross.T, self.lagged.T @ self.lagged)
        ]
        pattern = sparse.csc_matrix(sum(abs(each) for each in terms))
        pattern.sort_indices()
        entries = pattern.tocoo()
        return pattern, [np.asarray(each[entries.row, entries.col]).ravel() for each in terms]

    def _factorised(self, lam: float) -> Any:
        if lam != self._factor_at:
            (gram, terms), self._factor_at = self._grams, np.nan
            gram.data = terms[0] + lam * (terms[1] + lam * terms[2])
            if self.rank <= _DENSE_LEVELS:
                self._factor = linalg.cholesky(gram.toarray(), check_finite=False)
            elif self._factor is None:
                import qdldl

                self._factor = qdldl.Solver(gram, upper=True)
            else:
                self._factor.update(gram, upper=True)
            self._factor_at = lam
        return self._factor


class _Filtered(Projection):
    """Takes the place of the plain projection in a ``Basis``: only its rank and residuals."""

    def __init__(self, effects: Effects, lam: float) -> None:
        super().__init__()
        self._effects, self._lam, self.rank = effects, lam, effects.rank

    def residual(self, values: Array) -> Array:
        if not values.size:
            return values
        effects, lam = self._effects, self._lam
        return values - effects.combine(lam, effects.coefficients(lam, values))
