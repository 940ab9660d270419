"""Spatial lags of the regressors, by two-stage least squares."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spatialendog._typing import Absent, Distance, Islands, IVCovariance, Missing, Transform
from spatialendog.base.iv import IVResults, SpatialIVModel
from spatialendog.base.results import Fit
from spatialendog.checks import known_options
from spatialendog.estimation.estimators import TWO_STAGE
from spatialendog.exceptions import NotApplicableError, listing
from spatialendog.inference.diagnostics import iv_tests
from spatialendog.inputs.sample import sample_from_arrays
from spatialendog.linalg.iv import two_stage
from spatialendog.slx.base import SLXModel


class SLXIV(SLXModel, SpatialIVModel):
    """The model with spatial lags of X and endogenous regressors, by two-stage least squares.

    Parameters
    ----------
    endog, exog : array or pandas object
        The response and the exogenous regressors, with the constant if there is one.
    W : weights, or a list of weights for a lag under each
    endogenous, instruments : array or pandas object, optional
        The endogenous regressors and the excluded instruments.
    durbin : bool or list of str
        The terms to lag. True lags the exogenous terms only, as in ``SARIV``, and a list may name
        endogenous ones too. False gives 2SLS without any lags.
    lags : int, optional
        The instruments are [C, WC, ..., W^lags C], where C holds the exogenous regressors, their
        Durbin terms and the excluded instruments. So 0 uses the formula's instruments alone. The
        default is 1 if an endogenous regressor is lagged, and otherwise 0.
    lag_instruments : list of str, optional
        The terms of C whose lags serve as instruments; by default all. It makes ``lags`` default
        to 1.
    ids, transform, missing, absorb, time, absent, islands, var_weights
        As in ``from_formula``.

    Notes
    -----
    The lag of an endogenous regressor p is endogenous too. With ``durbin=["x", "p"]`` and the
    instrument z, p and Wp are instrumented together by z, Wz and W²x, of which
    ``lag_instruments=["z"]`` keeps the first two. So a unit's error must be unrelated to its
    neighbours' z as well as to its own.

    Examples
    --------
    >>> import spatialendog as se
    >>> data, w = se.datasets.columbus()
    >>> model = se.SLXIV.from_formula("CRIME ~ INC + [HOVAL ~ DISCBD]", data, w, transform="r",
    ...                               durbin=["INC", "HOVAL"])
    >>> model.instrument_names
    ['Intercept', 'INC', 'W_INC', 'DISCBD', 'W_W_INC', 'W_DISCBD']
    """

    @known_options
    def __init__(
        self,
        endog: Any,
        exog: Any,
        W: Any,
        *,
        endogenous: Any = None,
        instruments: Any = None,
        lags: int | None = None,
        lag_instruments: Sequence[str] | None = None,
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
        arrays = {"response": endog, "exog": exog}
        arrays |= {"endogenous": endogenous, "instruments": instruments}
        options = {"ids": ids, "transform": transform, "durbin": durbin, "missing": missing}
        options |= {"absent": absent, "islands": islands, "var_weights": var_weights}
        sample = sample_from_arrays(arrays, W, absorb=absorb, time=time, **options)
        self._start(sample, {"lags": lags, "lag_instruments": lag_instruments})

    def _prepare(self, lags: int | None = None, lag_instruments: Any = None) -> None:
        if lags is None:
            # Lags as instruments are further exclusion restrictions, so they come only if needed.
            lags_endogenous = self.sample.endogenous[self.sample.is_spatial_lag].any()
            lags = int(lags_endogenous or lag_instruments is not None)
        super()._prepare(lags, lag_instruments)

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
        debiased: bool = False,
        use_t: bool = False,
    ) -> "SLXIVResults":
        """Estimate the model by 2SLS.

        Parameters
        ----------
        cov_type : {"nonrobust", "HC0", "HC1", "cluster", "HAC"}
        groups : str, array or a list of two, optional
            The clusters; two variables give two-way clusters.
        kernel, coords, cutoff, distance, cov_kwds
            For spatial HAC and Conley's errors, as in ``SARIV.fit``.
        debiased : bool
            Divide variances by n - k, not n, and with C clusters multiply them by
            C/(C - 1) (n - 1)/(n - k).
        use_t : bool
            Use Student's t for intervals and tests.
        """
        errors, model = self._with_options(
            self._read_covariance(cov_type, debiased),
            groups=groups,
            kernel=kernel,
            coords=coords,
            cutoff=cutoff,
            distance=distance,
            cov_kwds=cov_kwds,
        )
        regressors = model._demeaned(model._wexog)
        n, k = regressors.shape
        if not k:
            raise NotApplicableError("The model has no coefficient to estimate. Add a regressor.")
        found = two_stage(model._demeaned(model._wendog), regressors, model._instruments.basis.q)
        cov, notes = errors.sandwich(found)
        cov = cov * errors.correction(n, k, debiased)
        scale = found.resid @ found.resid / (n - model._working.projection.rank - k * debiased)
        fit = Fit(found.params, cov, found.resid, scale, TWO_STAGE, errors, notes)
        results = SLXIVResults(model, fit, model._instruments, errors, use_t)
        results._loading = found.loading
        return results


class SLXIVResults(IVResults):
    """A fit with spatial lags of X by instrumental variables."""

    _closed_form = True

    @property
    def first_stage(self) -> iv_tests.FirstStage:
        """How strongly the instruments predict each endogenous regressor, and each lag of one."""
        if not self.model._endogenous.any():
            raise NotApplicableError(
                "Every regressor is exogenous, so the fit is least squares and has no first "
                "stage. Name an endogenous regressor, as in y ~ x + [p ~ z]."
            )
        return super().first_stage

    def _instrument_lines(self) -> list[str]:
        if not self.model._endogenous.any():
            return ["Every regressor is exogenous, so this is least squares."]
        lines = super()._instrument_lines()
        return [*lines[:2], *self._lines_on_endogenous_lags(), *lines[2:]]

    def _lines_on_endogenous_lags(self) -> list[str]:
        """Which endogenous regressors have a spatial lag, and what instruments it."""
        sample = self.model.sample
        names = np.array(sample.regressors.names)
        if (lagged := sample.endogenous & sample.is_spatial_lag).any():
            source = "the spatial lags among them" if self.model.lags else "the formula's alone"
            return [f"Endogenous lags: {listing(names[lagged])}. Their instruments are {source}."]
        if sample.source.durbin is True:
            return [
                f"No spatial lag of {listing(names[sample.endogenous])} was added, as durbin=True "
                "lags exogenous terms only. To add one, name the terms in durbin=[...]."
            ]
        return []
