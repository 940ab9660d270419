"""How summaries and tables name a model and describe its weights."""

import re
from typing import Any

import numpy as np

from spatialendog._typing import Array
from spatialendog.inputs.rows.panel import Panel
from spatialendog.inputs.weights.arranged import Weights

#: The literature's names for the models when they have lags of the regressors,
_WITH_LAGS = {
    "SAR": "SDM",
    "SARIV": "SDMIV",
    "SEM": "SDEM",
    "SEMIV": "SDEMIV",
    "SARAR": "GNS",
    "SARARIV": "GNSIV",
    "CopulaSAR": "CopulaSDM",
    "CopulaSARIV": "CopulaSDMIV",
    "MESS": "Durbin MESS",
    "MESSIV": "Durbin MESSIV",
    "ESF": "Durbin ESF",
    "ESFIV": "Durbin ESFIV",
}
#: and for those that are not spatial without them.
_WITHOUT_LAGS = {"SLX": "OLS", "SLXIV": "IV"}
#: A table's columns are too narrow for the summary's words.
_NORMALISATIONS = {
    "row-standardised": "row-std.",
    "spectral radius 1": "spectral",
    "largest row sum 1": "max row",
    "not normalised": "unscaled",
}
_LAG = re.compile(r"W\d*_(.+)")


def describe(model: Any) -> dict[str, str]:
    """The rows ``Model``, ``W`` and ``Weights`` of a table, as far as the model has them."""
    name = type(model).__name__
    sample = model._sample
    if sample is None:  # saved without data by an earlier release, so only the names are left
        lags = (_LAG.fullmatch(each) for each in model.exog_names)
        durbin = any(lag and lag[1] in model.exog_names for lag in lags)
        return {"Model": _WITH_LAGS.get(name, name) if durbin else name}
    rows = {"Model": model_name(model)}
    if sample.is_spatial_lag.any() or name not in _WITHOUT_LAGS:
        kinds = dict.fromkeys(each.normalisation for each in model._raw_weights)
        rows["W"] = "; ".join(_NORMALISATIONS.get(kind, kind) for kind in kinds)
    if sample.source.var_weights is not None:
        rows["Weights"] = sample.source.var_weights.column or "Yes"
    return rows


def model_name(model: Any) -> str:
    """What users call a model that has its data. A subclass of theirs keeps its own name."""
    name = type(model).__name__
    if model.sample.is_spatial_lag.any():
        return _WITH_LAGS.get(name, name)
    if name == "SLX" and model.var_weights is not None:
        return "WLS"
    return _WITHOUT_LAGS.get(name, name)


def links_and_islands(weights: Weights, panel: Panel | None) -> str:
    """Their numbers; in a panel, those of a period's whole map, unobserved rows included."""
    if panel is None:
        return f"{weights.matrix.nnz} links, {len(weights.islands)} islands"
    whole = weights.whole
    periods = panel.periods if whole is weights else whole.ids.codes[1]
    used = np.bincount(periods) > 0
    links = np.bincount(periods, np.diff(whole.matrix.indptr))[used]
    islands = np.bincount(periods, whole.is_island)[used]
    return f"{_range(links)} links, {_range(islands)} islands per period"


def _range(counts: Array) -> str:
    return " to ".join(f"{count:.0f}" for count in sorted({counts.min(), counts.max()}))
