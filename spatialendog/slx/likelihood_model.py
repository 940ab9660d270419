"""Spatial lags of the regressors, by least squares."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spatialendog._typing import Absent, Array, Distance, Islands, IVCovariance, Missing, Transform
from spatialendog.base.likelihood import LikelihoodResults, SpatialLikelihoodModel
from spatialendog.base.results import Fit
from spatialendog.base.robust import InvertedTests
from spatialendog.checks import check_flag, known_options
from spatialendog.covariance.from_options import SCORE_INTERVALS
from spatialendog.estimation.estimators import Estimator
from spatialendog.estimation.score.estimate import gaussian_loglike
from spatialendog.exceptions import InferenceWarning, NotApplicableError, warn
from spatialendog.inference.diagnostics.iv_tests import System
from spatialendog.inference.diagnostics.lagrange import moran_after_least_squares
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.inputs.columns.blocks import Block
from spatialendog.linalg.basis import orthonormal_basis
from spatialendog.linalg.iv import two_stage
from spatialendog.slx.base import SLXModel

_MANY_EFFECTS = 0.1  # as a share of the rows; a 5% likelihood-ratio test then rejects 6.3%


class SLX(SLXModel, SpatialLikelihoodModel):
    """The model with spatial lags of X, y = X beta + WX gamma + e, by least squares.

    Parameters
    ----------
    endog, exog : array or pandas object
        The response and the regressors, with the constant if there is one.
    W : weights, or a list of weights for a lag under each
    durbin : bool or list of str
        The terms to lag; all by default. False gives least squares without any lags.
    ids, transform, missing, absorb, time, absent, islands, var_weights
        As in ``from_formula``.

    Examples
    --------
    >>> import spatialendog as se
    >>> data, w = se.datasets.columbus()
    >>> se.SLX.from_formula("CRIME ~ INC", data, w, transform="r").fit().params.round(3).to_dict()
    {'Intercept': 73.939, 'INC': -1.591, 'W_INC': -1.083}
    """

    _iv_counterpart = "SLXIV"
    _for_few_clusters = SCORE_INTERVALS

    @known_options
    def __init__(
        self,
        endog: Any,
        exog: Any,
        W: Any,
        *,
        ids: Any = None,
        transform: Transform | None = None,
        durbin: bool | Sequence[str] = True,
        missing: Missing = "drop",
        absorb: Any = None,
        time: Any = None,
        absent: Absent = "unobserved",
        islands: Islands | None = None,
        var_weights: Any = None,
    ) -> None:
        options = {"ids": ids, "transform": transform, "durbin": durbin, "missing": missing}
        options |= {"absent": absent, "islands": islands, "var_weights": var_weights}
        super().__init__(endog, exog, W, absorb=absorb, time=time, **options)

    @known_options
    def fit(
        self,
        cov_type: IVCovariance = "nonrobust",
        *,
        groups: Any = None,
        kernel: Any = None,
        coords: Any = None,
        cutoff: float | None = None,
        distance: Distance | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        debiased: bool | None = None,
        use_t: bool = True,
    ) -> "SLXResults":
        """Estimate the model by least squares, which is weighted if there are ``var_weights``.

        Parameters
        ----------
        cov_type : {"nonrobust", "HC0", "HC1", "cluster", "HAC"}
        groups : str, array or a list of two, optional
            The clusters; two variables give two-way clusters.
        kernel, coords, cutoff, distance, cov_kwds
            For spatial HAC and Conley's errors, as in ``SARIV.fit``.
        debiased : bool, optional
            Divide variances by n - k, not n, and with C clusters multiply them by
            C/(C - 1) (n - 1)/(n - k). As in other software for least squares, that is the default
            except for ``"HC0"`` and ``"HAC"``.
        use_t : bool
            Use Student's t for intervals and tests, with C - 1 degrees of freedom for C clusters.
        """
        covariance = self._read_covariance(cov_type, False if debiased is None else debiased)
        errors, model = self._with_options(
            covariance,
            groups=groups,
            kernel=kernel,
            coords=coords,
            cutoff=cutoff,
            distance=distance,
            cov_kwds=cov_kwds,
        )
        as_usual = errors.equal_variances or bool(errors.clusterings)
        regressors = model._demeaned(model._wexog)
        y = model._demeaned(model._wendog)
        if not regressors.shape[1]:
            raise NotApplicableError("The model has no coefficient to estimate. Add a regressor.")
        found = two_stage(y, regressors, orthonormal_basis(regressors).q)
        n, k = regressors.shape
        cov, notes = errors.sandwich(found)
        cov = cov * errors.correction(n, k, as_usual if debiased is None else debiased)
        counted = k if debiased is None or debiased else 0
        scale = found.resid @ found.resid / (n - model._working.projection.rank - counted)
        estimator = Estimator("OLS" if model.var_weights is None else "WLS")
        fit = Fit(found.params, cov, found.resid, scale, estimator, errors, [*errors.notes, *notes])
        return SLXResults(model, fit, gaussian_loglike(found.resid), check_flag("use_t", use_t))


class SLXResults(LikelihoodResults, InvertedTests):
    """A least-squares fit with spatial lags of X. ``llf`` is the Gaussian likelihood's maximum."""

    _is_least_squares = True  #: so ``lm_tests`` takes it

    def moran_test(self) -> HypothesisTest:
        """Moran's test of the residuals, as ``lm_tests`` gives it, under the fit's covariance.

        A model with several W is tested on the first.
        """
        return moran_after_least_squares(self)

    def lr_test(self, restricted: Any = None) -> HypothesisTest:
        """The likelihood-ratio test against a nested ``SLX`` fit, or statsmodels' OLS or WLS.

        Without an argument, the restricted model is the one without the spatial lags. To test
        this fit against a larger model, pass it to the ``lr_test`` of a ``SAR``, ``SEM`` or
        ``SARAR`` fit that has the same Durbin terms.
        """
        model = self.model
        if restricted is None and model.sample.spatial:
            raise NotApplicableError("To test terms with slag(), pass the fit without them.")
        if restricted is None and not model.sample.lags:
            raise NotApplicableError("The model has no spatial lags to test. Pass a nested fit.")
        test = super().lr_test(restricted)
        if (rank := model.sample.projection.rank) > _MANY_EFFECTS * self.nobs:
            warn(
                f"The likelihood takes the {rank} fixed effects as known, so this test rejects "
                "too often. Use wald_test.",
                InferenceWarning,
            )
        return test

    def _spatial_coefficients(self) -> slice:
        return self.model._layout.durbin

    def _system(self) -> System:
        """The regressors as their own instruments, which gives least squares score intervals."""
        model = self.model
        values = model._demeaned(model._wexog)
        regressors = Block.named(values, model.exog_names)
        endogenous = np.zeros(len(regressors), dtype=bool)
        y: Array = self._wresid + values @ self.params.to_numpy()
        basis = orthonormal_basis(values).q
        absorbed = model._working.projection.rank
        return System(y, regressors, endogenous, basis, self._covariance, absorbed)
