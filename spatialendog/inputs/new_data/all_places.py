"""The formula's columns on every place of a prediction, for the terms that read the neighbours."""

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.inputs.columns.blocks import Block
from spatialendog.inputs.formula.design import Design
from spatialendog.inputs.formula.spatial_terms import Lags
from spatialendog.inputs.sample import Sample


def columns_on_all_places(
    sample: Sample, frame: pd.DataFrame | None, reported: Array, count: int, lags: Lags
) -> Block:
    """Every column of the formula, those left out too. Fitted values fill what the new data lack.

    Parameters
    ----------
    sample : Sample
        The fit's.
    frame : DataFrame or None
        The new data.
    reported : array of int
        The place of each of its rows.
    count : int
        The number of places.
    lags : sequence of callables
        The spatial lags over those places.
    """
    design = sample.source.design
    assert isinstance(design, Design)
    fitted = sample.source.variables
    variables = fitted
    if frame is not None:
        rows = np.arange(count)
        rows[reported] = len(fitted) + np.arange(len(frame))
        labels = fitted.index.to_flat_index().append(frame.index.to_flat_index())
        variables = design.stacked(fitted, frame).set_axis(labels).iloc[rows]
    block = design.regressors(fitted, variables.reset_index(drop=True), sample.spatial_lags, lags)
    block.check_finite(variables.index)
    return block
