"""Terms that are spelt as in R or Stata, or that mean something else than they seem to."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
import patsy
from patsy.parse_formula import parse_formula

from spatialendog.exceptions import FormulaError
from spatialendog.inputs.bar import absorb_advice
from spatialendog.inputs.formula import as_one_sum
from spatialendog.inputs.translation import translated

_QUOTED = r""""[^"]*"|'[^']*'"""


def check_spelling(
    formula: str,
    extra: Mapping[str, str | Sequence[str]],
    data: pd.DataFrame,
    namespace: Mapping[str, Any],
) -> None:
    """Refuse a formula that patsy would misread, and give the spelling that it reads."""
    if not isinstance(formula, str):
        return
    if re.fullmatch(r"[\w\s+]+(\^\s*[^\W\d][\w\s+]*)+", second := formula.partition("|")[2]):
        raise FormulaError(f"'^' joins no terms in {second.strip()!r}.{absorb_advice(formula)}")
    terms = [term for value in extra.values() for term in _each(value)]
    for text in [formula, *terms]:
        fixed, reasons = translated(text, data, namespace)
        fixed = _with_real_powers(fixed, reasons)
        if reasons:
            raise FormulaError(f"{' '.join(dict.fromkeys(reasons))} Write it as: {fixed}")
        _refuse_bitwise(text, data)


def _each(terms: str | Sequence[str]) -> list[str]:
    return [terms] if isinstance(terms, str) else list(map(str, terms))


def _nodes(text: str) -> Iterator[Any]:
    """patsy's parse tree of all the parts; its positions are those in ``text``."""
    try:
        stack = [parse_formula(as_one_sum(text))]
    except patsy.PatsyError:  # parsing the parts will explain it
        return
    while stack:
        yield (node := stack.pop())
        stack += reversed(node.args)


def _with_real_powers(text: str, reasons: list[str]) -> str:
    """``x**2``, ``x*x`` and ``x:x`` cross x with itself, which is x."""
    text, edits = " ".join(text.splitlines()), []
    for node in _nodes(text):
        if node.type not in ("**", "*", ":") or node.args[0].type != "PYTHON_EXPR":
            continue
        left, right = (arg.token.extra if arg.token else None for arg in node.args)
        if (node.type == "**" and node.args[1].type in ("NUMBER", "PYTHON_EXPR")) or left == right:
            start, end = node.origin.start, node.origin.end
            start -= text[start:end].count(")") - text[start:end].count("(")  # as in (x)**2
            reasons.append(f"{text[start:end]} is not a power in a formula: it means just {left}.")
            edits.append((start, end, f"I({left}**{right if node.type == '**' else 2})"))
    for start, end, power in sorted(edits, reverse=True):
        text = text[:start] + power + text[end:]
    return text


def _refuse_bitwise(text: str, data: pd.DataFrame) -> None:
    """On whole numbers Python's ``|`` and ``^`` run without complaint."""
    codes = [node.token.extra for node in _nodes(text) if node.type == "PYTHON_EXPR"]
    for code in codes:
        try:
            tree = ast.parse(code.strip(), mode="eval").body
        except SyntaxError:
            continue
        if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
            group = ast.unparse(tree.right)
            if isinstance(tree.left, ast.Constant) or not _may_be_true_or_false(tree.right, data):
                raise FormulaError(
                    f"({code}) asks for random effects, which no model here has. For fixed effects "
                    f'leave it out and pass absorb="{group}", or write C({group}).'
                )
        for node in ast.walk(tree):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
                sides = (node.left, node.right)
                if numbers := [s for s in sides if not _may_be_true_or_false(s, data)]:
                    raise FormulaError(
                        f"'^' is not a power but exclusive or, and {ast.unparse(numbers[0])} is a "
                        f"number. Write it as: {text.replace('^', '**')}"
                    )


def _may_be_true_or_false(node: ast.expr, data: pd.DataFrame) -> bool:
    if isinstance(node, ast.Name) and list(data.columns).count(node.id) == 1:
        column = data[node.id].dropna()
        return column.dtype.kind == "b" or bool(column.isin([0, 1]).all())
    arithmetic = ast.Add | ast.Sub | ast.Mult | ast.Div | ast.USub
    return not isinstance(node, ast.Constant) and not isinstance(getattr(node, "op", 0), arithmetic)


def as_named(text: str, names: Sequence[str]) -> str:
    """``text`` with each parameter spaced and quoted as its name is; patsy respaces the terms.

    Examples
    --------
    >>> as_named("I(NOX**2) = Q( 'a b')", ["I(NOX ** 2)", 'Q("a b")'])
    'I(NOX ** 2) = Q("a b")'
    """
    ordered = sorted((name for name in names if not name.isidentifier()), key=len, reverse=True)
    squeezed = re.sub(r"""[\s'"]""", "", text)
    ordered = [name for name in ordered if re.sub(r"""[\s'"]""", "", name) in squeezed]
    if not ordered:
        return text

    def pattern(name: str) -> str:
        tokens = re.findall(rf"{_QUOTED}|\w+|\S", name)
        quoted = [len(token) > 1 and token[0] in "'\"" for token in tokens]
        loose = (
            f"['\"]{re.escape(token[1:-1])}['\"]" if string else re.escape(token)
            for token, string in zip(tokens, quoted, strict=True)
        )
        return "(" + r"\s*".join(loose) + ")"

    return re.sub("|".join(map(pattern, ordered)), lambda m: ordered[(m.lastindex or 1) - 1], text)
