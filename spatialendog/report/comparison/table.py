"""The table that ``summary_col`` returns."""

import io
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from spatialendog.exceptions import OptionError
from spatialendog.files import write_file
from spatialendog.report import formats
from spatialendog.report.comparison import interop
from spatialendog.report.layout import Table
from spatialendog.report.markup import Label
from spatialendog.report.tables import Summary2

_FORMATS = {".tex": "latex", ".html": "html", ".md": "markdown", ".csv": "csv", ".txt": "text"}


class Comparison(Summary2):
    """Fits side by side.

    Attributes
    ----------
    tables : list of DataFrame
        The first holds the cells as text. Changes to it show in every format.
    remarks : list of str
        What the author should know and a reader need not, such as which fits have warnings.
        They show on the screen, and stay out of every format meant for a paper.
    """

    def __init__(
        self, table: Table, title: str, caption: str, notes: Iterable[str], remarks: Iterable[str]
    ) -> None:
        super().__init__(table.estimates)
        (_, *columns), *rows = table.rows
        cells = [list(map(str, row[1:])) for row in rows]
        self.add_df(pd.DataFrame(cells, [str(row[0]) for row in rows], list(map(str, columns))))
        self.title = title or None
        self.extra_txt = list(notes)
        self.remarks = list(remarks)
        self._headings = table.headings
        self._groups = table.groups
        self._shared = table.shared
        self._default_caption = caption
        # A DataFrame forgets which of its texts were labels.
        self._labels = {str(x): x for row in table.rows for x in row if isinstance(x, Label)}

    def _caption(self) -> str:
        return self._default_caption

    def _content(self) -> tuple[list[Table], list[str]]:
        (first, *others), notes = super()._content()
        rows = [[self._labels.get(text, text) for text in row] for row in first.rows]
        headings = [i for i in self._headings if i < len(rows) and not any(rows[i][1:])]
        groups = self._groups if len(self._groups) == len(rows[0]) - 1 else ()
        shared = [i for i in self._shared if i < len(rows) and len(set(rows[i][1:])) == 1]
        first = replace(first, rows=rows, headings=headings, groups=groups, shared=shared)
        return [first, *others], notes

    def as_text(self) -> str:
        """The table as plain text, with the ``remarks``."""
        tables, notes = self._content()
        return formats.as_text(self.title or "", tables, notes + self.remarks).lstrip("\n")

    def _repr_html_(self) -> str:
        tables, notes = self._content()
        return formats.as_html(self.title or "", tables, notes + self.remarks)

    def as_frame(self) -> pd.DataFrame:
        """The cells as text in a new DataFrame. Column groups form the outer level."""
        frame = self.tables[0].copy()
        groups = self._content()[0][0].groups
        if groups:
            frame.columns = pd.MultiIndex.from_arrays([list(map(str, groups)), frame.columns])
        return frame

    def as_docx(self) -> Any:
        """The table as a python-docx ``Document``. It needs the ``tables`` extra."""
        tables, notes = self._content()
        return interop.word_document(self.title or "", tables[0], notes)

    def save(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write a .tex, .docx, .html, .md, .csv or .txt file; ``options`` go to ``as_latex``.

        If it fails, an earlier file of that name stays as it was.
        """
        file = Path(path)
        suffix = file.suffix.lower()
        if suffix not in (*_FORMATS, ".docx"):
            raise OptionError(
                f"The format of {file.name!r} is not known. End the name in .docx, "
                f"{', '.join(_FORMATS)}."
            )
        if options and suffix != ".tex":
            raise OptionError(f"{', '.join(options)} applies to .tex files only. Leave it out.")
        if suffix == ".docx":
            content = io.BytesIO()
            self.as_docx().save(content)
            write_file(file, content.getbuffer())
            return
        text = getattr(self, f"as_{_FORMATS[suffix]}")(**options).rstrip("\n") + "\n"
        head = '<!DOCTYPE html>\n<meta charset="utf-8">\n' * (suffix == ".html")
        write_file(file, (head + text).replace("\n", os.linesep).encode("utf-8"))


def one_each(option: str, given: Any, count: int) -> Sequence[Any]:
    """``given`` as a list with an item for each column."""
    items = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if len(items) != count:
        raise OptionError(f"{option} needs {count} entries, one for each fit.")
    return items
