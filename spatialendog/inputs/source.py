"""What a sample is built from, and the columns that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from spatialendog.exceptions import FormulaError, listing
from spatialendog.inputs.columns.blocks import Block
from spatialendog.inputs.formula.arrays import ArrayDesign
from spatialendog.inputs.formula.design import Design
from spatialendog.inputs.formula.spatial_terms import Lags
from spatialendog.inputs.rows.effects import Factor
from spatialendog.inputs.rows.history import History
from spatialendog.inputs.rows.imputation import Predictors
from spatialendog.inputs.rows.matching import Rows
from spatialendog.inputs.single_precision import Rounding
from spatialendog.inputs.variance_weights import VarianceWeights
from spatialendog.linalg.projection import NO_EFFECTS, Projection

_FIRST_STAGE_ROLES = ("exog", "instruments", "excluded", "endogenous", "controlled")


@dataclass(frozen=True, eq=False, repr=False)
class Source:
    """What a sample was built from, kept for predictions and for options given to ``fit``."""

    design: Design | ArrayDesign
    variables: pd.DataFrame  #: a private copy, of the rows in use only
    rows: Rows
    durbin: Any
    missing: str
    ids: str | None  #: where new data have their ids, if the fit read them from the frame
    frame: pd.DataFrame | None  #: the user's frame, for looking up columns; never saved
    factors: tuple[Factor, ...] = ()  #: from ``absorb=``
    #: The reading of a unit's absence from a period. It is None without a panel and unit effects.
    absent: str | None = None
    islands: str | None = None
    var_weights: VarianceWeights | None = None
    history: History | None = None  #: what ``lag`` reads, in dropped rows too

    def predictors(self, *exogenous: Block) -> Predictors | None:
        """What predicts the values of absent units, if they stay in W.

        The blocks are the formula's exogenous columns, and then any instruments.
        """
        if self.absent != "unobserved":
            return None
        codes = [factor.codes for factor in self.factors]
        slopes = [factor.slope_values for factor in self.factors]
        return Predictors(codes, Block.join(*exogenous).values, exogenous[0], slopes)

    def kept_labels(self) -> dict[str, pd.Index]:
        """The frame's columns of ids, periods and absorbed levels, on the rows in use.

        They outlast the frame, which saved and copied results do not have.
        """
        rows = self.rows
        kept = {}
        if self.ids is not None and rows.labels is not None:
            kept[self.ids] = rows.labels[rows.keep]
        if rows.panel is not None and rows.panel.time is not None:
            kept[rows.panel.time] = rows.panel.period_labels[rows.panel.periods]
        for factor in self.factors:
            kept |= factor.labels()
        return kept

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "frame": None}


def unlagged_columns(source: Source) -> tuple[dict[str, Block], Projection]:
    """The columns of each role before W is known, and the projection off the absorbed effects."""
    codes = [factor.codes for factor in source.factors]
    slopes = [factor.slope_values for factor in source.factors]
    projection = Projection(codes, slopes) if codes else NO_EFFECTS
    return checked_blocks(source, projection, None), projection


def checked_blocks(source: Source, projection: Projection, lags: Lags | None) -> dict[str, Block]:
    """The checked columns of each role. Without ``lags``, terms with ``slag`` have stand-ins."""
    blocks = source.design.build(source.variables, lags)
    response = blocks["response"]
    if len(response) != 1:
        raise FormulaError(
            f"The response has {len(response)} columns ({listing(response.names)}). It must be "
            "one numeric variable; convert text or categories to numbers."
        )
    for block in blocks.values():
        block.check_finite(source.variables.index)
    if any(len(blocks.get(role, ())) for role in ("instruments", "excluded")):
        # An instrument that adds only rounding must drop out, as it would in double precision.
        roles = [role for role in _FIRST_STAGE_ROLES if role in blocks]

        def rebuilt(variables: pd.DataFrame) -> Sequence[Block]:
            moved = source.design.build(variables, lags)
            return [moved[role] for role in roles]

        given = [blocks[role] for role in roles]
        exact = Rounding(source.variables).removed(given, rebuilt, projection)
        blocks |= dict(zip(roles, exact, strict=True))
    return blocks
