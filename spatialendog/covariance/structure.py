"""What ``cov_type`` says about the errors: independent, clustered or spatially correlated."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialendog._typing import Array, Sparse
from spatialendog.covariance.conley import SHAPES, conley_kernel
from spatialendog.exceptions import (
    DataError,
    InferenceWarning,
    MatchingError,
    Note,
    OptionError,
    RowOrderWarning,
    WeightsError,
    WeightsWarning,
    listing,
    warn,
)
from spatialendog.inputs.columns.label_checks import check_labels, explained_by
from spatialendog.inputs.columns.labels import as_index, canonical, first_number, locate
from spatialendog.inputs.fit_variables import complete_rows, read_variables
from spatialendog.inputs.rows.matching import Rows
from spatialendog.inputs.rows.numbering import Reader
from spatialendog.inputs.sample import Sample
from spatialendog.inputs.weights.arranged import is_row_standardised, take
from spatialendog.linalg.iv import TwoStage, group_sums, score_covariance, without_negatives
from spatialendog.linalg.projection import Projection

_FEW_CLUSTERS = 30
_ENOUGH_TWO_WAYS = 100
_SMALL_LEVELS_INFLATION = 10 / 9  # under ten rows for each effect
_HIGHEST_PEAK_UNDER_ONE = 15 / 16  # among libpysal's kernels, the bisquare's
_RAW_KERNEL = (
    "Pass untransformed kernel weights, such as "
    "libpysal.weights.Kernel(points, function='triangular')."
)
_SCORE = 'conf_int(method="score") covers better.'
_SHORT_HAC = Note(
    f"HAC intervals tend to be too short, most of all for the spatial parameter. {_SCORE}"
)
_SERIAL = Note(
    "The kernel links rows within a period, and each unit's own rows. If neighbours' errors are "
    "correlated across periods too, even score intervals are short for the spatial parameter."
)
_SMALL_LEVELS = Note(
    "With few rows for each fixed effect, demeaning evens out unequal variances, so these "
    "intervals can be short. Clustering by the absorbed factor avoids that."
)
REPAIRED = Note(
    "The covariance was not positive definite, and was repaired by raising its negative "
    "eigenvalues. That widens the intervals; joint tests may lose degrees of freedom."
)


@dataclass(frozen=True, eq=False)
class ErrorStructure:
    """How to estimate the covariance of sums of the form ``columns.T @ errors``."""

    kind: str = "nonrobust"
    groups: Array | None = None  #: of two clusterings, the one with fewer clusters
    kernel: Sparse | None = None
    notes: tuple[Note, ...] = ()
    crossed: Array | None = None  #: the second of two clusterings
    cells: Array | None = None  #: their intersections
    absorbed: int = 0  #: degrees of freedom lost to effects, less those nested in the clusters
    nested: bool = False  #: whether some effects are nested in the clusters
    units: Array | None = None  #: with a kernel in a panel, each unit's rows are correlated too
    #: Rows that their own effects fit exactly, and that a sandwich therefore does not count.
    #: Their degrees of freedom are part of ``absorbed``.
    singletons: int = 0

    @staticmethod
    def independent(kind: str, effects: Projection) -> "ErrorStructure":
        """Uncorrelated errors, of equal variance or not, from which ``effects`` were removed."""
        # Equal variances are pooled over all rows, which makes up for the singletons' zeros.
        singletons = 0 if kind == "nonrobust" else len(effects.singletons)
        return ErrorStructure(kind, absorbed=effects.rank, singletons=singletons)

    @property
    def clusterings(self) -> list[Array]:
        """The codes of each clustering."""
        return [codes for codes in (self.groups, self.crossed) if codes is not None]

    @property
    def subtracts(self) -> bool:
        """Whether the covariance is two less their overlap, and so may need repair."""
        return self.crossed is not None or self.units is not None

    def inflation(self, n: int) -> float:
        """What makes up for the part of the errors that the absorbed effects took."""
        return (n - self.singletons) / (n - self.absorbed)

    def spread(self, scores: Array) -> Array:
        """K @ scores, where K weights the pairs of rows whose errors may be correlated."""
        if self.kernel is not None:
            near = self.kernel @ scores
            if self.units is not None:
                near += group_sums(scores, self.units)[self.units] - scores
            return near
        if self.groups is None:
            return scores
        total = group_sums(scores, self.groups)[self.groups]
        if self.crossed is not None and self.cells is not None:
            total += group_sums(scores, self.crossed)[self.crossed]
            total -= group_sums(scores, self.cells)[self.cells]
        return total

    def covariance(self, columns: Array, resid: Array) -> Array:
        """The covariance of ``columns.T @ errors``, with a factor for absorbed effects only."""
        resid = resid * self.inflation(len(resid)) ** 0.5
        if self.kind == "nonrobust":
            return resid @ resid / len(resid) * (columns.T @ columns)
        scores = columns * resid[:, None]
        cov = score_covariance(scores, groups=self.groups, kernel=self.kernel)
        if self.crossed is not None:  # Cameron, Gelbach and Miller (2011)
            cov += score_covariance(scores, groups=self.crossed)
            cov -= score_covariance(scores, groups=self.cells)
        if self.units is not None:
            cov += score_covariance(scores, groups=self.units) - score_covariance(scores)
        return cov

    def weighting(self, basis: Array, resid: Array) -> Array:
        """The covariance for an orthonormal ``basis``, fit to be inverted.

        A direction to which two-way clusters give a negative variance gets the average one.
        """
        cov = self.covariance(basis, resid)
        return without_negatives(cov, average=True) if self.subtracts else cov

    def sandwich(self, fit: TwoStage) -> Array:
        """The covariance of a 2SLS estimate, with no small-sample factor."""
        return self.sandwich_with_notes(fit)[0]

    def sandwich_with_notes(self, fit: TwoStage) -> tuple[Array, list[Note]]:
        """The same, and a note if it had to be repaired.

        Negative eigenvalues of a two-way covariance become zero. They are taken relative to the
        covariance under equal variances, so that the units of the regressors do not matter.
        """
        if self.kind == "nonrobust":
            return fit.resid @ fit.resid / (len(fit.resid) - self.absorbed) * fit.bread, []
        if not self.subtracts:
            return self.covariance(fit.influence, fit.resid), []
        q, r = np.linalg.qr(fit.influence)
        mended = without_negatives(cov := self.covariance(q, fit.resid))
        return r.T @ mended @ r, [] if mended is cov else [REPAIRED]

    def independent_sums(self, n: int) -> float:
        """How many independent terms a covariance is estimated from, in effect."""
        rows = n - self.singletons
        if self.kernel is not None:
            serial = 0 if self.units is None else np.sum(np.bincount(self.units) ** 2) - n
            return float(rows**2 / (self.kernel.data @ self.kernel.data + serial))
        return float(rows if self.groups is None else self.groups.max() + 1)

    def correction(self, n: int, k: int, debiased: bool) -> float:
        """The small-sample factor for k parameters, beyond that for the absorbed effects."""
        left = n - self.absorbed
        if self.groups is not None and debiased:
            count = self.groups.max() + 1
            rows = n - self.singletons
            return count / (count - 1) * (rows - 1) / rows * left / (left - k - self.nested)
        return left / (left - k) if debiased or self.kind == "HC1" else 1.0


def read_error_structure(
    sample: Sample,
    kind: str,
    groups: Any,
    kernel: Any,
    cov_kwds: Mapping[str, Any] | None,
    coords: Any = None,
    cutoff: Any = None,
    distance: Any = None,
) -> tuple[ErrorStructure, Sample]:
    """Read the covariance options. Rows without a cluster or a place are cut from the sample."""
    given = {"groups": groups, "kernel": kernel}
    given |= {"coords": coords, "cutoff": cutoff, "distance": distance}
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise OptionError('cov_kwds must be a dict, such as {"groups": "region"}.')
    for name, value in (cov_kwds or {}).items():
        if name not in given or given[name] is not None:
            raise OptionError(f"cov_kwds has {name!r}. It takes {listing(given)}, each once.")
        given[name] = value
    _check_combination(kind, {name for name, value in given.items() if value is not None})
    errors, sample = _read(sample, kind, given)
    serial = [] if errors.units is None else [errors.units]
    nested = sample.projection.nested_rank(*errors.clusterings, *serial)
    errors = replace(errors, absorbed=sample.projection.rank - nested, nested=nested > 0)
    errors = _without_singletons(errors, sample)
    if kind in ("HC0", "HC1") and errors.inflation(len(sample.y)) > _SMALL_LEVELS_INFLATION:
        errors = replace(errors, notes=(*errors.notes, _SMALL_LEVELS))
    return errors, sample


def _without_singletons(errors: ErrorStructure, sample: Sample) -> ErrorStructure:
    """Leave the singletons out of a sandwich's counts, as if they had been dropped."""
    singletons = sample.projection.singletons
    if errors.kind == "nonrobust" or not len(singletons):
        return errors
    kernel = errors.kernel
    if kernel is not None:
        counted = np.ones(len(sample.y))
        counted[singletons] = 0
        kernel = sparse.csr_array(kernel.multiply(counted).multiply(counted[:, None]))
    note = Note(
        f"Singletons, which their own fixed effects fit exactly: {len(singletons)}. They stay as "
        "neighbours, but the covariance counts neither them nor clusters that hold nothing else."
    )
    return replace(errors, kernel=kernel, singletons=len(singletons), notes=(*errors.notes, note))


