"""Terms that are spelt as in R or Stata, or that mean something else than they seem to."""

import ast
import builtins
import keyword
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
import patsy
import patsy.builtins
from patsy.parse_formula import parse_formula

from spatialendog.exceptions import FormulaError
from spatialendog.inputs.formula.bar import absorb_advice
from spatialendog.inputs.formula.parts import as_one_sum

_QUOTED = r""""[^"]*"|'[^']*'"""
_IN_NUMPY = ["log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "sin", "cos", "tan", "tanh"]
_FUNCTIONS = {name: f"np.{name}" for name in [*_IN_NUMPY, "floor", "sign", "mean", "median"]} | {
    "ln": "np.log",
    "asinh": "np.arcsinh",
    "ceiling": "np.ceil",
    "ifelse": "np.where",
    "pmin": "np.minimum",
    "pmax": "np.maximum",
    "factor": "C",
    "as.factor": "C",
    "i": "C",
    "as.numeric": "np.float64",
    "ns": "cr",
    "l": "lag",
    "L": "lag",
    "shift": "lag",
    "splag": "slag",
}
_ALWAYS_KNOWN = {"np", *keyword.kwlist, *vars(builtins), *patsy.builtins.__all__}
_MOST_COLUMNS = 40
_NAME = r"[^\W\d][\w.]*"
_START = r"(?<![\w.)\]])"  # not an attribute, nor the tail of a name
_TERM = r"(?:[^(),]|\((?:[^()]|\([^()]*\))*\))+"  # an argument, with brackets two deep


def check_spelling(
    formula: str,
    extra: Mapping[str, str | Sequence[str]],
    data: pd.DataFrame,
    namespace: Mapping[str, Any],
) -> None:
    """Refuse a formula that patsy would misread, and give the spelling that it reads.

    Parameters
    ----------
    formula : str
    extra : mapping
        The terms in the model's other options, by the option's name.
    data : DataFrame
    namespace : mapping
        The caller's variables and functions, which the terms may name.
    """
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
    text = " ".join(text.splitlines())
    edits = []
    for node in _nodes(text):
        if node.type not in ("**", "*", ":") or node.args[0].type != "PYTHON_EXPR":
            continue
        left, right = (arg.token.extra if arg.token else None for arg in node.args)
        if (node.type == "**" and node.args[1].type in ("NUMBER", "PYTHON_EXPR")) or left == right:
            start = node.origin.start
            end = node.origin.end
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


def translated(
    text: str, data: pd.DataFrame, namespace: Mapping[str, Any]
) -> tuple[str, list[str]]:
    """``text`` as patsy reads it, and a reason for each change. What works is left alone.

    Examples
    --------
    >>> translated("log(y) ~ factor(g) + poly(`a b`, 2)", pd.DataFrame(), {})[0]
    "np.log(y) ~ C(g) + Q('a b') + I(Q('a b')**2)"
    """
    columns = [name for name in data.columns if isinstance(name, str)]
    known = set(columns)
    reasons = []
    strings = []

    def hidden(string: str) -> str:
        strings.append(string)
        return f"_quoted{len(strings) - 1}_"

    def spelt(name: str) -> str:
        plain = name.isidentifier() and not keyword.iskeyword(name)
        return name if plain else f"Q({hidden(repr(name))})"

    def rewrite(pattern: str, change: Callable[[re.Match], tuple[str, str] | None]) -> None:
        nonlocal text

        def apply(match: re.Match) -> str:
            new, reason = change(match) or (match[0], "")
            reasons.extend([reason] * bool(reason))
            return new

        text = re.sub(pattern, apply, text)

    def quotes(m: re.Match) -> tuple[str, str]:
        if m[0][0] == "`":
            return spelt(m[0][1:-1]), "Backticks do not quote a name; Q() does."
        return hidden(m[0]), ""

    def dotted(m: re.Match) -> tuple[str, str] | None:
        head, _, tail = m[0].partition(".")
        if m[0] in known and head not in known and head not in namespace and head != "np":
            return spelt(m[0]), f"The column {m[0]} needs Q(), since its name has a dot."
        if m[0] in known and head in known and not hasattr(data[head], tail.partition(".")[0]):
            return spelt(m[0]), f"The column {m[0]} needs Q(), since its name has a dot."
        shift = re.fullmatch(r"([LlFf])(\d*)", head)
        if shift and tail in known and head not in known and head not in namespace:
            k = int(shift[2] or 1) * (1 if shift[1] in "Ll" else -1)
            return f"lag({tail})" if k == 1 else f"lag({tail}, {k})", f"{m[0]} is Stata's spelling."
        stata = head in ("i", "c") and tail in known and head not in known
        if stata and not hasattr(namespace.get(head), tail):
            return f"C({tail})" if head == "i" else tail, f"{m[0]} is Stata's spelling."
        return None

    def function(m: re.Match) -> tuple[str, str] | None:
        if m[1] not in _FUNCTIONS or callable(namespace.get(m[1])):
            return None
        return f"{_FUNCTIONS[m[1]]}(", f"{m[1]}() is {_FUNCTIONS[m[1]]}() in a patsy formula."

    def poly(m: re.Match) -> tuple[str, str] | None:
        if callable(namespace.get("poly")):
            return None
        base = m[1].strip()
        simple = re.fullmatch(rf"{_NAME}(\({_TERM}\))?", base)
        first, base = (base, base) if simple else (f"I({base})", f"({base})")
        powers = " + ".join([first, *(f"I({base}**{k})" for k in range(2, int(m[2]) + 1))])
        crossed = text[: m.start()].rstrip()[-1:] in tuple("*:-") or text[m.end() :].lstrip()[
            :1
        ] in tuple("*:")
        reason = "patsy has no poly(); plain powers give the same fit, with other coefficients."
        return f"({powers})" if crossed else powers, reason

    def dot(m: re.Match) -> tuple[str, str] | None:
        if "|" in text[: m.start()]:  # there it stands for the regressors
            return None
        taken = set(
            re.findall(r"\w+", text.partition("~")[0] + " ".join(re.findall(r"\[.*?\]", text)))
        )
        taken |= {strings[int(word[7:-1])][1:-1] for word in taken if word.startswith("_quoted")}
        rest = [c for c in columns if c not in taken and str(data.dtypes[c]) != "geometry"]
        shown = [*map(spelt, rest[:_MOST_COLUMNS]), *["..."] * (len(rest) > _MOST_COLUMNS)]
        return m[1] + " + ".join(shown), "patsy has no '.' for all columns; list those you want."

    def caret(m: re.Match) -> tuple[str, str]:
        return "**", "'^' is not a power in Python, but exclusive or; '**' is."

    def flag(m: re.Match) -> tuple[str, str] | None:
        free = m[0] not in known and m[0] not in namespace
        return (m[0].title(), f"{m[0]} is {m[0].title()} in Python.") if free else None

    def relevel(m: re.Match) -> tuple[str, str] | None:
        if callable(namespace.get("relevel")):
            return None
        variable = re.sub(r"^C\((.*)\)$", r"\1", m[1].strip())
        return f"C({variable}, Treatment({m[2]}))", "Treatment() sets the base level."

    def event_study(m: re.Match) -> tuple[str, str] | None:
        if callable(namespace.get(m[1])):
            return None
        factor, *others = (part.strip() for part in re.findall(_TERM, m[2]))
        named = [re.sub(r"^ref\s*=\s*", "", part) for part in others if re.match(r"ref\s*=", part)]
        plain = [part for part in others if not re.match(r"\w+\s*=[^=]", part)]
        crossed = bool(plain) and (m[1] == "i" or plain[0] in known)
        if len(named) + len(plain) < len(others) or not (crossed or (named and not plain)):
            return None
        reference = named + plain[1:]
        term = f"C({factor}, Treatment({reference[0]}))" if reference else f"C({factor})"
        reason = "Treatment() sets the reference level, and ':' makes an interaction."
        if not crossed:
            return term, reason
        simple = re.fullmatch(rf"{_NAME}(\(.*\))?", plain[0])
        return f"{plain[0] if simple else f'I({plain[0]})'}:{term}", reason

    def crossed_lag(m: re.Match) -> tuple[str, str] | None:
        if callable(namespace.get(m[1])):
            return None
        factors = [factor.strip() for factor in m[2].split(":")]
        reason = f"Inside {m[1]}() the code is Python's, in which ':' is no product."
        if not any(factor.startswith("C(") for factor in factors):
            return f"{m[1]}({' * '.join(factors)})", reason
        if m[1] == "lag":
            return ":".join(f"lag({factor})" for factor in factors), reason
        levels = [factor for factor in factors if factor.startswith("C(")]
        lagged = " * ".join(factor for factor in factors if factor not in levels) or levels.pop(0)
        reason += " The categories below are the row's own; for the neighbours' use durbin=."
        return ":".join([f"slag({lagged})", *levels]), reason

    def other_case(m: re.Match) -> tuple[str, str] | None:
        if m[0] in known or m[0] in namespace or m[0] in _ALWAYS_KNOWN:
            return None
        near = [name for name in columns if name.strip().casefold() == m[0].casefold()]
        return (spelt(near[0]), f"The column is {near[0]!r}, not {m[0]}.") if near else None

    rewrite(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`""", quotes)
    rewrite(rf"{_START}[^\W\d]\w*(?:\.\w+)+(?![\w.]|\s*\()", dotted)
    factor = rf"\s*{_NAME}(?:\((?:[^():]|\([^():]*\))*\))?\s*"
    rewrite(rf"{_START}(s?lag)\(({factor}(?::{factor})+)\)", crossed_lag)
    rewrite(rf"{_START}([iC])\(({_TERM}(?:,{_TERM})+)\)", event_study)
    rewrite(rf"{_START}({_NAME})\s*\(", function)
    rewrite(r"\^(?=\s*\(?\s*-?\.?\d)", caret)
    rewrite(
        rf"{_START}poly\(({_TERM}),\s*(?:degree\s*=\s*)?(\d+)\s*(?:,\s*raw\s*=\s*\w+\s*)?\)", poly
    )
    rewrite(r"([~+]\s*)\.(?=\s*(?:[-+|]|$))", dot)
    rewrite(rf"{_START}(?:TRUE|FALSE)\b", flag)
    rewrite(rf"{_START}relevel\(({_TERM}),\s*(?:ref\s*=\s*)?({_TERM})\)", relevel)
    rewrite(rf"{_START}[^\W\d]\w*(?![\w.]|\s*(?:\(|=[^=]))", other_case)
    return re.sub(r"_quoted(\d+)_", lambda m: strings[int(m[1])], text), reasons
