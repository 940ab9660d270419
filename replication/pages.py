"""Writes the replication and coverage pages from the saved results."""

import importlib
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path

import pandas as pd

from replication.cells import Cell, Rate
from replication.verdicts import KINDS, Verdict, counts, judge, saved_cells

REPLICATION = """# Replication of the papers

`python -m replication` reruns every table below through the public interface and rewrites this
page and [the coverage page](coverage.md). Name papers to run only those
(`python -m replication lee_yu`); `--share 0.1` takes a tenth of the draws. The seeds are fixed,
and the figures do not depend on the number of workers.

## The rule

A cell is one figure of a paper's table. Its tolerance is two standard errors of the gap between the
two simulations, plus the paper's rounding:

> 2 s √(1 + R/r) + half a unit of the last digit

Here s is the Monte Carlo error of the paper's figure, R its number of draws and r ours. A noisier
estimator of ours does not widen the tolerance; fewer draws do, and every row gives them.

| Figure | s √R, from what the paper prints |
|---|---|
| mean or bias | the standard deviation σ, or √(MSE − bias²) |
| standard deviation | σ/√2 |
| MSE | √(2σ⁴ + 4σ² bias²) |
| median bias | 1.25 times the smaller of the median deviation/0.674 and the decile range/2.56 |
| a rate p | √(p(1 − p)) |
| quartile of a count | none; the tolerance is 1 |
| mean number of eigenvectors | the thesis prints no spread, so here alone it is ours |

These take the estimates as normal, which is too strict for the spread of one with heavy tails.

- A cell **reproduces** if we are within the tolerance and a figure of zero would not be.
- If zero would pass too, the cell **cannot tell** right from wrong, and is counted apart.
- A miss is **explained** if a run with one stated change reproduces the figure, and has enough
  draws to have seen the gap. Every other miss is **unexplained**.

By chance alone up to 5% of cells miss, and 0.3% by over three standard errors. The cells of a
design share their draws, so misses come in groups.

## Results

In the tables a cell reads: the paper's figure / ours ± our Monte Carlo error. Cells that cannot
tell are in *italics*, and misses in **bold**; an explained one has the changed run's figure after
the arrow.
"""

COVERAGE = """# Coverage of intervals and size of tests

Intervals are nominally 95% and tests 5%. `python -m replication --only rates` measures these
figures and rewrites this page. The error is the Monte Carlo standard error. **Short** marks
coverage under 0.92 and **high** a size over 0.075;
[a table](#where-an-interval-is-short) says what to use instead.
"""

_COUNTS = ["cells", *KINDS, "unexplained, over 3 s.e."]


def write_pages(papers: list[str], results: Path, docs: Path) -> None:
    """Rewrite both pages from whichever result files exist."""
    tables, rates, totals = [], [COVERAGE], []
    for paper in papers:
        module = importlib.import_module(f"replication.{paper}")
        if (path := results / f"{paper}-tables.csv").exists():
            verdicts = judge(saved_cells(path))
            totals.append([module.TITLE.partition(":")[0], *counts(verdicts)])
            tables += [f"## {module.TITLE}\n", module.ABOUT + "\n", *_cell_lines(verdicts)]
        if (path := results / f"{paper}-rates.csv").exists():
            rows = pd.read_csv(path, keep_default_na=False).to_dict("records")
            about = getattr(module, "RATES_ABOUT", "")
            rates += [f"## {module.TITLE}\n", *[about + "\n"] * bool(about)]
            rates += _rate_lines([Rate(**row) for row in rows])
    tables = [REPLICATION, *_table(["paper", *_COUNTS], totals), *tables]
    for name, lines in (("replication.md", tables), ("coverage.md", rates)):
        (docs / name).write_text("\n".join(lines), encoding="utf-8")


def _table(header: list[str], rows: Iterable[list]) -> Iterator[str]:
    for row in [header, ["---"] * len(header), *rows]:
        yield "| " + " | ".join(str(entry).replace("|", r"\|") for entry in row) + " |"
    yield ""


def _cell_lines(verdicts: list[Verdict]) -> Iterator[str]:
    tables: dict[str, list[Verdict]] = {}
    for verdict in verdicts:
        tables.setdefault(verdict.cell.table, []).append(verdict)
    yield from _table(["", *_COUNTS], ([title, *counts(own)] for title, own in tables.items()))
    for change in dict.fromkeys(v.explanation.change for v in verdicts if v.explanation):
        yield f"The changed run has {change}.\n"
    for title, own in tables.items():
        rows: dict[str, dict[str, Verdict]] = {}
        for verdict in own:
            rows.setdefault(verdict.cell.row, {})[verdict.cell.statistic] = verdict
        columns = list(dict.fromkeys(name for row in rows.values() for name in row))
        yield f"### {title}\n"
        yield from _table(
            ["", *columns, "draws"],
            (
                [label, *(_entry(row[name]) if name in row else "" for name in columns)]
                + [", ".join(dict.fromkeys(str(verdict.cell.draws) for verdict in row.values()))]
                for label, row in rows.items()
            ),
        )


def _entry(verdict: Verdict) -> str:
    cell, other = verdict.cell, verdict.explanation
    text = f"{cell.paper:g} / {_ours(cell)}"
    if cell.reproduces:
        return text if cell.tells else f"*{text}*"
    return f"**{text}**" + (f" → {_ours(other)}" if other else "")


def _ours(cell: Cell) -> str:
    if not cell.error:
        return f"{cell.ours:g}"
    return f"{_like(cell.ours, cell.error)}\N{NBSP}±\N{NBSP}{_like(cell.error, cell.error)}"


def _like(value: float, error: float) -> str:
    """``value`` to as many decimals as show the first digits of ``error``."""
    decimals = next((d for d in range(1, 7) if error * 10**d >= 3), 6 if error > 0 else 3)
    return f"{value:.{decimals}f}"


def _rate_lines(rates: list[Rate]) -> Iterator[str]:
    for kind in ("coverage", "bias", "size", "power", "flagged"):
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
