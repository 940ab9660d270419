"""Jin and Lee's nonlinear 2SLS: equation (13), and the adaptive group LASSO of equation (18)."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from spatialendog._typing import Array
from spatialendog.exceptions import IdentificationError
from spatialendog.inference.iv_tests import whitener
from spatialendog.inputs.errors import ErrorStructure
from spatialendog.linalg.basis import Basis, orthonormal_basis, triangular_factor
from spatialendog.linalg.exponential import Curve
from spatialendog.mess import search


@dataclass(frozen=True)
class Criterion:
    """Q(alpha, beta) = |moments(alpha) - design @ beta|², in whitened moments."""

    moments: Curve
    design: Array
    white: Array  #: takes instruments' @ vector to whitened moments

    def basis(self, free: Array) -> Basis:
        """A basis of the whitened columns that are ``free``."""
        basis = orthonormal_basis(self.design[:, free])
        if basis.rank < free.sum():
            raise IdentificationError(
                f"The instruments identify only {basis.rank} of {free.sum()} coefficients. Add "
                "instruments that predict the endogenous terms, or raise lags."
            )
        return basis

    def profile(self, free: Array) -> search.Objective:
        """Q as a function of alpha, with the ``free`` coefficients concentrated out."""
        return search.squared_length(self.moments.map(self.basis(free).residual))

    def minimise(self, free: Array) -> "Solution":
        """The global minimum with the other coefficients at zero."""
        minima = search.find_minima(self.profile(free), search.grid_over(self.moments))
        beta = np.zeros(len(free))
        beta[free] = self.basis(free).coefficients(self.moments(minima.best))
        return Solution(np.append(beta, minima.best), free, minima, self)


@dataclass(frozen=True)
class Solution:
    """A minimiser of a criterion."""

    params: Array
    free: Array
    minima: search.Minima
    criterion: Criterion

    @property
    def gap(self) -> Array:
        """The whitened moments at the solution."""
        return self.criterion.moments(self.params[-1]) - self.criterion.design @ self.params[:-1]

    @property
    def value(self) -> float:
        """Q at the solution."""
        return float(self.gap @ self.gap)

    @property
    def cov(self) -> Array:
        """(G' Pi⁻¹ G)⁻¹ of Proposition 2.2, with zeros for coefficients that are fixed."""
        slope = self.criterion.moments(self.params[-1], slope=True)
        r = triangular_factor(np.column_stack([self.criterion.design[:, self.free], -slope]))
        root = np.zeros((len(self.params), len(r)))
        root[np.append(self.free, True)] = linalg.lapack.dtrtri(r)[0] if r[-1, -1] else np.nan
        return root @ root.T


class Problem:
    """The data of one fit, with exp(alpha W) y expanded once for every step and test."""

    def __init__(
        self, series: Curve, regressors: Array, instruments: Array, errors: ErrorStructure
    ) -> None:
        self._series, self._regressors = series, regressors
        self._instruments, self._errors = instruments, errors
        moments = series.map(lambda terms: instruments.T @ terms)
        self._plain = Criterion(moments, instruments.T @ regressors, np.eye(instruments.shape[1]))

    def resid(self, params: Array) -> Array:
        """exp(alpha W) y - D beta."""
        return self._series(params[-1]) - self._regressors @ params[:-1]

    def two_step(self, free: Array) -> Solution:
        """Feasible N2SLS, weighted by the residuals of a first step with the same coefficients."""
        plain = self._plain
        resid = self.resid(plain.minimise(free).params)
        white = whitener(self._errors.covariance(self._instruments, resid), plain.design[:, free])
        moments = plain.moments.map(lambda terms: white @ terms)
        return Criterion(moments, white @ plain.design, white).minimise(free)


def group_lasso(
    start: Solution, group: Array, n: int, penalty: float, power: float, standardise: bool
) -> Solution:
    """Minimise Q + n penalty |zeta| / |zeta at start|^power, exactly and globally in alpha.

    If ``standardise``, |zeta| is the length of its whitened, partialled effect over sqrt(n),
    which no change of units can move.
    """
    criterion = start.criterion
    others = criterion.basis(~group)
    target = criterion.moments.map(others.residual)
    partial = orthonormal_basis(others.residual(criterion.design[:, group]))
    metric = partial.r / np.sqrt(n) if standardise else np.eye(partial.rank)
    weight = n * penalty / np.linalg.norm(metric @ start.params[:-1][group]) ** power
    shape = np.sqrt(n) * np.eye(partial.rank) if standardise else partial.r
    left, sizes, right = np.linalg.svd(shape)
    directions = partial.q @ left

    def objective(alphas: Array) -> tuple[Array, Array]:
        values = target(alphas)
        shrunk = np.column_stack([_shrink(b, sizes, weight) for b in values.T @ directions])
        gap = values - directions @ (sizes[:, None] * shrunk)
        total = np.sum(gap**2, axis=0) + weight * np.linalg.norm(shrunk, axis=0)
        return total, 2 * np.sum(gap * target(alphas, slope=True), axis=0)

    minima = search.find_minima(objective, search.grid_over(target, 200))
    shrunk = _shrink(target(minima.best) @ directions, sizes, weight)
    beta = np.zeros(len(group))
    beta[group] = linalg.solve_triangular(metric, right.T @ shrunk)
    beta[~group] = others.coefficients(criterion.moments(minima.best) - criterion.design @ beta)
    return Solution(np.append(beta, minima.best), ~group | shrunk.any(), minima, criterion)


def _shrink(b: Array, sizes: Array, weight: float) -> Array:
    """The minimiser of |b - sizes * c|² + weight |c|: a ridge, with one equation to solve."""
    pull, half = sizes * b, weight / 2
    if (excess := np.linalg.norm(pull) - half) <= 0:
        return np.zeros(len(b))
    if not weight:
        return b / sizes

    def balance(log_ridge: float) -> float:
        return float(np.linalg.norm(pull / (sizes**2 / np.exp(log_ridge) + 1)) - half)

    low, high = np.log(half / excess * np.array([sizes.min(), sizes.max()]) ** 2) + [-1, 1]
    return pull / (sizes**2 + np.exp(optimize.brentq(balance, low, high, xtol=1e-13)))
