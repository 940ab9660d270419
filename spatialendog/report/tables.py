"""Summary tables as text, HTML, LaTeX and CSV, with every name escaped."""

import copy
import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_NUMBER = re.compile(r"\(?-?[0-9.]+(e[-+][0-9]+)?")
_LATEX = {
    **{symbol: "\\" + symbol for symbol in "#$%&_{}"},
    **{symbol: f"${symbol}$" for symbol in "<>|"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    '"': r"\texttt{\char34}",
    **{
        letter: f"$\\{name}$"
        for letter, name in zip(
            "αβγδεζηθκλμνξπρστφχψωΓΔΘΛΠΣΦΩ",
            re.findall(
                r"\w+",
                "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma "
                "tau phi chi psi omega Gamma Delta Theta Lambda Pi Sigma Phi Omega",
            ),
            strict=True,
        )
    },
}


@dataclass(frozen=True)
class Table:
    """Cells as plain text. ``align`` has an ``l`` or an ``r`` for each column."""

    rows: list[list[str]]
    align: str
    header: bool
    #: In a comparison, how many rows hold estimates. A rule follows them, and their stars and
    #: brackets hang to the right, so that the digits line up.
    estimates: int = 0

    def cells(self, i: int) -> list[tuple[str, str | None]]:
        """Row i as pairs of a text and what hangs after it, which is None in other columns."""
        row = self.rows[i]
        if not self.estimates:
            return [(text, None) for text in row]
        bodies = [text.rstrip("*)") if 0 < i <= self.estimates else text for text in row[1:]]
        tails = [text[len(body) :] for text, body in zip(row[1:], bodies, strict=True)]
        return [(row[0], None), *zip(bodies, tails, strict=True)]

    def ruled(self, i: int) -> bool:
        """Whether a rule follows row i."""
        return self.header and i in (0, self.estimates)


def latex_escape(text: str) -> str:
    """Text that LaTeX typesets as it reads."""
    if _NUMBER.fullmatch(text):
        return re.sub(r"(?<!e)-", "$-$", text)
    guard = "{}" * text.startswith(("[", "*"))  # after \\ these would start an argument
    return guard + "".join(_LATEX.get(character, character) for character in text)


def _latex_cell(text: str, tail: str | None) -> str:
    if not tail:
        return latex_escape(text)
    return latex_escape(text) + (r"\rlap{)}" if tail == ")" else rf"\rlap{{$^{{{tail}}}$}}")


def _html_cell(text: str, tail: str | None) -> str:
    style = "display:inline-block;width:1.6em;text-align:left"
    return html.escape(text) + ("" if tail is None else f'<span style="{style}">{tail}</span>')


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Rows as CSV. A cell that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    cells = ([_defused(str(cell)) for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue().removesuffix("\n")


def _defused(cell: str) -> str:
    cell = cell.replace("\r", "\n")  # the csv module would leave a lone one unquoted
    runs = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
    return "'" * (runs and cell != "-inf") + cell


def format_number(value: float, error: float | None = None) -> str:
    """Four decimals, more if the standard ``error`` needs them, or an exponent at the extremes."""
    size = abs(value) if error is None else max(abs(value), error)
    if not math.isfinite(value) or size == 0:
        return f"{value:g}"
    if not 1e-3 <= size < 1e7:
        digits = 3 if not error or not value else _exponent(value) - _exponent(error) + 1
        return f"{value:.{min(max(digits, 3), 12)}e}"
    decimals = 4 if not error or not math.isfinite(error) else 1 - _exponent(error)
    return f"{value:.{min(max(decimals, 4), 12)}f}"


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value))) if math.isfinite(value) else 0


def facts_table(facts: Sequence[tuple[str, str]]) -> Table:
    """Labelled values in two pairs of columns."""
    half = (len(facts) + 1) // 2
    cells = [[f"{label}:", value] for label, value in facts] + [["", ""]]
    return Table([cells[i] + cells[i + half] for i in range(half)], "lrlr", False)


