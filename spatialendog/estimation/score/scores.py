"""The likelihood and its adjusted scores at one value of the spatial parameters.

The methods marked as hooks work for any process. A family overrides those for which it has a
closed form, and tests compare the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from spatialendog._typing import Array
from spatialendog.covariance.base import Covariance
from spatialendog.covariance.centres import Centre
from spatialendog.estimation.process import Process
from spatialendog.estimation.score.offset import Offset
from spatialendog.estimation.search.surface import Expanded, Surface
from spatialendog.estimation.working_sample import WorkingSample
from spatialendog.linalg.basis import Basis, orthonormal_basis, stack_columns
from spatialendog.linalg.regression import Regression
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace import traces
from spatialendog.linalg.trace.kernels import ResidualKernel
from spatialendog.linalg.trace.logdet import LogDet
from spatialendog.linalg.trace.residual_traces import ResidualTraces

# Steps of differences, as shares of the distance to the pole
CENTRAL_STEP = 1e-5
_EXACT_STEP = 3e-7
_ROUGH_STEP = 2e-3  # long enough to outweigh the error of the probes' solves


@dataclass(frozen=True)
class Centred:
    """The adjusted scores at one theta."""

    fit: Regression
    logdets: tuple[LogDet, ...]
    kernels: Sequence[ResidualKernel]
    centres: Sequence[Centre]

    @property
    def values(self) -> Array:
        """m e'Ce / e'e for each score."""
        return np.array([centre.value(self.fit) for centre in self.centres])

    @property
    def errors(self) -> Array:
        """What probes may have left in those."""
        return np.array([centre.error for centre in self.centres])


class Scores(Surface):
    """The scores of a process on a working sample.

    Parameters
    ----------
    kind : type of Process
        It needs ``kernels`` and ``logdet``.
    sample : WorkingSample
    exact : bool
        Whether the log-determinants and the centres must be exact, whatever that costs.
    """

    def __init__(self, kind: type[Process], sample: WorkingSample, exact: bool = False) -> None:
        super().__init__(sample.operators, kind.has_pole)
        self.kind = kind
        self.sample = sample
        self.exact = exact

    def process(self, theta: Array) -> Process:
        """The process on the links among the sample's rows."""
        return self.kind(self.operators, theta)

    def logdet(self, theta: Array, position: int, tolerance: float) -> LogDet:
        return self.process(theta).logdet(position, tolerance)

    def basis(self, theta: Array) -> Basis:
        """Of the regressors and effects, after the errors' filter. A hook."""
        if self.whitens:
            raise NotImplementedError("A process that filters its errors needs a basis of its own.")
        return self._basis

    @property
    def whitens(self) -> bool:
        """Whether the process filters its errors too."""
        return self.kind.whiten is not Process.whiten

    @cached_property
    def _basis(self) -> Basis:
        return orthonormal_basis(self.sample.exog, self.sample.effects)

    def regression(self, theta: Array) -> Regression:
        """Least squares of the filtered y. A hook."""
        y = self.sample.y
        process = self.process(theta)
        lagging = self.kind(self.sample.lag_operators, theta)
        if self.whitens and self.kind.spatial_terms is Process.spatial_terms:
            raise NotImplementedError(
                "A process that filters its errors needs spatial_terms of its own, with a column "
                "for each parameter of S and none for those of the errors."
            )

        def terms(resid: Array) -> Array:
            lags = process.whiten(lagging.spatial_terms(y))
            # The term of a parameter of the errors is its kernel times the residuals.
            kernels = process.kernels()[lags.shape[1] :]
            return stack_columns(lags, *(kernel(resid) for kernel in kernels))

        return Regression(
            theta, self.basis(theta), lambda: process.whiten(lagging.filter(y)), terms
        )

    def squares(self, theta: Array) -> Expanded:
        """log e'e, with a numerical Hessian. A hook."""

        def gradient(fit: Regression) -> Array:
            return -2 * fit.resid @ fit.terms / fit.ssr

        steps = np.diag(CENTRAL_STEP * self.pole_distances(theta))
        differences = [
            gradient(self.regression(theta + step)) - gradient(self.regression(theta - step))
            for step in steps
        ]
        hessian = np.column_stack(differences) / (2 * steps.diagonal())
        fit = self.regression(theta)
        return Expanded(float(np.log(fit.ssr)), gradient(fit), (hessian + hessian.T) / 2)

    @cached_property
    def tolerances(self) -> Array:
        """The error allowed in each centre. The information is about the sum of W² or more."""
        norms = np.array([np.linalg.norm(operator.matrix.data) for operator in self.operators])
        return wanted().score * norms * (self.sample.df / self.n) ** 0.5

    def kernels(self, basis: Basis, logdets: Sequence[LogDet]) -> Sequence[ResidualKernel]:
        """MK for each parameter, at the theta of the ``logdets``. A hook."""
        products = self.process(np.array([each.rho for each in logdets])).kernels()

        def trace(j: int) -> tuple[float, float]:
            removed = self._residual_traces[j].first(products[j], float(self.tolerances[j]))
            return logdets[j].trace - removed, self._residual_traces[j].error

        kernels = []
        for j, operator in enumerate(self.operators):
            taken = self._residual_traces[j].taken
            kernels.append(ResidualKernel(products[j], operator, basis, partial(trace, j), taken))
            kernels[j].sign = self.kind.sign
        return kernels

    @cached_property
    def _residual_traces(self) -> list[ResidualTraces]:
        return [ResidualTraces(operator, self._basis, self.exact) for operator in self.operators]

    @property
    def has_exact_centres(self) -> bool:
        """Whether no centre takes probes. A hook."""
        return traces.is_exact(self.operators[0]) and self._residual_traces[0].exact

    def centred(
        self, theta: Array, covariance: Covariance, offset: Offset, near: Sequence[LogDet] = ()
    ) -> Centred:
        """The adjusted scores at ``theta``.

        ``near`` holds the log-determinants at a very close point that was just evaluated. The work
        done there is then repeated, so that the difference is free of the probes' noise.
        """
        if near:
            logdets = self.moved(near, theta)
        else:
            logdets = self.logdets(theta, self.tolerances * (not self.exact))
        fit = self.regression(theta)
        kernels = self.kernels(fit.basis, logdets)
        shifts = offset(theta) / fit.basis.df
        centres = []
        for j, kernel in enumerate(kernels):
            kernel.exact = self.exact
            kernel.settled = bool(near)
            centres.append(covariance.centre(kernel, fit, j).plus(shifts[j]))
        return Centred(fit, logdets, kernels, centres)

    def slopes(self, here: Centred, covariance: Covariance, offset: Offset) -> Array:
        """Minus the adjusted scores' derivatives. Broyden's serve a search, but are too rough."""
        theta = here.fit.theta
        slopes = self.sample.df / 2 * self.squares(theta).hessian
        length = _EXACT_STEP if self.has_exact_centres else _ROUGH_STEP
        for j, step in enumerate(np.diag(-np.copysign(length * self.pole_distances(theta), theta))):
            after = self.centred(theta + step, covariance, offset, here.logdets).values
            slopes[:, j] += (after - here.values) / step[j]
        return slopes
