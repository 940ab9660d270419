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
from pathlib import Path

import numpy as np

from benchmarks.data import Data

HERE = Path(__file__).parent
SPARSE_MODELS = ["SAR", "SARIV", "MESS", "MESSIV", "CopulaSAR", "CopulaSARIV"]
VARIANTS = [{}, {"neighbours": "6-nearest"}, {"rho": 0.99}]
JOBS = [
    *(("SAR", Data(2_500, **v), ["spreg", "R"]) for v in VARIANTS),
    *(("SAR", Data(100_000, **v), ["R"]) for v in VARIANTS),
    *(("SARIV", Data(100_000, **v), ["spreg", "R"]) for v in VARIANTS),
    *(("MESS", Data(100_000, **v), ["R"]) for v in VARIANTS),
    ("MESSIV", Data(100_000), []),
    ("selection", Data(100_000), []),
    ("ESF", Data(2_000), ["R"]),
    ("stepwise", Data(506, "Boston"), ["R"]),
    *((f"{name}+impacts", Data(n), []) for name in SPARSE_MODELS for n in (100_000, 1_000_000)),
    *(("SAR+impacts", Data(1_000_000, **v), []) for v in VARIANTS[1:]),
]
AVAILABLE = {"spreg": importlib.util.find_spec("spreg"), "R": shutil.which("Rscript")}


def measure(program: str, job: str, stem: Path) -> dict:
    command = [sys.executable, "-m", "benchmarks.worker", program]
    command = ["Rscript", str(HERE / "worker.R")] if program == "R" else command
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    run = subprocess.run(
        [*command, job, str(stem)], env=os.environ | threads, capture_output=True, text=True
    )
    if run.returncode:
        sys.exit(f"{program} failed on {job}:\n{run.stderr}")
    return json.loads(run.stdout.strip().splitlines()[-1])


def main(words: list[str]) -> None:
    print("| job | seconds | peak MB | peer | its seconds | its MB | ratio | largest difference |")
    print("|---|--:|--:|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for job, data, peers in JOBS:
            label, peers = f"{job}, {data}", [peer for peer in peers if AVAILABLE[peer]]
            if words and not any(word in label for word in words):
                continue
            stem = data.write(Path(folder), "R" in peers)
            own = measure("ours", job, stem)
            start = f"| {label} | {own['seconds']:.3g} | {own['kb'] / 1024:.0f} |"
            if not peers:
                print(start + " |" * 5, flush=True)
            for peer in peers:
                other = measure(peer, job, stem)
                gap = np.abs(np.subtract(own["params"], other["params"])).max()
                figures = f"{other['seconds']:.3g} | {other['kb'] / 1024:.0f}"
                ratio = other["seconds"] / own["seconds"]
                print(f"{start} {peer} | {figures} | {ratio:.1f}× | {gap:.0e} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
