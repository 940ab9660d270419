"""Average impacts within groups of rows, with their standard errors."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from spatialendog._typing import Array, Seed, Sparse
from spatialendog.checks import check_choice, check_count
from spatialendog.exceptions import DataError, Note, issue
from spatialendog.inference.delta_method import jacobian
from spatialendog.inference.effect_noise import short_hac_notes
from spatialendog.inference.impacts.averages import (
    KINDS,
    Effects,
    Impacts,
    admissible_process,
    draw_parameters,
    short_interval_notes,
)
from spatialendog.inference.impacts.targets import read_targets
from spatialendog.inference.impacts.units import RowEffects
from spatialendog.inference.impacts.variation import WIDE_STEP, interpolation_nodes
from spatialendog.inputs.fit_variables import read_groupings
from spatialendog.inputs.rows.effects import crossed, sorted_codes
from spatialendog.inputs.sample import Sample
from spatialendog.memory import check_array
from spatialendog.report.row_names import Patterns

_MEANINGS = {
    "received": "An indirect effect is what a row of the group receives when every other row's "
    "regressor changes, in its group or not.",
    "sent": "An indirect effect is what a change in one row of the group sends to all other rows, "
    "in its group or not.",
}
_FEW_NODES = 5  # for the diagonal of a large W, which is costly and bends little


def compute_group_impacts(
    results: Any,
    groups: Any,
    way: str,
    method: str,
    draws: int,
    rng: Seed,
    notes: Sequence[Note],
    by: str,
    terms: Patterns | None,
) -> Impacts:
    """The impacts of each regressor within each group, with their covariances.

    Parameters
    ----------
    results : SpatialResults
    groups, method, draws, rng, by, terms
        As in ``SpatialResults.impacts``.
    way : {"received", "sent"}
        Its option ``indirect``.
    notes : sequence of Note
        The model's own remarks on its impacts.
    """
    method = check_choice("method", method, ["delta", "simulation"])
    model = results.model
    params = results.params.to_numpy()
    cov = results.cov_params().to_numpy()
    targets = read_targets(results, check_choice("by", by, ["column", "variable"]), terms)
    rows = RowEffects(results, targets)
    labels, averaging, on_groups = read_groups(model.sample, groups, rows.n)
    names = [f"{name}:{label}" for name in targets.names for label in labels]
    remedy = "Use fewer groups or terms, or unit_impacts()."
    check_array(len(names), len(names), "The covariance of the groups' impacts", remedy, copies=8)
    # A group of islands has no spillover, and rounding must not pose as one.
    linked = (averaging @ rows.is_linked(way).astype(float) > 0)[:, None]

    def direct(at: Array) -> Array:
        return averaging @ rows.direct(at)

    def total(at: Array) -> Array:
        return averaging @ rows.totals(at, way)

    def kinds(own: Array, whole: Array) -> Array:
        """From direct and total effects, each (..., groups, pieces), to all three."""
        indirect = (whole - own) * linked
        return np.array([own, indirect, own + indirect])

    lags = model._layout.lags
    errors = np.zeros(len(params))
    errors[lags] = results.bse.to_numpy()[lags]
    own = direct(params)
    own_slopes = _slopes(direct, own, params, errors, wide=bool(rows.error))
    whole = total(params)
    whole_slopes = _slopes(total, whole, params, errors, wide=False)
    # An effect is linear in the coefficients: kinds x regressors x groups x parameters.
    gradient = np.einsum("kgc,cjp->kjgp", kinds(own, whole), rows.loadings)
    values = (gradient @ params).reshape(3, -1)
    gradient += np.einsum("kpgc,cj->kjgp", kinds(own_slopes, whole_slopes), rows.loadings @ params)
    gradient = gradient.reshape(3, len(names), -1)

    averages, slopes = admissible_process(results).averages()
    notes = [
        Note("Standard errors are by the delta method."),
        Note(_MEANINGS[way]),
        *on_groups,
        *targets.notes,
        *notes,
        *short_interval_notes(results, method, averages[1, 0], slopes[1, 0]),
        *short_hac_notes(results),
        *rows.accuracy_notes(),
    ]
    simulated: Any = [None] * 3
    if method == "simulation":
        drawn, note = draw_parameters(model, params, cov, check_count("draws", draws, 2), rng)
        notes.append(note)
        if rows.is_small:
            own_drawn = _at_draws(direct, drawn, lags)
        elif model._k_lags <= 1:
            own_drawn = _at_draws(direct, drawn, lags, _FEW_NODES)
        else:  # a large diagonal at every draw would take hours
            own_drawn = _on_quadratic(direct, drawn, lags)
            notes.append(Note("The draws take the direct effects as quadratic in the rhos."))
        pieces = kinds(own_drawn, _at_draws(total, drawn, lags))
        coefficients = np.einsum("cjp,dp->dcj", rows.loadings, drawn)
        simulated = np.einsum("kdgc,dcj->kdjg", pieces, coefficients).reshape(3, len(drawn), -1)
    issue(notes)
    effects = [
        Effects(results, kind, names, value, slope @ cov @ slope.T, sample)
        for kind, value, slope, sample in zip(KINDS, values, gradient, simulated, strict=True)
    ]
    results._release()
    return Impacts(effects[0], effects[1], effects[2], tuple(notes))


def read_groups(sample: Sample, groups: Any, n: int) -> tuple[list[str], Sparse, list[Note]]:
    """Each group's name, the (groups, n) matrix that averages over its rows, and notes."""
    labels: list[str] = []
    blocks = []
    notes = []
    for columns in read_groupings(sample, groups, "groups"):
        name = ":".join(str(column.name) for column in columns)
        present = np.flatnonzero(np.all([column.notna() for column in columns], axis=0))
        if not len(present):
            raise DataError(f"{name} is missing in every row in use, so it forms no groups.")
        if lost := len(sample.y) - len(present):
            text = f"{lost} rows lack {name}. They are in no group, but still pass spillovers on."
            notes.append(Note(text))
        coded = [sorted_codes(column.iloc[present]) for column in columns]
        codes, levels = crossed(coded) if len(coded) > 1 else coded[0]
        for level in levels:
            pairs = zip(columns, level if len(coded) > 1 else [level], strict=True)
            labels.append(":".join(f"{column.name}[{value}]" for column, value in pairs))
        shares = 1 / np.bincount(codes)[codes]
        blocks.append(sparse.csr_array((shares, (codes, present)), (len(levels), n)))
    if len(set(labels)) < len(labels):
        raise DataError(
            "Two of the groups have the same name. Give each grouping once, as a column or a "
            "named Series."
        )
    return labels, sparse.csr_array(sparse.vstack(blocks)), notes


