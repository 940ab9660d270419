"""What ESF and ESFIV share: the basis, the penalty and the record of a filter."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from spatialendog._typing import Array, Seed, Sparse
from spatialendog.base.model import SpatialModel
from spatialendog.base.results import Fit
from spatialendog.checks import check_choice, check_count, check_flag, check_positive
from spatialendog.covariance.base import Covariance
from spatialendog.esf import bootstrap, lasso
from spatialendog.esf.eigenbasis import Eigenbasis, check_memory, read_ends
from spatialendog.esf.refit import Refit
from spatialendog.esf.rotation import Rotation
from spatialendog.esf.wild_bootstrap import WildResampler, in_order_of_units
from spatialendog.estimation.estimators import Estimator
from spatialendog.exceptions import InferenceWarning, Note, OptionError
from spatialendog.inputs.columns.blocks import Block
from spatialendog.inputs.sample import Sample
from spatialendog.linalg import moran
from spatialendog.linalg.basis import Basis, orthonormal_basis
from spatialendog.memory import check_array

_HEAVY_TAIL_DRAWS = 3000  # holds a winsorised spread to about 3% from seed to seed
_NOT_TWO_WAYS = (
    "takes no two-way clusters: its bootstrap changes the signs of independent blocks of rows, and "
    "crossed clusters leave no such blocks. Cluster on one variable, or use SARIV."
)
#: Why the filters refuse kernels.
NO_KERNEL = (
    "the eigenvectors take up the correlated part of the errors, so a kernel finds too little of "
    'it in the residuals. The default allows for it, as does "cluster" by region. Or use SARIV.'
)
#: Why their own covariances take no ``debiased=True``.
NO_FACTOR = (
    "the covariances that allow for selection have no factor n / (n - k) to switch on. That "
    'belongs to those that take the eigenvectors as given: "HC1" and "paper".'
)
IGNORES_SELECTION = Note(
    "These standard errors ignore the selection of eigenvectors and are too small. The default "
    "covariance allows for it."
)


@dataclass(frozen=True)
class Filter:
    """The eigenvectors of a fit, and Moran's z without and with them."""

    selected: Array
    coefficients: Array
    eigenvalues: Array
    values: Array  #: E g, in the sample's rows
    z_before: float
    z_after: float
    projected: bool = False  #: whether the vectors are those of MVM


@dataclass(frozen=True)
class Penalty:
    """The thesis's lambda = |z|^-exponent, by default in units of the residual standard error."""

    exponent: float
    raw: bool

    @staticmethod
    def read(exponent: Any, scale: Any) -> "Penalty":
        """Check the options of ``fit``."""
        raw = check_choice("penalty_scale", scale, ["residual", "raw"]) == "raw"
        return Penalty(check_positive("exponent", exponent), raw)

    def __call__(self, y: Array, basis: Basis, symmetric: Sparse) -> tuple[float, float]:
        """Moran's z of the residuals of ``y`` on ``basis``, and lambda.

        Parameters
        ----------
        y : array of shape (n,)
            In the original rows.
        basis : Basis
            Of the regressors.
        symmetric : sparse array of shape (n, n)
            (W + W')/2.
        """
        resid = basis.residual(y)
        z = moran.residual_z(resid, symmetric, basis.q)
        size = 1.0 if self.raw else np.sqrt(resid @ resid / (len(y) - basis.rank))
        with np.errstate(divide="ignore", over="ignore"):
            return z, float(size * np.abs(z) ** -self.exponent)


