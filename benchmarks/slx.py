"""python -m benchmarks.slx: SLX with two factors and clusters, beside pyfixest.

pyfixest is given the spatial lags as columns, while SLX reads W, matches it and takes the lags.
Each program runs alone in a fresh process on one thread, and the times are CPU seconds.
"""

import importlib.util
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from scipy import sparse

import spatialendog as se
from benchmarks.data import FORMULA
from benchmarks.panels import REGRESSORS, generate

#: By label: the units, the periods, and the column of regression weights.
JOBS = {
    "SLX, 100,000 × 10, clustered": (100_000, 10, None),
    "SLX, 100,000 × 10, clustered and weighted": (100_000, 10, "population"),
}


def ours(data: pd.DataFrame, w: Any, weights: str | None) -> Callable[[], Any]:
    options = {"ids": "unit", "time": "period", "absorb": ["unit", "period"]}

    def run() -> Any:
        model = se.SLX.from_formula(FORMULA, data, w, var_weights=weights, **options)
        return model.fit("cluster", groups="unit").bse["W_x1"]

    return run


def pyfixest_job(data: pd.DataFrame, w: Any, weights: str | None) -> Callable[[], Any]:
    import pyfixest

    stacked = sparse.block_diag([w] * (data.period.max() + 1), "csr")
    lags = {f"W_{name}": stacked @ data[name] for name in REGRESSORS}
    data = data.assign(**lags)
    formula = f"{FORMULA} + {' + '.join(lags)} | unit + period"

    def run() -> Any:
        return pyfixest.feols(formula, data, vcov={"CRV1": "unit"}, weights=weights).se()["W_x1"]

    return run


def work(program: str, path: str) -> None:
    warnings.simplefilter("ignore")
    job = pyfixest_job if program == "pyfixest" else ours
    run = job(*pickle.loads(Path(path).read_bytes()))
    times = []
    for _ in range(5):
        start = time.process_time()
        error = run()
        times.append(time.process_time() - start)
    print(json.dumps([min(times), float(error)]))


def measure(program: str, path: Path) -> list[float]:
    pools = ["OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON"]
    environment = os.environ | {f"{pool}_NUM_THREADS": "1" for pool in pools}
    command = [sys.executable, "-m", "benchmarks.slx", "--work", program, str(path)]
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def main(words: list[str]) -> None:
    labels = [label for label in JOBS if not words or any(word in label for word in words)]
    if labels:
        print("\n| job | seconds | pyfixest's | ratio | relative difference of a standard error |")
        print("|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for label in labels:
            units, periods, weights = JOBS[label]
            data, w = generate(units, periods, 1.0, "Delaunay")
            data["population"] = 1.0 + data.unit % 17
            path = Path(folder) / "data"
            path.write_bytes(pickle.dumps((data, w, weights)))
            seconds, error = measure("ours", path)
            cells = ["", "", ""]
            if importlib.util.find_spec("pyfixest"):
                its, its_error = measure("pyfixest", path)
                cells = [f"{its:.3g}", f"{its / seconds:.2f}×", f"{abs(error / its_error - 1):.0e}"]
            print(f"| {label} | {seconds:.3g} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    work(*sys.argv[2:]) if sys.argv[1:2] == ["--work"] else main(sys.argv[1:])
