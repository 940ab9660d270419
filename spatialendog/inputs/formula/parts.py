"""Splits a formula into its response, exogenous, endogenous and instrument terms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import patsy

from spatialendog.exceptions import FormulaError, listing

_FORMS = "Write y ~ x + [p ~ z1 + z2], or y ~ x + p | x + z1 + z2."


@dataclass(frozen=True)
class Parts:
    """A formula's patsy terms by role, each list in the order written."""

    response: list[patsy.Term]
    exog: list[patsy.Term]
    endogenous: list[patsy.Term]
    instruments: list[patsy.Term]


def split_formula(formula: str) -> Parts:
    """Parse ``y ~ x``, ``y ~ x + [p ~ z]`` or ``y ~ x + p | x + z``.

    Examples
    --------
    >>> parts = split_formula("y ~ I(a | b) + p | I(a | b) + Q('z~[1]')")
    >>> [[term.name() for term in terms] for terms in (parts.endogenous, parts.instruments)]
    [['p'], ["Q('z~[1]')"]]
    """
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be a string such as 'y ~ x', not a {type(formula).__name__}."
        )
    left, right = _split_once(formula, "~")
    if right is None or not left.strip():
        raise FormulaError(f"The formula {formula!r} has no response. Write it as 'y ~ x'.")
    response = parse_terms(left)
    right, second = _split_once(right, "|")
    right, blocks = _take_blocks(right)
    if second is not None and (blocks or _split_once(second, "|")[1] is not None):
        raise FormulaError(
            f"The formula has more than one instrument part. {_FORMS} Fixed effects do not follow "
            'a bar: name them in absorb=, as in absorb=["state", "year"].'
        )
    regressors = parse_terms(right, intercept=True)
    if second is not None:
        if second.strip().startswith("."):  # R's shorthand for the regressors
            second = right + second.strip()[1:]
        exogenous = parse_terms(second, intercept=True)
        if patsy.INTERCEPT in regressors and patsy.INTERCEPT not in exogenous:
            raise FormulaError("The intercept is removed after '|' only. Remove it on both sides.")
        exog = [term for term in regressors if term in exogenous]
        endogenous = [term for term in regressors if term not in exogenous]
        instruments = [term for term in exogenous if term not in regressors]
    else:
        exog = regressors
        endogenous = []
        instruments = []
        for block in blocks:
            inner_left, inner_right = _split_once(block, "~")
            if inner_right is None or not inner_left.strip():
                raise FormulaError(
                    f"[{block}] must name endogenous terms and instruments. {_FORMS}"
                )
            endogenous += [term for term in parse_terms(inner_left) if term not in endogenous]
            instruments += [t for t in parse_terms(inner_right) if t not in instruments + exog]
    _refuse_shared(endogenous, exog, "both exogenous and endogenous", "List it only in [ ].")
    _refuse_shared(endogenous, instruments, "both endogenous and an instrument", _OWN_INSTRUMENT)
    _refuse_shared(response, exog + endogenous + instruments, "on both sides of '~'", "Remove it.")
    return Parts(response, exog, endogenous, instruments)


_OWN_INSTRUMENT = "An endogenous term cannot instrument itself; remove it from the instruments."


def parse_terms(terms: str | Sequence[str], intercept: bool = False) -> list[patsy.Term]:
    """The terms of one right-hand side, or of a list of them, in the order written."""
    text = terms if isinstance(terms, str) else " + ".join(map(str, terms))
    if _split_once(text, "~")[1] is not None:
        raise FormulaError(f"{text.strip()!r} has a '~' too many. {_FORMS}")
    if any(character == "^" and depth == 0 for _, character, depth in _scan(text)):
        raise FormulaError(f"'^' is not a power in {text.strip()!r}. Write I(x**2) or (a + b)**2.")
    try:
        parsed = patsy.ModelDesc.from_formula(" ".join(text.splitlines())).rhs_termlist
    except patsy.PatsyError as error:
        raise FormulaError(f"Cannot parse {text.strip()!r}: {error.message}. {_FORMS}") from error
    return [term for term in parsed if intercept or term != patsy.INTERCEPT]


def _refuse_shared(first: list, second: list, problem: str, remedy: str) -> None:
    if shared := [term.name() for term in first if term in second]:
        raise FormulaError(f"{listing(shared)} is {problem}. {remedy}")


def _scan(text: str) -> Iterator[tuple[int, str, int]]:
    """Each character outside quotes, with its position and the number of brackets around it."""
    quote = ""
    escaped = False
    opened: list[str] = []
    for position, character in enumerate(text):
        if quote:
            quote = "" if character == quote and not escaped else quote
            escaped = character == "\\" and not escaped
        elif character in "'\"":
            quote = character
        elif character in "([{":
            yield position, character, len(opened)
            opened.append(")]}"["([{".index(character)])
        elif character in ")]}" and (not opened or opened.pop() != character):
            raise FormulaError(f"{text.strip()!r} has an unmatched {character!r}. Balance it.")
        else:
            yield position, character, len(opened)
    if quote or opened:
        raise FormulaError(f"{text.strip()!r} lacks a closing {quote or opened[-1]!r}. Add it.")


def _split_once(text: str, separator: str) -> tuple[str, str | None]:
    for position, character, depth in _scan(text):
        if character == separator and depth == 0:
            return text[:position], text[position + 1 :]
    return text, None


def after_bar(formula: str) -> str | None:
    """What follows the formula's ``|``, if it has one outside its terms."""
    return _split_once(formula, "|")[1]


def as_one_sum(formula: str) -> str:
    """The terms of all the formula's parts, joined by ``+``."""
    characters = list(formula)
    brackets = []
    for position, character, depth in _scan(formula):
        if character == "[" and depth == 0:
            brackets.append(formula[:position].rstrip()[-1:] in "+~")
        block = bool(brackets) and brackets[-1]
        if character in "[]" and depth == 0 and block:
            characters[position] = "()"[character == "]"]
        elif character in "~|" and (depth == 0 or (depth == 1 and block and character == "~")):
            characters[position] = "+"
        if character == "]" and depth == 0:
            brackets.pop()
    return " ".join("".join(characters).splitlines())


def _take_blocks(text: str) -> tuple[str, list[str]]:
    """Remove each ``[...]`` that stands as a term, as opposed to one that indexes a variable."""
    rest = ""
    blocks = []
    done = 0
    start = None
    for position, character, depth in _scan(text):
        before = text[:position].rstrip()[-1:]
        if depth == 0 and character == "[" and before in ("", "+", "-", "*", ":", "/"):
            start = position
        elif depth == 0 and character == "]" and start is not None:
            head = text[done:start].rstrip()
            after = text[position + 1 :].lstrip()[:1]
            if head[-1:] not in ("", "+") or after not in ("", "+", "-"):
                raise FormulaError(
                    f"{text[start : position + 1]} can only be added with '+'. Put interactions "
                    "inside it, as in [p + p:x ~ z + z:x]."
                )
            rest += head[:-1] if head else "1"
            blocks.append(text[start + 1 : position])
            done = position + 1
            start = None
    return rest + text[done:], blocks
