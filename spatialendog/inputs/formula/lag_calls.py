"""``slag`` and ``lag`` in the code of a factor, rewritten into what the design can evaluate.

A lag in time moves inwards to the variables: ``lag(np.log(x), 2)`` becomes the logarithm of a
variable named ``lag(x, 2)``, which the sample adds to the data before it drops any row. A spatial
lag becomes ``_slag_(x, m)``, where m is 0 for the model's W and counts any other weights from 1.
"""

import ast
import re
from collections.abc import Collection, Mapping
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import patsy

from spatialendog.exceptions import FormulaError, InferenceWarning, Note, listing
from spatialendog.inputs.columns.frames import is_table
from spatialendog.inputs.formula.factors import is_call, read_factor, variables_of

SLAG = "_slag_"
_SECOND_ARGUMENT = {"slag": "other", "lag": "k"}
_DIFFERENCES = (
    "Beside unit effects it would bias a short panel. Take first differences and fit SARIV without "
    "unit effects, with clusters by unit and the outcome of two periods before as the instrument: "
    "I({y} - lag({y})) ~ I(x - lag(x)) + [I(lag({y}) - lag({y}, 2)) ~ lag({y}, 2)]. In a long "
    "panel, or without unit effects, you can instead make the lag a column of the data."
)


class LagRewriter(ast.NodeTransformer):
    """Rewrites factors, and collects what their lags need.

    Parameters
    ----------
    variables : collection of str
        The names that have a value for each row.
    namespace : mapping
        The caller's objects. A function among them named ``slag`` or ``lag`` is left alone.
    rows : int
        The number of the data's rows.

    Attributes
    ----------
    time_lags : dict
        By the name of each lagged variable, the variable and the number of periods.
    other_weights : dict
        The weights that ``slag`` was given, by their code.
    lags_the_weights : bool
        Whether ``lag`` holds a ``slag``, and so asks for the neighbours of an earlier period.
    """

    def __init__(self, variables: Collection[str], namespace: Mapping[str, Any], rows: int) -> None:
        self._variables = variables
        self._namespace = namespace
        self._rows = rows
        self._ours = {name for name in _SECOND_ARGUMENT if not callable(namespace.get(name))}
        self._periods = 0
        self._lagged = 0  # how many variables have been read
        self.time_lags: dict[str, tuple[str, int]] = {}
        self.other_weights: dict[str, Any] = {}
        self.lags_the_weights = False

    def rewritten(self, code: str) -> str:
        """The code that is evaluated for a factor."""
        if not read_factor(code)[1] & self._ours:
            return code
        tree = ast.parse(code, mode="eval").body
        before = ast.unparse(tree)
        after = ast.unparse(self.visit(tree))
        # patsy spaces the code of a factor in its own way.
        return code if after == before else patsy.EvalFactor(after).code

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._variables:
            return self._variable(node, node.id)
        value: Any = self._namespace.get(node.id)
        is_array = isinstance(value, np.ndarray | pd.Series | pd.DataFrame) or is_table(value)
        if self._periods and is_array and value.shape[:1] == (self._rows,):
            raise FormulaError(
                f"lag() cannot shift {node.id}, which is no column of the data. Write each "
                "variable by its name alone: lag(x), not lag(data.x)."
            )
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = getattr(node.func, "id", None)
        if is_call(node, "Q") and isinstance(node.args[0], ast.Constant):
            quoted = str(node.args[0].value)
            return self._variable(node, quoted) if quoted in self._variables else node
        if name not in self._ours:
            function = node.func
            self.generic_visit(node)
            node.func = function if name else node.func  # a column named C is not C()
            return node
        text = ast.unparse(node)
        second = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        named = {keyword.arg for keyword in node.keywords} - {_SECOND_ARGUMENT[name]}
        if not node.args or len(second) > 1 or named:
            raise FormulaError(
                f"Cannot read {text}. Write {name}(x), or {name}(x, {_SECOND_ARGUMENT[name]})."
            )
        if name == "lag":
            return self._in_time(node.args[0], self._value(second[0], text) if second else 1, text)
        position = 0
        if second:
            code = ast.unparse(second[0])
            self.other_weights[code] = self._value(second[0], text)
            position = 1 + list(self.other_weights).index(code)
        self.lags_the_weights |= bool(self._periods)
        arguments = [self.visit(node.args[0]), ast.Constant(position)]
        return ast.Call(ast.Name(SLAG), arguments, [])

    def _in_time(self, argument: ast.expr, k: Any, text: str) -> ast.AST:
        if not isinstance(k, Integral) or isinstance(k, bool):
            raise FormulaError(
                f"In {text}, the number of periods must be one whole number. For several lags, "
                "write lag(x, 1) + lag(x, 2)."
            )
        read = self._lagged
        self._periods += int(k)
        shifted = self.visit(argument)
        self._periods -= int(k)
        if self._lagged == read:
            raise FormulaError(f"{text} reads no column of the data. Check the variable's name.")
        return shifted

    def _variable(self, node: ast.expr, name: str) -> ast.expr:
        self._lagged += 1
        if not self._periods:
            return node
        label = f"lag({name})" if self._periods == 1 else f"lag({name}, {self._periods})"
        self.time_lags[label] = (name, self._periods)
        return ast.Call(ast.Name("Q"), [ast.Constant(label)], [])

    def _value(self, node: ast.expr, text: str) -> Any:
        code = ast.unparse(node)
        try:
            return eval(code, {"np": np, **self._namespace})
        except Exception as error:  # the argument is the user's own code
            raise FormulaError(
                f"In {text}, {code} cannot be evaluated ({error}). The second argument is no "
                "column: it gives slag its weights, and lag its number of periods."
            ) from error