def _slopes(
    function: Callable[[Array], Array], value: Array, params: Array, errors: Array, wide: bool
) -> Array:
    """The derivatives of ``function``, which is ``value`` at ``params``, along a first axis."""

    def flat(at: Array) -> Array:
        return np.ravel(value if np.array_equal(at, params) else function(at))

    differences = partial(jacobian, relative_step=WIDE_STEP) if wide else jacobian
    return differences(flat, params, errors).T.reshape(len(params), *value.shape)


def _at_draws(
    function: Callable[[Array], Array], drawn: Array, lags: slice, count: int | None = None
) -> Array:
    """A function of the spatial lags' parameters at each draw; with one, from ``count`` nodes."""
    spatial = drawn[:, lags]
    if not np.ptp(spatial, axis=0).any():
        return np.repeat(function(drawn[0])[None], len(drawn), axis=0)
    if spatial.shape[1] > 1:
        return np.array([function(row) for row in drawn])
    first = spatial[:, 0]
    nodes = np.linspace(first.min(), first.max(), count) if count else interpolation_nodes(first)
    rows = np.tile(drawn[0], (len(nodes), 1))
    rows[:, lags.start] = nodes
    return CubicSpline(nodes, [function(row) for row in rows])(first)


def _on_quadratic(function: Callable[[Array], Array], drawn: Array, lags: slice) -> Array:
    """The same from a quadratic in several parameters, which is fitted to the first few draws."""
    centred = drawn[:, lags] - drawn[:, lags].mean(axis=0)
    linear = np.column_stack([np.ones(len(drawn)), centred / (np.abs(centred).max() or 1.0)])
    first, second = np.triu_indices(linear.shape[1])
    design = linear[:, first] * linear[:, second]
    values = np.array([function(row) for row in drawn[: 3 * len(first)]])
    fitted = np.linalg.lstsq(design[: len(values)], values.reshape(len(values), -1), rcond=None)[0]
    return (design @ fitted).reshape(len(drawn), *values.shape[1:])
