"""Show that a change leaves every estimate as it was: python -m tests.unchanged REVISION.

Each model is fitted under each covariance and option that it takes, below and above 1,000 rows,
by the package at that git revision and by the one in this checkout. The script uses public names
only, so it runs on both. The revision's figures are kept in ``build/`` for the next comparison.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay, KDTree

ROOT = Path(__file__).parents[1]
SIZES = {"small": 160, "large": 1600}
PERIODS = 4
#: The largest change allowed: in an estimate as a share of its standard error, and in a standard
#: error as a share of itself. Above 1,000 rows there are probes, with the manual's accuracy.
TOLERANCES = {"small": 1e-8, "large": 0.01}

PANEL = {"ids": "unit", "time": "period", "absorb": ["unit", "period"]}
#: name: (kind of weights, whether some rows are missing, the constructor's options)
DESIGNS = {
    "plain": ("contiguity", False, {"transform": "r"}),
    "Durbin, nearest": ("nearest", True, {"transform": "r", "durbin": ["x"]}),
    "regions": ("contiguity", False, {"transform": "r", "absorb": "region"}),
    "islands, spectral": ("islands", False, {"transform": "spectral", "islands": "intercept"}),
    "balanced": ("contiguity", False, {"transform": "r", **PANEL}),
    "unobserved, Durbin": ("contiguity", True, {"transform": "r", "durbin": ["x"], **PANEL}),
    "gone, nearest": ("nearest", True, {"transform": "r", "absent": "gone", **PANEL}),
}

HETEROSKEDASTIC = [{"cov_type": "HC0"}, {"cov_type": "HC1"}]
CORRELATED = [
    {"cov_type": "cluster", "groups": "cluster"},
    {"cov_type": "cluster", "groups": ["cluster", "other_cluster"]},
    {"cov_type": "HAC", "coords": ("east", "north"), "cutoff": 0.12, "distance": "planar"},
]
METHODS = [{"method": "qmle"}, {"method": "adjusted"}]
MOMENTS = [{}, {"cov_type": "nonrobust"}, *HETEROSKEDASTIC, {"debiased": True}]
DRAWS = {"draws": 20, "rng": 0}
#: model: the options of each call of ``fit``. Those under "build" go to the constructor.
FITS = {
    "SAR": [
        {},
        *METHODS,
        *HETEROSKEDASTIC,
        {"cov_type": "sandwich"},
        {"method": "linearized"},
        {"logdet": "exact"},
    ],
    "SARIV": [
        *MOMENTS,
        *CORRELATED,
        *({"method": method} for method in ("best", "c2sls", "c2sls-root")),
        {"method": "best", "cov_type": "cluster", "groups": "cluster"},
        {"method": "c2sls", "cov_type": "paper"},
        {"select": "mse"},
        {"select": "donald-newey"},
        {"build": {"W": "both"}},
    ],
    "SEM": [{}, *METHODS, {"logdet": "exact"}],
    "SARAR": [{}, *METHODS, {"build": {"W_error": "other"}}],
    "SEMIV": MOMENTS,
    "SARARIV": [*MOMENTS, {"build": {"W_error": "other"}}],
    "MESS": [{}, *METHODS, *HETEROSKEDASTIC],
    "MESSIV": [
        {},
        {"cov_type": "nonrobust"},
        *HETEROSKEDASTIC,
        *CORRELATED,
        {"weighting": "efficient"},
        {"weighting": "first-step"},
        {"call": "fit_regularized"},
    ],
    "CopulaSAR": [
        {},
        *METHODS,
        {"cov_type": "paper"},
        {"build": {"control": "linear", "instruments": "z1 + z2"}},
    ],
    "CopulaSARIV": [{}, *HETEROSKEDASTIC, {"cov_type": "paper"}, {"method": "best"}],
    "ESF": [
        {},
        {"post": True, **DRAWS},
        {"select": "cv", **DRAWS},
        {"select": "stepwise", **DRAWS},
        *({"cov_type": kind} for kind in ("paper", "nonrobust", "HC1")),
        {"build": {"n_vectors": 30}},
    ],
    "ESFIV": [DRAWS, *({"cov_type": kind} for kind in ("paper", "nonrobust", "HC1"))],
}


def weights(kind, points):
    """Binary weights on the points."""
    n = len(points)
    if kind == "nearest":
        columns = KDTree(points).query(points, 5)[1][:, 1:].ravel()
        starts = 4 * np.arange(n + 1)
    else:
        starts, columns = Delaunay(points).vertex_neighbor_vertices
    matrix = sparse.csr_array((np.ones(len(columns)), columns, starts), (n, n))
    linked = sparse.diags(1.0 * ((np.arange(n) % 40 > 0) | (kind != "islands")))
    return sparse.csr_array(linked @ matrix @ linked)


def sample(design, n):
    """Data with a spatial lag, spatial errors and an endogenous p; their W, and another."""
    kind, has_gaps, options = DESIGNS[design]
    rng = np.random.default_rng(n)
    periods = PERIODS if "time" in options else 1
    points = rng.random((n // periods, 2))
    w = weights(kind, points)
    period, unit = np.divmod(np.arange(n), len(points))
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z1", "z2"])
    data = data.assign(unit=unit, period=period, east=points[unit, 0], north=points[unit, 1])
    data = data.assign(region=(data.east * 8).astype(int), cluster=unit % 20)
    data["other_cluster"] = rng.integers(0, 15, n)
    shock, error = rng.normal(size=(2, n))
    data["p"] = np.exp(0.4 * (data.z1 + data.z2 + shock))
    lag = sparse.kron(sparse.identity(periods), sparse.diags(1 / np.maximum(w.sum(1), 1)) @ w)
    identity = sparse.identity(n)
    error = spsolve(sparse.csc_array(identity - 0.2 * lag), error + 0.4 * shock)
    trend = 1 + data.x - data.p + (periods > 1) * rng.normal(size=n)[unit]
    data["y"] = spsolve(sparse.csc_array(identity - 0.4 * lag), trend.to_numpy() + error)
    data["x"] = data.x.mask(has_gaps & (rng.random(n) < 0.04))
    return data, w, weights("contiguity" if kind == "nearest" else "nearest", points)


def figures(se, name, options, data, w, other, how):
    """The estimates and standard errors of one fit and of its impacts, by name."""
    how = dict(how)
    options = options | how.pop("build", {})
    if options.pop("W", None):
        w = [w, other]
    if "W_error" in options:
        options["W_error"] = other
    formula = "y ~ x + p"
    if name.startswith("Copula"):
        options["endogenous"] = "p"
    elif name.endswith("IV"):
        formula = "y ~ x + [p ~ z1 + z2]"
    model = getattr(se, name).from_formula(formula, data, w, **options)
    results = getattr(model, how.pop("call", "fit"))(**how)
    parts = {"": results}
    if not name.startswith("ESF"):
        impacts = results.impacts()
        parts |= {f"{kind} ": getattr(impacts, kind) for kind in ("direct", "indirect", "total")}
    return {
        prefix + term: [float(part.params[term]), float(part.bse[term])]
        for prefix, part in parts.items()
        for term in part.params.index
    }


def record(path, sizes, models):
    """Fit with whichever package is importable. A refusal is recorded as the class of its error."""
    import spatialendog as se

    warnings.simplefilter("ignore")
    found = json.loads(path.read_text()) if path.exists() else {}
    for size in sizes:
        for design, (_, _, options) in DESIGNS.items():
            inputs = sample(design, SIZES[size])
            for name in models:
                for how in FITS[name]:
                    if (key := f"{size}; {design}; {name}; {how}") in found:
                        continue
                    try:
                        found[key] = figures(se, name, options, *inputs, how)
                    except se.exceptions.SpatialEndogError as error:
                        found[key] = type(error).__name__
            path.write_text(json.dumps(found))


def largest_change(before, after):
    """As ``TOLERANCES`` measures it; infinite if the names, or what is defined, differ."""
    if isinstance(before, str) or isinstance(after, str) or list(before) != list(after):
        return 0.0 if before == after else np.inf
    old = np.array(list(before.values()))
    new = np.array(list(after.values()))
    if not np.array_equal(np.isnan(old), np.isnan(new)):
        return np.inf
    scale = np.where(old[:, 1] > 0, old[:, 1], 1)
    return float(np.nanmax(np.abs(new - old) / scale[:, None]))


def recorded_by(package_folder, path, selection):
    """Run ``record`` in a process that imports the package from this folder."""
    environment = os.environ | {"PYTHONPATH": str(package_folder), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-P", __file__, str(path), "--record", *selection]
    subprocess.run(command, env=environment, check=True)
    return json.loads(path.read_text())


def git(*arguments):
    return subprocess.check_output(["git", "-C", ROOT, *arguments])


def compare(revision, selection):
    """Print each fit that moved, and return how many did."""
    tree = git("rev-parse", f"{revision}:spatialendog").decode().strip()
    (ROOT / "build").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(git("archive", revision, "spatialendog"))) as archive:
            archive.extractall(folder, filter="data")
        before = recorded_by(folder, ROOT / "build" / f"fits-{tree[:12]}.json", selection)
        after = recorded_by(ROOT, Path(folder, "after.json"), selection)
    changes = {key: largest_change(before[key], after[key]) for key in after}
    moved = [key for key, change in changes.items() if change > TOLERANCES[key.split(";")[0]]]
    for key in moved:
        print(f"{changes[key]:.2g}  {key}")
    refused = sum(isinstance(each, str) for each in after.values())
    print(
        f"{len(after) - refused} fits and {refused} refusals: {len(moved)} moved, and the largest "
        f"change is {max(changes.values()):.2g}."
    )
    return len(moved)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--sizes", nargs="+", choices=list(SIZES), default=list(SIZES))
    parser.add_argument("--models", nargs="+", choices=list(FITS), default=list(FITS))
    parser.add_argument("--record", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.record:
        record(Path(given.revision), given.sizes, given.models)
    else:
        sys.exit(compare(given.revision, ["--sizes", *given.sizes, "--models", *given.models]) > 0)
