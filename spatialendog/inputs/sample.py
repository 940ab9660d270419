"""From the user's formula or arrays, data and W to one immutable sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.checks import check_choice
from spatialendog.exceptions import DataError, MissingRowsWarning, Note, listing
from spatialendog.inputs.columns.blocks import Block
from spatialendog.inputs.columns.frames import as_vector, collected, is_table, selected_rows
from spatialendog.inputs.columns.label_checks import explained_by
from spatialendog.inputs.columns.labels import along_rows, as_frame
from spatialendog.inputs.formula.arrays import ArrayDesign, gather_arrays
from spatialendog.inputs.formula.design import Design
from spatialendog.inputs.formula.spatial_terms import Lags, SpatialColumn
from spatialendog.inputs.formula.spelling import check_spelling
from spatialendog.inputs.formula_lags import (
    add_time_lags,
    match_other_weights,
    require_constant_weights,
    spatial_lags,
    time_lag_notes,
)
from spatialendog.inputs.regressors import (
    NO_COLUMN,
    Candidates,
    Lag,
    discrete_outcome,
    weight_names,
)
from spatialendog.inputs.rows.cutting import cut_again, match_weights
from spatialendog.inputs.rows.effects import read_factors, variable
from spatialendog.inputs.rows.ids import check_keys
from spatialendog.inputs.rows.imputation import has_unit_effects
from spatialendog.inputs.rows.in_use import missing_reason, require_rows, subset_mask
from spatialendog.inputs.rows.matching import Rows, read_panel
from spatialendog.inputs.rows.panel import Panel, read_periods
from spatialendog.inputs.rows.unobserved import (
    PartialWeights,
    reading_notes,
    stacked_panel_notes,
    subset_notes,
)
from spatialendog.inputs.single_precision import Rounding
from spatialendog.inputs.source import Source, checked_blocks, unlagged_columns
from spatialendog.inputs.spanned import spanned_interactions, spanned_notes
from spatialendog.inputs.variance_weights import VarianceWeights
from spatialendog.inputs.weights.arranged import Weights
from spatialendog.inputs.weights.forms import is_several
from spatialendog.linalg.projection import NO_EFFECTS, Projection

_REGRESSION_ROLES = ("response", "exog", "endogenous")


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """Validated data in the order of the user's rows, with W in the same order.

    Attributes
    ----------
    regressors : Block
        The exogenous formula columns, the endogenous ones, the Durbin lags, then the islands'
        intercepts.
    endogenous : array of bool
        Which regressors are endogenous.
    lags : tuple of Lag
        The origin of each Durbin column.
    blocks : mapping
        ``instruments``, and any further terms that the model asked for.
    projection : Projection
        Removes the absorbed effects. The sample's own arrays keep them.
    islands : tuple of int
        Which of the weights have an intercept for their islands.
    left_out, left_out_terms : tuple of str
        The columns of interactions that the absorbed effects span, and the term of each.
    spatial : tuple of SpatialColumn
        The form of each formula column that holds ``slag``. Its arrays are never scaled.
    other_weights : tuple of Weights
        Those of each ``slag(x, other)``.
    """

    y: Array
    y_name: str
    index: pd.Index
    regressors: Block
    endogenous: Array
    lags: tuple[Lag, ...]
    blocks: Mapping[str, Block]
    weights: tuple[Weights, ...]
    notes: tuple[Note, ...]
    source: Source
    projection: Projection = NO_EFFECTS
    islands: tuple[int, ...] = ()
    left_out: tuple[str, ...] = ()
    left_out_terms: tuple[str, ...] = ()
    spatial: tuple[SpatialColumn, ...] = ()
    other_weights: tuple[Weights, ...] = ()

    @property
    def panel(self) -> Panel | None:
        """Each row's unit and period, if ``time`` was given. W is then block-diagonal."""
        return self.source.rows.panel

    @property
    def working(self) -> "Sample":
        """What the estimators see: each row times the root of its regression weight, if any."""
        return self if self.source.var_weights is None else self._scaled

    @property
    def raw(self) -> "Sample":
        """The sample as the user gave it, which impacts and predictions use."""
        return self

    @cached_property
    def _scaled(self) -> "Sample":
        var_weights = self.source.var_weights
        assert var_weights is not None
        projection = self.projection.scaled(var_weights.scale)

        def scaled(block: Block) -> Block:
            return replace(block, values=projection.scale_rows(block.values))

        changed: dict[str, Any] = {
            "y": projection.scale_rows(self.y),
            "regressors": scaled(self.regressors),
            "blocks": {role: scaled(block) for role, block in self.blocks.items()},
            "weights": tuple(var_weights.of_weights(each) for each in self.weights),
            "projection": projection,
        }
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return _ScaledSample(**given | changed, unscaled=self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_scaled"}

    @property
    def k_formula(self) -> int:
        """The number of regressors that come from the formula itself."""
        return len(self.regressors) - len(self.lags) - len(self.islands)

    @property
    def origins(self) -> Array:
        """For each regressor, the formula column that it is or lags, or else ``NO_COLUMN``."""
        lagged = [lag.column for lag in self.lags]
        return np.array([*range(self.k_formula), *lagged, *[NO_COLUMN] * len(self.islands)], int)

    def made_from(self, columns: Array) -> Array:
        """Which regressors are the formula columns in this mask, or lags of them."""
        made = np.isin(self.origins, np.flatnonzero(columns))
        for position, column in self.spatial_columns.items():
            if column.is_durbin and (lagged := self.column_equal_to(column.inner)) != NO_COLUMN:
                made[position] |= columns[lagged]
        return made

    @property
    def spatial_columns(self) -> dict[int, SpatialColumn]:
        """The formula's columns that hold ``slag``, by their position."""
        return {self.regressors.names.index(column.name): column for column in self.spatial}

    @property
    def is_spatial_lag(self) -> Array:
        """Which regressors are Durbin terms, or hold ``slag``."""
        lagged = [*self.spatial_columns, *range(self.k_formula, self.k_formula + len(self.lags))]
        return np.isin(np.arange(len(self.regressors)), lagged)

    @property
    def spatial_lags(self) -> Lags:
        """The products with W and the ``other_weights``, for evaluating ``slag``."""
        return spatial_lags(self.raw.weights, self.other_weights)

    def column_equal_to(self, values: Array) -> int:
        """The position of the formula column with these raw values, or else ``NO_COLUMN``."""
        columns = self.raw.regressors.values[:, : self.k_formula].T
        same = (j for j, own in enumerate(columns) if np.allclose(own, values, 1e-12, 0))
        return next(same, NO_COLUMN)

    def trend_parts(self, params: Array) -> Array:
        """The terms of the trend before they are lagged: a column for no lag, and one for each W.

        Lags of the intercept and of columns left out are omitted, like the islands' intercepts.
        """
        k = self.k_formula
        coefficients = np.zeros((k + 1, 1 + len(self.weights)))  # the last row is NO_COLUMN
        coefficients[:k, 0] = params[:k]
        for position, lag in enumerate(self.lags, k):
            coefficients[lag.column, 1 + lag.weights] = params[position]
        durbin = {j: column for j, column in self.spatial_columns.items() if column.is_durbin}
        coefficients[list(durbin), 0] = 0
        parts = self.regressors.values[:, :k] @ coefficients[:k]
        for j, column in durbin.items():
            parts[:, 1] += params[j] * self.projection.scale_rows(column.inner)
        return parts

    def has_column(self, name: str) -> bool:
        """Whether ``column`` knows this name."""
        frame = self.source.frame
        if frame is None:
            return name in self.source.kept_labels()
        return variable(frame, name) is not None

    def column(self, values: Any, name: str) -> pd.Series:
        """A further variable on the rows in use, from a column's name or from its values."""
        rows = self.source.rows
        frame = self.source.frame
        values = as_vector(values)
        if isinstance(values, str):
            if frame is None and isinstance(self.source.design, Design):
                kept = self.source.kept_labels()
                if values in kept:
                    return pd.Series(kept[values], name=values)
                others = f", or name one that they keep: {listing(kept)}" if kept else ""
                raise DataError(
                    f"{name}={values!r} cannot be looked up, as saved and copied results do not "
                    f"keep the data frame. Pass the column's values{others}."
                )
            if frame is None or variable(frame, values) is None:
                raise DataError(
                    f"{name}={values!r} is not a column of the data. Name a column, or pass the "
                    "values themselves."
                )
            values = variable(frame, values)
        elif np.ndim(values) == 1 and len(values) == len(self.y) != len(rows.index):
            return pd.Series(along_rows(values, self.index, rows.labelled, name))
        if np.ndim(values) != 1:
            raise DataError(f"{name} must be one variable. Give one value for each row.")
        return pd.Series(along_rows(values, rows.index, rows.labelled, name))[rows.keep]

    def without_lags_of(self, columns: Array) -> "Sample":
        """The sample without the Durbin lags of the formula columns in this mask."""
        kept = ~self.made_from(columns)
        kept[: self.k_formula] = True
        return replace(
            self,
            regressors=self.regressors.take(kept),
            endogenous=self.endogenous[kept],
            lags=tuple(compress(self.lags, kept[self.k_formula :])),
        )

    def with_island_intercept(self) -> "Sample":
        """The sample that ``islands="intercept"`` gives."""
        source = replace(self.source, islands="intercept")
        return _assemble(
            source, *unlagged_columns(source), list(self.weights), [], self.other_weights
        )

    def without(self, gaps: Array, name: str) -> "Sample":
        """The sample built again without the rows where the variable ``name`` is missing."""
        source = self.source
        positions = np.flatnonzero(~gaps)
        reason = missing_reason(pd.DataFrame({name: gaps}, self.index), source.missing)
        keep = source.rows.keep.copy()
        keep[np.flatnonzero(keep)[gaps]] = False
        require_rows(keep, [reason])
        rows = replace(source.rows, keep=keep, panel=self.panel and self.panel.take(~gaps))
        factors = tuple(factor.take(~gaps) for factor in source.factors)
        source = replace(source, variables=source.variables[~gaps], rows=rows, factors=factors)
        source = replace(source, var_weights=source.var_weights and source.var_weights.take(~gaps))
        blocks, projection = unlagged_columns(source)
        predictors = source.predictors(blocks["exog"], blocks["instruments"])
        weights, warning = cut_again(self.weights, positions, reason, rows.panel, predictors)
        notes = [Note(note.text) for note in self.notes if note.category]  # already issued
        others = tuple(
            cut_again([each], positions, reason, rows.panel, predictors)[0][0]
            for each in self.other_weights
        )
        return _assemble(source, blocks, projection, weights, [*notes, warning], others)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _ScaledSample(Sample):
    """The ``working`` form of a sample with regression weights."""

    unscaled: Sample

    @property
    def working(self) -> Sample:
        return self

    @property
    def raw(self) -> Sample:
        return self.unscaled


def sample_from_formula(
    formula: str,
    data: Any,
    weights: Any,
    *,
    namespace: Mapping[str, Any],
    extra: Mapping[str, str | Sequence[str]],
    subset: Any = None,
    **options: Any,
) -> Sample:
    """Build a sample from a formula.

    Parameters
    ----------
    formula, data, weights, subset
        As ``from_formula`` takes them.
    namespace : mapping
        The caller's variables and functions, which the formula and ``subset`` may name.
    extra : mapping
        Further terms that share the formula's rows, by the name of their option.
    **options
        The model's options for rows and weights, which go to ``_build``.
    """
    if not isinstance(data, pd.DataFrame | Mapping) and not is_table(data):
        raise DataError(f"data is a {type(data).__name__}. Pass a pandas or polars DataFrame.")
    data = collected(data)
    frame, labelled = as_frame(data)
    check_spelling(formula, extra, frame, namespace)
    design = Design(formula, extra, namespace)
    keep = subset_mask(data, frame, selected_rows(data, subset), namespace)
    return _build(design, design.gather(frame), frame, labelled, keep, weights, **options)


def sample_from_arrays(arrays: Mapping[str, Any], weights: Any, **options: Any) -> Sample:
    """Build a sample from arrays keyed by role."""
    design, variables, labelled = gather_arrays(arrays)
    keep = np.ones(len(variables), dtype=bool)
    return _build(design, variables, variables.iloc[:, :0], labelled, keep, weights, **options)


def _build(
    design: Design | ArrayDesign,
    variables: pd.DataFrame,
    frame: pd.DataFrame,
    labelled: bool,
    keep: Array,
    weights: Any,
    *,
    ids: Any,
    transform: Any,
    durbin: Any,
    missing: Any,
    absorb: Any = None,
    time: Any = None,
    absent: Any = "unobserved",
    islands: Any = None,
    var_weights: Any = None,
) -> Sample:
    """Drop the incomplete rows, match the rest to W, and build their columns.

    Parameters
    ----------
    design : Design or ArrayDesign
        What makes the columns of the ``variables``.
    variables : DataFrame
        Those that the model reads, on all the data's rows.
    frame : DataFrame
        The user's data, in which ``ids``, ``time`` and ``absorb`` name columns.
    labelled : bool
        Whether the data came with an index. That of arrays and polars frames only counts the rows.
    keep : array of bool
        The rows that ``subset`` selects.
    weights, ids, transform, durbin, missing, absorb, time, absent, islands, var_weights
        As in ``from_formula``.
    """
    missing = check_choice("missing", missing, ["drop", "raise"])
    absent = check_choice("absent", absent, ["unobserved", "gone"])
    islands = check_choice("islands", islands, [None, "intercept"])
    reasons = [f"{(~keep).sum()} outside the subset"] if not keep.all() else []
    ids = as_vector(ids)
    time = as_vector(time)
    outside = ~keep
    history = None
    if isinstance(design, Design) and design.time_lags:
        require_constant_weights(design, weights if is_several(weights) else [weights])
        selected = Rows.of(frame, labelled, keep, ids)
        variables, history, at_the_ends = add_time_lags(design, variables, frame, selected, time)
        at_the_ends &= keep
        keep = keep & ~at_the_ends
        require_rows(keep, [*reasons, "lag() reaches beyond the panel's periods"])
    gaps = design.missing(variables)
    incomplete = gaps.to_numpy().any(axis=1) & keep
    if incomplete.any():
        reasons.append(missing_reason(gaps[keep], missing))
    keep = keep & ~incomplete
    require_rows(keep, reasons)
    rounded_keys = check_keys(frame, ids, time)
    rows = Rows.of(frame, labelled, keep, ids)
    if time is not None:
        with explained_by(rounded_keys):
            rows = replace(rows, panel=read_panel(time, frame, rows))
    factors, rounded_levels = read_factors(absorb, frame, labelled, keep)
    variables = variables.copy() if keep.all() else variables[keep]
    rounded_levels += design.check_variables(variables)
    if np.iterable(durbin) and not isinstance(durbin, str | Mapping):
        durbin = list(durbin)
    source = Source(design, variables, rows, durbin, missing, _id_name(ids, frame), frame, factors)
    if var_weights is not None:
        var_weights = VarianceWeights.read(var_weights, frame, labelled, keep)
    source = replace(source, islands=islands, var_weights=var_weights, history=history)
    blocks, projection = unlagged_columns(source)
    if rows.panel is not None and has_unit_effects(rows.panel, projection, blocks["exog"].values):
        source = replace(source, absent=absent)
    predictors = source.predictors(blocks["exog"], blocks["instruments"])
    with explained_by(rounded_keys):
        arranged, notes = match_weights(weights, rows, frame, transform, reasons, predictors)
    notes += dict.fromkeys([*rounded_keys, *rounded_levels])
    dropped = any(note.category is MissingRowsWarning for note in notes)
    if dropped and factors and rows.panel is None and absent == "unobserved":
        notes += stacked_panel_notes(factors, arranged[0])
    others: tuple[Weights, ...] = ()
    if isinstance(design, Design):
        others, remarks = match_other_weights(design, arranged, rows, frame, predictors, notes)
        notes += remarks
        if history is not None:
            notes += time_lag_notes(design, history, at_the_ends, rows)
    on_subset = []
    lags_regressors = durbin or design.spatial_terms
    if outside.any() and lags_regressors and isinstance(arranged[0], PartialWeights):
        assert rows.panel is not None and rows.labels is not None
        periods = read_periods(time, frame, labelled)[0]
        on_subset = subset_notes(rows.panel, rows.labels[outside], periods[outside])
    with explained_by(on_subset):
        notes += [*on_subset, *design.notes]
        return _assemble(source, blocks, projection, arranged, notes, others)


def _id_name(ids: Any, frame: pd.DataFrame) -> str | None:
    if isinstance(ids, pd.Series) and isinstance(ids.name, str) and ids.equals(frame.get(ids.name)):
        return ids.name
    return ids if isinstance(ids, str) else None


def _assemble(
    source: Source,
    blocks: dict[str, Block],
    projection: Projection,
    weights: list[Weights],
    notes: list[Note],
    others: tuple[Weights, ...],
) -> Sample:
    """Add the Durbin terms and the islands' intercept, and check the regressors.

    Parameters
    ----------
    source : Source
        What the sample is made from.
    blocks : dict of Block
        The columns of each role: the response, the exogenous terms, the instruments and so on.
    projection : Projection
        The absorbed effects.
    weights : list of Weights
        On the rows in use.
    notes : list of Note
        Those so far.
    others : tuple of Weights
        Those of each ``slag(x, other)``.
    """
    design = source.design
    products = spatial_lags(weights, others)
    if design.spatial_terms:
        blocks = checked_blocks(source, projection, products)

    def candidates(blocks: Mapping[str, Block]) -> Candidates:
        return Candidates.of(blocks, source, weights)

    def rebuilt(variables: pd.DataFrame) -> Sequence[Block]:
        return candidates(design.build(variables, products)).blocks

    found = candidates(blocks)
    rounding = Rounding(source.variables)
    columns, added, response = rounding.removed(found.blocks, rebuilt, projection)
    exact = replace(found, columns=columns, added=added, response=response)
    spanned = np.zeros(len(columns), dtype=bool)
    if isinstance(design, Design):
        references = partial(design.references, source.variables, products)
        spanned = spanned_interactions(columns, design.interactions(), projection, references)
    omitted = columns.take(spanned)
    with rounding.explained():
        kept = exact.without(spanned).independent_additions(projection)
    found = found.without(spanned)
    columns, added, response = found.blocks
    lags = found.lags
    asked = [j for j, lag in enumerate(lags) if lag.column != NO_COLUMN or lag.left_out]
    staying = [added.names[j] for j in asked if j in kept and lags[j].left_out]
    notes = [*notes, *spanned_notes(omitted.names, staying)]
    if left_out := [added.names[j] for j in asked if j not in kept]:
        notes.append(Note(f"Lags left out, as they add nothing: {listing(left_out, 12)}."))
    islands = tuple(int(j) - len(lags) for j in kept if j >= len(lags))
    if added.values[:, len(lags) :].any() and not islands:
        notes.append(Note("The regressors or effects already give the islands an intercept."))
    for name, w in zip(weight_names(len(weights)), weights, strict=True):
        notes += w.remarks(name)
    notes += reading_notes(source.absent, source.rows.panel, weights[0])
    notes += discrete_outcome(response)
    lags = [lags[j] for j in kept if j < len(lags)]
    regressors = Block.join(columns, added.take(kept))
    origin = np.array([*range(len(columns)), *(lag.column for lag in lags)], dtype=int)
    origin = np.append(origin, np.full(len(islands), NO_COLUMN))
    blocks = {role: own for role, own in blocks.items() if role not in _REGRESSION_ROLES}
    spatial = []
    if isinstance(design, Design) and set(design.spatial_terms) & set(columns.terms):
        spatial = design.spatial_columns(source.variables, source.variables, products)
    y = response.values[:, 0]
    for values in (y, regressors.values, *(block.values for block in blocks.values())):
        values.flags.writeable = False
    return Sample(
        y=y,
        y_name=response.names[0],
        index=source.variables.index,
        regressors=regressors,
        endogenous=origin >= found.k_exog,
        lags=tuple(lags),
        blocks=blocks,
        weights=tuple(weights),
        notes=tuple(notes),
        source=source,
        projection=projection,
        islands=islands,
        left_out=omitted.names,
        left_out_terms=omitted.terms,
        spatial=tuple(column for column in spatial if column.name in columns.names),
        other_weights=others,
    )
