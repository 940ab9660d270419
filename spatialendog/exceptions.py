"""Errors and warnings. Every error is a ``ValueError`` that names a cause and a remedy."""

import inspect
import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any


class SpatialEndogError(ValueError):
    """Base class of the package's errors."""


class FormulaError(SpatialEndogError):
    """The formula cannot be parsed or evaluated, or does not suit the model."""


class DataError(SpatialEndogError):
    """A variable is missing, non-finite, constant, of the wrong type or of the wrong length."""


class WeightsError(SpatialEndogError):
    """The weights are not a usable spatial weights matrix."""


class MatchingError(SpatialEndogError):
    """The rows of the data cannot be matched to the rows of W with certainty."""


class IdentificationError(SpatialEndogError):
    """The regressors are collinear, or the instruments cannot identify the parameters."""


class OptionError(SpatialEndogError):
    """An option is unknown or has a value that is not allowed."""


class TooLargeError(SpatialEndogError):
    """An array would exceed ``spatialendog.options.max_array_bytes``."""


class NotApplicableError(SpatialEndogError):
    """The quantity asked for does not exist for this model or fit."""


class SpatialEndogWarning(UserWarning):
    """Base class of the package's warnings."""


class MissingRowsWarning(SpatialEndogWarning):
    """Rows were cut from the data and from W."""


class RowOrderWarning(SpatialEndogWarning):
    """Rows were matched by position although the index suggests another order."""


class NearUnitRootWarning(SpatialEndogWarning):
    """The estimate is near a unit root in a design where intervals then undercover."""


class BoundaryWarning(SpatialEndogWarning):
    """An estimate lies outside its admissible range or at the edge of the search."""


class WeakIdentificationWarning(SpatialEndogWarning):
    """The data say little about a parameter, so estimates and intervals are unreliable."""


class ConvergenceWarning(SpatialEndogWarning):
    """A numerical method missed its tolerance or was replaced by another."""


class InferenceWarning(SpatialEndogWarning):
    """A standard error, interval or test is unavailable or cannot be trusted."""


@dataclass(frozen=True)
class Note:
    """A remark for the summary; with a category, it is also issued as a warning."""

    text: str
    category: type[SpatialEndogWarning] | None = None


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Join the first few items for a message, counting the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> Any:
    """Return the choice that ``value`` spells, ignoring case, or raise ``OptionError``."""
    choices = list(choices)
    for choice in choices:
        if isinstance(value, str) and isinstance(choice, str):
            if value.lower() == choice.lower():
                return choice
        elif value is choice:
            return choice
    raise OptionError(
        f"{name}={value!r} is not known. Choose from {', '.join(map(repr, choices))}."
    )


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` as a whole number of at least ``least``, or raise ``OptionError``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{name}={value!r} is not allowed. Give a whole number from {least} up.")
    return int(value)


def check_level(alpha: float) -> float:
    """Return a significance level strictly between 0 and 1, or raise ``OptionError``."""
    if not 0 < alpha < 1:
        raise OptionError(
            f"alpha={alpha!r} is not a significance level. Use 0.05 for a 95% interval."
        )
    return float(alpha)
