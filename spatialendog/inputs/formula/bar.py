"""``y ~ x | z`` names instruments here, as in R's ivreg, but fixed effects in fixest."""

import json
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import patsy

from spatialendog.exceptions import InferenceWarning, Note, listing
from spatialendog.inputs.formula.factors import variables_of
from spatialendog.inputs.formula.parts import after_bar, split_formula


def absorb_advice(formula: str | None) -> str:
    """A sentence on how to write fixed effects, if the formula has a bar."""
    second = after_bar(formula or "")
    if second is None:
        return ""
    parts = [
        re.sub(r"\bC\((\w+)\)|\s", r"\1", part).replace("^", ":") for part in second.split("+")
    ]
    argument = json.dumps(parts[0] if len(parts) == 1 else parts, ensure_ascii=False)
    return f" If what follows '|' are fixed effects, leave it out and pass absorb={argument}."


def bar_notes(formula: str, variables: Mapping[str, pd.Series]) -> tuple[Note, ...]:
    """A warning if the bar makes every regressor endogenous, and that looks unintended."""
    if after_bar(formula) is None:
        return ()
    parts = split_formula(formula)
    if not parts.endogenous or any(term.factors for term in parts.exog):
        return ()
    too_few = len(parts.instruments) < len(parts.endogenous)
    if not too_few and not all(_groups_rows(term, variables) for term in parts.instruments):
        return ()
    endogenous, instruments = (
        [term.name() for term in terms] for terms in (parts.endogenous, parts.instruments)
    )
    text = (
        f"After '|' come the instruments, so {listing(endogenous)} is treated as endogenous and "
        f"instrumented by {listing(instruments) or 'nothing'}.{absorb_advice(formula)} If they "
        f"are instruments, write [{' + '.join(endogenous)} ~ {' + '.join(instruments)}] and keep "
        "exogenous terms outside the brackets."
    )
    return (Note(text, InferenceWarning),)


def _groups_rows(term: patsy.Term, variables: Mapping[str, pd.Series]) -> bool:
    """Whether a term is a category, or whole numbers that repeat as codes of places or years do."""
    if all(factor.code.startswith("C(") for factor in term.factors):
        return True
    columns = [variables[name].dropna() for name in variables_of([term]) if name in variables]
    return bool(columns) and all(map(_holds_codes, columns))


def _holds_codes(column: pd.Series) -> bool:
    if column.dtype.kind not in "biuf":
        return True
    values = np.unique(column.to_numpy(float))
    dummy = set(values) <= {0, 1}  # the commonest of instruments
    return not dummy and len(values) <= len(column) / 2 and bool((values % 1 == 0).all())
