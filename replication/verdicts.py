"""What each cell of a paper comes to, and the counts of the replication page."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from replication.cells import Cell

KINDS = ["reproduce", "cannot tell", "explained miss", "unexplained miss"]


@dataclass(frozen=True)
class Verdict:
    cell: Cell
    explanation: Cell | None = None  # the same figure in a changed run

    @property
    def kind(self) -> str:
        if self.cell.reproduces:
            return "reproduce" if self.cell.tells else "cannot tell"
        return "explained miss" if self.explanation else "unexplained miss"


def saved_cells(path: Path) -> list[Cell]:
    return [Cell(**row) for row in pd.read_csv(path, keep_default_na=False).to_dict("records")]


def judge(cells: list[Cell]) -> list[Verdict]:
    """A verdict on each cell that is not itself from a changed run."""
    changed = [cell for cell in cells if cell.change]
    return [
        Verdict(cell, next((other for other in changed if _explains(other, cell)), None))
        for cell in cells
        if not cell.change
    ]


def _explains(other: Cell, cell: Cell) -> bool:
    """Whether the changed run closes the gap, and had the draws to see a gap that large."""
    same = (other.table, other.row, other.statistic) == (cell.table, cell.row, cell.statistic)
    visible = abs(cell.ours - cell.paper) > max(cell.tolerance(), other.tolerance())
    return same and visible and other.reproduces


def counts(verdicts: list[Verdict]) -> list[int]:
    """The cells, those of each kind, and the unexplained ones beyond three standard errors."""
    kinds = Counter(verdict.kind for verdict in verdicts)
    far = sum(not (verdict.explanation or verdict.cell.within(3)) for verdict in verdicts)
    return [len(verdicts), *(kinds[kind] for kind in KINDS), far]
