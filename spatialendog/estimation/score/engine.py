"""The score engine: a process, a covariance and a working sample give an estimate.

Let M project off the filtered regressors and effects, and have the rank m. Let e be the residuals
at theta, and z a spatial parameter's term, which holds its kernel K times the errors. The
likelihood solves n e'z / e'e = tr K. The adjusted score solves e'z = e'Ce, where the covariance
gives the centre C; under equal variances that is m e'z / e'e = tr MK.

The methods marked as hooks work for any process. A family overrides those for which it has a
closed form, and tests compare the two.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, cast

import numpy as np

from spatialendog._typing import Array
from spatialendog.covariance.base import Covariance, LeverageRule
from spatialendog.covariance.cluster_scores import for_search
from spatialendog.estimation.process import Process
from spatialendog.estimation.score.curvature import on_secants
from spatialendog.estimation.score.estimate import ScoreEstimate, gaussian_loglike
from spatialendog.estimation.score.information import Information, QuadraticForms
from spatialendog.estimation.score.offset import Offset
from spatialendog.estimation.score.scores import CENTRAL_STEP, Centred, Scores
from spatialendog.estimation.score.variance import (
    QuadraticPart,
    ScoreVariance,
    centred_diagonal,
    joint_covariance,
    non_normal_excess,
    shape_of_errors,
)
from spatialendog.estimation.search.newton import Root, find_peak, find_root, rise_from_centring
from spatialendog.estimation.search.surface import Peak, distinct
from spatialendog.estimation.working_sample import WorkingSample
from spatialendog.exceptions import IdentificationError
from spatialendog.linalg.basis import orthonormal_basis, stack_columns
from spatialendog.linalg.regression import Regression
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace import traces
from spatialendog.linalg.trace.logdet import LogDet

_NO_CLUSTERED_ROOT = (
    "The clustered score never crosses zero, so there is no estimate: without the correlation "
    "within clusters, the spatial parameters are barely identified. Fit a model with one spatial "
    "parameter, or its counterpart with instruments, or use smaller clusters."
)


class ScoreEngine(Scores):
    """Estimates a process on a working sample."""

    #: How the sandwich of an adjusted score allows for leverage.
    leverage_rule: ClassVar[LeverageRule] = "HC3"
    #: The errors for a likelihood without a peak, and for an adjusted score without a root.
    no_peak = (
        "The likelihood keeps rising to the edge of the admissible range, so it has no maximum. "
        "Check y, W and the rows' order."
    )
    no_root = (
        "The adjusted score never crosses zero, so there is no estimate: given the regressors and "
        "fixed effects, the spatial parameters are barely identified. Effects for groups in which "
        "all are neighbours do this. Absorb coarser effects, or use weights that vary within the "
        "groups."
    )

    def __init__(self, kind: type[Process], sample: WorkingSample, exact: bool = False) -> None:
        super().__init__(kind, sample, exact)
        affordable = self.n <= wanted().exact_rows_on_request
        #: Whether the traces in the covariance are summed over the identity, not over probes.
        self.exact_traces = traces.is_exact(self.operators[0]) or (exact and affordable)
        self._starts: Sequence[Peak] = ()  # the last roots, from which the next search starts
        self._last: Centred | None = None  # the last point that a search evaluated

    # The two estimators

    def maximum(self, covariance: Covariance) -> ScoreEstimate:
        """The quasi-maximum likelihood estimate, with the expected information."""
        peaks = self.peaks()
        if not peaks:
            raise IdentificationError(self.no_peak)
        found = self.at_peak(peaks, covariance)
        if not covariance.is_observed:
            return found
        curvatures = np.diag([each.trace_square for each in found.logdets])
        return self._observed(found, self.n / 2 * self.squares(found.theta).hessian + curvatures)

    def adjusted(self, covariance: Covariance, offset: Offset) -> ScoreEstimate:
        """The estimate by the adjusted score. ``offset`` is added to the centres."""
        found = self.root(covariance, offset)
        if not covariance.is_observed:
            return found
        return self._observed(found, self.slopes_at(found, covariance, offset))

    def at_peak(
        self, peaks: Sequence[Peak], covariance: Covariance, scale: float | None = None
    ) -> ScoreEstimate:
        """The estimate at the first of ``peaks``. ``scale`` replaces e'e / n."""
        fit = self.regression(peaks[0].theta)
        logdets = peaks[0].at
        centres = np.array([each.trace for each in logdets])
        information = partial(self.information, fit, logdets)
        scores = self.expected_variance(fit, centres, self.n, covariance, information, scale)
        return self.complete(fit, peaks, scores, covariance, np.zeros(len(fit.theta)))

    def root(self, covariance: Covariance, offset: Offset) -> ScoreEstimate:
        """The root of the adjusted score, with the covariance of its sandwich. A hook."""
        sample = self.sample
        fills_in = sample.lag_operators[0] is not self.operators[0]
        errors = for_search(covariance, self.operators, sample.effects, self.whitens, fills_in)
        found, here = self._tangent_estimate(errors, offset)
        # Probes aim at a share of each score's deviation, which near-singular slopes magnify.
        if errors.tighten(found.probing_shares.max() / wanted().cluster_score):
            found, here = self._tangent_estimate(errors, offset)
        own = found.points[0]
        if len(own.theta) == 1 or errors.equal_variances or not cast(Root, own).interior:
            return found

        def centres_at(theta: Array) -> tuple[tuple[LogDet, ...], Array]:
            there = self.centred(theta, errors, offset)
            return there.logdets, there.values

        scores = on_secants(self, centres_at, found, self.has_exact_centres)
        return self.complete(here.fit, found.points, scores, errors, here.errors)

    def _tangent_estimate(
        self, covariance: Covariance, offset: Offset
    ) -> tuple[ScoreEstimate, Centred]:
        """The root with the sandwich on its own slopes, and the scores there."""
        roots = self.roots(covariance, offset)
        theta = roots[0].theta
        last = self._last
        assert last is not None
        if (np.abs(last.fit.theta - theta) > 1e-3 * self.pole_distances(theta)).any():
            last = self.centred(theta, covariance, offset, roots[0].at)  # that was another root
        slopes = self.slopes(last, covariance, offset)
        # The search's last step is far too short to matter to the covariance's traces.
        here = replace(last, fit=self.regression(theta), logdets=roots[0].at)
        scores = self.observed_variance(here, slopes, covariance)
        return self.complete(here.fit, roots, scores, covariance, here.errors), here

    def slopes_at(self, found: ScoreEstimate, covariance: Covariance, offset: Offset) -> Array:
        """Minus the derivatives of the adjusted scores at their root. A hook."""
        here = self.centred(found.theta, covariance, offset, found.logdets)
        return self.slopes(here, covariance, offset)

    # Searches

    def peaks(self, rough: bool = False) -> Sequence[Peak]:
        """The likelihood's local maxima, highest first; if ``rough``, only as starts. A hook."""
        start = np.zeros(len(self.operators))
        tolerances = np.full(len(start), np.inf) if rough else self.tolerances * (not self.exact)
        return distinct([find_peak(self, start, tolerances)])

    def roots(self, covariance: Covariance, offset: Offset) -> list[Root]:
        """The roots of the adjusted scores that the likelihood's peaks lead to, highest first."""
        df = self.sample.df

        def centres_at(theta: Array) -> tuple[tuple[LogDet, ...], Array]:
            self._last = self.centred(theta, covariance, offset)
            return self._last.logdets, self._last.values

        peaks = self._starts or self.peaks(rough=True)
        starts = [peak.theta for peak in peaks] or [np.zeros(len(self.operators))]
        found = [find_root(self, centres_at, df, each, self.has_exact_centres) for each in starts]
        roots = [root for root in found if root is not None]
        if not roots:
            raise IdentificationError(_NO_CLUSTERED_ROOT if covariance.correlated else self.no_root)
        first = roots[0]
        for j, root in enumerate(roots[1:], 1):
            rise = rise_from_centring(self, centres_at, df, first.theta, root.theta)
            roots[j] = replace(root, height=root.height + rise)
        roots = distinct(roots)
        self._starts = roots
        return roots

    # Variances

    def signals(self, fit: Regression) -> Array:
        """The mean of each term, as z less Ke. This form counts unobserved neighbours too."""
        tolerance = 1e-14 if self.exact_traces else 1e-9
        kernels = self.process(fit.theta).kernels()
        return fit.terms - stack_columns(*(each(fit.resid, False, tolerance) for each in kernels))

    def information(
        self, fit: Regression, logdets: Sequence[LogDet], signal: Array, sizes: Array | None
    ) -> Information:
        """What the quadratic forms add to the likelihood's information. A hook.

        ``signal`` holds the variance of each score's linear form. ``sizes`` are the errors' sizes
        if their variances may differ, which leaves few likelihoods consistent.
        """
        if sizes is not None:
            raise NotImplementedError("This likelihood is inconsistent under unequal variances.")
        accuracy = 1e-14 if self.exact_traces else 1e-4  # far below the noise of any probe
        kernels = [partial(each, tolerance=accuracy) for each in self.process(fit.theta).kernels()]
        centres = np.array([each.trace for each in logdets])
        forms = QuadraticForms(self.operators[0], kernels, centres, signal, self.exact_traces)
        return forms.information()

    def expected_variance(
        self,
        fit: Regression,
        centres: Array,
        df: int,
        covariance: Covariance,
        information_of: Callable[[Array, Array | None], Information],
        scale: float | None = None,
    ) -> ScoreVariance:
        """The variance of the scores, with each term at its mean.

        Parameters
        ----------
        fit : Regression
        centres : array of shape (p,)
            The mean of ``df`` times e'z / e'e.
        df : int
            n for the likelihood, and m for adjusted scores.
        covariance : Covariance
        information_of : callable
            Takes the last two arguments of ``information``.
        scale : float, optional
            Replaces e'e / df.
        """
        scale = fit.ssr / df if scale is None else scale
        signals = self.signals(fit)
        linear = fit.basis.residual(signals) / np.sqrt(scale)
        inner = linear.T @ linear
        sizes = covariance.error_sizes(fit.resid / np.sqrt(scale), fit.basis, "HC0")
        unequal = None if covariance.equal_variances else sizes
        information = information_of(np.diag(inner), unequal)
        return ScoreVariance(
            linear=covariance.of_linear_forms(fit.basis, linear, sizes),
            quadratic=information.quadratic,
            slopes=inner + information.slopes,
            terms=signals,
            means=centres / df,
            scale=scale,
            df=df,
        )

    def observed_variance(
        self,
        here: Centred,
        slopes: Array,
        covariance: Covariance,
        quadratic: QuadraticPart | None = None,
    ) -> ScoreVariance:
        """The variance of the adjusted scores at their root, with each term as observed.

        ``slopes`` is minus their derivative. ``quadratic`` is given if it has a closed form.
        """
        fit = here.fit
        basis = fit.basis
        scale = fit.ssr / basis.df
        centred = stack_columns(*(centre.of_residuals(fit) for centre in here.centres))
        observed = (fit.residual_terms - basis.residual(centred)) / np.sqrt(scale)
        sizes = self.error_sizes(fit, observed, covariance)
        linear = covariance.of_linear_forms(basis, observed, sizes)
        if quadratic is None:
            own = np.diag(linear)[basis.rank :]
            found = covariance.of_quadratic_forms(fit, here.kernels, here.centres, sizes, own)
            quadratic = QuadraticPart(*found)
        means = fit.resid @ fit.residual_terms / fit.ssr
        return ScoreVariance(linear, quadratic, slopes, fit.terms, means, scale, basis.df)

    def error_sizes(self, fit: Regression, observed: Array, covariance: Covariance) -> Array:
        """What stands for each error in an adjusted score's sandwich, in units of sigma. A hook.

        ``observed`` holds M(z - Ce) for each score.
        """
        errors = fit.resid * np.sqrt(fit.basis.df / fit.ssr)
        return covariance.error_sizes(errors, fit.basis, self.leverage_rule)

    def complete(
        self,
        fit: Regression,
        points: Sequence[Peak],
        scores: ScoreVariance,
        covariance: Covariance,
        errors: Array,
    ) -> ScoreEstimate:
        """The estimate at the first of ``points``, where ``fit`` and ``scores`` were taken."""
        logdets = points[0].at
        adjusted = isinstance(points[0], Root)
        standardised = fit.resid / np.sqrt(scores.scale)
        of_scale = covariance.of_scale(standardised, fit.basis, scores.df)
        excess: Array | float = 0.0
        if covariance.is_sandwich:
            excess, precise = self._excess(fit, logdets, scores, adjusted)
            quadratic = QuadraticPart(
                scores.quadratic.variance, scores.quadratic.precise and precise
            )
            scores = replace(scores, quadratic=quadratic)
        cov = joint_covariance(fit.basis, scores, of_scale, excess)
        llf = gaussian_loglike(fit.resid, None if adjusted else scores.scale)
        llf += sum(each.value for each in logdets)
        if adjusted and not self.process(fit.theta).admissible:
            llf = np.nan
        beta = fit.basis.coefficients(fit.response)
        return ScoreEstimate(beta, fit.resid, cov, llf, points, scores, errors)

    def _observed(self, found: ScoreEstimate, information: Array) -> ScoreEstimate:
        """``found``, with the inverse of the observed information as its covariance.

        ``information`` is that about theta, with the other parameters concentrated out. They then
        follow theta as their own estimates at each theta do.
        """
        fit = self.regression(found.theta)
        k = fit.basis.rank
        information = (information + information.T) / 2
        terms = fit.terms.copy()
        for j, step in enumerate(np.diag(CENTRAL_STEP * self.pole_distances(found.theta))):
            if self.whitens:  # the filter changes the regressors too
                after, before = (self.regression(found.theta + side * step) for side in (1, -1))
                change = after.basis.coefficients(after.response)
                change -= before.basis.coefficients(before.response)
                terms[:, j] = -fit.basis.q @ (fit.basis.r @ change) / (2 * step[j])
        scores = replace(
            found.scores,
            linear=np.diag(np.arange(k + len(information)) < k).astype(float),
            quadratic=QuadraticPart(information),
            slopes=information,
            terms=terms,
            means=fit.resid @ fit.terms / fit.ssr,
        )
        return replace(found, cov=joint_covariance(fit.basis, scores, 2 / scores.df))

    def _excess(
        self, fit: Regression, logdets: Sequence[LogDet], scores: ScoreVariance, adjusted: bool
    ) -> tuple[Array, bool]:
        """What errors that are not normal add to the scores' covariance, and if it is precise."""
        # The likelihood's quadratic forms are taken in the errors, not in the residuals.
        basis = fit.basis if adjusted else orthonormal_basis(np.empty((self.n, 0)))
        free = 1 - basis.leverage
        sigma = np.sqrt(scores.scale)
        shape = shape_of_errors(fit.resid / sigma, free)
        signals = fit.basis.residual(self.signals(fit)) / sigma
        variances = np.diag(scores.linear)[fit.basis.rank :] + np.diag(scores.quadratic.variance)
        diagonals = np.empty(signals.shape)
        precise = True
        for j, kernel in enumerate(self.kernels(basis, logdets)):
            allowed = 0.0 if self.exact_traces else wanted().robust_variance * abs(variances[j])
            centre = scores.means[j] * free
            diagonals[:, j], met = centred_diagonal(kernel, centre, shape, signals[:, j], allowed)
            precise &= met
        return non_normal_excess(shape, fit.basis.q, signals, diagonals, free), precise
