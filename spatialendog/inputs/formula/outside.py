"""Parts of a term that read the caller's objects and no column, such as ``data.INC.mean()``.

Each is evaluated once, when the model is built. A prediction then uses the value that the fit
used, and a saved result holds that value in place of the object that it came from.
"""

import ast
import copy
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

#: The name under which a term finds those values, in a dict keyed by their code.
HELD = "_held_"
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp, ast.JoinedStr)


def hold_outside_parts(
    code: str, namespace: Mapping[str, Any], columns: Collection[str], index: pd.Index
) -> tuple[str, dict[str, Any]]:
    """Evaluate once the parts of a factor that read the caller's objects and no column.

    Parameters
    ----------
    code : str
        One factor of a formula.
    namespace : mapping
        The caller's names.
    columns : collection of str
        The names that are columns of the data.
    index : Index
        The data's rows.

    Returns
    -------
    code : str
        The factor, with each such part replaced by a look-up in ``HELD``.
    values : dict
        The value of each part, by its text.
    """
    objects = {
        name
        for name, value in namespace.items()
        if name not in columns and not callable(value) and not isinstance(value, ModuleType)
    }
    own = set(columns) | (set(patsy.builtins.__all__) - set(namespace))
    values: dict[str, Any] = {}

    class Holder(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
            if not names & objects or isinstance(node, (ast.Name, *_SCOPES)):
                return node
            if isinstance(node, ast.expr) and not names & own:
                text = ast.unparse(node)
                try:
                    with np.errstate(all="ignore"):
                        value = eval(text, {"np": np, **namespace})
                except Exception:  # evaluating the whole term will report it
                    return node
                if not callable(value) and not isinstance(node, ast.Starred | ast.Slice):
                    values[text] = _private(value, index)
                    return ast.parse(f"{HELD}[{text!r}]", mode="eval").body
            return self.generic_visit(node)

    held = Holder().visit(ast.parse(code, mode="eval").body) if objects else None
    return (ast.unparse(held) if held and values else code), values


def _private(value: Any, index: pd.Index) -> Any:
    """A copy; in the order of the data's rows, if it has the same labels."""
    if isinstance(value, pd.Series | pd.DataFrame):
        same = len(value) == len(index) and value.index.is_unique and index.is_unique
        same = same and index.isin(value.index).all()
        return (value.reindex(index) if same else value).copy()
    return copy.copy(value) if isinstance(value, np.ndarray | list | dict | set) else value


class HeldFactor(patsy.EvalFactor):
    """A factor that is named as the user wrote it, and runs other code.

    Its ``code`` says what it reads, and differs from its name if that holds ``lag`` or ``slag``.
    """

    def __init__(self, name: str, code: str, running: str) -> None:
        super().__init__(code)
        self._name = name
        self._running = patsy.EvalFactor(running)

    def name(self) -> str:
        return self._name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, patsy.EvalFactor) and other.name() == self._name

    def __hash__(self) -> int:
        return hash((patsy.EvalFactor, self._name))

    def memorize_passes_needed(self, state: dict, eval_env: Any) -> int:
        return int(self._running.memorize_passes_needed(state, eval_env))


def with_held_parts(term: patsy.Term, running: Mapping[str, str]) -> patsy.Term:
    """An equal term, whose factors run the code that ``running`` gives for theirs."""
    factors = term.factors
    return patsy.Term([HeldFactor(f.name(), f.code, running.get(f.code, f.code)) for f in factors])


def with_codes(term: patsy.Term, codes: Mapping[str, str]) -> patsy.Term:
    """An equal term, whose factors have the ``codes`` that are given for their names."""
    pairs = ((f.name(), codes.get(f.name(), f.code)) for f in term.factors)
    return patsy.Term([HeldFactor(name, code, code) for name, code in pairs])


def held_parts(code: str) -> list[str]:
    """The keys that ``code`` looks up in ``HELD``."""
    return [
        ast.literal_eval(node.slice)
        for node in ast.walk(ast.parse(code, mode="eval"))
        if isinstance(node, ast.Subscript) and getattr(node.value, "id", None) == HELD
    ]
