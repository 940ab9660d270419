"""Checks on the options that users pass."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np

from spatialendog.exceptions import OptionError, UnknownOptionError
from spatialendog.memory import explains_memory

F = TypeVar("F", bound=Callable[..., Any])


def check_names(call: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Raise if a keyword is not among the ``known`` ones, suggesting the nearest."""
    known = [name for name in known if name not in ("self", "cls")]
    for name in given:
        if name not in known:
            near = difflib.get_close_matches(name, known, 1) or [
                other for other in known if other.lower() == name.lower()
            ]
            hint = f" Did you mean {near[0]!r}?" if near else ""
            if name in ("weights", "freq_weights", "sample_weight") and "var_weights" in known:
                hint = " Regression weights are var_weights=, and spatial weights are W."
            raise UnknownOptionError(
                f"{call} has no option {name!r}.{hint} Its options are: {', '.join(known)}."
            )


def known_options(function: F) -> F:
    """Make an unknown keyword an ``OptionError`` that lists the real ones.

    This marks the public calls, so it also puts a ``MemoryError`` in the package's words.
    """
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        check_names(function.__qualname__, kwargs, names)
        return function(*args, **kwargs)

    return cast(F, explains_memory(checked))


def check_flag(name: str, value: Any) -> bool:
    """Return ``value`` if it is True or False, or raise ``OptionError``."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name}={value!r} is not allowed. Give True or False.")
    return bool(value)


def check_positive(name: str, value: Any, zero: bool = False) -> float:
    """Return ``value`` as a finite positive number (or zero, if allowed), or raise."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not (0 < number < np.inf or (zero and number == 0)):
        kind = "a number that is zero or more" if zero else "a positive number"
        raise OptionError(f"{name}={value!r} is not allowed. Give {kind}.")
    return number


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
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise OptionError(
            f"alpha={alpha!r} is not a significance level. Use 0.05 for a 95% interval."
        )
    return float(alpha)
