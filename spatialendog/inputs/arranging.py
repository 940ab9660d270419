"""The user's weights, matched to the rows in use, with a word on what was cut from them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialendog.exceptions import MissingRowsWarning, Note, WeightsError, listing
from spatialendog.inputs.matching import Rows
from spatialendog.inputs.matrices import is_several, read_matrix
from spatialendog.inputs.weights import Weights, arrange, check_transform


def match_weights(
    weights: Any, rows: Rows, frame: pd.DataFrame, transform: Any, reasons: Sequence[str] = ()
) -> tuple[list[Weights], list[Note]]:
    """Copy each W, put it in the order of the rows in use, and say what was cut from it."""
    transform, panel = check_transform(transform), rows.panel
    arranged: list[Weights] = []
    notes: list[Note] = []
    for given in weights if is_several(weights) else [weights]:
        if panel is not None:
            if isinstance(given, Mapping) and transform != "r":
                panel.check_scales(given)
            matrix, w_ids, positions = panel.stack(given, rows.source)
            how, listed = f"by {rows.source} within each period", panel.listed
        elif isinstance(given, Mapping):
            raise WeightsError(
                "W is a dict, which means one W for each period and needs time=. For a dict of "
                "each unit's neighbours, pass libpysal.weights.W(neighbours)."
            )
        else:
            matrix, w_ids = read_matrix(given)
            match = rows.match(w_ids)
            positions, how, listed = match.positions, match.how, len(rows.index)
            notes += [note for note in rows.doubts(match, frame, w_ids) if note not in notes]
        arranged.append(arrange(matrix, w_ids, positions, how, transform))
        if len(arranged) > 1:
            continue
        if len(positions) < len(w_ids):
            absent = len(w_ids) - listed
            causes = [*reasons, f"{absent} in W but not in the data"] if absent > 0 else reasons
            notes.append(cut_note(causes, arranged[0], w_ids[np.diff(matrix.indptr) == 0]))
        elif reasons:
            text = f"Rows were dropped: {'; '.join(reasons)}. {len(w_ids)} remain, and W is whole."
            unasked = any("missing" in reason for reason in reasons)
            notes.append(Note(text, MissingRowsWarning if unasked else None))
    return arranged, notes


def cut_note(reasons: Sequence[str], weights: Weights, old_islands: pd.Index) -> Note:
    """The warning that rows were cut for these ``reasons``, which left ``weights``."""
    text = f"Rows were dropped, from W too: {'; '.join(reasons)}. {len(weights.ids)} remain."
    if weights.normalisation == "row-standardised":
        text += " W was row-standardised after the cut."
    if len(new := weights.islands[~weights.islands.isin(old_islands)]):
        text += f" {len(new)} new islands: {listing(new)}."
    return Note(text, MissingRowsWarning)