def estimates_table(frame: pd.DataFrame, alpha: float, corner: str = "") -> Table:
    """The coefficient table, from a ``summary_frame``."""
    letter = frame.columns[2]
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = [[corner, "coef", "std err", letter, f"P>|{letter}|", *limits]]
    for name, (value, error, ratio, pvalue, low, high) in zip(
        frame.index, frame.to_numpy(), strict=True
    ):
        if error == 0 and value == 0:
            rows.append([str(name), "0", "(fixed)", "", "", "", ""])
            continue
        numbers = [format_number(x, error) for x in (value, error, low, high)]
        statistic = f"{ratio:.3f}" if abs(ratio) < 1e5 else f"{ratio:.2e}"
        rows.append([str(name), *numbers[:2], statistic, f"{pvalue:.3f}", *numbers[2:]])
    return Table(rows, "l" + "r" * 6, True)


class _SubTable(SimpleTable):
    """An item of ``summary().tables``, whose exports keep text as text too."""

    def _escaped(self, escape: Any) -> SimpleTable:
        table = copy.deepcopy(self)
        for row in table:
            for cell in row:
                cell.data = escape(cell.data) if isinstance(cell.data, str) else cell.data
        table.title = table.title and escape(table.title)
        return table

    def as_csv(self, **fmt_dict: Any) -> str:
        return csv_text(self.data)

    def as_html(self, **fmt_dict: Any) -> str:
        return SimpleTable.as_html(self._escaped(html.escape), **fmt_dict)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        table = self._escaped(lambda text: latex_escape(text).replace("$$", "${}$"))
        return SimpleTable.as_latex_tabular(table, center, **{"replacements": {}, **fmt_dict})


