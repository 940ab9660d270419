"""The likelihood models that the score engine estimates."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from spatialendog.base.likelihood import VARIANCE_IS_ESTIMATED, SpatialLikelihoodModel
from spatialendog.base.results import Fit
from spatialendog.checks import check_choice
from spatialendog.covariance.base import Covariance
from spatialendog.covariance.names import CovarianceTable
from spatialendog.estimation.accuracy import centring_notes
from spatialendog.estimation.estimators import Estimator
from spatialendog.estimation.recentring import recentred
from spatialendog.estimation.score.engine import ScoreEngine
from spatialendog.estimation.score.estimate import ScoreEstimate
from spatialendog.estimation.score.offset import Offset
from spatialendog.estimation.search.newton import Root
from spatialendog.estimation.working_sample import WorkingSample
from spatialendog.exceptions import BoundaryWarning, Note, OptionError, WeakIdentificationWarning
from spatialendog.inference.diagnostics.thin_clusters import link_notes

_CLUSTER_ERROR = 0.1  # of a standard error; as two standard errors, it adds 0.25% to the variance
_STRETCHED = 1.05
_STEEP = 0.002  # an error in an estimate that can move its standard error by over 0.5%
_NO_INFORMATION = 0.5  # a standard error whose interval spans all of the usual range
_NOT_TWO_WAYS = (
    "takes one clustering, not two. Its score leaves out the products of errors that share a "
    "cluster, and with units and periods, or any two clusterings that hold most neighbours, none "
    "would be left. Cluster by unit and absorb the periods, or use SARIV or MESSIV."
)

#: What SAR, MESS, SEM and SARAR take.
SCORE_COVARIANCES = CovarianceTable(
    takes=["nonrobust", "oim", "sandwich", "HC0", "HC1", "cluster"],
    refuses={
        ("HAC",): (
            "it allows any correlation between the errors of neighbours, and that correlation is "
            "what a likelihood estimates its spatial parameter from. Cluster by region, or use "
            "SARIV or MESSIV."
        )
    },
    refuses_debiased={("nonrobust", "oim", "sandwich"): VARIANCE_IS_ESTIMATED},
)


class ScoreModel(SpatialLikelihoodModel):
    """A model whose process has kernels, and so has a QMLE and an adjusted score."""

    #: What the summary advises if the probes of a centring miss their tolerance.
    _exact_advice: ClassVar[str] = ""
    #: Whether the QMLE stays consistent under unequal variances.
    _robust_likelihood: ClassVar[bool] = False

    def _read_fit(
        self, method: Any, use_t: Any, cov_type: Any, debiased: Any, *others: str, **clusters: Any
    ) -> tuple[Self, str, bool, Covariance]:
        """The model on the rows that have a cluster, the method, ``use_t`` and the covariance.

        ``others`` are the model's own methods, and ``clusters`` holds ``groups`` and ``cov_kwds``.
        """
        covariance = self._read_covariance(cov_type, debiased)
        needs_centring = covariance.correlated or not (
            covariance.equal_variances or self._robust_likelihood
        )
        if method is None and needs_centring:
            method = "adjusted"
        method, use_t = self._read_method(method, use_t, *others)
        if needs_centring and method != "adjusted":
            errors = "clustered errors" if covariance.correlated else "unequal variances"
            raise OptionError(
                f"Under {errors} method={method!r} is inconsistent, so no covariance can repair "
                f"it. With cov_type={cov_type!r}, leave method out, or use {self._iv_counterpart}."
            )
        covariance, model = self._with_one_clustering(covariance, _NOT_TWO_WAYS, **clusters)
        if debiased:
            covariance = replace(covariance, debiased=True)
        return model, method, use_t, covariance

    def _working_sample(self) -> WorkingSample:
        """The arrays that the engine sees."""
        sample = self._working
        # A parameter of the errors takes the last weights, which may be the lag's too.
        weights = [*self._all_weights[: self._k_lags], self._all_weights[-1]][: self.k_spatial]
        operators = [each.operator for each in weights]
        completing = [each.lag_operator for each in weights]
        return WorkingSample(sample.y, self._wexog, operators, sample.projection, completing)

    def _estimate(
        self, engine: ScoreEngine, adjusted: bool, covariance: Covariance
    ) -> tuple[ScoreEstimate, list[Note]]:
        """The QMLE or the root of the ``adjusted`` score, and what the summary must say of it."""
        remarks = self._covariance_notes(covariance, adjusted)
        factor = self._small_sample_factor(covariance, adjusted)

        def root(offset: Offset) -> ScoreEstimate:
            return engine.adjusted(covariance, offset)

        if adjusted:
            found, notes = recentred(self, root, engine.exact)
        else:
            found = engine.maximum(covariance)
            notes = []
        found = replace(found, cov=factor * found.cov)
        notes = remarks + notes
        if not adjusted:
            return found, notes
        names = self._spatial_names()
        if isinstance(found.points[0], Root) and not found.points[0].interior:
            return found, remarks + self._edge_notes(found)
        shares = found.probing_shares
        name = names[int(np.argmax(shares))]
        if covariance.correlated or (engine.whitens and not covariance.equal_variances):
            remedy = 'Up to 5,000 rows, logdet="exact" avoids it.' * bool(self._exact_advice)
            notes += centring_notes(name, shares.max(), remedy, _CLUSTER_ERROR)
            if len(names) > 1 and (shares * found.bse_theta * engine.growths).max() > _STEEP:
                text = (
                    f"As {' and '.join(names)} are imprecise, their standard errors change quickly "
                    f"with the estimates, and the probes may have moved them by {shares.max():.0%}."
                )
                notes.append(Note(text))
        else:
            notes += centring_notes(name, shares.max(), self._exact_advice)
        if found.scores.stretch > _STRETCHED:
            text = (
                f"The scores barely tell {' from '.join(names)} over an interval's length, so the "
                f"standard errors along that ridge are {found.scores.stretch:.2f} times the "
                "plain sandwich's."
            )
            notes.append(Note(text))
        bse = found.bse_theta[names.index(str(self._spatial_parameter))]
        weak = self._identification_notes(float(bse))
        vague = [
            names[j] for j in np.flatnonzero(found.bse_theta * engine.growths > _NO_INFORMATION)
        ]
        if weak and found.scores.stretch > _STRETCHED:
            text = (
                f"The data barely tell {' from '.join(names)}, so their estimates and intervals "
                "say little. Fit a model with one of them, or add regressors that explain y."
            )
            weak = [Note(text, WeakIdentificationWarning)]
        if covariance.correlated and vague and not weak:
            text = (
                "Without the correlation within clusters, the data say next to nothing of "
                f"{' and '.join(vague)}. Use a simpler model, or split large clusters."
            )
            weak = [Note(text, WeakIdentificationWarning)]
        return found, notes + weak

    def _edge_notes(self, found: ScoreEstimate) -> list[Note]:
        """The warning for a search that stopped at an edge of the range."""
        pairs = zip(self._spatial_names(), found.theta, strict=True)
        where = ", ".join(f"{name} = {value:.5g}" for name, value in pairs)
        text = (
            f"The adjusted score has no zero inside the admissible range, and stopped at {where}. "
            "The intervals of those and of any intercept mean little. The errors may hold a trend "
            "or a unit root, or the fixed effects may leave too little to identify them."
        )
        return [Note(text, BoundaryWarning)]

    def _covariance_notes(self, covariance: Covariance, adjusted: bool) -> list[Note]:
        """What the summary says of the clusters, and of how the score is centred."""
        if covariance.equal_variances or not adjusted:
            return []
        if not covariance.correlated:
            text = "The score is centred row by row, to allow for unequal variances."
            return [] if self._robust_likelihood else [Note(text)]
        text = "The score leaves out the products of errors within a cluster."
        notes = [*covariance.notes, Note(text)]
        pairs = zip(self._spatial_names(), self._working_sample().operators, strict=True)
        for j, (name, operator) in enumerate(pairs):
            notes += link_notes(operator.matrix, covariance.clusterings[0], name, j >= self._k_lags)
        return notes

    def _small_sample_factor(self, covariance: Covariance, adjusted: bool) -> float:
        """What the sandwich is multiplied by."""
        n = self.nobs
        k = len(self.exog_names)
        if covariance.correlated and covariance.debiased:
            return covariance.inflation(n) * covariance.correction(n, k, True)
        if covariance.correlated:
            # An intercept or a set of period effects takes one cluster's worth of the residuals.
            # Effects that cross the clusters in greater number take more.
            clusters = covariance.independent_sums(n)
            return max(clusters / (clusters - 1), covariance.inflation(n))
        if not covariance.debiased:
            return 1.0
        effects = self._working.projection
        return (n - (effects.rank if adjusted else len(effects.singletons))) / (
            n - effects.rank - k
        )


def wants_exact(logdet: Any) -> bool:
    """Whether the ``logdet`` option of a fit asks for exact values."""
    return check_choice("logdet", logdet, ["auto", "exact"]) == "exact"


def as_fit(
    found: ScoreEstimate, estimator: Estimator, covariance: Covariance, notes: list[Note]
) -> Fit:
    """The engine's estimate, as the results take it."""
    given = found.params, found.cov_params, found.resid, found.scale
    return Fit(*given, estimator, covariance, notes)