@lru_cache(1024)
def peeled(code: str) -> tuple[str, tuple[int, ...]]:
    """What a factor is the spatial lag of, and the weights that act on that, innermost first.

    Examples
    --------
    >>> peeled("_slag_(_slag_(np.log(x), 1), 0)")
    ('np.log(x)', (1, 0))
    """
    node: Any = ast.parse(code, mode="eval").body
    weights: tuple[int, ...] = ()
    while is_call(node, SLAG):
        weights = (node.args[1].value, *weights)
        node = node.args[0]
    return (ast.unparse(node) if weights else code), weights


def spatial_calls(code: str) -> list[Any]:
    """Every spatial lag in a factor's code, the outer ones first."""
    if SLAG not in code:
        return []
    return [node for node in ast.walk(ast.parse(code, mode="eval")) if is_call(node, SLAG)]


def lags_by_other_weights(code: str) -> bool:
    """Whether a factor holds some ``slag(x, other)``."""
    return any(call.args[1].value for call in spatial_calls(code))


def without_weights(code: str) -> str:
    """A factor's stand-in before W is known: itself, or else what its innermost ``slag`` lags."""
    calls = spatial_calls(code)
    return ast.unparse(calls[-1].args[0]) if calls else code


def as_written(code: str) -> str:
    """Rewritten code with each lag in time spelt as a user would."""
    return re.sub(r"Q\('(lag\(.*?\))'\)", r"\1", code)


def refuse_lagged_response(
    roles: Mapping[str, list[patsy.Term]],
    variables: Collection[str],
    time_lags: Mapping[str, tuple[str, int]],
) -> None:
    """Refuse lags of the response, but for those that an equation in differences instruments.

    Parameters
    ----------
    roles : mapping
        The rewritten terms of each part of the formula.
    variables, time_lags
        As in ``LagRewriter``.
    """

    def origins(names: Collection[str]) -> set[str]:
        unlagged = {time_lags[name][0] if name in time_lags else name for name in names}
        return unlagged.intersection(variables)

    read = variables_of(roles["response"])
    response = origins(read)
    differenced = any(name in time_lags for name in read)
    for role, terms in roles.items():
        for factor in (factor for term in terms for factor in term.factors):
            for call in spatial_calls(factor.code):
                names = read_factor(ast.unparse(call))[0]
                current = {name for name in names if name not in time_lags}
                if role == "response" or (response and response <= current):
                    raise FormulaError(
                        f"{factor.name()} is a spatial lag of the response, which is endogenous. "
                        "Leave it out and fit SAR or SARIV, whose rho is its coefficient. For "
                        "lags under several weights, pass SARIV a list as W."
                    )
            lagged = origins([name for name in read_factor(factor.code)[0] if name in time_lags])
            allowed = differenced and role in ("response", "endogenous", "instruments")
            if response and response <= lagged and not allowed:
                raise FormulaError(
                    f"{factor.name()} is the response in another period, which is not exogenous. "
                    + _DIFFERENCES.format(y=roles["response"][0].name() if not differenced else "y")
                )


def partly_lagged_response(
    roles: Mapping[str, list[patsy.Term]],
    objects: Collection[str],
    time_lags: Mapping[str, tuple[str, int]],
) -> list[Note]:
    """A warning of lags that are called exogenous, yet read some of the response's variables.

    Parameters
    ----------
    roles, time_lags
        As in ``refuse_lagged_response``.
    objects : collection of str
        The names in the formula that are no variables.
    """
    read = variables_of(roles["response"])
    response = {time_lags[name][0] if name in time_lags else name for name in read}
    response -= {"np", *objects}
    differenced = any(name in time_lags for name in read)
    suspects: dict[str, set[str]] = {}
    for role in ("exog", "instruments"):
        for factor in (factor for term in roles[role] for factor in term.factors):
            calls = spatial_calls(factor.code)
            lagged = {name for call in calls for name in read_factor(ast.unparse(call))[0]}
            if role == "exog" or not differenced:
                names = read_factor(factor.code)[0]
                lagged |= {time_lags[name][0] for name in names if name in time_lags}
            if lagged & response:
                suspects[factor.name()] = lagged & response
    if not suspects:
        return []
    text = (
        f"{listing(suspects)} is treated as exogenous, but lags "
        f"{listing(sorted(set().union(*suspects.values())))}, which the response reads too. That "
        "is sound for an exogenous scale such as population. If it is the outcome, the estimates "
        "are biased: instrument the lag, or for a spatial lag fit SAR or SARIV without it."
    )
    return [Note(text, InferenceWarning)]
