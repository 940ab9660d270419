"""Checks of the columns that ``ids`` and ``time`` name or hold."""

from typing import Any

import numpy as np
import pandas as pd

from spatialendog.exceptions import Note
from spatialendog.inputs.effects import variable
from spatialendog.inputs.label_checks import check_labels


def check_keys(frame: pd.DataFrame, ids: Any, time: Any) -> list[Note]:
    """``check_labels`` for both. An argument that names no column is left to its reader."""
    columns = []
    for option, given in (("ids", ids), ("time", time)):
        if not isinstance(given, str):
            if np.ndim(given) == 1:
                columns.append((option, given if hasattr(given, "dtype") else pd.Series(given)))
        elif option == "ids" and given == "index":
            columns.append(("The index", frame.index))
        elif (values := variable(frame, given)) is not None:
            columns.append((given, values))
    return check_labels(columns)
