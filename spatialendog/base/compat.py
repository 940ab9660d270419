"""Everything that leans on statsmodels' internals or differs between its versions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.base.wrapper import ResultsWrapper

from spatialendog._typing import Array


class LabelledResults(LikelihoodModelResults, ResultsWrapper):
    """Results that hold pandas objects themselves, and so need no separate wrapper.

    Table makers such as stargazer recognise results by ``ResultsWrapper``. Being one directly
    also means that attributes set by the user, such as ``use_t``, take effect.
    """

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    @property
    def _results(self) -> "LabelledResults":
        return self


def attach_data(
    model: Model, y: Array, exog: Array, y_name: str, names: Sequence[str], constant: bool
) -> None:
    """Give ``model`` statsmodels' ``data`` object, named for all the parameters.

    The formula stays out of it: statsmodels would evaluate it again on loading, with whichever
    engine is then set, and 0.14 and 0.15 store its description under different names.
    """
    # hasconst=False spares a rank computation whose answer is known.
    Model.__init__(model, y, exog if exog.shape[1] else None, hasconst=False)
    model.exog = exog
    model.k_constant = model.data.k_constant = int(constant)
    model.data.xnames, model.data.ynames = list(names), y_name


def rows_of_ols(results: Any) -> tuple[pd.DataFrame, bool, Array]:
    """The frame behind a statsmodels fit, whether it has labels, and which rows were used."""
    data = results.model.data
    dropped = list(getattr(data, "missing_row_idx", None) or [])
    keep = np.ones(len(results.model.endog) + len(dropped), dtype=bool)
    keep[dropped] = False
    frame = getattr(data, "frame", None)
    if isinstance(frame, pd.DataFrame) and len(frame) == len(keep):
        return frame, True, keep
    if data.row_labels is not None and not dropped:
        return pd.DataFrame(index=data.row_labels), True, keep
    return pd.DataFrame(index=pd.RangeIndex(len(keep))), False, keep
