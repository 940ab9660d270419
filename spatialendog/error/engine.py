"""The score engine for the error and SARAR models, whose filter changes the effects too.

Under equal variances the error model's adjusted score is restricted maximum likelihood. As M names
the errors' weights here, N is the projection off the filtered regressors and effects.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from spatialendog._typing import Array
from spatialendog.covariance.base import Covariance
from spatialendog.error.effects import FilteredEffects
from spatialendog.error.process import ErrorProcess
from spatialendog.error.removal import Removal
from spatialendog.error.scan import find_peaks
from spatialendog.error.squares import Squares
from spatialendog.estimation.score.engine import ScoreEngine
from spatialendog.estimation.score.estimate import ScoreEstimate
from spatialendog.estimation.score.information import (
    Information,
    QuadraticForms,
    multiplier_information,
)
from spatialendog.estimation.score.offset import Offset
from spatialendog.estimation.score.scores import Centred
from spatialendog.estimation.score.variance import QuadraticPart, ScoreVariance
from spatialendog.estimation.search.surface import Expanded, Peak
from spatialendog.estimation.working_sample import WorkingSample
from spatialendog.exceptions import IdentificationError
from spatialendog.linalg.basis import Basis, orthonormal_basis, stack_columns
from spatialendog.linalg.iv import equilibrated_inverse, jackknife_residuals
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.regression import Regression
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace import traces
from spatialendog.linalg.trace.clusters import WithinClusters
from spatialendog.linalg.trace.kernels import ResidualKernel
from spatialendog.linalg.trace.logdet import LogDet
from spatialendog.sar.profile import Profile

_FLAT = (
    "The spatial parameters are not identified: the likelihood is flat. With the same weights "
    "for the lag and the errors, add a regressor that explains y or fit SAR or SEM. With fixed "
    "effects for groups in which all are neighbours, absorb coarser ones."
)


class ErrorEngine(ScoreEngine):
    """Estimates (I - lambda M)(y - rho Wy - X beta) = e. The operators are (W, M), or M alone.

    ``exact_effects`` asks for sums over all the effects, as an exact adjusted score needs.
    """

    def __init__(self, sample: WorkingSample, exact: bool, exact_effects: bool) -> None:
        super().__init__(ErrorProcess, sample, exact)
        self.has_lag = len(self.operators) == 2
        self.effects = FilteredEffects(sample.effects, self.operators[-1], exact_effects)
        outcomes = sample.y[:, None]
        if self.has_lag:
            lagged = sample.lag_operators[0].product(sample.y)
            # This refuses data that leave rho unidentified.
            Profile.of(sample.y, sample.exog, self.operators[0], sample.effects, lagged)
            outcomes = stack_columns(lagged, sample.y)
        self.reduced = Squares(sample.exog, outcomes, self.effects)
        self._removals: list[Removal] = []

    def basis(self, theta: Array) -> Basis:
        return self.effects.filtered_basis(theta[-1], self.sample.exog)

    def squares(self, theta: Array) -> Expanded:
        return self.reduced.expand(theta)

    def peaks(self, rough: bool = False) -> Sequence[Peak]:
        return find_peaks(self, self.reduced, None if rough else self.exact)

    @property
    def has_exact_centres(self) -> bool:
        return traces.is_exact(self.operators[0]) and self.effects.few

    def kernels(self, basis: Basis, logdets: Sequence[LogDet]) -> Sequence[ResidualKernel]:
        theta = np.array([each.rho for each in logdets])
        products = self.process(theta).kernels()
        accuracy = 1e-14 if traces.is_exact(self.operators[0]) else 1e-6
        self._removals = self._removals or [Removal(self.effects, each) for each in self.operators]

        def trace(j: int) -> tuple[float, float]:
            if basis.df == self.n:  # nothing is projected off
                return logdets[j].trace, 0.0
            removal = self._removals[j]
            whole = logdets[j].trace if self.operators[j] is self.operators[-1] else None
            kernel = partial(products[j], tolerance=accuracy)
            own = j == len(theta) - 1
            removed = removal(theta[-1], basis, kernel, float(self.tolerances[j]), own, whole)
            return logdets[j].trace - removed, removal.error

        kernels = []
        for j, operator in enumerate(self.operators):
            taken = partial(self._removals[j].taken, theta[-1], basis)
            kernel = _FilteredKernel(products[j], operator, basis, partial(trace, j), taken)
            kernel.of_residuals = j == len(theta) - 1
            kernel.rho = float(theta[j]) if operator is self.operators[-1] else None
            kernels.append(kernel)
        return kernels

    def signals(self, fit: Regression) -> Array:
        """Lambda's term is all noise."""
        signals = np.zeros((self.n, len(self.operators)))
        if self.has_lag:
            process = self.process(fit.theta)
            term = process.whiten(self.sample.lag_operators[0].product(self.sample.y))
            accuracy = 1e-14 if self.exact_traces else 1e-9
            signals[:, 0] = term - process.kernels()[0](fit.resid, False, accuracy)
        return signals

    def information(
        self, fit: Regression, logdets: Sequence[LogDet], signal: Array, sizes: Array | None
    ) -> Information:
        if sizes is not None:
            return super().information(fit, logdets, signal, sizes)
        if not (self.has_lag or self.exact_traces):
            return multiplier_information(self.operators[0], logdets[0], 0.0)
        forms = quadratic_forms(self.operators, logdets, signal, self.exact_traces)
        return _identified(forms)

    def root(self, covariance: Covariance, offset: Offset) -> ScoreEstimate:
        """Under equal variances the covariance takes each term at its mean, as REML does."""
        if not covariance.equal_variances:
            return super().root(covariance, offset)
        roots = self.roots(covariance, offset)
        fit = self.regression(roots[0].theta)
        centres = roots[0].centres - offset(fit.theta)

        def information(signal: Array, sizes: Array | None) -> Information:
            given = self.operators, roots[0].at, signal, self.exact_traces
            return _identified(quadratic_forms(*given, centres, fit.basis))

        scores = self.expected_variance(fit, centres, self.sample.df, covariance, information)
        errors = np.array([removal.error for removal in self._removals])
        return self.complete(fit, roots, scores, covariance, errors)

    def error_sizes(self, fit: Regression, observed: Array, covariance: Covariance) -> Array:
        """With clusters, SARAR takes each one's residuals from a fit without it (CR3).

        Few clusters may carry what tells rho from lambda, and the plain sandwich is then short.
        """
        sizes = super().error_sizes(fit, observed, covariance)
        if not (self.has_lag and covariance.correlated):
            return sizes
        columns = orthonormal_basis(stack_columns(fit.basis.q, observed)).q
        return jackknife_residuals(sizes, columns, covariance.clusterings[0])

    def observed_variance(
        self,
        here: Centred,
        slopes: Array,
        covariance: Covariance,
        quadratic: QuadraticPart | None = None,
    ) -> ScoreVariance:
        """Lambda's term has mean zero, so to first order beta does not move with lambda."""
        scores = super().observed_variance(here, slopes, covariance, quadratic)
        terms = scores.terms.copy()
        terms[:, -1] = 0
        return replace(scores, terms=terms)


