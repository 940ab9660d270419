"""A fit as a linear regression at its estimates, which is all that the tests of its errors see."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from spatialendog._typing import Array
from spatialendog.inputs.columns.blocks import Block
from spatialendog.inputs.rows.imputation import has_unit_effects
from spatialendog.inputs.rows.panel import Panel
from spatialendog.inputs.sample import Sample
from spatialendog.linalg.basis import Basis, orthonormal_basis, stack_columns


@dataclass(frozen=True, eq=False)
class LinearisedFit:
    """The estimation error is about ``influence.T @ errors``, for n rows and p parameters.

    Attributes
    ----------
    sample : Sample
    resid : array of shape (n,)
        The residuals, demeaned and scaled to a mean square of 1.
    slopes : array of shape (n, p)
        Minus the derivative of the errors in each parameter, demeaned.
    fitted : Basis
        Of the slopes, with the endogenous ones instrumented. The exogenous ones come first.
    positions : array of int, shape (p,)
        Where each of those parameters lies in ``params``.
    exogenous : array of bool
        Which of the model's regressors are exogenous.
    """

    sample: Sample
    resid: Array
    slopes: Array
    fitted: Basis
    positions: Array
    exogenous: Array

    @staticmethod
    def of(
        sample: Sample,
        resid: Array,
        slopes: Array,
        exogenous: Array,
        instruments: Array | None,
        k_mean: int,
    ) -> "LinearisedFit":
        """The linear regression of a fit.

        Parameters
        ----------
        sample, exogenous
            As the attributes.
        resid, slopes : arrays
            In the units of y. The slopes are in the order of ``params``, and not yet demeaned.
        instruments : array of shape (n, m), or None
            An orthonormal basis, if the fit is by instrumental variables.
        k_mean : int
            How many of the parameters shape the mean of y. The errors' own follows them.
        """
        positions = np.arange(slopes.shape[1])
        k_exogenous = np.count_nonzero(exogenous)
        if k_exogenous < len(exogenous):
            positions[: len(exogenous)] = np.argsort(~exogenous, kind="stable")
            slopes = slopes[:, positions]
        # The error models' residuals are free of the filtered effects, not yet of the plain ones.
        columns = sample.projection.residual(stack_columns(resid, slopes))
        columns = np.asfortranarray(columns)
        columns /= blas.dnrm2(columns[:, 0]) / np.sqrt(len(resid))
        resid = columns[:, 0]
        slopes = columns[:, 1:]
        fitted = slopes.copy(order="F")
        first_quadratic = len(exogenous)
        if instruments is not None:
            endogenous = slice(k_exogenous, k_mean)
            fitted[:, endogenous] = instruments @ (instruments.T @ slopes[:, endogenous])
            first_quadratic = k_mean
        # A quadratic score is a spatial term times the errors, less the mean of that product.
        for column in fitted.T[first_quadratic:]:
            column -= resid @ column / len(resid) * resid
        return LinearisedFit(sample, resid, slopes, orthonormal_basis(fitted), positions, exogenous)

    @cached_property
    def influence(self) -> Array:
        """Each row's weight in each estimate that the basis kept, in units of length 1."""
        weights = self.fitted.r_inverse
        lengths = np.hypot.reduce(weights, axis=1, initial=0)
        return (weights / lengths[:, None] @ self.fitted.q.T).T

    @property
    def df(self) -> int:
        """The residual degrees of freedom."""
        return self.fitted.df - self.sample.projection.rank

    @property
    def exogenous_regressors(self) -> Block:
        """The sample's own, as they were given."""
        regressors = self.sample.raw.regressors
        return regressors.take(self.exogenous[: len(regressors)])

    @cached_property
    def has_unit_effects(self) -> bool:
        """Whether the absorbed effects, or dummies, give each unit an intercept."""
        panel = self.sample.panel
        return panel is not None and spans_units(self.sample, panel)

    @cached_property
    def has_period_effects(self) -> bool:
        """The same for each period."""
        panel = self.sample.panel
        if panel is None:
            return False
        transposed = replace(panel, units=panel.periods, unit_labels=panel.period_labels)
        return spans_units(self.sample, transposed)

    @cached_property
    def net_of_periods(self) -> tuple[Array, Basis]:
        """The residuals without any common shocks, and the basis to which they are orthogonal.

        It spans the exogenous regressors, the absorbed effects and, in a panel, the periods.
        """
        effects = self.sample.projection
        panel = self.sample.panel
        kept = self.fitted.kept[self.fitted.kept < self.exogenous.sum()]
        k = len(kept)
        basis = Basis(self.fitted.q[:, :k], self.fitted.r[:k, :k], kept, effects)
        if panel is None or self.has_period_effects:
            return self.resid - basis.q @ (basis.q.T @ self.resid), basis
        basis = orthonormal_basis(basis.q, effects.with_factor(panel.periods))
        return basis.residual(self.resid), basis


def spans_units(sample: Sample, panel: Panel) -> bool:
    """Whether the sample's absorbed effects, or dummies, give each unit an intercept."""
    effects = sample.projection
    if any(np.array_equal(codes, panel.units) for codes in effects.codes):
        return True
    return has_unit_effects(panel, effects, sample.regressors.values)


def successive_rows(units: Array, periods: Array) -> tuple[Array, Array]:
    """The earlier and the later row of each pair that follow each other in a unit, over any gap."""
    order = np.argsort(units * (periods.max() + 1) + periods, kind="stable")
    same_unit = np.diff(units[order]) == 0
    return order[:-1][same_unit], order[1:][same_unit]
