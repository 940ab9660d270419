"""The columns of an interaction that the absorbed effects span, as in an event study.

Beside unit effects the columns of ``treat:C(year)`` sum to ``treat``, which those effects hold. One
year must then serve as the reference. Leaving it out changes no fitted value.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from spatialendog._typing import Array
from spatialendog.exceptions import Note, listing
from spatialendog.inputs.columns.blocks import Block
from spatialendog.linalg.basis import independent_columns, triangular_factor
from spatialendog.linalg.projection import Projection


def spanned_interactions(
    columns: Block,
    interactions: Mapping[str, Sequence[str]],
    effects: Projection,
    references: Callable[[], Sequence[str]],
) -> Array:
    """Which columns to leave out. Any other collinearity remains, and is refused later.

    Parameters
    ----------
    columns : Block
        The formula's columns.
    interactions : mapping
        For each interaction that is no part of a larger one, its terms: itself, and the main
        effects and smaller interactions that the formula holds of its factors.
    effects : Projection
        The absorbed effects.
    references : callable
        Gives the reference level of each category, as the columns' names spell it.
    """
    left_out = np.zeros(len(columns), dtype=bool)
    if not effects.rank:
        return left_out
    terms = np.array(columns.terms, dtype=object)
    for interaction, members in interactions.items():
        own = np.flatnonzero(np.isin(terms, members) & ~left_out)
        values = columns.values[:, own]
        within = effects.residual(values)
        varies = np.count_nonzero(within, axis=0) > 0
        if not varies[terms[own] == interaction].any():
            continue  # nothing of the interaction could be estimated
        left_out[own[~varies & values.any(axis=0)]] = True
        own = own[varies]
        small = triangular_factor(within[:, varies])
        if len(independent_columns(small)) == len(own):
            continue
        if len(independent_columns(values[:, varies])) < len(own):
            continue  # they are collinear without the effects too
        # Of dependent columns the last is dropped, so the reference and the first levels go last.
        levels = references()
        counts = [sum(f":{level}:" in f":{columns.names[j]}:" for level in levels) for j in own]
        order = np.lexsort(np.vstack([-own, counts, terms[own] != interaction]))
        left_out[np.delete(own[order], independent_columns(small[:, order]))] = True
    return left_out


def spanned_notes(left_out: Sequence[str], kept_lags: Sequence[str]) -> list[Note]:
    """What the summary says of the columns left out, and of those of their lags that stay."""
    notes = []
    if left_out:
        text = (
            f"Left out, as the absorbed effects span them: {listing(left_out, 12)}. The other "
            "coefficients of their interactions are relative to these."
        )
        notes.append(Note(text))
    if kept_lags:
        text = (
            f"The effects do not span the lags {listing(kept_lags, 12)}, so these stay in the "
            "model, as W differs between periods or its row sums differ. Lags of an interaction "
            "are then relative to the reference level only if it is written a * C(b), not a:C(b)."
        )
        notes.append(Note(text))
    return notes