class _Escaped:
    """HTML, LaTeX and CSV for both kinds of summary. statsmodels' own leave names unescaped."""

    title: str | None

    def _content(self) -> tuple[list[Table], list[str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self)

    def as_csv(self) -> str:
        """The summary as CSV: its tables, an empty line, then one note to a row."""
        tables, notes = self._content()
        rows = [row for table in tables for row in table.rows]
        return csv_text(rows + [[]] * bool(notes) + [[note] for note in notes])

    def as_html(self) -> str:
        """The summary as an HTML fragment."""
        tables, notes = self._content()
        lines = []
        for number, table in enumerate(tables):
            lines.append('<table class="simpletable" style="border-collapse:collapse">')
            if number == 0 and self.title:
                lines.append(f"<caption>{html.escape(self.title)}</caption>")
            for i in range(len(table.rows)):
                cells = []
                for cell, side in zip(table.cells(i), table.align, strict=True):
                    tag = "th" if side == "l" or (table.header and i == 0) else "td"
                    style = f"text-align:{'left' if side == 'l' else 'right'};padding:0 .6em"
                    style += ";border-bottom:1px solid" * table.ruled(i)
                    cells.append(f'<{tag} style="{style}">{_html_cell(*cell)}</{tag}>')
                lines.append(f"<tr>{''.join(cells)}</tr>")
            lines.append("</table>")
        lines.append(f"<p>{'<br>'.join(html.escape(note) for note in notes)}</p>")
        # The classes keep MathJax from reading a name with two dollar signs as mathematics.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *lines, "</div>"])

    def as_latex(self, label: str = "") -> str:
        """The summary as LaTeX, which needs the ``booktabs`` package; a float if labelled."""
        tables, notes = self._content()
        title = latex_escape(self.title or "")
        if label:
            lines = [r"\begin{table}", r"\centering", rf"\caption{{{title}}}\label{{{label}}}"]
        else:
            lines = [r"\begin{center}\begin{minipage}{\linewidth}\centering"]  # on one page
            lines += [rf"\textbf{{{title}}}\par\smallskip"] if title else []
        lines.append(r"\small")
        for table in tables:
            columns = table.align.replace("r", r"r@{\hspace{1.7em}}" if table.estimates else "r")
            lines += [rf"\sbox0{{\begin{{tabular}}{{{columns}}}", r"\toprule"]
            for i in range(len(table.rows)):
                lines.append(" & ".join(_latex_cell(*cell) for cell in table.cells(i)) + r" \\")
                lines += [r"\midrule"] * table.ruled(i)
            lines += [r"\bottomrule", r"\end{tabular}}\usebox0\par\smallskip"]
        if notes:  # as wide as the last table
            lines.append(r"\begin{minipage}{\wd0}\footnotesize\raggedright")
            lines += [latex_escape(note) + r"\par" for note in notes] + [r"\end{minipage}"]
        return "\n".join([*lines, r"\end{table}" if label else r"\end{minipage}\end{center}"])


class Summary(_Escaped, summary.Summary):
    """What ``summary()`` returns: ``as_text()``, ``as_html()``, ``as_latex()``, ``as_csv()``."""

    def __init__(self, title: str, tables: list[Table], notes: list[str]) -> None:
        summary.Summary.__init__(self)
        self.title, self._tables, self.extra_txt = title, tables, "\n".join(notes)
        self.tables = [
            _SubTable(table.rows[1:], table.rows[0]) if table.header else _SubTable(table.rows)
            for table in tables
        ]

    def add_extra_txt(self, etext: str | Sequence[str]) -> None:
        """Add lines below the fit's own notes and warnings, which stay."""
        lines = [etext] if isinstance(etext, str) else list(etext)
        self.extra_txt = "\n".join([*self._content()[1], *lines])

    def _content(self) -> tuple[list[Table], list[str]]:
        return self._tables, (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        """The summary as plain text."""
        tables, notes = self._content()
        tables = [replace(table, rows=_padded_rows(table)) for table in tables]
        sizes = [[max(map(len, column)) for column in zip(*t.rows, strict=True)] for t in tables]
        width = max(_WIDTH, *(sum(size) + 2 * (len(size) - 1) for size in sizes))
        lines = [(self.title or "").center(width).rstrip()]
        for table, size in zip(tables, sizes, strict=True):
            gap, odd = divmod(width - sum(size), len(size) - 1)
            size[0] += odd
            lines.append("=" * width)
            for i, row in enumerate(table.rows):
                cells = zip(row, size, table.align, strict=True)
                padded = (c.ljust(n) if side == "l" else c.rjust(n) for c, n, side in cells)
                lines.append((" " * gap).join(padded).rstrip())
                lines += ["-" * width] * table.ruled(i)
        lines.append("=" * width)
        for note in notes:
            lines += textwrap.wrap(note, width, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(lines)


class Summary2(_Escaped, summary2.Summary):
    """What ``summary2()`` and ``summary_col`` return; ``tables`` holds DataFrames."""

    def __init__(self, estimates: int = 0) -> None:
        summary2.Summary.__init__(self)
        self._estimates = estimates

    def _content(self) -> tuple[list[Table], list[str]]:
        tables: list[Table] = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            rows = [[_cell(x, settings["float_format"]) for x in row] for row in frame.to_numpy()]
            names, align = list(map(str, frame.columns)), ("lr" * frame.shape[1])[: frame.shape[1]]
            if settings["index"]:
                rows = [[str(name), *row] for name, row in zip(frame.index, rows, strict=True)]
                names, align = ["", *names], "l" + "r" * frame.shape[1]
            header, estimates = settings["header"], 0 if tables else self._estimates
            tables.append(Table([names] * header + rows, align, header, estimates))
        return tables, list(self.extra_txt)

    def as_text(self) -> str:
        """The summary as plain text."""
        return Summary(self.title or "", *self._content()).as_text().lstrip("\n")


def _padded_rows(table: Table) -> list[list[str]]:
    return [
        [text if tail is None else text + tail.ljust(3) for text, tail in table.cells(i)]
        for i in range(len(table.rows))
    ]


def _cell(value: Any, float_format: str | None) -> str:
    if not isinstance(value, float):
        return str(value)
    return float_format % value if float_format else format_number(value)
