"""Runs Python jobs on one set of data, and prints the time, memory and estimates of each."""

import json
import re
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import spatialendog as se
from benchmarks.data import BOSTON, FORMULA, read
from spatialendog.exceptions import NotApplicableError
from spatialendog.inputs.weights.forms import as_pysal

MANY = "yp ~ x1 + x2 + x3 + x4 + [p ~ " + " + ".join(f"z{j}" for j in range(1, 11)) + "]"
FILTERED = {"ESF": FORMULA, "ESFIV": "yp ~ x1 + x2 + x3 + x4 + [p ~ z1 + z2]"}


def ours(job: str, data: Any, w: Any) -> Callable[[], Any]:
    """A call that goes from the formula to the standard errors, and returns the estimates."""
    name, _, extra = job.split()[0].partition("+")
    formula, build, fit = FORMULA, {}, {}
    if name == "selection":
        name, formula, build, fit = "SARIV", MANY, {"lags": 3}, {"select": "mse"}
    elif name == "stepwise":
        name, formula, fit = "ESF", BOSTON, {"select": "stepwise"}
    elif name.startswith("ESF") and extra:
        formula, build, extra = FILTERED[name], {"n_vectors": 20}, ""
    elif name == "ESF":
        build, fit = {"basis": se.Eigenbasis(w)}, {"penalty_scale": "raw", "exponent": 1}
    elif name == "MESSIV":
        build = {"durbin": True, "lags": 1}
    elif name.startswith("SEM") and "ye" in data:
        formula = FORMULA.replace("y", "ye")
    elif name.startswith("Copula"):
        formula, build = "yp ~ x1 + x2 + x3 + p", {"endogenous": "p"}

    def run() -> Any:
        res = getattr(se, name).from_formula(formula, data, w, **build).fit(**fit)
        res.bse.to_numpy()
        if name == "MESSIV":
            res.distance_difference_test(), res.gradient_test()
        if extra:
            with suppress(NotApplicableError):  # on a dense W, an IV estimate of rho may exceed 1
                res.impacts().summary_frame()
        return res.params.to_numpy()

    return run


def spreg_job(job: str, data: Any, w: Any) -> Callable[[], Any]:
    import spreg

    def by_moments() -> Any:
        x = data.filter(like="x").values
        with redirect_stdout(None):  # these classes print their names
            if job == "SEMIV":
                return spreg.GM_Error_Het(data[["ye"]].values, x, w).betas.ravel()
            return spreg.GM_Combo_Het(data[["y"]].values, x, w=w, w_lags=2).betas.ravel()

    if job in ("SEMIV", "SARARIV"):
        return by_moments
    options = {"SAR": {"method": "LU"}, "SARIV": {"w_lags": 2}}[job]
    model = partial(spreg.ML_Lag if job == "SAR" else spreg.GM_Lag, spat_impacts=None, **options)
    return lambda: model(data[["y"]].values, data.filter(like="x").values, w=w).betas.ravel()


def eigvalsh_job(job: str, data: Any, w: Any) -> Callable[[], Any]:
    """All eigenvalues of a dense W, which is the least that the usual exact method needs."""
    symmetric = np.sqrt(w * w.T)
    return lambda: np.linalg.eigvalsh(symmetric)[:0]


def product_job(job: str, data: Any, w: Any) -> Callable[[], Any]:
    """One product with four columns, which shows how the machine itself slows as W grows."""
    x = np.ascontiguousarray(data.filter(like="x"))
    return lambda: (w @ x)[:0]


PROGRAMS = {"ours": ours, "spreg": spreg_job, "eigvalsh": eigvalsh_job, "product": product_job}


def main(program: str, stem: str, *jobs: str) -> None:
    import qdldl  # noqa: F401  (its import is no part of a fit's time)

    if "CHOLMOD" not in jobs[0]:
        sys.modules["cvxopt.cholmod"] = None  # as if that extra were not installed
    data, w = read(Path(stem))
    if w.nnz > len(data) ** 2 / 2:
        w = w.toarray()
    elif program == "spreg" or "libpysal" in jobs[0]:
        w = as_pysal(w, data.index)
        w.sparse.sort_indices()
    for job in jobs:
        run, times = PROGRAMS[program](job, data, w), []
        while len(times) < 15 and sum(times) < (10 if len(times) < 3 else 2 / len(jobs)):
            start = time.process_time()
            estimates = run()
            times.append(time.process_time() - start)
        peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
        print(json.dumps({"seconds": np.median(times), "kb": peak, "params": list(estimates)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
