"""The columns that one absorbed factor stands for: an intercept and any slopes in each level."""

from functools import cached_property

import numpy as np
from scipy import sparse

from spatialendog._typing import Array, Sparse

_DEPENDENT = 1e-11  # the share of a slope's variable that must be left within a level


class FactorColumns:
    """Those columns, made orthogonal within each level. They are sparse, and never formed densely.

    Parameters
    ----------
    codes : array of int, shape (n,)
        Each row's level, from 0 without gaps.
    slopes : array of shape (n, m), optional
        The variables in which each level has a slope of its own.
    scale : array of shape (n,), optional
        Multiplies each row, as the root of a regression weight does.
    """

    def __init__(self, codes: Array, slopes: Array | None = None, scale: Array | None = None):
        self.codes = codes
        self.levels = int(codes.max()) + 1
        self.width = 1 if slopes is None else 1 + slopes.shape[1]
        self.is_plain = slopes is None and scale is None
        self._slopes = slopes
        self._scale = scale

    @cached_property
    def _orthogonalised(self) -> tuple[Array, Array]:
        """Each row's values (n, width), and how each level makes them from 1 and the variables."""
        n = len(self.codes)
        values = np.ones((n, self.width), order="F")
        if self._slopes is not None:
            values[:, 1:] = self._slopes
        if self._scale is not None:
            values *= self._scale[:, None]
        recipes = np.tile(np.eye(self.width), (self.levels, 1, 1))
        for j in range(1, self.width):
            before = self._sums(values[:, j] ** 2)
            for i in [*range(j), *range(j)]:  # the second pass recovers the digits that were lost
                squares = self._sums(values[:, i] ** 2)
                share = self._sums(values[:, i] * values[:, j]) / np.where(squares, squares, np.inf)
                values[:, j] -= share[self.codes] * values[:, i]
                recipes[:, :, j] -= share[:, None] * recipes[:, :, i]
            dependent = self._sums(values[:, j] ** 2) <= _DEPENDENT**2 * before
            values[dependent[self.codes], j] = 0
        return values, recipes

    def _sums(self, values: Array) -> Array:
        return np.bincount(self.codes, values, self.levels)

    @cached_property
    def _all_squares(self) -> Array:
        """The squared length of each column, of shape (width, levels); 0 for a dependent one."""
        if self.is_plain:
            return np.bincount(self.codes)[None].astype(float)
        return np.array([self._sums(column**2) for column in self._orthogonalised[0].T])

    @cached_property
    def squares(self) -> Array:
        """The squared length of each column of ``matrix``."""
        return self._all_squares[self._all_squares > 0]

    @property
    def rank(self) -> int:
        """The number of columns. A level in which a variable is constant has no slope in it."""
        return self.levels if self.width == 1 else len(self.squares)

    @cached_property
    def matrix(self) -> Sparse:
        """The columns, of shape (n, rank): the intercepts, and then each variable's slopes."""
        n = len(self.codes)
        values = np.ones(n) if self.is_plain else self._orthogonalised[0].ravel()
        columns = (self.codes[:, None] + self.levels * np.arange(self.width)).ravel()
        starts = self.width * np.arange(n + 1)
        matrix = sparse.csr_array((values, columns, starts), (n, self.width * self.levels))
        if self.rank == matrix.shape[1]:
            return matrix
        return matrix[:, np.flatnonzero(self._all_squares)]

    def combine(self, coefficients: Array) -> Array:
        """``matrix`` @ coefficients."""
        return coefficients.take(self.codes, 0) if self.is_plain else self.matrix @ coefficients

    def entries(self, rows: Array | slice, columns: Array | slice) -> Array:
        """Those of the projector on the columns, at these pairs of rows."""
        codes = self.codes[rows]
        same = codes == self.codes[columns]
        if self.is_plain:
            return same / self.squares[codes]
        values = self._orthogonalised[0]
        squares = np.where(self._all_squares, self._all_squares, np.inf).T[codes]
        return same * np.sum(values[rows] * values[columns] / squares, axis=1)

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of that projector."""
        return self.entries(slice(None), slice(None))

    def effects(self, coefficients: Array) -> Array:
        """From ``coefficients`` (rank, c) of the columns to those of 1 and of each variable.

        The result has shape (width, levels, c).
        """
        if self.width == 1:
            return coefficients[None]
        full = np.zeros((self.width, self.levels, coefficients.shape[1]))
        full[self._all_squares > 0] = coefficients
        return np.einsum("lij,jlc->ilc", self._orthogonalised[1], full)

    def mixture(self, rng: np.random.Generator) -> Array:
        """A combination of the columns that only a span of all of them holds."""
        return self.combine(rng.standard_normal(self.rank))
