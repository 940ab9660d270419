"""Several fits side by side in one table."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from spatialendog.checks import check_choice, check_count, check_level, known_options
from spatialendog.exceptions import NotApplicableError, OptionError
from spatialendog.report.comparison import body
from spatialendog.report.comparison.fits import (
    DEFAULT_STATISTICS,
    LIKELIHOODS,
    STATISTICS,
    Column,
    column,
    listed,
    statistic_rows,
)
from spatialendog.report.comparison.table import Comparison, one_each
from spatialendog.report.layout import Table
from spatialendog.report.markup import Label, plain
from spatialendog.report.row_names import Labels, Patterns, factors_of, select

_KINDS = ("direct", "indirect", "total")


def _row(name: str) -> Callable[[Any], str]:
    return lambda results: column(results).text(name)


#: Rows of model information that suit these models, their impacts and OLS. Pass it as
#: ``info_dict`` to statsmodels' ``summary_col``. Every AIC counts the error variance.
MODEL_INFO: dict[str, Callable[[Any], str]] = {
    name: _row(name)
    for name in ("Model", "Method", "Covariance", "N", "Pseudo R-squared", "Log-likelihood", "AIC")
}


@known_options
def summary_col(
    results: Any,
    *,
    model_names: Sequence[str] | None = None,
    column_groups: Sequence[str] | None = None,
    keep: Patterns | None = None,
    drop: Patterns = (),
    regressor_order: Patterns = (),
    drop_omitted: bool = False,
    labels: Mapping[str, str] | None = None,
    show: Literal["se", "t", "p", "ci"] | None = "se",
    alpha: float = 0.05,
    stars: bool | Sequence[float] = True,
    digits: int = 4,
    float_format: str | None = None,
    impacts: bool | Literal["column", "variable"] | Sequence[Any] = False,
    fixed_effects: bool | Patterns | Mapping[str, Patterns] = True,
    statistics: Sequence[str] | None = None,
    info_dict: Mapping[str, Callable[[Any], Any] | Sequence[Any]] | None = None,
    title: str = "",
    notes: str | Sequence[str] = (),
) -> Comparison:
    """A table for a paper, with one column for each fit.

    Parameters
    ----------
    results : fit, list or dict of fits
        From this package, statsmodels, linearmodels or pyfixest; a dict's keys name the columns.
        A fit's ``impacts()`` gives a column for each effect, and a list of them a panel for each.
    model_names, column_groups : list of str, optional
        The head of each column, and a text above it. Equal neighbours in the second merge.
    keep, drop, regressor_order : list of str, optional
        The rows to show, in that order; the rows to leave out; the rows to put first. Each entry
        is a name, a term such as ``"C(region)"``, text with ``*``, or a compiled regex.
    drop_omitted : bool
        Show only the rows in ``regressor_order``.
    labels : dict, optional
        New texts for parameters, variables, responses, factors and the rows of information.
        Names with one label share a row, unless one fit has both.
    show : {"se", "t", "p", "ci", None}
        What stands under each estimate. Intervals have level ``1 - alpha``.
    stars : bool or list of float
        The levels that earn a star each; 0.1, 0.05 and 0.01 by default.
    digits : int
        The decimals. An estimate gets more if its standard error would not show two digits.
    float_format : str, optional
        A format such as ``"%.3f"`` for every estimate, in place of ``digits``.
    impacts : bool, {"column", "variable"} or list
        Add direct, indirect and total effects under the coefficients: ``impacts(by=...)`` of each
        fit that has them, or those in the list, which holds None for the other fits.
    fixed_effects : bool, list or dict
        Absorbed factors get a Yes/No row, which also stands for other fits' dummies of them. A
        list of terms gives their dummies such rows too, and a dict's keys label the rows.
    statistics : list of str, optional
        The rows of model information, in order. A row that no fit has is left out.
    info_dict : dict, optional
        Further rows: for each label a function of one fit, or a list of cells.
    title, notes : str, optional
        The caption, and one or several lines to add under the table.

    Returns
    -------
    Comparison
        With ``as_latex()``, ``as_html()``, ``as_markdown()``, ``as_docx()``, ``as_frame()`` and
        ``save(path)``. In your own texts ``$...$`` and LaTeX commands are kept; all else, and
        every name from the data, is escaped.

    Examples
    --------
    >>> import spatialendog as se
    >>> data, w = se.datasets.columbus()
    >>> fits = [m.from_formula("CRIME ~ INC", data, w, transform="r").fit()
    ...         for m in (se.SAR, se.SARIV)]
    >>> summary_col(fits).tables[0].loc["Method"].tolist()
    ['QMLE', '2SLS']
    """
    items, keys = listed_fits(results) if hasattr(results, "indirect") else listed(results)
    own_table = all(hasattr(item, "indirect") for item in items)
    fits = [item.direct for item in items] if own_table else items
    columns = [column(fit) for fit in fits]
    count = len(fits)
    if model_names is None:
        model_names = keys or [f"({i + 1})" for i in range(count)]
    heads = [Label(name) for name in one_each("model_names", model_names, count)]
    groups = () if column_groups is None else one_each("column_groups", column_groups, count)
    below = check_choice("show", show, body.BELOW)
    levels = body.star_levels(stars)
    digits = check_count("digits", digits, 0)
    style = body.Style(below, levels, check_level(alpha), digits, float_format)

    effects, remarks = _impacts(fits, items if own_table else impacts, heads)
    blocks: dict[str, Sequence[Column | None]] = {} if own_table else {"": columns}
    for kind in _KINDS if any(effects) else ():
        parts = [each and column(getattr(each, kind)) for each in effects]
        blocks[f"{kind.capitalize()} effects"] = parts
    estimated = [each for block in blocks.values() for each in block if each]
    names = body.all_names(estimated)
    label = Labels(labels, names)
    indicators, dummies = body.effect_rows(columns, fixed_effects, label)
    collapsed = [factors_of(name) for name in dummies]
    dummies += [name for name in names if " vs " in name and factors_of(name) in collapsed]
    shown = _chosen(estimated, label, keep, drop, regressor_order, drop_omitted, dummies)

    rows = [["", *heads]]
    headings = []
    for heading, block in blocks.items():
        if (estimates := body.estimate_rows(block, shown, label, style)) and heading:
            headings.append(len(rows))
            rows.append([label(heading), *[""] * count])
        rows += estimates
    information = _information(columns, statistics, info_dict, label, own_table)
    footer = _labelled_rows(information, label)
    if hasattr(results, "indirect") and not groups and "Dep. variable" not in information:
        groups = [kind.capitalize() for kind in _KINDS]  # or nothing would tell the columns apart
    remarks += _likelihood_remarks(columns, heads, statistics, information)
    groups = [Label(text or "") for text in groups]
    estimates_end = len(rows) - 1
    rows = rows + indicators
    shared = [len(rows) + i for i, row in enumerate(footer) if row[0] == label("Dep. variable")]
    table = Table(rows + footer, "l" + "r" * count, True, estimates_end, headings, groups, shared)

    legend = [style.note(), *_legend(columns, information, info_dict or {})]
    legend += map(Label, [notes] if isinstance(notes, str) else notes or ())
    caption = "Direct, indirect and total effects" if headings[:1] == [1] else "Regression results"
    return Comparison(table, Label(title or ""), caption, filter(None, legend), remarks)


def _chosen(
    columns: list[Column],
    label: Labels,
    keep: Any,
    drop: Any,
    first: Any,
    only: bool,
    dummies: list[str],
) -> list[str]:
    """The parameters to show, in order. Naming one of those that share a row names the row.

    Parameters
    ----------
    columns : list of Column
        The fits.
    label : Labels
    keep, drop, first, only
        The options ``keep``, ``drop``, ``regressor_order`` and ``drop_omitted``.
    dummies : list of str
        The parameters for which a Yes/No row stands. They are hidden unless they are named.
    """
    names = body.all_names(columns)

    def named(patterns: Any, option: str) -> list[str]:
        matches = select(names, () if patterns is None else patterns, option)
        return body.with_row_mates(matches, columns, label)

    leading = named(first, "regressor_order")
    rest = [name for name in names if name not in dummies] if keep is None else named(keep, "keep")
    dropped = named(drop, "drop")
    return [name for name in dict.fromkeys(leading + rest * (not only)) if name not in dropped]


def _impacts(fits: list[Any], option: Any, heads: list[Label]) -> tuple[list[Any], list[str]]:
    """Each fit's impacts or None, and the remarks on the fits and on those impacts.

    ``option`` is the user's ``impacts``, and ``heads`` are the fits' titles in the table.
    """
    remarks = [
        f"{plain(head)} has warnings; see its summary()."
        for head, fit in zip(heads, fits, strict=True)
        if any(note.category for note in getattr(fit, "notes", ()))
    ]
    if isinstance(option, list | tuple):
        effects = list(one_each("impacts", option, len(fits)))
        if not all(each is None or hasattr(each, "indirect") for each in effects):
            raise OptionError("The list in impacts must hold what impacts() returns, or None.")
    else:
        effects = [None] * len(fits)
        by = check_choice("impacts", option, [False, True, "column", "variable"])
        for j, fit in enumerate(fits):
            if by and hasattr(fit, "impacts") and fit.model._has_process:
                try:
                    effects[j] = fit.impacts(by="column" if by is True else by)
                except NotApplicableError as error:
                    raise NotApplicableError(
                        f"{plain(heads[j])} gives no impacts. {error} To go on without them, pass "
                        "impacts= a list with each fit's impacts() or None."
                    ) from error
        if by and not any(effects):
            raise NotApplicableError("None of these fits has impacts. Leave impacts= out.")
    noted: dict[str, list[str]] = {}
    for head, each in zip(heads, effects, strict=True):
        for note in each.notes[1:] if each else ():  # the first only names the delta method
            noted.setdefault(note.text, []).append(plain(head))
    return effects, remarks + [f"{', '.join(where)}: {text}" for text, where in noted.items()]


def _information(
    columns: list[Column], statistics: Any, info_dict: Any, label: Labels, effects: bool
) -> dict[str, list[str]]:
    """The rows of model information that any fit has: for each label, a text for each fit.

    Parameters
    ----------
    columns : list of Column
        The fits.
    statistics, info_dict
        The options of ``summary_col``.
    label : Labels
    effects : bool
        Whether the table shows impacts in the place of coefficients.
    """
    if info_dict is not None and not isinstance(info_dict, Mapping):
        raise OptionError("info_dict must map each row's label to a function of one fit.")
    wanted = DEFAULT_STATISTICS if statistics is None else statistics
    rows: dict[str, list[str]] = {}
    for given in [wanted] if isinstance(wanted, str) else wanted:
        name = check_choice("statistics", given, STATISTICS)
        for row, members in statistic_rows(columns, name).items():
            rows[row] = [each.text(name) if each else "" for each in members]
        if name == "Dep. variable":
            rows[name] = [each.fit.response for each in columns] if effects else rows[name]
        if name == "Weights" and any(rows[name]):
            rows[name] = [text or "No" for text in rows[name]]
        if STATISTICS[name] is None:
            rows[name] = [label(text) for text in rows[name]]
    for name, cells in (info_dict or {}).items():
        if callable(cells):
            rows[Label(name)] = [_cell(cells, each.fit) for each in columns]
        else:
            cells = one_each(
                f"info_dict[{name!r}], if no function of one fit,", cells, len(columns)
            )
            rows[Label(name)] = [Label("" if cell is None else cell) for cell in cells]
    return {name: cells for name, cells in rows.items() if any(cells)}


def _labelled_rows(information: Mapping[str, list[str]], label: Labels) -> body.Rows:
    """The rows of information. Those with one label share a row, unless a fit has both."""
    rows: body.Rows = []
    for name, cells in information.items():
        text = label(name)
        for row in rows:
            pairs = list(zip(row[1:], cells, strict=True))
            if row[0] == text and not any(old and new and old != new for old, new in pairs):
                row[1:] = [old or new for old, new in pairs]
                break
        else:
            rows.append([text, *cells])
    return rows


def _likelihood_remarks(
    columns: list[Column], heads: list[Label], statistics: Any, rows: Mapping[str, Any]
) -> list[str]:
    """Why likelihoods that were asked for, or that other fits show, are left out.

    ``statistics`` is the user's option, and ``rows`` the information that the table has.
    """
    asked = [] if statistics is None else np.ravel(statistics).tolist()
    wanted = {str(name).lower() for name in [*asked, *rows]} & {n.lower() for n in LIKELIHOODS}
    blank: dict[str, list[str]] = {}
    for head, each in zip(heads, columns, strict=True):
        if wanted and each.off_the_maximum:
            blank.setdefault(each.likelihood_advice, []).append(plain(head))
    return [
        f"{', '.join(where)}: the estimates do not maximise the likelihood, so it and its "
        f"criteria are left out. {advice}"
        for advice, where in blank.items()
    ]


def _cell(function: Callable[[Any], Any], fit: Any) -> str:
    try:
        return str(function(fit))
    except AttributeError:  # a row that only some of the models have
        return ""


def _legend(columns: list[Column], rows: Mapping[str, Any], own: Mapping[str, Any]) -> list[str]:
    """What a reader must be told of the rows of information.

    ``own`` holds the rows of the user's ``info_dict``, which need no explanation.
    """
    lines = []
    criteria = [name for name in ("AIC", "BIC") if name in rows and name not in own]
    if criteria and any(each.adds_variance and each.text(criteria[0]) for each in columns):
        subject = "AIC and BIC count" if len(criteria) > 1 else f"{criteria[0]} counts"
        lines.append(f"{subject} the error variance as a parameter, for least squares too.")
    if "First-stage F" in rows and "First-stage F" not in own:
        lines.append("First-stage F: Cragg-Donald, or Kleibergen-Paap with robust errors.")
    return lines


def listed_fits(results: Any) -> tuple[list[Any], list[str]]:
    """The fits that ``results`` holds, and their names if it has any."""
    if hasattr(results, "indirect"):
        return [getattr(results, kind) for kind in _KINDS], []
    fits, names = listed(results)
    return [column(fit).fit for fit in fits], names


def coefficients(fit: Any, alpha: float = 0.05) -> pd.DataFrame:
    """A fit's estimates, errors, p-values and limits, by name."""
    return column(fit).coefficients(alpha)


def ordered_names(fits: Sequence[Any], first: Patterns, only: bool) -> list[str]:
    """Every parameter once: those in ``first``, then regressors, then spatial parameters."""
    names = body.all_names([column(fit) for fit in fits])
    return list(dict.fromkeys(select(names, first, "the selection") + names * (not only)))
