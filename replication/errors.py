"""Coverage of the models with spatial errors, and of SAR under unequal variances."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import Delaunay

import spatialendog as se
from replication.cells import build, measure
from spatialendog.simulate import Draw
from spatialendog.simulate.graphs import standardised

TITLE = "Spatial errors and unequal variances"
ABOUT = ""
RHO, LAMBDA = 0.4, 0.5
IV = "y ~ x + [p ~ z1 + z2]"
#: The options that each design's models take.
LAYOUTS = {
    "n = 400": {},
    "100 units, 2 periods": {"ids": "unit", "time": "year", "absorb": "unit"},
    "n = 400 in 40 regions": {"absorb": "region"},
    "100 units, 3 periods, a fifth missing": {
        "ids": "unit",
        "time": "year",
        "absorb": ["unit", "year"],
        "transform": "r",
    },
}


def tables(effort):
    return []


@cache
def _layout(label):
    """The rows' labels, the W that a model is given, and the W of the rows as they stand."""
    rng, units = np.random.default_rng(0), 100 if "units" in label else 400
    points = rng.random((units, 2))
    starts, columns = Delaunay(points).vertex_neighbor_vertices
    w = standardised(sparse.csr_array((np.ones(len(columns)), columns, starts), (units, units)))
    if units == 400:
        return pd.DataFrame({"region": (points * [8, 5]).astype(int) @ [5, 1]}), w, w
    periods = 3 if "missing" in label else 2
    rows, stacked = np.arange(100 * periods), sparse.csr_array(sparse.block_diag([w] * periods))
    if "missing" in label:
        # Each unit keeps two periods at least, since one row alone would be dropped.
        gone = rng.permutation(100)[:60] + 100 * rng.integers(3, size=60)
        rows = np.setdiff1d(rows, gone)
        stacked = standardised(stacked[rows][:, rows])
    return pd.DataFrame({"unit": rows % 100, "year": rows // 100}), w, stacked


@cache
def _inverse(label, strength):
    stacked = _layout(label)[2].toarray()
    return np.linalg.inv(np.eye(len(stacked)) - strength * stacked)


def design(label, rho, lam, unequal, endogenous, rng):
    """y = rho Wy + 1 + x - p + effects + u; unequal deviations go with |x| and the neighbours."""
    rows, w, stacked = _layout(label)
    x, z1, z2, e, v = rng.standard_normal((5, len(rows)))
    factors = np.atleast_1d(LAYOUTS[label].get("absorb", []))
    effects = sum(rng.standard_normal(100)[rows[name]] for name in factors)
    p = z1 + z2 + v + 0.5 * e * endogenous
    if unequal:
        e = e * (0.5 + 0.5 * np.abs(x)) * (1 + np.diff(stacked.indptr)) / 7
    x, inverse = x + 0.5 * effects, _inverse(label, rho)
    y = inverse @ (1 + x - p + effects + _inverse(label, lam) @ e)
    direct, total = inverse.trace() / len(y), inverse.sum() / len(y)
    truth = {"x": 1.0, "p": -1.0, "rho": rho, "lambda": lam}
    truth |= {"direct: p": -direct, "indirect: p": direct - total}
    data = rows.assign(y=y, x=x, p=p, z1=z1, z2=z2)
    return Draw(data, w, IV if endogenous else "y ~ x + p", truth)


def _fit(name, label, options, draw):
    res = build(getattr(se, name), draw, **LAYOUTS[label]).fit(**options)
    found = {"": res}
    if name != "SAR":
        found["moran_test"] = res.moran_test()
    if name == "SEM":
        found["hausman_test"] = res.hausman_test()
    if name == "SEM" and not LAYOUTS[label]:
        found["common factor"] = build(se.SAR, draw, durbin=True).fit().lr_test(res)
        found["lr_test in SARAR"] = build(se.SARAR, draw).fit().lr_test(res)
    if name.endswith("IV") and draw.formula == IV:
        found["J"] = res.overidentification_test()
    if name.startswith("SARAR") and not LAYOUTS[label]:
        impacts = res.impacts(terms=["p"])
        found |= {"direct": impacts.direct, "indirect": impacts.indirect}
    return found


def model_rates(effort, name, label, draws, endogenous=None, **options):
    """One model in one layout. The robust fits meet unequal variances."""
    endogenous = name.endswith("IV") if endogenous is None else endogenous
    unequal = options.get("cov_type", "HC0" * name.endswith("IV")).startswith("HC")
    strengths = RHO * name.startswith("SAR"), LAMBDA * (name != "SAR")
    call = f"{name}.fit({', '.join(f'{key}={value!r}' for key, value in options.items())})"
    words = label + ", unequal variances" * unequal + ", endogenous p" * endogenous
    calls = {call.replace("'", '"'): partial(_fit, name, label, options)}
    return measure(
        effort, words, partial(design, label, *strengths, unequal, endogenous), calls, draws
    )


@cache
def _groups():
    sizes = np.append(np.tile(np.arange(2, 16), 2), [2, 3, 4, 5, 6, 7, 8, 9, 11, 13, 14])
    w = sparse.csr_array(sparse.block_diag([(1 - np.eye(k)) / (k - 1) for k in sizes]))
    return w, np.linalg.inv(np.eye(w.shape[0]) - 0.5 * w.toarray()), np.repeat(sizes, sizes)


def _in_groups(power, rng):
    w, inverse, sizes = _groups()
    x, e = rng.standard_normal((2, len(sizes)))
    variances = sizes**power / np.mean(sizes**power)
    y = inverse @ (1 + x + e * np.sqrt(variances))
    return Draw(pd.DataFrame({"y": y, "x": x}), w, "y ~ x", {"x": 1.0, "rho": 0.5})


@cache
def _columbus():
    data, w = se.datasets.columbus()
    w = standardised(sparse.csr_array(w.sparse))
    return data[["INC", "HOVAL"]].reset_index(drop=True), w, np.linalg.inv(np.eye(49) - 0.4 * w)


def _like_columbus(rng):
    data, w, inverse = _columbus()
    y = inverse @ (45 - data.INC - 0.3 * data.HOVAL + 10 * rng.standard_normal(49)).to_numpy()
    return Draw(data.assign(y=y), w, "y ~ INC + HOVAL", {"INC": -1.0, "HOVAL": -0.3, "rho": 0.4})


def _robust(cov_type, draw):
    return build(se.SAR, draw).fit(cov_type=cov_type)


#: Designs in which SAR's variances are unequal, or its sample small.
ROBUST = {
    "groups of 2 to 15, n = 320, equal variances": partial(_in_groups, 0.0),
    "groups of 2 to 15, variance grows with size": partial(_in_groups, 1.5),
    "groups of 2 to 15, variance falls with size": partial(_in_groups, -1.5),
    "Columbus, n = 49": _like_columbus,
}


def robust_rates(effort, label, draws, cov_type="HC1"):
    calls = {f'SAR.fit(cov_type="{cov_type}")': partial(_robust, cov_type)}
    return measure(effort, label, ROBUST[label], calls, draws)


def rates(effort):
    plain, short, *others = LAYOUTS
    for name in ("SEMIV", "SARARIV", "SEM", "SARAR"):
        yield from model_rates(effort, name, plain, 600 if name.endswith("IV") else 500)
    for label, draws in zip(ROBUST, (500, 300, 300, 500), strict=True):
        yield from robust_rates(effort, label, draws)
    for name in ("SEM", "SEMIV", "SARARIV", "SARAR"):
        yield from model_rates(effort, name, short, 200)
    yield from model_rates(effort, "SAR", short, 200, cov_type="HC1")
    for name in ("SEMIV", "SARARIV"):
        yield from model_rates(effort, name, plain, 600, cov_type="nonrobust")
    for label in others:
        for name in ("SEM", "SEMIV", "SARARIV", "SARAR"):
            yield from model_rates(effort, name, label, 300)
