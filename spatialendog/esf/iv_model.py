"""The eigenvector filter with endogenous regressors."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import (
    Absent,
    Array,
    ESFIVCovariance,
    FirstStageFit,
    Islands,
    Missing,
    PenaltyScale,
    Seed,
    Transform,
)
from spatialendog.base.iv import SpatialIVModel
from spatialendog.checks import check_choice, known_options
from spatialendog.covariance.names import CovarianceTable
from spatialendog.esf.base import (
    IGNORES_SELECTION,
    NO_FACTOR,
    NO_KERNEL,
    FilterModel,
    Penalty,
)
from spatialendog.esf.results import ESFIVResults
from spatialendog.esf.rotation import Rotation
from spatialendog.esf.two_stage import Stages
from spatialendog.esf.variances import widen
from spatialendog.esf.wild_bootstrap import scattered_cluster_notes
from spatialendog.exceptions import FormulaError, IdentificationError, Note, listing
from spatialendog.inputs.instruments import spatial_instruments
from spatialendog.inputs.sample import sample_from_arrays
from spatialendog.linalg.basis import Basis, orthonormal_basis, stack_columns
from spatialendog.linalg.iv import jackknife_residuals


class ESFIV(FilterModel, SpatialIVModel):
    """The model of :class:`ESF` with endogenous regressors, by Moran's I two-stage Lasso.

    The instruments are the exogenous regressors and the excluded instruments, without lags.
    ``momcond`` is that of the regression without the filter.

    Parameters
    ----------
    endog, exog : array or pandas object
        The response and the exogenous regressors, with the constant if there is one.
    endogenous, instruments : array or pandas object
        The endogenous regressors and the excluded instruments.
    W, basis, n_vectors, ids, transform, durbin, missing, absorb, islands
        As in :class:`ESF`.

    Examples
    --------
    >>> import spatialendog as se
    >>> draw = se.simulate.cherodian_iv(0, n=250)
    >>> res = se.ESFIV.from_formula(draw.formula, draw.data, draw.weights).fit(draws=50)
    >>> list(res.stages.index)
    ['x2', 'y']
    """

    _usual_draws = 500
    _covariances = CovarianceTable(
        takes=["bootstrap", "cluster", "paper", "HC0", "HC1"],
        synonyms={"nonrobust": "paper"},
        refuses={("HAC",): NO_KERNEL},
        refuses_debiased={("bootstrap",): NO_FACTOR},
    )
    _design_copies = 12
    _no_inverted_tests = (
        "The eigenvectors were selected on the errors, which the test would ignore. With weak "
        'instruments fit SARIV with cov_type="HAC".'
    )

    @known_options
    def __init__(
        self,
        endog: Any,
        exog: Any,
        W: Any,
        *,
        endogenous: Any = None,
        instruments: Any = None,
        basis: Any = None,
        n_vectors: Any = None,
        ids: Any = None,
        transform: Transform | None = None,
        durbin: bool | Sequence[str] = False,
        missing: Missing = "drop",
        absorb: Any = None,
        time: Any = None,
        absent: Absent = "unobserved",
        islands: Islands | None = None,
        var_weights: Any = None,
    ) -> None:
        self._check_time(time)
        arrays = {"response": endog, "exog": exog}
        arrays |= {"endogenous": endogenous, "instruments": instruments}
        shared = {"ids": ids, "transform": transform, "durbin": durbin, "missing": missing}
        shared |= {"absent": absent, "islands": islands, "var_weights": var_weights}
        self._start(
            sample_from_arrays(arrays, W, absorb=absorb, **shared),
            {"basis": basis, "n_vectors": n_vectors},
        )

    def _prepare(self, basis: Any = None, n_vectors: Any = None) -> None:
        sample = self.sample
        if not sample.endogenous.any():
            raise FormulaError("ESFIV needs an endogenous term: y ~ x + [p ~ z]. Or use ESF.")
        included = sample.regressors.take(~sample.endogenous)
        excluded = sample.blocks["instruments"]
        instruments = spatial_instruments(
            included, excluded, sample.weights, 0, effects=sample.projection
        )
        if (rank := instruments.basis.rank) < len(sample.regressors):
            raise IdentificationError(
                f"Too few instruments: {rank - len(included)} independent excluded ones for "
                f"{listing(sample.regressors.take(sample.endogenous).names)}. ESFIV uses no "
                "spatial lags as instruments, so give one for each endogenous regressor."
            )
        self._use_instruments(instruments, sample.endogenous)
        self._take_basis(basis, n_vectors)

    @property
    def _exogenous(self) -> Basis:
        """A basis of the absorbed effects, then of the instruments."""
        basis = self._instruments.basis
        effects = self._effect_columns
        return orthonormal_basis(stack_columns(effects, basis.q)) if effects.size else basis

    @property
    def _instrumented(self) -> Array:
        """Which of the unpenalised columns are endogenous."""
        return np.pad(self._endogenous, (0, self.sample.projection.rank))

    def _rotation(self, projected: bool = False) -> Rotation:
        y = self.sample.y
        basis = self._exogenous
        return self._rotate(stack_columns(y, self._unpenalised.values, basis.q), basis)

    @known_options
    def fit(
        self,
        cov_type: ESFIVCovariance = "bootstrap",
        *,
        exponent: float = 1,
        first_stage: FirstStageFit = "lasso",
        penalty_scale: PenaltyScale = "residual",
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        draws: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        debiased: bool = False,
        use_t: bool | None = None,
    ) -> ESFIVResults:
        """Select eigenvectors in both stages, then estimate by 2SLS with them as controls.

        Parameters
        ----------
        cov_type : {"bootstrap", "cluster", "paper", "HC0", "HC1"}
            ``"paper"`` (classical), ``"HC0"`` and ``"HC1"`` ignore selection. ``"cluster"`` is a
            wild cluster bootstrap of both stages, which selects afresh.
        exponent : float
            The power a in lambda = 1/abs(z)^a. Above 1 the estimates are biased towards OLS.
        first_stage : {"lasso", "post"}
            Where the second stage's fitted regressors come from.
        draws : int, optional
            The bootstrap's resamples: by default 500, or 3,000 if the estimates have heavy tails,
            as with weak instruments. Their spread is then winsorised, since it has no variance.
        penalty_scale, groups, cov_kwds, rng, n_jobs, debiased, use_t
            As in ``ESF.fit``.

        Notes
        -----
        Algorithm 3 of Cherodian (2023): a Mi-Lasso of each endogenous regressor on the
        instruments (3.7), one of y on the fitted regressors (3.8), and 2SLS given the union.
        """
        covariance = self._read_covariance(cov_type, debiased)
        post = check_choice("first_stage", first_stage, ["lasso", "post"]) == "post"
        penalty = Penalty.read(exponent, penalty_scale)
        clusters = {"groups": groups, "cov_kwds": cov_kwds}
        covariance, model, use_t = self._with_clusters(covariance, use_t, **clusters)
        rotation = model._rotation()
        k = len(model._instrumented)
        y = rotation.rows[:, 0]
        x = rotation.rows[:, 1 : k + 1]
        instruments = rotation.rows[:, k + 1 :]
        terms = model._regressors.take(model._endogenous)
        unit = model._unit_thresholds(rotation, k)
        exogenous = model._exogenous
        sizes = [penalty(p, exogenous, model._symmetric) for p in terms.values.T]
        first = np.outer(
            model._unit_thresholds(rotation, exogenous.rank), [size for _, size in sizes]
        )

        def second(fitted: Array) -> Array:
            basis = orthonormal_basis(rotation.backward(fitted))
            sizes.append(penalty(model.sample.y, basis, model._symmetric))
            return unit * sizes[-1][1]

        stages = Stages(x, model._instrumented, instruments, first, post)
        wide, selections = stages.estimate(y, second)
        z, size = sizes[-1]
        params = wide.fit.params
        chosen = np.flatnonzero(wide.selected)
        left = rotation.rows[~wide.selected]
        first_errors = None
        if covariance.correlated:
            codes = covariance.clusterings[0]
            again = partial(stages.redrawn, unit * size)
            unfiltered, first_errors = model._unfiltered_errors(left, params)
            fitted, errors = model._reduced_forms(params, unfiltered, first_errors, codes)
            cov, note = model._wild_bootstrap(
                again, rotation, fitted, errors, covariance, draws, rng, n_jobs
            )
            cov = cov * covariance.correction(model.nobs, len(model._regressors), debiased)
            notes = [note, *scattered_cluster_notes(model._symmetric, codes, z)]
            left = model._partialled(rotation, wide.selected, params, unfiltered)
        elif covariance.is_bootstrap:
            estimate = partial(stages.resampled, unit * size)
            cov, note = model._bootstrap(estimate, y, instruments, draws, rng, n_jobs)
            cov, widened = widen(cov, rotation, *wide.by_unit(rotation), model._slopes)
            notes = [note, *widened]
        else:
            cov = model._ignoring_selection(wide, rotation, covariance, debiased)
            notes = [IGNORES_SELECTION]
        if penalty.exponent > 1:
            notes.append(
                Note("With an exponent above 1 Mi-2SL is biased, and covers far too rarely.")
            )
        record, resid = model._complete(rotation, params, wide.filter, chosen, z)
        fit = model._record(
            params, cov, resid, len(chosen), "Mi-2SL", covariance, notes, penalty.exponent
        )
        table = pd.DataFrame(sizes, [*terms.names, model.sample.y_name], ["moran_z", "penalty"])
        table["n_selected"] = [int(each.sum()) for each in selections]
        table["selected"] = [np.flatnonzero(each).tolist() for each in selections]
        return ESFIVResults(model, fit, record, table, left, use_t, first_errors)

    def _unfiltered_errors(self, left: Array, params: Array) -> tuple[Array, Array]:
        """The errors of y and of the first stages, with their filters, in the original rows.

        ``left`` holds the rotated rows that were not selected, from which the slopes come.
        """
        k = len(params)
        regressors = self._regressors.values
        terms = regressors[:, self._endogenous]
        first_stage = orthonormal_basis(left[:, k + 1 :])
        coefficients = first_stage.coefficients(left[:, 1 : k + 1][:, self._instrumented])
        explained = self._exogenous.q[:, first_stage.kept] @ coefficients
        # Eigenvectors can mimic the constant and the effects, so those are fitted without them.
        included = orthonormal_basis(regressors[:, ~self._endogenous], self.sample.projection)
        resid = included.residual(self.sample.y - terms @ params[self._instrumented])
        return resid, included.residual(terms - explained)

    def _reduced_forms(
        self, params: Array, resid: Array, first_errors: Array, clusters: Array
    ) -> tuple[Array, Array]:
        """The fitted values and the errors of y and of the endogenous regressors.

        A resample gives a cluster's errors one sign in all of these, which keeps the endogeneity.

        Parameters
        ----------
        params : array
            Of the regressors and of the absorbed effects.
        resid, first_errors : array
            The ``_unfiltered_errors``.
        clusters : array of int, shape (n,)
        """
        regressors = self._regressors.values
        predicted = self._instruments.basis.project(regressors)
        basis = orthonormal_basis(predicted, self.sample.projection)
        raised = jackknife_residuals(resid, basis.q, clusters)
        passed_on = first_errors @ params[self._instrumented]
        fitted_terms = regressors[:, self._endogenous] - first_errors
        fitted = stack_columns(self.sample.y - resid - passed_on, fitted_terms)
        return fitted, stack_columns(raised + passed_on, first_errors)

    def _partialled(
        self, rotation: Rotation, selected: Array, params: Array, resid: Array
    ) -> Array:
        """y, the regressors and the instruments for the diagnostics, in the original rows.

        The ``selected`` vectors and the effects are partialled out. y is then rebuilt from the
        regressors, their ``params`` and the unfiltered ``resid``.
        """
        k = len(self._regressors)
        count = self.sample.projection.rank
        rows = rotation.backward(np.where(selected[:, None], 0, rotation.rows[:, 1:]))
        effects = orthonormal_basis(rows[:, k : k + count])
        # The effects end the regressors, and then begin the instruments.
        rows = effects.residual(np.delete(rows, np.s_[k : k + 2 * count], axis=1))
        return stack_columns(rows[:, :k] @ params[:k] + resid, rows)
