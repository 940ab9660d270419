"""Tables as LaTeX that needs only ``booktabs``, and that fits itself to the page."""

import re
from collections.abc import Sequence

from spatialendog.exceptions import OptionError
from spatialendog.report.layout import Table
from spatialendog.report.markup import latex_escape

_CENTRED = r"c@{\hspace{\tabcolsep}\hspace{1.1em}}"  # with room for the stars
# Only TeX knows the page and the font, so it measures the table and sets it again if need be.
_FIT = r"""\def\whenlarge#1{\ifdim\wd0>\linewidth#1\else\ifdim\ht0>.8\textheight#1\fi\fi}
\small\settable
\whenlarge{\footnotesize\tabcolsep=2pt\settable}
\whenlarge{\scriptsize\tabcolsep=1pt\settable}
\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}%
\else\tiny\settable\fi\fi
\usebox0\par\smallskip"""


def render(
    title: str, tables: Sequence[Table], notes: Sequence[str], label: str, floating: bool
) -> str:
    """A float with a caption, or a block that stays where it is."""
    if floating:
        lines = [r"\begin{table}[htbp]", r"\centering", _caption(title, label), r"\smallskip"]
    else:
        lines = [r"\begin{center}\begin{minipage}{\linewidth}\centering"]  # on one page
        lines += [rf"\textbf{{{latex_escape(title)}}}\par\smallskip"] if title else []
    for table in tables:
        lines += [rf"\def\settable{{\sbox0{{\begin{{tabular}}[b]{{{_columns(table)}}}"]
        lines += [*_head(table), *_body(table), r"\bottomrule", r"\end{tabular}}}", _FIT]
    if notes:  # as wide as the last table, unless that is very narrow
        width = r"\ifdim\wd0<.5\linewidth.5\linewidth\else\wd0\fi"
        lines += [rf"\dimen0={width}", r"\begin{minipage}{\dimen0}\footnotesize\raggedright"]
        lines += [latex_escape(note) + r"\par" for note in notes] + [r"\end{minipage}"]
    return "\n".join([*lines, r"\end{table}" if floating else r"\end{minipage}\end{center}"])


def render_long(title: str, tables: Sequence[Table], notes: Sequence[str], label: str) -> str:
    """Tables that run over several pages and repeat their head; needs ``longtable`` too."""
    lines = [r"\begingroup\footnotesize\tabcolsep=2pt"]
    for number, table in enumerate(tables):
        lines.append(rf"\begin{{longtable}}{{{_columns(table)}}}")
        lines += [_caption(title, label) + r"\\"] * (number == 0)
        lines += [*_head(table), r"\endfirsthead", *_head(table), r"\endhead"]
        lines += [r"\bottomrule", r"\endfoot", *_body(table, r" \\*"), r"\end{longtable}"]
        lines += [r"\addtocounter{table}{-1}"] * (number > 0)
    lines += [rf"\noindent {latex_escape(note)}\par" for note in notes]
    return "\n".join([*lines, r"\endgroup"])


def _caption(title: str, label: str) -> str:
    if not isinstance(label, str) or re.search(r"[\\{}%#~]", label):
        raise OptionError(f'label={label!r} cannot be a LaTeX label. Give one such as "tab:main".')
    return rf"\caption{{{latex_escape(title)}}}" + (rf"\label{{{label}}}" if label else "")


def _columns(table: Table) -> str:
    if not table.estimates:
        return table.align
    return "l" + _CENTRED * (len(table.align) - 1)


def _head(table: Table) -> list[str]:
    lines, cells, rules, first = [r"\toprule"], [""], [], 2
    for text, width in table.spans():
        cells.append(rf"\multicolumn{{{width}}}{{{_CENTRED}}}{{{latex_escape(text)}}}")
        rules += [rf"\cmidrule(lr){{{first}-{first + width - 1}}}"] if text else []
        first += width
    if table.groups:
        lines += [" & ".join(cells) + r" \\", "".join(rules)]
    return lines + [_row(table, 0) + r" \\", r"\midrule"] * table.header


def _body(table: Table, unbroken: str = r" \\") -> list[str]:
    lines = []
    for i in range(table.header, len(table.rows)):
        lines.append(_row(table, i) + (unbroken if table.continued(i) else r" \\"))
        lines += [r"\midrule"] * table.ruled(i)
    return lines


def _row(table: Table, i: int) -> str:
    if i in table.headings:
        heading = latex_escape(table.rows[i][0])
        return rf"\multicolumn{{{len(table.align)}}}{{l}}{{\itshape {heading}}}"
    return " & ".join(
        latex_escape(text) + (rf"\rlap{{$^{{{stars}}}$}}" if stars else "")
        for text, stars in table.starred(i)
    )
