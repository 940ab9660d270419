"""A table's cells and rules, apart from any format."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby


@dataclass(frozen=True)
class Table:
    """Cells as plain text or ``Label``. ``align`` has an ``l`` or an ``r`` for each column."""

    rows: list[list[str]]
    align: str
    header: bool
    #: In a comparison, how many rows hold estimates. A rule follows them, and their stars hang to
    #: the right, so that the digits line up.
    estimates: int = 0
    headings: Sequence[int] = ()  #: the rows that head a panel
    groups: Sequence[str] = ()  #: a text above each column but the first; equal neighbours merge
    shared: Sequence[int] = ()  #: rows whose cells are all alike, and are written once if they can

    def cells(self, i: int) -> list[tuple[str, str | None]]:
        """Row i as pairs of a text and what hangs after it, which is None in other columns."""
        row = self.rows[i]
        if not self.estimates:
            return [(text, None) for text in row]
        bodies = [text.rstrip("*)]") if 0 < i <= self.estimates else text for text in row[1:]]
        tails = [text[len(body) :] for text, body in zip(row[1:], bodies, strict=True)]
        return [(row[0], None), *zip(bodies, tails, strict=True)]

    def starred(self, i: int) -> list[tuple[str, str]]:
        """Row i as pairs of a text and its stars, for centred columns, where only stars hang."""
        return [
            (text, tail or "") if not tail or "*" in tail else (text + tail, "")
            for text, tail in self.cells(i)
        ]

    def ruled(self, i: int) -> bool:
        """Whether a rule follows row i."""
        between = i in (0, self.estimates) or i + 1 in self.headings
        return self.header and between and (i == 0 or i + 1 < len(self.rows))

    def continued(self, i: int) -> bool:
        """Whether the next row belongs to row i, as a standard error does to its estimate."""
        return i in self.headings or (0 < i < self.estimates and not self.rows[i + 1][0])

    def spans(self) -> list[tuple[str, int]]:
        """Each group's text and its number of columns."""
        return [(text, len(list(members))) for text, members in groupby(self.groups)]
