"""What the Python code of a formula's factors reads and does, found without running it."""

import ast
from collections.abc import Iterable, Sequence
from functools import lru_cache

import patsy

from spatialendog.exceptions import FormulaError

_PRODUCTS = {"power", "pow", "square", "multiply", "mul", "prod"}


def is_call(node: ast.AST, name: str) -> bool:
    """Whether ``node`` calls the function ``name`` with an argument."""
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == name and bool(node.args)


@lru_cache(1024)
def read_factor(code: str) -> tuple[list[str], set[str]]:
    """The variable names in a factor's code, those inside Q() too, and the functions it calls."""
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError as error:
        raise FormulaError(
            f"{code!r} is not a valid term. Write names with spaces or symbols as Q('my name')."
        ) from error
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func for call in calls]  # so that a column named C does not hide C()
    names = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
    quoted = [call.args[0] for call in calls if is_call(call, "Q")]
    names += [str(node.value) for node in quoted if isinstance(node, ast.Constant)]
    return names, {getattr(node, "attr", getattr(node, "id", "")) for node in called}


def names_of(code: str) -> list[str]:
    """Every name in a factor's code: of variables, functions and modules."""
    nodes = ast.walk(ast.parse(code, mode="eval"))
    return list(dict.fromkeys(node.id for node in nodes if isinstance(node, ast.Name)))


def words_of(code: str) -> set[str]:
    """Whatever in a factor's code could name a column: names, attributes and strings."""
    nodes = ast.walk(ast.parse(code, mode="eval"))
    parts = (getattr(node, field, None) for node in nodes for field in ("id", "attr", "value"))
    return {part for part in parts if isinstance(part, str)}


def variables_of(terms: Iterable[patsy.Term]) -> list[str]:
    """The names that ``terms`` read, each once."""
    codes = (factor.code for term in terms for factor in term.factors)
    return list(dict.fromkeys(name for code in codes for name in read_factor(code)[0]))


def built_from(terms: Iterable[patsy.Term], sources: Iterable[patsy.Term]) -> list[patsy.Term]:
    """The ``terms`` that read every variable of one of the ``sources``."""
    needs = [set(variables_of([source])) - {"np"} for source in sources]
    return [t for t in terms if any(need and need <= set(variables_of([t])) for need in needs)]


def categorised(codes: Iterable[str]) -> set[str]:
    """The variables that label categories, inside C()."""
    return {name for names, calls in map(read_factor, codes) if "C" in calls for name in names}


def multiplied(codes: Sequence[str]) -> set[str]:
    """The variables that enter a product or a power, other than those that label categories."""
    products = set()
    for code in codes:
        names, calls = read_factor(code)
        if "*" in code or calls & _PRODUCTS:
            products.update(names)
    return products - categorised(codes)
