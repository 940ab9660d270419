"""Least squares or 2SLS with the selected eigenvectors as controls, and its covariances."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from spatialendog._typing import Array, Seed
from spatialendog.esf import spread
from spatialendog.esf.rotation import Rotation
from spatialendog.exceptions import IdentificationError
from spatialendog.inference.draws import run_draws
from spatialendog.linalg.basis import orthonormal_basis, stack_columns
from spatialendog.linalg.iv import TwoStage, two_stage

_ATTEMPTS = 20


@dataclass(frozen=True)
class Refit:
    """A fit on the rotated rows that were not selected."""

    fit: TwoStage
    selected: Array
    filter: Array  #: the eigenvectors' coefficients

    @property
    def df(self) -> int:
        """The residual degrees of freedom."""
        return len(self.fit.resid) - len(self.fit.params)

    def naive_covariance(self, rotation: Rotation, robust: bool, singletons: int = 0) -> Array:
        """The classical or HC1 covariance of the wide regression, as if the set were given."""
        fit = self.fit
        n = len(self.selected)
        if not robust:
            return fit.resid @ fit.resid / self.df * fit.bread
        influence, resid = self.by_unit(rotation)
        scores = influence * resid[:, None]
        return scores.T @ scores * (n - singletons) / self.df

    def by_unit(self, rotation: Rotation) -> tuple[Array, Array]:
        """The weights of y in the estimates, and the residuals, in the original rows."""
        rows = np.zeros((len(self.selected), len(self.fit.params) + 1))
        rows[~self.selected] = stack_columns(self.fit.influence, self.fit.resid)
        rows = rotation.backward(rows)
        return rows[:, :-1], rows[:, -1]


def refit(y: Array, x: Array, selected: Array, instruments: Array | None = None) -> Refit:
    """Regress rotated ``y`` on ``x`` without the ``selected`` rows."""
    kept = ~selected
    own = x if instruments is None else instruments
    if kept.sum() <= own.shape[1]:
        raise IdentificationError(
            f"The {selected.sum()} selected eigenvectors leave no degrees of freedom for the "
            "regressors. Lower the exponent, or use the Lasso estimates with their sandwich."
        )
    try:
        fit = two_stage(y[kept], x[kept], orthonormal_basis(own[kept]).q)
        # A column that lives in the selected rows leaves only rounding, which has full rank.
        absorbed = (np.sum(x[kept] ** 2, axis=0) < 1e-20 * np.sum(x**2, axis=0)).any()
    except IdentificationError:
        absorbed = True
    if absorbed:
        raise IdentificationError(
            "The selected eigenvectors absorb a regressor or its instruments. Lower the exponent, "
            "or drop dummies for whole components of W."
        )
    return Refit(fit, selected, np.where(selected, y - x @ fit.params, 0))


def rotated_hc3(y: Array, x: Array) -> Array:
    """The covariance of least squares if the rotated errors are independent, with any variances."""
    basis = orthonormal_basis(x)
    resid = basis.residual(y)
    free = 1 - np.sum(basis.q**2, axis=1)
    # A row that is fitted almost exactly says nothing of its own variance.
    errors = np.where(free > 1e-8, resid / np.maximum(free, 1e-8), resid.std())
    scores = basis.q @ basis.r_inverse.T * errors[:, None]
    return scores.T @ scores


def bootstrap(
    estimate: Callable[[Array, Array], Array],
    y: Array,
    exogenous: Array,
    draws: int,
    rng: Seed,
    n_jobs: int | None,
) -> tuple[Array, int]:
    """The covariance of the ``resampled`` estimates, and how many resamples failed."""
    estimates, failed = resampled(estimate, y, exogenous, draws, rng, n_jobs)
    return spread.covariance(estimates)[0], failed


def resampled(
    estimate: Callable[[Array, Array], Array],
    y: Array,
    exogenous: Array,
    draws: int,
    rng: Seed,
    n_jobs: int | None,
) -> tuple[Array, int]:
    """``estimate(rows, y)`` over resampled rotated rows, and how many resamples failed.

    A row that almost alone determines a coefficient, as the leading vector's may the constant's,
    is in every resample, with another row's residual added to its y.
    """
    basis = orthonormal_basis(exogenous)
    resid = basis.residual(y)
    pinned = np.sum(basis.q**2, axis=1) > 0.5
    free = np.flatnonzero(~pinned)
    free = free[np.argsort(np.abs(resid[free]))]  # an order that the rows' own cannot affect
    task = partial(_resample, estimate, y, resid, free, np.flatnonzero(pinned))
    outcomes = run_draws(task, draws, rng=rng, n_jobs=n_jobs, label="Bootstrapping")
    done = np.array([params for params, _ in outcomes if params is not None])
    if len(done) < max(draws / 2, 2):
        raise IdentificationError(
            "Most bootstrap resamples leave too few rows to identify the coefficients. Lower the "
            'exponent, or pass cov_type="paper", which ignores selection.'
        )
    return done, sum(failed for _, failed in outcomes)


def _resample(
    estimate: Callable[[Array, Array], Array],
    y: Array,
    resid: Array,
    free: Array,
    pinned: Array,
    rng: np.random.Generator,
) -> tuple[Array | None, int]:
    for attempt in range(_ATTEMPTS):
        rows = np.append(pinned, rng.choice(free, len(free)))
        drawn = y[rows]
        count = len(pinned)
        drawn[:count] += resid[rng.choice(free, count)] * rng.choice([-1, 1], count)
        try:
            return estimate(rows, drawn), attempt
        except IdentificationError:
            continue
    return None, _ATTEMPTS
