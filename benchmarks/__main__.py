"""python -m benchmarks [word ...]: run the jobs whose label has any of the words, on Linux.

Each program runs alone in a fresh process on one thread. A peer that is not installed is skipped.
"""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks import slx
from benchmarks.data import Data
from benchmarks.jobs import GROWTH_MODELS, GROWTH_SIZES, JOBS

HERE = Path(__file__).parent
AVAILABLE = {
    "spreg": importlib.util.find_spec("spreg"),
    "R": shutil.which("Rscript"),
    "R-MC": shutil.which("Rscript"),
    "eigvalsh": True,
}


def measure(program: str, jobs: list[str], stem: Path) -> list[dict]:
    command = [sys.executable, "-m", "benchmarks.worker"]
    command = ["Rscript", str(HERE / "worker.R")] if program.startswith("R") else command
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    run = subprocess.run(
        [*command, program, str(stem), *jobs],
        env=os.environ | threads,
        capture_output=True,
        text=True,
    )
    if run.returncode:
        sys.exit(f"{program} failed on {jobs}:\n{run.stderr}")
    return [json.loads(line) for line in run.stdout.strip().splitlines()[-len(jobs) :]]


@cache
def of_peer(peer: str, job: str, stem: Path) -> dict:
    return measure(peer, [job], stem)[0]


def wanted(label: str, words: list[str]) -> bool:
    return not words or any(word in label for word in words)


def beside_peers(words: list[str], folder: Path) -> None:
    print("| job | seconds | peak MB | peer | its seconds | its MB | ratio | largest difference |")
    print("|---|--:|--:|---|--:|--:|--:|--:|")
    for job, data, peers in JOBS:
        label, peers = f"{job}, {data}", [peer for peer in peers if AVAILABLE[peer]]
        if not wanted(label, words):
            continue
        stem = data.write(folder, any(peer.startswith("R") for peer in peers))
        [own] = measure("ours", [job], stem)
        start = f"| {label} | {own['seconds']:.3g} | {own['kb'] / 1024:.0f} |"
        if not peers:
            print(start + " |" * 5, flush=True)
        for peer in peers:
            other = of_peer(peer, job.split()[0].partition("+")[0], stem)
            gaps = np.subtract(own["params"], other["params"]) if other["params"] else None
            gap = "" if gaps is None else f"{np.abs(gaps).max():.0e}"
            figures = f"{other['seconds']:.3g} | {other['kb'] / 1024:.0f}"
            ratio = other["seconds"] / own["seconds"]
            print(f"{start} {peer} | {figures} | {ratio:.1f}× | {gap} |", flush=True)


def growth(words: list[str], folder: Path) -> None:
    """The filters keep 20 vectors and skip a third size. The last column is in milliseconds."""
    print("\n| W | n | " + " | ".join(GROWTH_MODELS) + " | W @ X |")
    print("|---|--:|" + "--:|" * (len(GROWTH_MODELS) + 1))
    for kind, sizes in GROWTH_SIZES.items():
        for number, n in enumerate(sizes if wanted(f"growth on {kind}", words) else ()):
            names = [name for name in GROWTH_MODELS if number < 2 or "ESF" not in name]
            stem = Data(n, kind).write(folder, False)
            found = measure("ours", [f"{name}+impacts" for name in names], stem)
            cells = [f"{each['seconds']:.2f}" for each in found]
            cells += [""] * (len(GROWTH_MODELS) - len(names))
            cells.append(f"{1e3 * measure('product', ['W @ X'], stem)[0]['seconds']:.2f}")
            print(f"| {kind} | {n:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        beside_peers(sys.argv[1:], Path(temporary))
        growth(sys.argv[1:], Path(temporary))
    slx.main(sys.argv[1:])