class _FilteredKernel(ResidualKernel):
    """A kernel whose projection has no cheap entries, as it follows the errors' filter."""

    def diagonal(self, weights: Array, tolerance: float) -> tuple[Array, float]:
        """Beyond the rows that are summed exactly, K's own diagonal times that of N.

        That is exact for the likelihood and for a balanced panel's unit effects. Only the
        correction for skewness and kurtosis uses it.
        """
        n = self.operator.n
        if n <= wanted().exact_rows or (not tolerance and n <= wanted().exact_rows_on_request):
            return super().diagonal(weights, tolerance)
        free = 1 - self.basis.leverage
        own, error = self._rows.diagonal(self, weights * free, tolerance)
        return free * (own + (self._trace_once - own @ free) / self.basis.df), error

    @cached_property
    def _rows(self) -> WithinClusters:
        return WithinClusters(self.operator, np.arange(self.operator.n), self.operator.matrix)

    @cached_property
    def _trace_once(self) -> float:
        return self.trace()[0]


def quadratic_forms(
    operators: Sequence[LagOperator],
    logdets: Sequence[LogDet],
    signal: Array,
    exact: bool,
    centres: Array | None = None,
    basis: Basis | None = None,
) -> QuadraticForms:
    """The quadratic forms in the scores, at the theta of the ``logdets``.

    Parameters
    ----------
    operators, logdets : sequence
        One of each for each spatial parameter.
    signal : array of shape (p,)
        The variance of each score's linear form.
    exact : bool
        Whether to sum the traces over the identity, not over probes.
    centres : array of shape (p,), optional
        tr NK, if the scores are adjusted.
    basis : Basis, optional
        What N projects off, if they are.
    """
    process = ErrorProcess(operators, np.array([each.rho for each in logdets]))
    accuracy = 1e-14 if exact else 1e-4  # far below the noise of any probe
    kernels = [partial(kernel, tolerance=accuracy) for kernel in process.kernels()]
    traces = np.array([each.trace for each in logdets])
    forms = QuadraticForms(operators[0], kernels, traces, signal, exact)
    if centres is None:
        return replace(forms, squares=np.array([each.trace_square for each in logdets]))
    return replace(forms, centres=centres, basis=basis, has_lag=len(kernels) == 2)


def _identified(forms: QuadraticForms) -> Information:
    """The information, if it shows that the data say anything about each parameter."""
    signal = np.diag(forms.signal)
    try:
        with np.errstate(all="ignore"):
            found = forms.information()
            inverse = equilibrated_inverse(signal + found.slopes)
            cov = inverse @ (signal + found.quadratic.variance) @ inverse.T
        if (np.abs(np.diag(cov)) * forms.operator.growth**2 < 1e10).all():
            return found
    except np.linalg.LinAlgError:
        pass
    raise IdentificationError(_FLAT)