def _read(sample: Sample, kind: str, given: dict[str, Any]) -> tuple[ErrorStructure, Sample]:
    if kind == "cluster":
        return _clusters(sample, given["groups"])
    if kind != "HAC":
        return ErrorStructure(kind), sample
    if given["coords"] is not None:
        settings = (given[name] for name in ("coords", "cutoff", "distance", "kernel"))
        matrix, notes, sample = conley_kernel(sample, *settings)
    elif isinstance(given["kernel"], str) and given["kernel"].lower() in SHAPES:
        raise OptionError(f"kernel={given['kernel']!r} needs coords= and cutoff=. Pass them.")
    else:
        reader = sample.source.rows.reader("kernel", allow_diagonal=True, fitted=sample.weights[0])
        matrix, notes = _with_unit_diagonal(_kernel(given["kernel"], sample, reader))
        notes += reader.notes
    units = None
    if sample.panel is not None and np.bincount(sample.panel.units).max() > 1:
        units = sample.panel.units
        notes = [*notes, _SERIAL]
    return ErrorStructure(kind, kernel=matrix, notes=(_SHORT_HAC, *notes), units=units), sample


def _check_combination(kind: str, given: set[str]) -> None:
    if ("groups" in given) != (kind == "cluster"):
        raise OptionError('groups= and cov_type="cluster" go together. Pass both.')
    if kind == "HAC" and not given & {"kernel", "coords"}:
        raise OptionError('cov_type="HAC" needs coords= and cutoff=, or weights in kernel=.')
    if kind != "HAC" and (stray := sorted(given - {"groups"})):
        raise OptionError(f'{stray[0]}= and cov_type="HAC" go together. Pass both.')
    if "coords" not in given and (stray := sorted(given & {"cutoff", "distance"})):
        raise OptionError(f"{stray[0]}= and coords= go together. Pass both, or kernel= alone.")


