"""python -m benchmarks.panels [word ...]: fixed effects and panels, beside spreg and pyfixest.

Each program runs alone in a fresh process on one thread. A peer that is not installed is skipped.
"""

import importlib.util
import json
import os
import pickle
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import spatialendog as se
from benchmarks.data import FORMULA
from benchmarks.weights import WEIGHTS
from spatialendog.inputs.weights.forms import as_pysal
from spatialendog.simulate.graphs import standardised

REGRESSORS = ["x1", "x2", "x3", "x4"]
GONE = "absent gone"
DEFAULT = "default errors"
WITHOUT = "without them"
#: By label: the model, the units, the periods, the share of rows kept, W, and a comparison.
JOBS = {
    "SAR, 2,500 × 10": ("SAR", 2_500, 10, 1.0, "Delaunay", "spreg"),
    "SARIV, 100,000 × 10, clustered": ("SARIV", 100_000, 10, 1.0, "Delaunay", "pyfixest"),
    "SAR, 100,000 × 10, a tenth gone": ("SAR", 100_000, 10, 0.9, "Delaunay", None),
    **{
        f"{name}, 6,000 × 5, a tenth gone, {kind}": (name, 6_000, 5, 0.9, kind, None)
        for kind in ("Delaunay", "network", "band")
        for name in ("SAR", "SEM", "SEMIV")
    },
    **{
        f"{name}, 6,000 × 5, a tenth unobserved": (name, 6_000, 5, 0.9, "Delaunay", GONE)
        for name in ("SAR", "SARIV", "MESS", "SEM")
    },
    "SAR, 100,000 in 1,600 regions": ("SAR", 100_000, 1, 1.0, "Delaunay", "no effects"),
    "SARIV, 100,000 in 1,600 regions": ("SARIV", 100_000, 1, 1.0, "Delaunay", "no effects"),
    **{
        f"{name}, {label}, clustered": (name, *size, 1.0, "Delaunay", DEFAULT)
        for label, size in {
            "100,000 × 10": (100_000, 10),
            "100,000 in 1,600 regions": (100_000, 1),
        }.items()
        for name in ("SAR", "MESS", "SEM", "SARAR", "SEMIV", "SARARIV")
    },
    **{
        f"{name}, {label}, {option}": (name, *size, 1.0, "Delaunay", WITHOUT)
        for label, size, option in [
            ("100,000 in 1,600 regions", (100_000, 1), "weights by unit"),
            ("10,000 × 10", (10_000, 10), "weights by unit"),
            ("10,000 × 10", (10_000, 10), "weights by row"),
            ("3,000 × 10", (3_000, 10), "unit trends"),
        ]
        for name in ("SLX", "SAR", "MESS", "SEM", "SARAR", "SARIV", "MESSIV", "SEMIV")
    },
}
OPTIONS = {
    "weights by unit": {"var_weights": "population"},
    "weights by row": {"var_weights": "respondents"},
    "unit trends": {"absorb": ["unit[period]", "period"]},
}


def generate(
    units: int, periods: int, kept: float, kind: str
) -> tuple[pd.DataFrame, sparse.csr_array]:
    """Outcomes with rho = 0.5, sorted by period."""
    rng = np.random.default_rng(0)
    points = rng.random((units, 2))  # those of the weights, which start from the same seed
    w = standardised(WEIGHTS[kind](units, np.random.default_rng(0)))
    w.sort_indices()
    region, x = (40 * points).astype(int) @ [40, 1], rng.normal(size=(4, units, periods))
    effects = rng.normal(size=1600)[region] if periods == 1 else rng.normal(size=units)
    shocks = effects[:, None] + rng.normal(size=(units, periods))
    y = trend = np.tensordot([1, -1, 0.5, 2], x, 1) + shocks
    for _ in range(40):
        y = trend + 0.5 * (w @ y)
    frame = pd.DataFrame({name: v.ravel("F") for name, v in zip(REGRESSORS, x, strict=True)})
    period, unit = np.divmod(frame.index, units)
    frame = frame.assign(y=y.ravel("F"), unit=unit, period=period, region=region[unit])
    is_kept = rng.random(len(frame)) < kept
    frame["population"] = rng.lognormal(size=units)[unit]
    frame["respondents"] = frame.population * rng.uniform(0.5, 1.5, len(frame))
    return frame[is_kept], w


