"""Tables as plain text, HTML, Markdown and CSV."""

import csv
import html
import io
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from spatialendog.report.layout import Table
from spatialendog.report.markup import NUMBER, markdown_escape, plain

_WIDTH = 78


def as_text(title: str, tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Tables of one width, under a centred title."""
    grids = [_padded_rows(table) for table in tables]
    sizes = [_sizes(table, rows) for table, rows in zip(tables, grids, strict=True)]
    width = max([_WIDTH, *(sum(size) + 2 * (len(size) - 1) for size in sizes)])
    lines = [plain(title).center(width).rstrip()]
    for table, rows, size in zip(tables, grids, sizes, strict=True):
        gap, odd = divmod(width - sum(size), len(size) - 1)
        size[0] += odd
        lines.append("=" * width)
        spanning = [" " * size[0]]
        first = 1
        for text, count in table.spans():
            spanned = sum(size[first : first + count]) + gap * (count - 1)
            spanning.append(f" {plain(text)} ".center(spanned, "-") if text else " " * spanned)
            first += count
        lines += [(" " * gap).join(spanning).rstrip()] * bool(table.groups)
        for i, row in enumerate(rows):
            cells = zip(row, size, table.align, strict=True)
            padded = (c.ljust(n) if side == "l" else c.rjust(n) for c, n, side in cells)
            lines.append((" " * gap).join(padded).rstrip())
            lines += ["-" * width] * table.ruled(i)
    lines.append("=" * width)
    for note in notes:
        lines += textwrap.wrap(plain(note), width, subsequent_indent="  ", break_on_hyphens=False)
    return "\n".join(lines)


def _padded_rows(table: Table) -> list[list[str]]:
    return [
        [plain(text) + ("" if tail is None else tail.ljust(3)) for text, tail in table.cells(i)]
        for i in range(len(table.rows))
    ]


def _sizes(table: Table, rows: list[list[str]]) -> list[int]:
    sizes = [max(map(len, column)) for column in zip(*rows, strict=True)]
    first = 1
    for text, count in table.spans():
        sizes[first] += max(0, len(plain(text)) + 2 - sum(sizes[first : first + count]))
        first += count
    return sizes


def as_html(title: str, tables: Sequence[Table], notes: Sequence[str]) -> str:
    """An HTML fragment that carries its own styles."""
    lines = []
    for number, table in enumerate(tables):
        rules = ";border-top:2px solid;border-bottom:2px solid" * bool(table.estimates)
        lines.append(f'<table class="simpletable" style="border-collapse:collapse{rules}">')
        if number == 0 and title:
            lines.append(f"<caption>{_html(title)}</caption>")
        if table.groups:
            lines.append(
                f"<tr><td></td>{''.join(_html_group(*each) for each in table.spans())}</tr>"
            )
        lines += [f"<tr>{_html_row(table, i)}</tr>" for i in range(len(table.rows))]
        lines.append("</table>")
    lines.append(f"<p>{'<br>'.join(map(_html, notes))}</p>")
    # The classes keep MathJax from reading a name with two dollar signs as mathematics.
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *lines, "</div>"])


def _html(text: str) -> str:
    return html.escape(plain(text))


def _html_group(text: str, count: int) -> str:
    style = "text-align:center;font-weight:normal;padding:0 1.6em 0 .6em"
    ruled = f'<div style="border-bottom:1px solid">{_html(text)}</div>' if text else ""
    return f'<th colspan="{count}" style="{style}">{ruled}</th>'


def _html_row(table: Table, i: int) -> str:
    if i in table.headings:
        style = "text-align:left;padding:0 .6em;font-weight:normal;font-style:italic"
        return f'<th colspan="{len(table.align)}" style="{style}">{_html(table.rows[i][0])}</th>'
    cells: list[str] = []
    for (text, stars), side in zip(table.starred(i), table.align, strict=True):
        tag = "th" if side == "l" or (table.header and i == 0) else "td"
        if side == "l" or not table.estimates:
            style = f"text-align:{'left' if side == 'l' else 'right'};padding:0 .6em"
        else:
            style = "text-align:center;padding:0 1.6em 0 .6em"
        style += ";font-weight:normal;white-space:nowrap" * bool(table.estimates)
        style += ";border-bottom:1px solid" * table.ruled(i)
        hanging = f'<span style="display:inline-block;width:0">{stars}</span>' if stars else ""
        if cells and i in table.shared:
            return (
                f'{cells[0]}<td colspan="{len(table.align) - 1}" style="{style}">{_html(text)}</td>'
            )
        cells.append(f'<{tag} style="{style}">{_html(text)}{hanging}</{tag}>')
    return "".join(cells)


def as_markdown(title: str, tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Pipe tables, as GitHub, Jupyter and pandoc read them."""
    blocks = [f"**{markdown_escape(title)}**"] if title else []
    for table in tables:
        rows = [
            [markdown_escape(text) + r"\*" * len(stars) for text, stars in table.starred(i)]
            for i in range(len(table.rows))
        ]
        for i in table.headings:
            rows[i][0] = f"*{rows[i][0]}*"
        for j, group in enumerate(table.groups, 1):  # Markdown has no cells that span
            rows[0][j] = f"{markdown_escape(group)} {rows[0][j]}".strip()
        rows = rows if table.header else [[""] * len(table.align), *rows]
        sizes = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
        marks = {"l": ":{}-", "r": ":{}:" if table.estimates else "-{}:"}
        rule = [
            marks[side].format("-" * (n - 2)) for side, n in zip(table.align, sizes, strict=True)
        ]
        padded = (map(str.ljust, row, sizes) for row in [rows[0], rule, *rows[1:]])
        blocks.append("\n".join(f"| {' | '.join(row)} |" for row in padded))
    return "\n\n".join([*blocks, *map(markdown_escape, notes)]) + "\n"


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Rows as CSV. A cell that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    cells = ([_defused(str(cell)) for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue().removesuffix("\n")


def _defused(cell: str) -> str:
    cell = cell.replace("\r", "\n")  # the csv module would leave a lone one unquoted
    runs = cell.lstrip().startswith(("=", "+", "-", "@")) and not NUMBER.fullmatch(cell)
    return "'" * (runs and cell != "-inf") + cell
