"""The eigenvector filter with exogenous regressors."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import (
    Absent,
    Array,
    ESFCovariance,
    Islands,
    Missing,
    PenaltyScale,
    Seed,
    StepwiseVariant,
    Transform,
    VectorChoice,
)
from spatialendog.base.likelihood import SpatialLikelihoodModel
from spatialendog.checks import check_choice, check_count, check_flag, check_positive, known_options
from spatialendog.covariance.base import Covariance
from spatialendog.covariance.names import CovarianceTable
from spatialendog.esf import lasso
from spatialendog.esf.base import (
    IGNORES_SELECTION,
    NO_FACTOR,
    NO_KERNEL,
    FilterModel,
    Penalty,
)
from spatialendog.esf.crossvalidation import assign_folds, check_folds, prediction_errors
from spatialendog.esf.refit import refit, rotated_hc3
from spatialendog.esf.results import ESFResults
from spatialendog.esf.rotation import Rotation
from spatialendog.esf.stepwise import forward_selection
from spatialendog.esf.variances import widen
from spatialendog.esf.wild_bootstrap import scattered_cluster_notes
from spatialendog.exceptions import DataError, Note, OptionError
from spatialendog.inference.draws import generator
from spatialendog.inputs.sample import sample_from_arrays
from spatialendog.linalg.basis import Basis, orthonormal_basis, stack_columns
from spatialendog.linalg.iv import jackknife_residuals
from spatialendog.linalg.spectrum.eigenvectors import Eigensystem
from spatialendog.memory import check_array


class ESF(FilterModel, SpatialLikelihoodModel):
    """y = X beta + E g + e, where E holds eigenvectors of W and most of g is zero.

    The filter E g absorbs spatial dependence of unknown form, so that beta can be read without a
    model of it. ``loglike``, ``score`` and ``hessian`` are those of the regression without it.

    Parameters
    ----------
    endog, exog : array or pandas object
        The response and the regressors. Add the constant yourself, or use ``from_formula``.
    basis : Eigenbasis, optional
        A decomposition to reuse.
    n_vectors : int or pair of int, optional
        Use a truncated basis; see :class:`Eigenbasis`.
    W, ids, transform, durbin, missing, absorb, islands
        As in ``from_formula``.

    Examples
    --------
    >>> import spatialendog as se
    >>> res = se.ESF.from_formula("CRIME ~ INC + HOVAL", *se.datasets.columbus()).fit()
    >>> round(res.moran_z, 2), len(res.selected)
    (3.2, 20)
    """

    _covariances = CovarianceTable(
        takes=["sandwich", "bootstrap", "cluster", "paper", "HC0", "HC1"],
        synonyms={"nonrobust": "paper"},
        refuses={("HAC",): NO_KERNEL},
        refuses_debiased={("sandwich", "bootstrap"): NO_FACTOR},
    )

    @known_options
    def __init__(
        self,
        endog: Any,
        exog: Any,
        W: Any,
        *,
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
        shared = {"ids": ids, "transform": transform, "durbin": durbin, "missing": missing}
        shared |= {"absent": absent, "islands": islands, "var_weights": var_weights}
        sample = sample_from_arrays({"response": endog, "exog": exog}, W, absorb=absorb, **shared)
        self._start(sample, {"basis": basis, "n_vectors": n_vectors})

    def _prepare(self, basis: Any = None, n_vectors: Any = None) -> None:
        self._take_basis(basis, n_vectors)

    def _rotation(self, projected: bool = False) -> Rotation:
        exog = self._unpenalised.values
        basis = orthonormal_basis(exog)
        columns = stack_columns(self.sample.y, exog)
        if not projected:
            return self._rotate(columns, basis)
        check_array(self.nobs, self.nobs, "MWM", 'Use select="moran" with n_vectors.', copies=3)
        matrix = basis.residual(basis.residual(self._symmetric.toarray()).T)
        columns[:, 0] = basis.residual(self.sample.y)
        return Rotation(Eigensystem.of_dense(matrix), np.arange(self.nobs), columns, basis)

    @known_options
    def fit(
        self,
        select: VectorChoice | ESFCovariance = "moran",
        cov_type: ESFCovariance | None = None,
        *,
        exponent: float = 2,
        post: bool = False,
        penalty_scale: PenaltyScale = "residual",
        folds: Any = 10,
        variant: StepwiseVariant = "projected",
        tolerance: float = 0.1,
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        draws: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        debiased: bool = False,
        use_t: bool | None = None,
    ) -> ESFResults:
        """Select eigenvectors and estimate the model.

        Parameters
        ----------
        select : {"moran", "cv", "stepwise"}
            The Lasso with its penalty from Moran's z or from cross-validation, or forward
            selection until Moran's z is small. A first argument may name the covariance type.
        cov_type : {"sandwich", "bootstrap", "cluster", "paper", "HC0", "HC1"}, optional
            The Lasso and the projected stepwise filter have the sandwich, and the other fits the
            bootstrap; that is the default. ``"paper"`` (classical), ``"HC0"`` and ``"HC1"``
            ignore selection. ``"cluster"`` is a wild cluster bootstrap that selects afresh.
        exponent : float
            The power a in lambda = 1/abs(z)^a. A higher one selects more. The fit warns once
            half the vectors are taken; then use 1.
        post : bool
            Refit by least squares with the vectors that the Lasso selected.
        penalty_scale : {"residual", "raw"}
            Multiply lambda by the residual standard error, or leave it as in the thesis, where
            the selection depends on the units of y.
        folds : int, str or array
            For ``"cv"``: the number of random folds, or each row's fold.
        variant : {"projected", "plain", "thesis"}
            For ``"stepwise"``: eigenvectors of MWM, as spatialreg's ``SpatialFiltering``, which
            leave beta at least squares; those of W; or those of W selected without the constant.
        tolerance : float
            For ``"stepwise"``: the size of z at which to stop.
        groups : str or array, optional
            The clusters, in any form that ``absorb`` takes. They should keep neighbours together.
        cov_kwds : dict, optional
            ``groups``, in statsmodels' manner.
        draws : int, optional
            The bootstrap's resamples: by default 200, or 3,000 if the estimates have heavy tails.
        rng, n_jobs
            The bootstrap's seed and workers. ``rng`` also draws the folds.
        debiased : bool
            Give ``"HC0"`` the factor n / (n - k), which ``"HC1"`` and ``"paper"`` have already,
            and ``"cluster"`` Stata's factor C / (C - 1) (n - 1) / (n - k) for C clusters.
        use_t : bool, optional
            Use Student's t for intervals and tests; by default, with clusters.

        Notes
        -----
        The Lasso minimises ‖y - X beta - E g‖²/2 + lambda (n + k - 1) sum sd(e_j) abs(g_j), which
        is equation (2.17) of Cherodian (2023) on the scale of the tables there.
        """
        select = check_choice("select", select, ["moran", "cv", "stepwise"])
        variant = check_choice("variant", variant, ["projected", "plain", "thesis"])
        penalty = Penalty.read(exponent, penalty_scale)
        tolerance = check_positive("tolerance", tolerance)
        stepwise = select == "stepwise"
        post = check_flag("post", post)
        projected = stepwise and variant == "projected"
        shrunken = not (stepwise or post)
        covariance = self._covariance_for(cov_type, debiased, shrunken or projected)
        clusters = {"groups": groups, "cov_kwds": cov_kwds}
        covariance, model, use_t = self._with_clusters(covariance, use_t, **clusters)
        if stepwise and model._ends and model.basis.truncated:
            raise OptionError('select="stepwise" needs every eigenvector. Drop n_vectors.')

        exog = model._unpenalised.values
        k = exog.shape[1]
        if select == "cv":  # so that any refusal comes before the eigendecomposition
            folds = model._read_folds(folds, rng)
            check_folds(folds, k)
        rotation = model._rotation(projected)
        y = rotation.rows[:, 0]
        x = rotation.rows[:, 1:]
        z, size = penalty(model.sample.y, orthonormal_basis(exog), model._symmetric)
        errors = None
        if stepwise:
            choose = model._stepwise_rule(rotation, variant, tolerance)
        else:
            unit = model._unit_thresholds(rotation, k)
            if select == "cv":
                errors = model._cross_validate(rotation, unit, folds)
                size = float(errors.idxmin())
            choose = partial(_lasso_rule, x, size * unit)
        if shrunken:
            found = lasso.solve(orthonormal_basis(x), y, size * unit)
            params = found.params
            coefficients = found.filter
            chosen = np.flatnonzero(found.selected)
        else:
            chosen = choose(np.arange(model.nobs), y)
            wide = refit(y, x, _mask(chosen, model.nobs))
            params = wide.fit.params
            coefficients = wide.filter
            if projected:  # y was rotated as residuals, so that X's scale costs it no digits
                params = orthonormal_basis(exog).coefficients(model.sample.y)
        record, resid = model._complete(
            rotation, params, coefficients, chosen, z, shrunken, projected
        )

        further: list[Note] = []
        if covariance.correlated:
            basis = orthonormal_basis(model._regressors.values, model.sample.projection)
            unfiltered = basis.residual(model.sample.y)
            codes = covariance.clusterings[0]
            raised = jackknife_residuals(unfiltered, basis.q, codes)
            if projected:  # the estimates are linear in y, so the bootstrap has a closed form
                cov = covariance.covariance(basis.q @ basis.r_inverse.T, raised)
                note = _CLUSTERED_LEAST_SQUARES
            else:
                if shrunken:
                    again = partial(_lasso_estimate, orthonormal_basis(x), size * unit)
                else:
                    again = partial(_refit_estimate, choose, x)
                fitted = model.sample.y - unfiltered
                cov, note = model._wild_bootstrap(
                    again,
                    rotation,
                    fitted[:, None],
                    raised[:, None],
                    covariance,
                    draws,
                    rng,
                    n_jobs,
                )
            cov = cov * covariance.correction(model.nobs, basis.rank, debiased)
            further = [*covariance.notes, *scattered_cluster_notes(model._symmetric, codes, z)]
        elif covariance.is_bootstrap:
            estimate = partial(_estimate, choose, x)
            cov, note = model._bootstrap(estimate, y, x, draws, rng, n_jobs)
            cov, further = widen(cov, rotation, *wide.by_unit(rotation), model._slopes)
        elif covariance.is_sandwich and projected:
            plain = model._rotation()
            basis = orthonormal_basis(exog)
            cov = rotated_hc3(plain.rows[:, 0], plain.rows[:, 1:])
            note = _LEAST_SQUARES
            by_unit = basis.q @ basis.r_inverse.T, basis.residual(model.sample.y)
            cov, further = widen(cov, plain, *by_unit, model._slopes)
        elif covariance.is_sandwich:
            cov = lasso.sandwich(found, exog, resid, rotation, model._singletons)
            note = _SANDWICH
        else:
            wide = refit(y, x, _mask(chosen, model.nobs))
            cov = model._ignoring_selection(wide, rotation, covariance, debiased)
            note = IGNORES_SELECTION
        name = {"moran": "Mi-", "cv": "CV-"}.get(select, "") + "p" * post + "Lasso"
        name = f"Stepwise ({variant})" if stepwise else name
        power = penalty.exponent if select == "moran" else None
        notes = [note, *further]
        fit = model._record(params, cov, resid, len(chosen), name, covariance, notes, power)
        return ESFResults(model, fit, record, None if stepwise else size, errors, use_t)

    def _covariance_for(self, cov_type: Any, debiased: Any, has_sandwich: bool) -> Covariance:
        """Each way to select has a sandwich or a bootstrap, never both, and that is its default."""
        own = "sandwich" if has_sandwich else "bootstrap"
        covariance = self._read_covariance(own if cov_type is None else cov_type, debiased)
        if covariance.is_bootstrap if has_sandwich else covariance.is_sandwich:
            raise OptionError(
                f"cov_type={cov_type!r} is not valid for this filter: the sandwich is derived for "
                "the Lasso and the projected stepwise filter, and the bootstrap for the other "
                f"fits. Use {own!r}, which is the default here."
            )
        return covariance

    def _stepwise_rule(self, rotation: Rotation, variant: str, tolerance: float) -> Any:
        x = rotation.rows[:, 1:]
        values = rotation.values
        # spatialreg's cut-off, for weights that sum to n
        allowed = np.abs(values) > 1e-4 * np.abs(self._symmetric.data).sum() / self.nobs
        allowed &= np.isfinite(lasso.spreads(rotation.sums, 1.0, self.nobs, allowed))
        if variant == "projected":
            return partial(_stepwise_rule, x[:, :0], values, allowed, tolerance, x.shape[1])
        columns = ~self._unpenalised.constant | (variant == "plain")
        return partial(_stepwise_rule, x[:, columns], values, allowed, tolerance, None)

    def _read_folds(self, folds: Any, rng: Seed) -> Array:
        if isinstance(folds, str) or np.ndim(folds):
            labels = pd.factorize(self.sample.column(folds, "folds"))[0]
            if labels.min() < 0 or labels.max() < 1:
                raise DataError("folds must give every row a fold, and name at least two.")
            return labels
        count = min(check_count("folds", folds, 2), self.nobs)
        return assign_folds(self.sample.y, self._operator.units, count, generator(rng))

    def _cross_validate(self, rotation: Rotation, unit: Array, labels: Array) -> pd.Series:
        y = rotation.rows[:, 0]
        x = rotation.rows[:, 1:]
        n = self.nobs
        highest = np.max(np.abs(orthonormal_basis(x).residual(y)) / unit)
        grid = highest * np.geomspace(1, 0.01, 20)
        columns = n + x.shape[1] - self.k_constant
        return prediction_errors(rotation, self.basis._candidates, labels, grid, columns)


_SANDWICH = Note(
    "The sandwich allows for selection, unequal variances and the dependence left in the errors. "
    "It is simulated, not proved, and any bias that the filter leaves makes its intervals fall "
    "short."
)
_LEAST_SQUARES = Note(
    "These vectors are orthogonal to X, so the estimates are least squares, with any bias that "
    "it has. The sandwich allows for spatially correlated errors but not for that bias, so its "
    "intervals fall short."
)
_CLUSTERED_LEAST_SQUARES = Note(
    "These vectors are orthogonal to X, so the estimates are least squares, with any bias that "
    "it has. Their standard errors are those of least squares too, leaving out one cluster at a "
    "time. That bias, or dependence between the clusters, makes their intervals fall short."
)


def _mask(chosen: Array, n: int) -> Array:
    return np.bincount(chosen, minlength=n) > 0


def _lasso_rule(x: Array, thresholds: Array, rows: Array, y: Array) -> Array:
    """The Lasso's selection among some rotated ``rows``, whose response is ``y``."""
    return np.flatnonzero(lasso.solve(orthonormal_basis(x[rows]), y, thresholds[rows]).selected)


def _stepwise_rule(
    x: Array, values: Array, allowed: Array, tolerance: float, k: int | None, rows: Array, y: Array
) -> Array:
    """``forward_selection`` among some rotated ``rows``, whose response is ``y``."""
    return forward_selection(y, x[rows], values[rows], allowed[rows], tolerance, k)


def _estimate(choose: Any, x: Array, rows: Array, y: Array) -> Array:
    """Least squares after ``choose``, on some rotated rows."""
    return refit(y, x[rows], _mask(choose(rows, y), len(rows))).fit.params


def _refit_estimate(choose: Any, x: Array, drawn: Array) -> Array:
    """Least squares after ``choose``, for a rotated response of shape (n, 1)."""
    return _estimate(choose, x, np.arange(len(x)), drawn[:, 0])


def _lasso_estimate(basis: Basis, thresholds: Array, drawn: Array) -> Array:
    """The Lasso on the regressors' ``basis``, for a rotated response of shape (n, 1)."""
    return lasso.solve(basis, drawn[:, 0], thresholds).params