class FilterModel(SpatialModel):
    """A regression with eigenvectors of W as controls."""

    _iv_counterpart = "ESFIV"
    _why_no_panels = "the periods share every eigenvalue, so the eigenvectors are not defined"
    _why_no_var_weights = (
        "its selection needs eigenvectors that are orthonormal, and a penalty from Moran's I under "
        "equal variances, and neither holds for weighted rows"
    )
    _for_few_clusters = ""  # the filters have no score intervals
    _usual_draws = 200
    _design_copies = 7

    def _take_basis(self, basis: Any, n_vectors: Any) -> None:
        matrix = self.weights.matrix
        self._ends = read_ends(n_vectors)
        effects = self.sample.projection.rank
        remedy = "Absorb coarser ones."
        check_array(self.nobs, effects, "The rotated effects", remedy, copies=self._design_copies)
        if basis is None:
            check_memory(self._symmetric, self._ends)
        elif not isinstance(basis, Eigenbasis) or n_vectors is not None:
            raise OptionError("basis takes a spatialendog.Eigenbasis, and then no n_vectors.")
        else:
            self._ends = basis.n_vectors
            self._place = basis._match(self.weights, self._symmetric)
            self.basis = basis
        if abs(matrix - self._symmetric).max() > 1e-12 * np.abs(matrix.data).max():
            self.notes.append(Note("W is not symmetric, so it was symmetrised as (W + W')/2."))

    @cached_property
    def _symmetric(self) -> Sparse:
        """(W + W')/2."""
        return moran.symmetric_part(self.weights.matrix)

    @cached_property
    def basis(self) -> Eigenbasis:
        """The eigenvectors of the rows in use. Pass it as ``basis=`` to save another model work."""
        return Eigenbasis._of(self.weights, self._ends)

    @cached_property
    def _place(self) -> tuple[Array, float]:
        return self._operator.units, 1.0

    @property
    def _effect_columns(self) -> Array:
        """The absorbed dummies. The eigenvectors mix all rows, so here they cannot be demeaned."""
        effects = self.sample.projection
        if not effects.rank:
            return np.empty((self.nobs, 0))
        return effects.dummies.toarray(order="F")

    @property
    def _singletons(self) -> int:
        """How many rows their own effects fit exactly. A sandwich does not count them."""
        return len(self.sample.projection.singletons)

    @property
    def _unpenalised(self) -> Block:
        """The regressors, then the absorbed effects."""
        regressors = self._regressors
        effects = self._effect_columns
        return Block.join(regressors, Block.named(effects, ["effect"] * effects.shape[1]))

    @property
    def _slopes(self) -> Array:
        """The coefficients that may choose a covariance: the intercept depends on X's origin."""
        constant = self._regressors.constant
        return np.pad(~constant | constant.all(), (0, self.sample.projection.rank))

    def __getstate__(self) -> dict[str, Any]:
        # The basis can take gigabytes, and is computed again if a loaded model needs it.
        state = {key: value for key, value in vars(self).items() if key not in ("basis", "_place")}
        return {**state, "_options": {"n_vectors": self._ends}}

    def _on_fewer_rows(self, sample: Sample) -> Self:
        # A basis that was given belongs to the rows before the cut.
        return type(self).__new__(type(self))._start(sample, {"n_vectors": self._ends})

    def _with_clusters(
        self, covariance: Covariance, use_t: Any, **options: Any
    ) -> tuple[Covariance, Self, bool]:
        """The covariance with any clusters, the model on the rows that have one, and ``use_t``.

        The ``options`` are ``groups`` and ``cov_kwds``.
        """
        use_t = covariance.correlated if use_t is None else check_flag("use_t", use_t)
        covariance, model = self._with_one_clustering(covariance, _NOT_TWO_WAYS, **options)
        return covariance, model, use_t

    def _rotate(self, columns: Array, exogenous: Basis) -> Rotation:
        positions, factor = self._place
        return Rotation(self.basis._system, positions, columns, exogenous, factor)

    def _rotation(self, projected: bool = False) -> Rotation:
        """The rotation of y, the regressors and any instruments."""
        raise NotImplementedError

    def _unit_thresholds(self, rotation: Rotation, k: int) -> Array:
        """The thresholds at glmnet's lambda = 1, beside k unpenalised columns."""
        spreads = lasso.spreads(rotation.sums, 1.0, self.nobs, self.basis._candidates)
        return (self.nobs + k - self.k_constant) * spreads

    def _ignoring_selection(
        self, wide: Refit, rotation: Rotation, covariance: Covariance, debiased: bool
    ) -> Array:
        """The classical, HC0 or HC1 covariance of the regression on X and the selected vectors."""
        cov = wide.naive_covariance(rotation, not covariance.equal_variances, self._singletons)
        return cov if debiased else self._rescaled(cov, wide.df, covariance)

    def _rescaled(self, cov: Array, df: int, covariance: Covariance) -> Array:
        """A classical or HC1 ``cov`` on ``df`` degrees of freedom, as ``covariance`` wants it."""
        if covariance.equal_variances or covariance.debiased:
            return cov
        # HC0 gives up the factor for the regressors, and keeps that for the absorbed effects.
        return cov * df / (self.nobs - self.sample.projection.rank)

    def _bootstrap(
        self,
        estimate: Callable[[Array, Array], Array],
        y: Array,
        exogenous: Array,
        draws: int | None,
        rng: Seed,
        n_jobs: int | None,
    ) -> tuple[Array, Note]:
        """The bootstrap covariance of the unpenalised coefficients, and a note on it.

        Parameters
        ----------
        estimate, y, exogenous
            As in ``bootstrap.resampled``.
        draws : int or None
            By default the model's usual number, and more if the estimates have heavy tails.
        rng, n_jobs
            As in ``fit``.
        """
        resample = partial(bootstrap.resampled, estimate, y, exogenous)
        return self._from_resamples(resample, "resamples of the rotated rows", draws, rng, n_jobs)

    def _wild_bootstrap(
        self,
        estimate: Callable[[Array], Array],
        rotation: Rotation,
        fitted: Array,
        errors: Array,
        covariance: Covariance,
        draws: int | None,
        rng: Seed,
        n_jobs: int | None,
    ) -> tuple[Array, Note]:
        """The same by the wild cluster bootstrap, with a factor for absorbed effects only.

        Parameters
        ----------
        estimate, rotation, fitted, errors
            As in ``WildResampler``.
        covariance : Covariance
            With its clusters.
        draws, rng, n_jobs
            As in ``_bootstrap``.
        """
        singletons = self.sample.projection.singletons
        clusters = in_order_of_units(covariance.clusterings[0], self._operator.units, singletons)
        resampler = WildResampler(estimate, rotation, fitted, errors, clusters)
        resample = partial(bootstrap.repeated, resampler)
        cov, note = self._from_resamples(resample, "wild cluster resamples", draws, rng, n_jobs)
        text = f"{note.text} They ignore any bias that the filter leaves, as of a spatial lag of y."
        return cov * covariance.inflation(self.nobs), Note(text, note.category)

    def _from_resamples(
        self,
        resample: Callable[..., tuple[Array, int]],
        kind: str,
        draws: int | None,
        rng: Seed,
        n_jobs: int | None,
    ) -> tuple[Array, Note]:
        """A covariance and its note, from ``resample(count, rng, n_jobs)`` of a named ``kind``."""
        counts = [self._usual_draws, _HEAVY_TAIL_DRAWS]
        for count in counts if draws is None else [check_count("draws", draws, 2)]:
            estimates, failed = resample(count, rng, n_jobs)
            cov, heavy = bootstrap.covariance(estimates, self._slopes)
            if not heavy:
                break
        text = f"Standard errors from {count} {kind}, each selected afresh"
        text += "; simulated, not proved, and their intervals can fall short."
        text += " The resampled estimates have heavy tails, so they were winsorised." * heavy
        text += f" {failed} resamples identified nothing and were replaced." if failed else ""
        return cov, Note(text, InferenceWarning if failed > count / 20 else None)

    def _complete(
        self,
        rotation: Rotation,
        params: Array,
        coefficients: Array,
        selected: Array,
        z: float,
        shrunken: bool = False,
        projected: bool = False,
    ) -> tuple[Filter, Array]:
        """The record of the filter, and the residuals that it leaves in the original rows.

        Parameters
        ----------
        rotation : Rotation
        params : array of shape (k,)
            The coefficients of the regressors and of the absorbed effects.
        coefficients : array of shape (n,)
            g, for every eigenvector.
        selected : array of int
            The eigenvectors in the filter.
        z : float
            Moran's z without the filter.
        shrunken : bool
            Whether g is the Lasso's, so that the residuals are not orthogonal to the selected
            vectors.
        projected : bool
            Whether the vectors are those of MVM.
        """
        exog = self._unpenalised.values
        removed = selected[:0] if shrunken else selected
        # Residuals are orthogonal to the vectors that were fitted freely; z's moments allow for it.
        rows = np.zeros((self.nobs, 1 + exog.shape[1] * bool(len(removed) and not projected)))
        rows[:, 0] = coefficients
        rows[removed, 1:] = rotation.rows[removed, 1 : rows.shape[1]]
        back = rotation.backward(rows)
        resid = self.sample.y - exog @ params - back[:, 0]
        basis = orthonormal_basis(exog - back[:, 1:] if rows.shape[1] > 1 else exog)
        after = moran.residual_z(resid, self._symmetric, basis.q, rotation.values[removed])
        own = selected, coefficients[selected], rotation.values[selected]
        return Filter(*own, back[:, 0], z, after, projected), resid

    def _record(
        self,
        params: Array,
        cov: Array,
        resid: Array,
        count: int,
        method: str,
        covariance: Covariance,
        notes: list,
        exponent: float | None,
    ) -> Fit:
        """The fit, as the results take it.

        Parameters
        ----------
        params, cov
            Of the regressors and then of the absorbed effects, which are dropped here.
        resid : array of shape (n,)
        count : int
            The number of selected eigenvectors.
        method : str
            The estimator's name in the summary.
        covariance : Covariance
        notes : list of Note
            Those on the size of the filter are appended to it.
        exponent : float or None
            None if it played no part in the selection.
        """
        n = self.nobs
        df = self.nobs - len(params) - count
        if self._ends and self.basis.truncated:
            kept = len(self.basis.eigenvalues)
            notes.append(Note(f"The basis is an approximation, with {kept} of {n} eigenvectors."))
        few = count and df < max(10, n / 8)
        if few or count >= n / 2:
            remedy = 'select="moran" with exponent=1'
            if exponent is not None:
                remedy = "exponent=1" if exponent > 1 else "a lower exponent"
            text = (
                f"Selection leaves only {df} degrees of freedom of {n}: it took {count} "
                "eigenvectors. Such a filter is largely noise, so its map and the fit statistics "
                f"{'and the intervals ' if few else ''}are unreliable. Use {remedy}, or keep "
                "fewer candidates with n_vectors."
            )
            notes.append(Note(text, InferenceWarning))
        k = len(self.exog_names)
        scale = resid @ resid / max(df, 1)
        return Fit(
            params[:k], cov[:k, :k], resid, scale, Estimator(method), covariance, notes, count
        )
