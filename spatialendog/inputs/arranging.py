"""The user's weights, matched to the rows in use, with a word on what was cut from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array, Sparse
from spatialendog.exceptions import MissingRowsWarning, Note, WeightsError, listing
from spatialendog.inputs.imputation import Predictors
from spatialendog.inputs.matching import Rows
from spatialendog.inputs.matrices import is_several, read_matrix
from spatialendog.inputs.panel import Panel
from spatialendog.inputs.unobserved import PartialWeights, unobserved_rows
from spatialendog.inputs.weights import Weights, arrange, check_transform


@dataclass(frozen=True)
class Matched:
    """A weights matrix as it was given, and the place in it of each row in use."""

    matrix: Sparse
    ids: pd.Index
    positions: Array
    how: str
    transform: str | None
    units: Array | None = None  #: ranks the matrix's rows in the user's W, if it was reordered

    def arranged(self, further: Any = ()) -> Weights:
        """The weights of the rows in use, followed by those at the ``further`` positions."""
        positions = np.append(self.positions, further).astype(int)
        return arrange(self.matrix, self.ids, positions, self.how, self.transform, self.units)


def match_weights(
    weights: Any,
    rows: Rows,
    frame: pd.DataFrame,
    transform: Any,
    reasons: Sequence[str] = (),
    predictors: Predictors | None = None,
) -> tuple[list[Weights], list[Note]]:
    """Copy each W, put it in the order of the rows in use, and say what was cut from it.

    ``predictors`` is as in ``cut_to_rows``.
    """
    transform = check_transform(transform)
    panel = rows.panel
    matched = []
    notes: list[Note] = []
    for given in weights if is_several(weights) else [weights]:
        if panel is not None:
            if isinstance(given, Mapping) and transform != "r":
                panel.check_scales(given)
            matrix, w_ids, positions = panel.stack(given, rows.source)
            how = f"by {rows.source} within each period"
        elif isinstance(given, Mapping):
            raise WeightsError(
                "W is a dict, which means one W for each period and needs time=. For a dict of "
                "each unit's neighbours, pass libpysal.weights.W(neighbours)."
            )
        else:
            matrix, w_ids = read_matrix(given)
            match = rows.match(w_ids)
            positions = match.positions
            how = match.how
            notes += [note for note in rows.doubts(match, frame, w_ids) if note not in notes]
        matched.append(Matched(matrix, w_ids, positions, how, transform))
    arranged = cut_to_rows(matched, panel, predictors)
    first = matched[0]
    if len(first.positions) < len(first.ids):
        absent = len(first.ids) - (len(rows.index) if panel is None else panel.listed)
        causes = [*reasons, f"{absent} in W but not in the data"] if absent > 0 else reasons
        notes.append(cut_note(causes, arranged[0], first))
    elif reasons:
        text = f"Rows were dropped: {'; '.join(reasons)}. {len(first.ids)} remain, and W is whole."
        unasked = any("missing" in reason for reason in reasons)
        notes.append(Note(text, MissingRowsWarning if unasked else None))
    return arranged, notes


def cut_to_rows(
    matched: Sequence[Matched], panel: Panel | None, predictors: Predictors | None
) -> list[Weights]:
    """The weights of the rows in use.

    Without ``predictors`` every other row is cut from W. With them, a unit of the ``panel`` stays
    in each period in which every W lists it, and its values there are predicted.
    """
    if panel is not None and predictors is not None and not panel.balanced:
        keys, places = unobserved_rows(panel, [each.ids for each in matched])
        if len(keys):
            whole = (each.arranged(own) for each, own in zip(matched, places, strict=True))
            return [PartialWeights.of(each, panel, keys, predictors) for each in whole]
    return [each.arranged() for each in matched]


def cut_again(
    weights: Sequence[Weights],
    positions: Array,
    reason: str,
    panel: Panel | None,
    predictors: Predictors | None,
) -> tuple[list[Weights], Note]:
    """A sample's ``weights`` on its rows at ``positions``, and a warning with the reason."""
    matched = [
        Matched(w.matrix, w.ids, positions, w.matched, w.transform, w.operator.units)
        for w in (each.whole for each in weights)
    ]
    arranged = [
        replace(new, divisor=new.divisor * old.divisor, rounding=old.rounding)
        for new, old in zip(cut_to_rows(matched, panel, predictors), weights, strict=True)
    ]
    return arranged, cut_note([reason], arranged[0], matched[0])


def cut_note(reasons: Sequence[str], weights: Weights, before: Matched) -> Note:
    """The warning that rows were dropped for these ``reasons``, which left ``weights``."""
    cut = len(weights.whole.ids) < len(before.ids)
    where = ", from W too" if weights.whole is weights else ""
    text = f"Rows were dropped{where}: {'; '.join(reasons)}. {len(weights.ids)} remain."
    if cut and weights.whole is not weights:
        text += " Units without a row in any period were cut from W."
    if cut and weights.normalisation == "row-standardised":
        text += " W was row-standardised after the cut."
    old_islands = before.ids[np.diff(before.matrix.indptr) == 0]
    if len(new := weights.islands[~weights.islands.isin(old_islands)]):
        text += f" {len(new)} new islands: {listing(new)}."
    return Note(text, MissingRowsWarning)
