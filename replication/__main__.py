"""python -m replication [paper ...]: rerun the simulations and rewrite the two docs pages."""

import argparse
import importlib
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from replication.cells import Effort
from replication.pages import write_pages

HERE = Path(__file__).parent
PAPERS = [
    "lee_yu",
    "liu_lee",
    "jin_lee",
    "lin_song",
    "cherodian",
    "after_fit",
    "derived",
    "unit_impacts",
    "combinations",
    "fixed_effects",
    "absent",
    "errors",
    "after_selection",
    "clustered_filters",
    "robust",
    "robust_crossed",
    "error_tests",
    "clustered_moments",
    "clustered",
    "weighted",
    "remedies",
    "slx",
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m replication", description=__doc__)
    parser.add_argument("papers", nargs="*", help=f"any of {', '.join(PAPERS)}; all by default")
    parser.add_argument("--share", type=float, default=1.0, help="scales the number of draws")
    parser.add_argument("--jobs", type=int, default=-1, help="workers; every core by default")
    parser.add_argument("--only", choices=["tables", "rates", "pages"], help="run one step")
    parser.add_argument("--out", type=Path, help="write everything here, not into the checkout")
    args = parser.parse_args()
    if unknown := set(args.papers) - set(PAPERS):
        parser.error(f"unknown paper {', '.join(sorted(unknown))}; choose from {PAPERS}")
    results, docs = (args.out, args.out) if args.out else (HERE / "results", HERE.parent / "docs")
    results.mkdir(parents=True, exist_ok=True)
    for paper in args.papers or PAPERS:
        for step in ("tables", "rates"):
            if args.only in (None, step):
                run = getattr(importlib.import_module(f"replication.{paper}"), step)
                rows = [asdict(row) for row in run(Effort(args.share, args.jobs))]
                if rows:
                    path = results / f"{paper}-{step}.csv"
                    pd.DataFrame(rows).to_csv(path, index=False, float_format="%.6g")
                print(f"{paper}: {len(rows)} {step} rows", flush=True)
    write_pages(PAPERS, results, docs)


if __name__ == "__main__":
    main()
