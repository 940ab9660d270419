"""What the results of every spatial-lag model share: rho's range and the unit roots."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.base.results import SpatialResults
from spatialendog.exceptions import BoundaryWarning, NearUnitRootWarning, NotApplicableError, Note
from spatialendog.linalg.basis import Basis, orthonormal_basis
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.spectrum.unit_roots import perron_projection, stochastic_projection
from spatialendog.sar.limits import limit_notes

_HARMLESS_BIAS = 0.25  # in standard errors


@dataclass(frozen=True, repr=False)
class Decomposition:
    """y = stable + unstable, and how many eigenvalues of W equal its largest."""

    stable: pd.Series
    unstable: pd.Series
    n_unit_roots: int

    def __repr__(self) -> str:
        frame = pd.concat([self.stable, self.unstable], axis=1)
        return f"Unit roots: {self.n_unit_roots}\n{frame.describe()}"


class LagResults(SpatialResults):
    """A fit of y = rho Wy + X beta + e."""

    @property
    def rho_bounds(self) -> tuple[float, float]:
        """The admissible range of rho: the reciprocals of W's extreme real eigenvalues.

        A side without one is infinite. For a large one-way W, or one far from symmetric, a
        limit may be narrower than the true one, but never wider.
        """
        self._single_operator("A range for each rho")
        return self.model.weights.whole.operator.bounds

    def decompose(self) -> Decomposition:
        """Split y into its stable and unstable parts.

        Notes
        -----
        Equation (5) of Lee and Yu. The unstable part is rho Wᵘy, where Wᵘ keeps only W's largest
        eigenvalue. For row-standardised symmetric weights Wᵘy is a weighted mean of y in each
        connected component. That part grows without bound as rho nears its upper limit.

        Examples
        --------
        >>> import spatialendog as se
        >>> res = se.SAR.from_formula("CRIME ~ INC", *se.datasets.columbus(), transform="r").fit()
        >>> res.decompose().n_unit_roots
        1
        """
        operator = self._single_operator("The decomposition")
        sample = self.model.sample
        if not _has_unit_roots(operator):
            raise NotApplicableError(
                "The decomposition needs non-negative weights with a cycle of links; otherwise "
                "W has no dominant root. Use such a W."
            )
        projection, count = _project(operator, sample.y)
        unstable = self.params["rho"] / operator.limit(1) * projection
        return Decomposition(
            pd.Series(sample.y - unstable, sample.index, name="stable"),
            pd.Series(unstable, sample.index, name="unstable"),
            count,
        )

    def _single_operator(self, what: str) -> LagOperator:
        if self.model._k_lags > 1:
            raise NotApplicableError(f"{what} exists for a single W only. Fit a first-order model.")
        return self.model.weights.operator

    def _check_rho(self) -> None:
        """Warn of an estimate at or beyond a limit, or too near a root that X absorbs."""
        model = self.model
        operator = model.weights.operator
        rho = self.params.iloc[model._layout.lags.start]
        if not self._fitted_process().admissible:
            where = "The estimates of rho are outside their admissible region"
            if model._k_lags == 1:
                limit = model.weights.whole.operator.limit(1 if rho > 0 else -1)
                where = (
                    f"rho = {rho:.6g} is outside its admissible range, which ends at {limit:.6g}"
                )
            cause = "the instruments may be weak"
            if not hasattr(self, "instrument_names"):
                cause = "read the interval, of which the part inside the range counts"
            text = f"{where}. The model has no equilibrium there; {cause}."
            self._add_notes([Note(text, BoundaryWarning)])
        elif model._k_lags == 1 and (
            notes := limit_notes("rho", rho, self.bse["rho"], operator, self.notes)
        ):
            self._add_notes(notes)
        elif self._estimator.uncentred and operator.near_root(rho) and self._biased_by_root():
            text = (
                "rho is near a unit root, and the regressors (an intercept, or dummies for "
                "components) absorb the unstable part of y. rho is then biased downwards, and the "
                "intervals for rho and the intercept cover too rarely; slopes are unharmed. "
                'method="adjusted" repairs this.'
            )
            self._add_notes([Note(text, NearUnitRootWarning)])

    def _biased_by_root(self) -> bool:
        """Each unit root that X absorbs lowers rho by about its variance over the gap to it."""
        operator = self.model.weights.operator
        rho = self.params["rho"]
        if not _has_unit_roots(operator) or (gap := operator.limit(1) - rho) > rho / 9:
            return False
        roots = operator.closed_count if operator.stochastic_root else 1
        basis = orthonormal_basis(self.model.exog, self.model.sample.projection)
        sizeable = roots * self.bse["rho"] / gap > _HARMLESS_BIAS
        return bool(sizeable and absorbs_unit_roots(operator, basis))


def _has_unit_roots(operator: LagOperator) -> bool:
    return bool(operator.matrix.data.min() > 0 and np.isfinite(operator.limit(1)))


def _project(operator: LagOperator, values: Array) -> tuple[Array, int]:
    matrix = operator.matrix * operator.limit(1)
    if not operator.stochastic_root:
        return perron_projection(matrix, values)
    weights = operator.similar[1] ** 2 if operator.similar else None
    return stochastic_projection(matrix, values, weights)


def absorbs_unit_roots(operator: LagOperator, basis: Basis) -> bool:
    """Whether the span of ``basis`` holds the eigenvectors of W's largest eigenvalue."""
    if not _has_unit_roots(operator):
        return False
    generic = np.random.default_rng(0).uniform(0.5, 1.5, operator.n)[operator.units]
    if not operator.stochastic_root:
        direction = _project(operator, generic)[0]
    elif np.diff(operator.matrix.indptr).all() and operator.closed_count == 1:
        direction = np.ones(operator.n)
    else:  # any weights give a generic vector of the eigenspace, and the stationary ones are dear
        matrix = operator.matrix * operator.limit(1)
        direction = stochastic_projection(matrix, generic, np.ones(operator.n))[0]
    left = basis.residual(direction)
    return bool(left @ left < 1e-6 * (direction @ direction))