def _clusters(sample: Sample, groups: Any) -> tuple[ErrorStructure, Sample]:
    columns = read_variables(sample, groups, "groups")
    if len(columns) > 2:
        raise OptionError(f"groups holds {len(columns)} variables. Cluster on one or on two.")
    rounded = check_labels((str(column.name), column) for column in columns)
    columns, sample = complete_rows(sample, columns)
    codes = [_cluster_codes(column, sample.projection.singletons) for column in columns]
    sizes = " and ".join(str(each.max() + 1) for each in codes)
    codes.sort(key=np.max)
    if (fewest := codes[0].max() + 1) < 2:
        with explained_by(rounded):
            raise DataError(
                "groups has a single cluster. Clustering needs several, ideally 30 or more."
            )
    errors = ErrorStructure("cluster", groups=codes[0])
    notes = [Note(f"Errors are clustered in {fewest} groups.")]
    if len(codes) == 2:
        cells = pd.factorize(codes[1] * fewest + codes[0])[0]
        if cells.max() == codes[1].max():
            notes.append(Note("The other clusters lie within these, and so add nothing."))
        else:
            errors = replace(errors, crossed=codes[1], cells=cells)
            notes = [Note(f"Errors are clustered two ways, in {sizes} groups.")]
            if _FEW_CLUSTERS <= fewest < _ENOUGH_TWO_WAYS:
                notes.append(Note(f"With so few, the intervals tend to be too short. {_SCORE}"))
    if fewest < _FEW_CLUSTERS:
        text = f"With only {fewest} clusters, the intervals are likely to be too narrow. {_SCORE}"
        notes = [*notes[len(codes) == 1 :], Note(text, InferenceWarning)]
    return replace(errors, notes=(*rounded, *notes)), sample


def _cluster_codes(labels: Any, singletons: Array) -> Array:
    """Clusters numbered from 0, without those that hold only singletons.

    A singleton's score is zero, so it can join the first other row's cluster and change nothing.
    """
    codes = pd.factorize(as_index(labels) if labels.dtype == np.float16 else labels)[0]
    if not len(singletons):
        return codes
    codes[singletons] = np.delete(codes, singletons)[0]
    return pd.factorize(codes)[0]


def _kernel(given: Any, sample: Sample, reader: Reader) -> Sparse:
    """Kernel weights in the sample's order."""
    rows: Rows = sample.source.rows
    if rows.panel is not None:
        kernel, positions = rows.panel.stack(given, reader)
    else:
        kernel = reader.one(given)
        positions = _matched(rows, kernel.ids, sample)
    matrix = kernel.matrix
    if is_row_standardised(matrix) and matrix.data.min(initial=1) < 1:
        raise WeightsError(f"kernel is row-standardised. {_RAW_KERNEL}")
    return take(matrix, positions)


def _matched(rows: Rows, ids: pd.Index, sample: Sample) -> Array:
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
    own = sample.weights[0].ids
    if match.how == "by position" and not rows.confirmed and first_number(ids) != 0:
        positions = locate(own, ids, strict=False)
        counted = own.equals(pd.Index(np.flatnonzero(sample.source.rows.keep)))  # W has no ids
        if (positions >= 0).all() and not counted:
            return positions  # W's own ids, perhaps in another order
        if first_number(ids) == 1 and not canonical(ids).is_monotonic_increasing:
            text = (
                "The kernel was matched to the rows by position, but its ids are record numbers "
                f"in another order ({listing(ids, 4)}). If they count the data's rows, give W the "
                "same ids and name them in ids=; or confirm the order with ids=False."
            )
            warn(text, RowOrderWarning)
    return match.positions


def _with_unit_diagonal(matrix: Sparse) -> tuple[Sparse, list[Note]]:
    """The kernel scaled so that K(0) = 1, and a warning if K(0) had to be guessed."""
    diagonal = matrix.diagonal()
    notes = []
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
