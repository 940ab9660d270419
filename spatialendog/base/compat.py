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


def rows_of_ols(results: Any, by_position: bool) -> tuple[pd.DataFrame, bool, Array]:
    """The frame behind a statsmodels fit, whether it has labels, and which rows were used."""
    data = results.model.data
    dropped = list(getattr(data, "missing_row_idx", None) or [])
    keep = np.ones(len(results.model.endog) + len(dropped), dtype=bool)
    keep[dropped] = False
    frame, labels = getattr(data, "frame", None), data.row_labels
    if isinstance(frame, pd.DataFrame) and _is_as_fitted(frame, keep, results.model):
        return frame, True, keep
    if labels is None or by_position or labels.equals(pd.Index(np.flatnonzero(keep))):
        return pd.DataFrame(index=pd.RangeIndex(len(keep))), labels is not None, keep
    # The labels of the dropped rows are lost, so the rest stand as a frame shorter than W.
    return pd.DataFrame(index=labels), True, keep[keep]


def _is_as_fitted(frame: pd.DataFrame, keep: Array, model: Model) -> bool:
    """statsmodels keeps the user's own frame, which may have been sorted in place since."""
    if len(frame) != len(keep) or not frame.index[keep].equals(model.data.row_labels):
        return False
    used = frame[keep]
    fitted = pd.DataFrame(np.column_stack([model.endog, model.exog]))
    fitted.columns = [model.endog_names, *model.exog_names]
    shared = [name for name in fitted if name in used]
    return np.array_equal(used[shared].to_numpy(float), fitted[shared].to_numpy())
