"""maketables, which writes the Word files and takes our fits through its plug-in interface."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from spatialendog.report.fits import DIAGNOSTICS, Column, column, listed
from spatialendog.report.layout import Table
from spatialendog.report.markup import plain

_KEYS = {
    "se_type": "Covariance",
    "n_clusters": "Clusters",
    "r2": "R-squared",
    "adj_r2": "Adj. R-squared",
    "r2_within": "Within R-squared",
    "pseudo_r2": "Pseudo R-squared",
    "ll": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
}
_TEXT_WIDTH = 432  # points, in python-docx's default document


class PlugIn:
    """A fit in maketables' plug-in format."""

    def __init__(self, reader: Column) -> None:
        self._reader = reader
        wide, narrow = reader.coefficients(0.05), reader.coefficients(0.1)
        frame = wide.set_axis(["b", "se", "p", "ci95l", "ci95u"], axis=1)
        self.__maketables_coef_table__ = frame.assign(
            t=frame["b"] / frame["se"], ci90l=narrow["lower"], ci90u=narrow["upper"]
        )
        self.__maketables_depvar__ = reader.statistic("Dep. variable")
        self.__maketables_fixef_string__ = "+".join(reader.absorbed) or None
        keys = {row: key for key, row in _KEYS.items()}
        rows = ["N", "R-squared", "Pseudo R-squared", *DIAGNOSTICS]
        self.__maketables_default_stat_keys__ = [
            keys.get(row, row) for row in rows if reader.statistic(row) is not None
        ]

    def __maketables_stat__(self, key: str) -> Any:
        return self._reader.statistic(_KEYS.get(key, key))


def for_maketables(results: Any) -> list[PlugIn]:
    """Fits for ``maketables.ETable``, with their fixed effects, clusters, first-stage F and J.

    maketables takes the results themselves too, but reads them as statsmodels' and so misses
    those rows. Its ``model_stats`` may name any row that ``summary_col`` knows.

    Examples
    --------
    >>> import spatialendog as se
    >>> res = se.SARIV.from_formula("CRIME ~ INC", *se.datasets.columbus(), transform="r").fit()
    >>> se.for_maketables([res])[0].__maketables_default_stat_keys__
    ['N', 'pseudo_r2', 'First-stage F', 'Overid. J', 'Overid. p-value']
    """
    return [PlugIn(column(fit)) for fit in listed(results)[0]]


def word_document(title: str, table: Table, notes: Sequence[str]) -> Any:
    """A comparison as a python-docx ``Document``."""
    try:
        from maketables import MTable
    except ImportError as error:
        raise ImportError("Word tables need maketables: pip install maketables.") from error
    names, *rows = ([plain(text) for text in row] for row in table.rows)
    panels = [str(sum(map(table.ruled, range(i)))) for i in range(1, len(table.rows))]
    columns: Any = names[1:]
    if table.groups:
        columns = pd.MultiIndex.from_arrays([list(map(plain, table.groups)), columns])
    index = pd.MultiIndex.from_arrays([panels, [row[0] for row in rows]])
    frame = pd.DataFrame([row[1:] for row in rows], index, columns)
    # A character is about half as wide as the font is high.
    sized = [
        [row[0], *[""] * len(row[1:])] if i in table.shared else row
        for i, row in enumerate([names, *rows])
    ]
    lengths = [2 + max(map(len, texts)) for texts in zip(*sized, strict=True)]
    size = max(7, min(10, int(2 * _TEXT_WIDTH / sum(lengths))))
    style = {
        "font_size_pt": size,
        "notes_font_size_pt": min(size, 9),
        "notes_align": "left",
        "cell_margins_dxa": {"top": 10, "bottom": 10},
        "prevent_page_breaks": len(rows) < 45,
    }
    text = "\n".join(map(plain, notes))
    built = MTable(frame, text, plain(title) or None, rgroup_sep="t", rgroup_display=False)
    document: Any = built.make("docx", docx_style=style)
    _finish(document, table, lengths, size)
    return document


def _finish(document: Any, table: Table, lengths: Sequence[int], size: int) -> None:
    """What maketables leaves: widths that suit the contents, even rows, and the headings."""
    from docx.shared import Pt, RGBColor

    made, caption = document.tables[0], document.styles["Caption"].font
    caption.bold, caption.color.rgb = False, RGBColor(0, 0, 0)
    document.styles["Normal"].font.size = Pt(size)  # it sets the height of empty cells
    made.autofit = False
    for part, length in zip(made.columns, lengths, strict=True):
        part.width = Pt(_TEXT_WIDTH * length / sum(lengths))
    widths = [part.width for part in made.columns]
    for i, row in enumerate(made.rows, -bool(table.groups)):
        cells = row.cells
        if 0 <= i < len(table.rows):
            for cell, width in zip(cells, widths, strict=True):
                cell.width = width
        if table.continued(i):
            cells[0].paragraphs[0].paragraph_format.keep_with_next = True
        if i in table.shared and len(cells) > 2:
            for cell in cells[2:]:
                cell.paragraphs[0].clear()
            cells[1].merge(cells[-1])
        if i in table.headings:
            for run in cells[0].paragraphs[0].runs:
                run.italic = True
