"""What ``cov_type`` says about the errors: independent, clustered or spatially correlated."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialendog._typing import Array, Sparse
from spatialendog.exceptions import (
    DataError,
    InferenceWarning,
    MatchingError,
    Note,
    OptionError,
    WeightsError,
    WeightsWarning,
)
from spatialendog.inputs.matching import Rows
from spatialendog.inputs.matrices import read_matrix
from spatialendog.inputs.sample import Sample
from spatialendog.inputs.weights import is_row_standardised, take
from spatialendog.linalg.iv import TwoStage, score_covariance

_FEW_CLUSTERS = 30
_HIGHEST_PEAK_UNDER_ONE = 15 / 16  # among libpysal's kernels, the bisquare's
_RAW_KERNEL = (
    "Pass untransformed kernel weights, such as "
    "libpysal.weights.Kernel(points, function='triangular')."
)


@dataclass(frozen=True, eq=False)
class ErrorStructure:
    """How to estimate the covariance of sums of the form ``columns.T @ errors``."""

    kind: str = "nonrobust"
    groups: Array | None = None
    kernel: Sparse | None = None
    notes: tuple[Note, ...] = ()

    def covariance(self, columns: Array, resid: Array) -> Array:
        """The covariance of ``columns.T @ errors``, with no small-sample factor."""
        if self.kind == "nonrobust":
            return resid @ resid / len(resid) * (columns.T @ columns)
        return score_covariance(columns * resid[:, None], groups=self.groups, kernel=self.kernel)

    def sandwich(self, fit: TwoStage) -> Array:
        """The covariance of a 2SLS estimate, with no small-sample factor."""
        if self.kind == "nonrobust":
            return fit.resid @ fit.resid / len(fit.resid) * fit.bread
        return self.covariance(fit.influence, fit.resid)

    def independent_sums(self, n: int) -> float:
        """How many independent terms a covariance is estimated from, in effect."""
        if self.kernel is not None:
            return float(n**2 / (self.kernel.data @ self.kernel.data))
        return float(n if self.groups is None else self.groups.max() + 1)

    def correction(self, n: int, k: int, debiased: bool) -> float:
        """The small-sample factor for k parameters."""
        if self.groups is not None and debiased:
            count = self.groups.max() + 1
            return count / (count - 1) * (n - 1) / (n - k)
        return n / (n - k) if debiased or self.kind == "HC1" else 1.0


def read_error_structure(
    sample: Sample, kind: str, groups: Any, kernel: Any, cov_kwds: Mapping[str, Any] | None
) -> tuple[ErrorStructure, Sample]:
    """Read the covariance options. Rows without a cluster are cut from the returned sample."""
    given = {"groups": groups, "kernel": kernel}
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise OptionError('cov_kwds must be a dict, such as {"groups": "region"}.')
    for name, value in (cov_kwds or {}).items():
        if name not in given or given[name] is not None:
            raise OptionError(f"cov_kwds has {name!r}. It takes 'groups' or 'kernel', once.")
        given[name] = value
    for name, needed_by in (("groups", "cluster"), ("kernel", "HAC")):
        if (given[name] is None) == (kind == needed_by):
            raise OptionError(f'{name}= and cov_type="{needed_by}" go together. Pass both.')
    if kind == "HAC":
        matrix, doubts = _with_unit_diagonal(_kernel(given["kernel"], sample))
        note = Note("HAC intervals tend to be too short, most of all for the spatial parameter.")
        return ErrorStructure(kind, kernel=matrix, notes=(note, *doubts)), sample
    if kind != "cluster":
        return ErrorStructure(kind), sample
    values = sample.column(given["groups"], "groups")
    if (gaps := values.isna().to_numpy()).any():
        sample = sample.without(gaps, str(values.name or "groups"))
    codes, levels = pd.factorize(values[~gaps])
    if len(levels) < 2:
        raise DataError(
            "groups has a single cluster. Clustering needs several, ideally 30 or more."
        )
    note = Note(f"Errors are clustered in {len(levels)} groups.")
    if len(levels) < _FEW_CLUSTERS:
        text = f"With only {len(levels)} clusters, the intervals are likely to be too narrow."
        note = Note(text, InferenceWarning)
    return ErrorStructure(kind, groups=codes, notes=(note,)), sample


def _kernel(given: Any, sample: Sample) -> Sparse:
    """Kernel weights in the sample's order."""
    matrix, ids = read_matrix(given, "kernel", allow_diagonal=True)
    rows: Rows = sample.source.rows
    if rows.labels is None and len(ids) == len(sample.y):  # built on the rows in use
        rows = replace(rows, index=sample.index, keep=np.ones(len(ids), dtype=bool))
    try:
        match = rows.match(ids)
    except MatchingError as error:
        raise MatchingError(
            f"The kernel is matched to the data as W is, so build it with W's ids. {error}"
        ) from error
    if match.how == "by position" != sample.weights[0].matched and match.notes:
        raise MatchingError("The rows look reordered and the kernel has no ids. Give it W's ids.")
    if is_row_standardised(matrix) and matrix.data.min(initial=1) < 1:
        raise WeightsError(f"kernel is row-standardised. {_RAW_KERNEL}")
    return take(matrix, match.positions)


def _with_unit_diagonal(matrix: Sparse) -> tuple[Sparse, list[Note]]:
    """The kernel scaled so that K(0) = 1, and a warning if K(0) had to be guessed."""
    diagonal, notes = matrix.diagonal(), []
    if not diagonal.any():  # libpysal's Graph leaves K(0) out
        if matrix.data.max(initial=0) <= _HIGHEST_PEAK_UNDER_ONE:
            text = (
                "kernel has no diagonal, so its weight at distance zero was taken to be 1. That "
                "suits a triangular kernel. For others set it with Graph.assign_self_weight: "
                "0.75 (parabolic), 0.9375 (bisquare), 0.7854 (cosine) or 0.3990 (gaussian)."
            )
            notes.append(Note(text, WeightsWarning))
        matrix = matrix + sparse.identity(len(diagonal), format="csr")
    elif np.ptp(diagonal) < 1e-9 * diagonal[0]:
        matrix = matrix / diagonal[0]
    if np.abs(matrix.diagonal() - 1).max() > 1e-8 or np.abs(matrix.data).max() > 1 + 1e-8:
        raise WeightsError(
            f"kernel must have a constant diagonal and no larger weight off it. {_RAW_KERNEL}"
        )
    return sparse.csr_array(matrix), notes
