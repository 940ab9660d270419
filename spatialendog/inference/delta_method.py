"""Smooth functions of estimates, by the delta method."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import InferenceWarning, OptionError, listing, warn

Function: TypeAlias = Callable[[pd.Series], Any] | str
Functions: TypeAlias = Function | Sequence[Function] | Mapping[str, Function]

FEW_ROWS = 400  # at 196, the intervals of some functions of rho cover 0.90
_STEP = 1e-4  # in standard errors, the scale on which the method takes a function to be linear
_MATHEMATICS = {"np": np, "exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs}


def evaluate(
    functions: Functions, params: pd.Series, errors: Array, cov: Array
) -> tuple[list[str], Array, Array]:
    """The names, values and covariance of functions of the estimates.

    Parameters
    ----------
    functions : callable, str, or a list or dict of them
        As in ``Estimates.delta_method``.
    params : Series
        The k estimates.
    errors : array of shape (k,)
        Their standard errors, which set the steps of the numerical derivatives.
    cov : array of shape (k, k)
        Their covariance.
    """
    named = _named(functions)
    with np.errstate(all="ignore"):  # values that are not finite get an error of their own
        names, values = _evaluate(named, params)
        if len(set(names)) < len(names):
            raise OptionError(f"The functions' names repeat: {listing(names)}. Give each its own.")
        if (undefined := ~np.isfinite(values)).any():
            raise OptionError(
                f"{listing(np.array(names)[undefined])} is not finite at the estimates. Look for "
                "a division by zero, or the logarithm or root of a negative number."
            )

        def function(vector: Array) -> Array:
            return _evaluate(named, pd.Series(vector, params.index))[1]

        slopes = jacobian(function, params.to_numpy(), errors)
        if (not_smooth := ~np.isfinite(slopes).all(axis=1)).any():
            raise OptionError(
                f"{listing(np.array(names)[not_smooth])} has no derivative at the estimates, so "
                "the delta method does not apply. Choose a smooth function."
            )
        function_cov = propagate(slopes, cov)
        nonlinear = _far_from_linear(function, params.to_numpy(), values, slopes, cov)
    if nonlinear.any():
        warn(
            f"{listing(np.array(names)[nonlinear])} is far from linear within two standard errors "
            "of the estimates, as a ratio is when its denominator may be zero, so its interval and "
            "p-value are unreliable. Test a linear form with t_test: a - c b = 0 for a / b = c.",
            InferenceWarning,
        )
    return names, values, function_cov


def jacobian(
    function: Callable[[Array], Array], at: Array, errors: Array, relative_step: float = _STEP
) -> Array:
    """Central differences, with steps that follow the standard ``errors`` and so the units.

    Parameters
    ----------
    function : callable
        From k parameters to m values.
    at : array of shape (k,)
    errors : array of shape (k,)
        Standard errors. A fixed parameter, whose error is zero, gets a column of zeros.
    relative_step : float
        The step, as a share of the standard error.

    Returns
    -------
    array of shape (m, k)
    """
    scales = np.where(np.isfinite(errors), errors, np.abs(at) + (at == 0))
    slopes = np.zeros((len(function(at)), len(at)))
    for j in np.flatnonzero(scales):  # a fixed parameter adds no noise
        above = at.copy()
        below = at.copy()
        step = max(relative_step * scales[j], 1e-9 * abs(at[j]))
        above[j] = at[j] + step
        below[j] = at[j] - step
        slopes[:, j] = (function(above) - function(below)) / (above[j] - below[j])
    return slopes


def propagate(slopes: Array, cov: Array) -> Array:
    """G V G'. An undefined variance spreads only to the functions that depend on it."""
    known = np.isfinite(cov)
    product = slopes @ np.where(known, cov, 0) @ slopes.T
    used = (slopes != 0).astype(float)
    return np.where(used @ ~known @ used.T > 0, np.nan, product)


def _far_from_linear(
    function: Callable[[Array], Array], at: Array, values: Array, slopes: Array, cov: Array
) -> Array:
    """Which functions the delta method approximates badly, as a mask of shape (m,).

    The parameters move so that a function's linear approximation changes by two standard errors,
    either way. The function is far from linear if it then misses that approximation by more than
    two.

    Parameters
    ----------
    function : callable
        From k parameters to m values.
    at : array of shape (k,)
        The estimates.
    values : array of shape (m,)
    slopes : array of shape (m, k)
        The Jacobian there.
    cov : array of shape (k, k)
    """
    nonlinear = np.zeros(len(values), dtype=bool)
    for i, slope in enumerate(slopes):
        direction = np.nan_to_num(cov) @ slope
        if (variance := slope @ direction) > 1e-20 * values[i] ** 2:
            error = np.sqrt(variance)
            for multiple in (-2, 2):
                try:
                    change = function(at + multiple * direction / error)[i] - values[i]
                except (OptionError, ArithmeticError, ValueError):  # outside the function's domain
                    change = np.nan
                nonlinear[i] |= not abs(change - multiple * error) <= 2 * error
    return nonlinear


def _named(functions: Any) -> list[tuple[str | None, Function]]:
    """Each function, with its name where the user gave one."""
    named: list[tuple[str | None, Any]]
    if isinstance(functions, Mapping):
        named = [(str(name), function) for name, function in functions.items()]
    else:
        several = functions if isinstance(functions, list | tuple) else [functions]
        named = [(each if isinstance(each, str) else None, each) for each in several]
    if not named or not all(callable(each) or isinstance(each, str) for _, each in named):
        raise OptionError(
            'Give a function of params, an expression such as "INC / (1 - rho)", or a list or '
            "dict of them."
        )
    return named


def _evaluate(
    named: list[tuple[str | None, Function]], params: pd.Series
) -> tuple[list[str], Array]:
    names: list[str] = []
    values: list[float] = []
    for name, function in named:
        value = _call(function, params.copy())
        labels = list(value.keys()) if isinstance(value, Mapping | pd.Series) else None
        try:
            numbers = np.asarray(list(value.values()) if isinstance(value, Mapping) else value)
            numbers = numbers.astype(float, casting="same_kind")
        except (TypeError, ValueError):
            numbers = np.empty(0)
        if numbers.ndim > 1 or not numbers.size or np.asarray(value).dtype == bool:
            raise OptionError(
                f"The function returned {value!r}. It must return a real number, or a list, "
                "Series or dict of them."
            )
        if name is not None:
            keys = labels or range(numbers.size)
            names += [f"{name}[{key}]" for key in keys] if numbers.ndim else [name]
        else:
            names += map(str, labels or [f"f{len(names) + i}" for i in range(numbers.size)])
        values += numbers.ravel().tolist()
    return names, np.array(values)


def _call(function: Function, params: pd.Series) -> Any:
    try:
        if not isinstance(function, str):
            return function(params)
        scope = {name: params[name] for name in params.index}
        return eval(function, {**_MATHEMATICS, "Q": params.__getitem__, **scope})
    except (KeyError, NameError, SyntaxError) as error:
        raise OptionError(
            f"Cannot evaluate {function if isinstance(function, str) else 'the function'}: "
            f"{type(error).__name__}: {error}. The parameters are {listing(params.index, 20)}. In "
            "an expression, write lambda and names with symbols as Q('name')."
        ) from error
    except TypeError as error:
        if not isinstance(function, str):
            raise
        raise OptionError(
            f"Cannot evaluate {function}: {error}. Write powers as **, and names with symbols as "
            "Q('name')."
        ) from error
