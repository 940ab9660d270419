"""Effects over event time, each as a difference from the reference period."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array, Seed
from spatialendog.checks import check_choice
from spatialendog.exceptions import NotApplicableError, OptionError, listing
from spatialendog.inference.estimates import DerivedEstimates
from spatialendog.inference.event_terms import EventTerms, find_event_terms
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
    names = list(results.params.index)
    variables = None if model._sample is None else model.sample.source.variables
    found = find_event_terms(names[: len(names) - model.k_spatial], terms, variables)
    reference = _reference(found, reference)
    periods = sorted({*found.own, reference} | ({found.omitted} - {None}))  # type: ignore[type-var]
    moving = [period for period in periods if period != reference]
    zero = reference if found.omitted is None and reference not in found.own else found.omitted

    def contrasts(coefficients: Mapping[float, str]) -> Array:
        """For each period, the weights on ``params`` of its difference from the reference."""
        rows = {zero: np.zeros(len(names))}
        rows |= {t: 1.0 * (results.params.index == name) for t, name in coefficients.items()}
        unknown = np.full(len(names), np.nan)
        return np.array([rows.get(t, unknown) - rows.get(reference, unknown) for t in moving])

    own = contrasts(found.own)
    lagged = {weights: contrasts(each) for weights, each in found.neighbours.items()}
    if kind == "impacts" or (kind is None and model._k_lags):
        frames = _impacts(results, own, lagged, alpha, method, rng)
    else:
        frames = {"own": _coefficients(results, own, alpha)}
        for weights, matrix in lagged.items():
            effect = "neighbours" if len(lagged) == 1 else f"neighbours ({weights})"
            frames[effect] = _coefficients(results, matrix, alpha)
    index = pd.Index(periods)
    if (index % 1 == 0).all():
        index = index.astype(int)
    for effect, frame in frames.items():
        frame = frame[_COLUMNS].set_axis(moving).reindex(periods)
        frame.loc[reference] = [0.0, 0.0, np.nan, 0.0, 0.0]
        frames[effect] = frame.set_axis(index)
    table = pd.concat(frames, names=["effect", found.time])
    table.attrs["reference"] = index.tolist()[periods.index(reference)]
    return table


def _reference(found: EventTerms, given: Any) -> float:
    if given is None:
        if found.omitted is None:
            raise OptionError(
                f"The periods {listing(f'{period:g}' for period in sorted(found.own))} have "
                "coefficients, and the names do not show which is the reference. Pass reference=."
            )
        return found.omitted
    if not isinstance(given, Real):
        raise OptionError(f"reference={given!r} is not allowed. Give the number of a period.")
    if found.omitted is not None and given != found.omitted and given not in found.own:
        periods = (f"{period:g}" for period in sorted([*found.own, found.omitted]))
        raise OptionError(f"reference={given!r} is none of the periods {listing(periods, 20)}.")
    return float(given)


def _coefficients(results: Any, contrasts: Array, alpha: float) -> pd.DataFrame:
    """Their estimates and intervals; missing for a period whose lag the model does not have."""
    known = ~np.isnan(contrasts).any(axis=1)
    used = contrasts[known].any(axis=0)  # an undefined variance elsewhere must not spread
    matrix = contrasts[np.ix_(known, used)]
    values = matrix @ results.params.to_numpy()[used]
    cov = matrix @ results.cov_params().to_numpy()[np.ix_(used, used)] @ matrix.T
    rows = np.flatnonzero(known)
    estimates = DerivedEstimates(results, "Event study", list(map(str, rows)), values, cov)
    return estimates.summary_frame(alpha).set_axis(rows).reindex(range(len(contrasts)))


def _impacts(
    results: Any, own: Array, lagged: Mapping[str, Array], alpha: float, method: str, rng: Seed
) -> dict[str, pd.DataFrame]:
    """The direct and indirect impacts of those contrasts of the own and the lags' coefficients."""
    model = results.model
    otherwise = 'For the coefficients pass kind="coefficients".'
    if not model._has_process:
        raise NotApplicableError(f"{type(model).__name__} has no impacts. {otherwise}")
    weights = weight_names(len(model.sample.weights))
    if len(weights) > 1 and "W" in lagged:  # slag(x) is under the first
        lagged = {weights[0] if name == "W" else name: each for name, each in lagged.items()}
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
    targets = Targets(list(map(str, range(len(own)))), selector, [], [])
    impacts = impacts_of(results, targets, method, 2000, rng, results._impact_notes())
    return {kind: getattr(impacts, kind).summary_frame(alpha) for kind in ("direct", "indirect")}
