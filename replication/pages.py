"""Writes the replication and coverage pages from the saved results."""

import importlib
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path

import pandas as pd

from replication.cells import Cell, Rate

REPLICATION = """# Replication of the papers

`python -m replication` reruns every table below through the public interface and rewrites this
page and [the coverage page](coverage.md). Name papers to run only those
(`python -m replication lee_yu`); `--share 0.1` takes a tenth of the draws. The seeds are fixed,
and the figures do not depend on the number of workers.

Each cell reads: the paper's figure / ours ± its Monte Carlo standard error. A cell reproduces when
the gap is within three standard errors of the difference between two simulations, plus the paper's
rounding. Those that do not are **bold**, with the number of their likely reason.
"""

COVERAGE = """# Coverage of intervals and size of tests

Intervals are nominally 95% and tests 5%. `python -m replication --only rates` measures these
figures and rewrites this page. The error is the Monte Carlo standard error. **Short** marks
coverage under 0.92 and **high** a size over 0.075; the family's page says what to use instead.
"""


def write_pages(papers: list[str], results: Path, docs: Path) -> None:
    """Rewrite both pages from whichever result files exist."""
    pages = [
        ("replication.md", REPLICATION, "tables", Cell, _cell_lines),
        ("coverage.md", COVERAGE, "rates", Rate, _rate_lines),
    ]
    for name, introduction, step, record, render in pages:
        lines = [introduction]
        for paper in papers:
            path = results / f"{paper}-{step}.csv"
            if path.exists():
                rows = pd.read_csv(path, keep_default_na=False).to_dict("records")
                module = importlib.import_module(f"replication.{paper}")
                about = module.ABOUT if step == "tables" else getattr(module, "RATES_ABOUT", "")
                lines += [f"## {module.TITLE}\n", *[about + "\n"] * bool(about)]
                lines += render([record(**row) for row in rows])
        (docs / name).write_text("\n".join(lines), encoding="utf-8")


def _table(header: list[str], rows: Iterable[list]) -> Iterator[str]:
    for row in [header, ["---"] * len(header), *rows]:
        yield "| " + " | ".join(str(entry).replace("|", r"\|") for entry in row) + " |"
    yield ""


def _cell_lines(cells: list[Cell]) -> Iterator[str]:
    yield f"{sum(cell.reproduces for cell in cells)} of {len(cells)} cells reproduce.\n"
    reasons = list(dict.fromkeys(_reason(cell) for cell in cells if not cell.reproduces))
    yield from (f"{i}. {reason}" for i, reason in enumerate(reasons, 1))
    yield ""
    for title in dict.fromkeys(cell.table for cell in cells):
        rows: dict[str, dict[str, Cell]] = {}
        for cell in cells:
            if cell.table == title:
                rows.setdefault(cell.row, {})[cell.statistic] = cell
        columns = list(dict.fromkeys(name for row in rows.values() for name in row))
        yield f"### {title}\n"
        yield from _table(
            ["", *columns, "draws"],
            (
                [label, *(_entry(row.get(name), reasons) for name in columns)]
                + [min(cell.draws for cell in row.values())]
                for label, row in rows.items()
            ),
        )


def _reason(cell: Cell) -> str:
    return cell.why or "No reason is known; among so many cells a few miss by chance."


def _entry(cell: Cell | None, reasons: list[str]) -> str:
    if cell is None:
        return ""
    ours = f"{_like(cell.ours, cell.error)}\N{NBSP}±\N{NBSP}{_like(cell.error, cell.error)}"
    text = f"{cell.paper:g} / " + (ours if cell.error else f"{cell.ours:g}")
    return text if cell.reproduces else f"**{text}** ({reasons.index(_reason(cell)) + 1})"


def _like(value: float, error: float) -> str:
    """``value`` to as many decimals as show the first digits of ``error``."""
    decimals = next((d for d in range(1, 7) if error * 10**d >= 3), 6 if error > 0 else 3)
    return f"{value:.{decimals}f}"


def _rate_lines(rates: list[Rate]) -> Iterator[str]:
    for kind in ("coverage", "size", "power", "flagged"):
        chosen = [rate for rate in rates if rate.kind == kind]
        rows = []
        for (call, design), members in groupby(chosen, lambda rate: (rate.call, rate.design)):
            group = list(members)
            figures = "; ".join(f"{r.quantity}\N{NBSP}{r.rate:.3f}{_flag(r)}" for r in group)
            error, failed = max(r.error for r in group), max(r.failed for r in group)
            rows.append([f"`{call}`", design, figures, f"{error:.3f}", group[0].draws, failed])
        if rows:
            yield from _table(["call", "design", kind, "largest error", "draws", "failed"], rows)


def _flag(rate: Rate) -> str:
    if rate.kind == "coverage":
        return " **short**" if rate.rate < 0.92 else ""
    return " **high**" if rate.kind == "size" and rate.rate > 0.075 else ""