def ours(name: str, data: pd.DataFrame, w: Any, program: str) -> Callable[[], Any]:
    build: dict[str, Any] = {"absorb": None if program == "no effects" else "region"}
    fit = {}
    if data.period.max():
        build = {"ids": "unit", "time": "period", "absorb": ["unit", "period"]}
        build["absent"] = "gone" if program == GONE else "unobserved"
        fit = {"cov_type": "cluster", "groups": "unit"} if name == "SARIV" else {}
    build |= OPTIONS.get(program, {})
    if program == "clustered":
        fit = {"cov_type": "cluster", "groups": "unit" if data.period.max() else "region"}

    def run() -> Any:
        res = getattr(se, name).from_formula(FORMULA, data, w, **build).fit(**fit)
        return res.params.iloc[-1], res.bse.iloc[-1]

    return run


def spreg_job(data: pd.DataFrame, w: Any) -> Callable[[], Any]:
    import spreg

    weights = as_pysal(w, pd.RangeIndex(w.shape[0]))

    def run() -> Any:
        fit = spreg.Panel_FE_Lag(data[["y"]].values, data[REGRESSORS].values, weights)
        return fit.betas[-1, 0], fit.std_err[-1]

    return run


def pyfixest_job(data: pd.DataFrame, w: Any) -> Callable[[], Any]:
    import pyfixest

    stacked = sparse.block_diag([w] * (data.period.max() + 1), "csr")
    lags = {f"w_{name}": stacked @ data[name] for name in REGRESSORS}
    lags |= {f"w{name}": stacked @ values for name, values in lags.items()}
    data = data.assign(wy=stacked @ data.y, **lags)
    formula = f"{FORMULA} | unit + period | wy ~ {' + '.join(lags)}"

    def run() -> Any:
        fit = pyfixest.feols(formula, data, vcov={"CRV1": "unit"})
        return fit.coef()["wy"], fit.se()["wy"]

    return run


def work(program: str, name: str, path: str) -> None:
    warnings.simplefilter("ignore")
    sys.modules["cvxopt.cholmod"] = None  # as if that extra were not installed
    data, w = pickle.loads(Path(path).read_bytes())
    peer = {"spreg": spreg_job, "pyfixest": pyfixest_job}.get(program)
    run, times = peer(data, w) if peer else ours(name, data, w, program), []
    while len(times) < 9 and sum(times) < 6:
        start = time.process_time()
        rho, error = run()
        times.append(time.process_time() - start)
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    print(json.dumps([min(times), int(peak) / 1024, float(rho), float(error)]))


def measure(program: str, name: str, path: Path) -> list[float]:
    pools = ["OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON"]
    environment = os.environ | {f"{pool}_NUM_THREADS": "1" for pool in pools}
    command = [sys.executable, "-m", "benchmarks.panels", "--work", program, name, str(path)]
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def main(words: list[str]) -> None:
    print("| job | seconds | peak MB | beside | its seconds | ratio | rho | its rho |")
    print("|---|--:|--:|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for label, (name, *size, other) in JOBS.items():
            if words and not any(word in label for word in words):
                continue
            (path := Path(folder) / "data").write_bytes(pickle.dumps(generate(*size)))
            program = "clustered" if other == DEFAULT else GONE if "gone" in label else "ours"
            program = label.rpartition(", ")[2] if other == WITHOUT else program
            seconds, peak, rho, _ = measure(program, name, path)
            cells = ["", "", "", f"{rho:.4f}", ""]
            if other and (" " in other or importlib.util.find_spec(other)):
                its, _, its_rho, _ = measure(other, name, path)
                cells = [other, f"{its:.3g}", f"{its / seconds:.2f}×", cells[3], f"{its_rho:.4f}"]
            print(f"| {label} | {seconds:.3g} | {peak:.0f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    work(*sys.argv[2:]) if sys.argv[1:2] == ["--work"] else main(sys.argv[1:])
