"""Effects over event time, each as a difference from the reference period."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array, Seed
from spatialendog.checks import check_choice
from spatialendog.exceptions import (
    InferenceWarning,
    NotApplicableError,
    OptionError,
    listing,
    warn,
)
from spatialendog.inference.estimates import DerivedEstimates
from spatialendog.inference.event_neighbours import find_neighbours
from spatialendog.inference.event_terms import FormulaColumns, Series, find_event_terms
from spatialendog.inference.impacts.averages import impacts_of
from spatialendog.inference.impacts.spatial_terms import is_lag_of_a_column
from spatialendog.inference.impacts.targets import Targets
from spatialendog.inputs.regressors import weight_names

_COLUMNS = ["estimate", "std_err", "pvalue", "lower", "upper"]


def event_study_frame(
    results: Any,
    terms: Any,
    reference: Any,
    kind: str | None,
    alpha: float,
    method: str,
    rng: Seed,
) -> pd.DataFrame:
    """The frame of ``SpatialResults.event_study``, which describes the arguments."""
    model = results.model
    kind = check_choice("kind", kind, [None, "coefficients", "impacts"])
    method = check_choice("method", method, ["delta", "simulation"])
    if model._sample is None:
        raise NotApplicableError(
            "The event study needs the data, to find the reference period and the neighbours' "
            "terms. Call event_study() before remove_data(), and keep its frame."
        )
    sample = model.sample
    columns = FormulaColumns(sample)
    found = find_event_terms(columns, terms)
    reference = _reference(found.own, reference)
    neighbours, unplaced = find_neighbours(columns, found, reference)
    normalised = _normalised([found.own, *neighbours.values()], reference)
    periods = sorted({*found.own.columns, *(found.own.zeros or ()), *normalised})
    positions = {name: j for j, name in enumerate(columns.values)}
    durbin = sample.regressors.names[sample.k_formula :][: len(sample.lags)]
    positions |= {name: j for j, name in enumerate(durbin, model._layout.durbin.start)}

    def contrasts(series: Series) -> Array:
        """For each period, the weights on ``params`` of its difference from the reference."""
        every = np.arange(len(results.params))
        zeros = (reference,) if series.zeros is None else series.zeros
        rows = {t: np.zeros(len(every)) for t in zeros}
        rows |= {t: 1.0 * (every == positions[name]) for t, name in series.columns.items()}
        unknown = np.full(len(every), np.nan)
        matrix = np.array([rows.get(t, unknown) - rows.get(reference, unknown) for t in periods])
        matrix[periods.index(reference)] = 0
        return matrix

    own = contrasts(found.own)
    lagged = {weights: contrasts(each) for weights, each in neighbours.items()}
    stray = (
        f"{listing(unplaced)} may be the neighbours' treatment, but is not the spatial lag of one "
        "period's dummy. Lag the event study's own term, with slag() or durbin=."
    )
    if kind == "impacts" or (kind is None and model._k_lags):
        if unplaced:
            raise NotApplicableError(f'{stray} For the coefficients pass kind="coefficients".')
        frames = _impacts(results, own, lagged, alpha, method, rng)
    else:
        if unplaced:
            warn(f"{stray} It is not shown.", InferenceWarning)
        frames = {"own": _coefficients(results, own, alpha)}
        for weights, matrix in lagged.items():
            effect = "neighbours" if len(lagged) == 1 else f"neighbours ({weights})"
            frames[effect] = _coefficients(results, matrix, alpha)
    index = pd.Index(periods)
    if (index % 1 == 0).all():
        index = index.astype(int)
    frames = {effect: frame.set_axis(index) for effect, frame in frames.items()}
    table = pd.concat(frames, names=["effect", found.time])
    shown = dict(zip(periods, index.tolist(), strict=True))
    table.attrs["reference"] = shown[reference]
    table.attrs["normalised"] = [shown[period] for period in normalised]
    table.attrs["term"] = found.term
    if len(normalised) > 1:
        warn(
            f"The periods {listing(table.attrs['normalised'])} are all held at zero, as the "
            "absorbed effects span their dummies. With unit trends, each estimate is a deviation "
            "from the line through these periods, and a linear trend before the event cannot show.",
            InferenceWarning,
        )
    return table


def _reference(own: Series, given: Any) -> float:
    if given is None:
        if not own.zeros:
            raise OptionError(
                f"The periods {listing(f'{period:g}' for period in sorted(own.columns))} have "
                "coefficients, and the fit does not show which is the reference. Pass reference=."
            )
        return own.zeros[0]
    if not isinstance(given, Real):
        raise OptionError(f"reference={given!r} is not allowed. Give the number of a period.")
    if own.zeros is not None and given not in own.zeros and given not in own.columns:
        periods = (f"{period:g}" for period in sorted([*own.columns, *own.zeros]))
        raise OptionError(f"reference={given!r} is none of the periods {listing(periods, 20)}.")
    return float(given)


def _normalised(series: list[Series], reference: float) -> list[float]:
    """The periods at zero. Subtracting a coefficient moves one such period, but not two."""
    several = sorted({tuple(sorted(s.zeros)) for s in series if s.zeros and len(s.zeros) > 1})
    if not several:
        return [reference]
    if len(several) > 1 or reference not in several[0]:
        held = " and ".join(f"({listing(f'{t:g}' for t in zeros)})" for zeros in several)
        raise OptionError(
            f"The model holds the periods {held} at zero, so its terms cannot all be measured from "
            f"{reference:g}. Fit it with Treatment({reference:g}) in the own and the neighbours' "
            "terms."
        )
    return list(several[0])


def _with_zeros(estimates: pd.DataFrame, zero: Array, known: Array) -> pd.DataFrame:
    """A row for every period: the ``estimates`` where ``known``, and otherwise zero or missing."""
    frame = estimates[_COLUMNS].set_axis(np.flatnonzero(known)).reindex(range(len(known)))
    frame.loc[zero] = [0.0, 0.0, np.nan, 0.0, 0.0]
    return frame


def _coefficients(results: Any, contrasts: Array, alpha: float) -> pd.DataFrame:
    """Their estimates and intervals; missing for a period whose lag the model does not have."""
    zero = np.count_nonzero(contrasts, axis=1) == 0
    known = ~np.isnan(contrasts).any(axis=1) & ~zero
    used = contrasts[known].any(axis=0)  # an undefined variance elsewhere must not spread
    matrix = contrasts[np.ix_(known, used)]
    values = matrix @ results.params.to_numpy()[used]
    cov = matrix @ results.cov_params().to_numpy()[np.ix_(used, used)] @ matrix.T
    rows = np.flatnonzero(known)
    estimates = DerivedEstimates(results, "Event study", list(map(str, rows)), values, cov)
    return _with_zeros(estimates.summary_frame(alpha), zero, known)


def _impacts(
    results: Any, own: Array, lagged: Mapping[str, Array], alpha: float, method: str, rng: Seed
) -> dict[str, pd.DataFrame]:
    """The direct and indirect impacts of those contrasts of the own and the lags' coefficients."""
    model = results.model
    otherwise = 'For the coefficients pass kind="coefficients".'
    if not model._has_process:
        raise NotApplicableError(f"{type(model).__name__} has no impacts. {otherwise}")
    weights = weight_names(len(model.sample.weights))
    if others := [name for name in lagged if name not in weights]:
        raise NotApplicableError(
            f"The event study's impacts need lags under the model's own W, not {listing(others)}. "
            f"{otherwise}"
        )
    lags = [lagged.get(name, np.zeros(own.shape)) for name in weights]
    selector = np.stack([own, *lags], axis=1)
    if np.isnan(selector).any():
        raise NotApplicableError(
            "Only some of the periods have a coefficient for the neighbours, so their impacts "
            f"cannot be compared. Lag the whole term. {otherwise}"
        )
    for position, column in model.sample.spatial_columns.items():
        if selector[..., position].any() and not is_lag_of_a_column(model.sample, column):
            raise NotApplicableError(
                f"{column.name} is not the spatial lag of a dummy, since neighbours differ in its "
                f"other factors. Lag the dummies themselves, with durbin=. {otherwise}"
            )
    moving = np.count_nonzero(selector, axis=(1, 2)) > 0
    targets = Targets(list(map(str, range(moving.sum()))), selector[moving], [], [])
    impacts = impacts_of(results, targets, method, 2000, rng, results._impact_notes())
    return {
        kind: _with_zeros(getattr(impacts, kind).summary_frame(alpha), ~moving, moving)
        for kind in ("direct", "indirect")
    }
