"""Choosing, ordering and labelling the rows of tables and plots."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from spatialendog.exceptions import OptionError, listing
from spatialendog.report.markup import Label

Patterns: TypeAlias = str | re.Pattern[str] | Sequence[str | re.Pattern[str]]

_LEVEL = re.compile(r"\[[^\[\]]*\](?=:|$)")
_FACTOR = re.compile(r"(?:[^:\[(]|\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\))+")
_CATEGORY = re.compile(r"(?:C\(([^,]+?)(?:,.*)?\)|([^\[]+))\[(?:T\.)?(.*)\]")
_FIXEST_DUMMY = re.compile(r"([^:\[(]+)::([^:]+)")  # what pyfixest makes of i(year)
_LAG = re.compile(r"(W\d*)_(.+)")
_SPATIAL_LAG = re.compile(r"slag\((.+?)(?:, ?(?:other ?= ?)?([\w.]+))?\)(\[[^\[\]]*\])?")
_TIME_LAG = re.compile(r"lag\((.+?)(?:, ?(?:k ?= ?)?([-+]?\d+))?\)(\[[^\[\]]*\])?")


def term_of(name: str) -> str:
    """``C(g):x`` for the column ``C(g)[T.b]:x``."""
    return _LEVEL.sub("", name)


def split_factors(name: str) -> list[str]:
    """``a`` and ``C(g)[T.b]`` for the column ``a:C(g)[T.b]``."""
    factors = [""]
    depth = 0
    for character in name:
        depth += (character in "([") - (character in ")]")
        if character == ":" and not depth:
            factors.append("")
        else:
            factors[-1] += character
    return factors


def factors_of(name: str) -> set[str]:
    """The categories of a dummy: g and h for ``C(g)[T.b]:h[T.c]``. Empty for other columns."""
    if fixest := _FIXEST_DUMMY.fullmatch(name):
        return {fixest[1]}
    matches = [_CATEGORY.fullmatch(factor) for factor in _FACTOR.findall(name)]
    return {_unquoted(m[1] or m[2]) for m in matches if m} if all(matches) else set()


def select(names: Sequence[str], patterns: Any, option: str) -> list[str]:
    """The names that match, in the order of the patterns.

    Parameters
    ----------
    names : sequence of str
    patterns : one pattern or several
        A pattern is a name; a term or a category, for all its dummies; text in which ``*`` stands
        for anything; or a compiled regular expression. One that matches nothing is an error.
    option : str
        The option that gave them, for messages.
    """
    chosen: list[str] = []
    for pattern in (
        [patterns] if isinstance(patterns, str) or not np.iterable(patterns) else patterns
    ):
        if isinstance(pattern, re.Pattern):
            found = [name for name in names if pattern.search(name)]
        elif isinstance(pattern, str):
            found = _matching(names, pattern)
        else:
            raise OptionError(f"{option}={patterns!r} is not allowed. Give a list of names.")
        if not found:
            raise OptionError(
                f"No fit has {pattern}, which {option} names. Choose from {listing(names, 20)}."
            )
        chosen += found
    return list(dict.fromkeys(chosen))


def _matching(names: Sequence[str], pattern: str) -> list[str]:
    if pattern in names:
        return [pattern]
    wanted = pattern.replace(" ", "")  # patsy respaces I(x**2)
    squeezed = {name: name.replace(" ", "") for name in names}
    found = [
        name
        for name, short in squeezed.items()
        if wanted in (short, term_of(short)) or factors_of(name) == {pattern}
    ]
    wildcard = re.compile(".*".join(map(re.escape, re.split(r"(?<!\*)\*(?!\*)", wanted))))
    return found or [name for name, short in squeezed.items() if wildcard.fullmatch(short)]


class Labels:
    """The user's labels. A variable's label carries over to its lags, levels, logs and products."""

    def __init__(self, given: Mapping[str, Any] | None, known: Collection[str] = ()) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise OptionError('labels must be a dict, such as {"INC": "Income"}.')
        self._given = {str(name): Label(text) for name, text in (given or {}).items()}
        self._squeezed = {name.replace(" ", ""): text for name, text in self._given.items()}
        self._known = known

    def __call__(self, name: str) -> str:
        """The label of ``name``, or ``name`` as it is."""
        found = self._find(name)
        return name if found is None else found

    def distinct(self, names: Iterable[str]) -> list[str]:
        """The labels of one fit's ``names``, which cannot share a row."""
        found: dict[str, str] = {}
        for name in names:
            if (label := self(name)) in found:
                raise label_clash(found[label], name, label)
            found[label] = name
        return list(found)

    def _find(self, name: str) -> Label | None:
        if name in self._given:
            return self._given[name]
        if not name.isidentifier() and name.replace(" ", "") in self._squeezed:
            return self._squeezed[name.replace(" ", "")]
        if (lag := _LAG.fullmatch(name)) and lag[2] in self._known:
            return self._around(f"{lag[1]} × ", lag[2], "")
        if len(factors := _FACTOR.findall(name)) > 1 and ":".join(factors) == name:
            if all(self._find(factor) is None for factor in factors):
                return None
            parts = [part for factor in factors for part in (" × ", self._operand(factor))]
            return Label.of(*parts[1:])
        if lag := _SPATIAL_LAG.fullmatch(name):
            return self._around(f"{lag[2] or 'W'} × ", lag[1] + (lag[3] or ""), "")
        if lag := _TIME_LAG.fullmatch(name):
            return self._around("", lag[1] + (lag[3] or ""), f" (t{-int(lag[2] or 1):+d})")
        if fixest := _FIXEST_DUMMY.fullmatch(name):
            return self._around("", fixest[1], f": {fixest[2]}")
        if category := _CATEGORY.fullmatch(name):
            return self._around("", category[1] or category[2], f": {category[3]}")
        if logarithm := re.fullmatch(r"(?:np\.)?log\((.+)\)", name):
            return self._around("log(", logarithm[1], ")")
        if power := re.fullmatch(r"I\((.+?) ?\*\* ?(\d)\)", name):
            if self._find(power[1]) is None:
                return None
            return Label.of(self._operand(power[1]), Label(f"$^{power[2]}$"))
        return None if _unquoted(name) == name else self._find(_unquoted(name))

    def _operand(self, name: str) -> str:
        """The label of a factor. Brackets tell a product of a lag from the lag of a product."""
        is_lag = "slag(" in name and name not in self._given
        return (self._around("(", name, ")") if is_lag else None) or self(name)

    def _around(self, before: str, name: str, after: str) -> Label | None:
        inner = self._find(name)
        return None if inner is None else Label.of(before, inner, after)


def label_clash(first: str, second: str, label: str) -> OptionError:
    """The error for two names of one fit that would need the same cell."""
    return OptionError(
        f"One fit has both {first} and {second}, so they cannot share the row {str(label)!r}. "
        "Give them different texts in labels."
    )


def _unquoted(name: str) -> str:
    quoted = re.fullmatch(r"""Q\((['"])(.*)\1\)""", name)
    return quoted[2] if quoted else name
