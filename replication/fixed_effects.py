"""Coverage and size with absorbed effects and in panels."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import linalg, sparse

import spatialendog as se
from replication.cells import measure
from spatialendog.simulate import Draw, lattice
from spatialendog.simulate.graphs import standardised

TITLE = "Fixed effects and panels"
ABOUT = ""
TRUTH = {"rho": 0.5, "alpha": -0.7}


def tables(effort):
    return []


def _panel(periods, effects, kept=1.0):
    rows = np.flatnonzero(np.random.default_rng(0).random(100 * periods) < kept)
    links = sparse.csr_array(sparse.block_diag([lattice(10, "rook")] * periods))
    frame = pd.DataFrame({"unit": rows % 100, "period": rows // 100})
    return frame[effects], links[rows][:, rows]


def _regions(side):
    row, column = np.divmod(np.arange(400), 20)
    region = row * side // 20 * side + column * side // 20
    return pd.DataFrame({"region": region}), lattice(20, "rook")


def _groups(sizes):
    group = np.repeat(np.arange(len(sizes)), sizes)
    links = np.equal.outer(group, group) - np.eye(len(group))
    return pd.DataFrame({"group": group}), sparse.csr_array(links)


TWO_PERIODS, UNBALANCED = (
    "100 units, 2 periods, unit effects",
    "100 units, 4 periods, a fifth absent",
)
REGIONS, SMALL_GROUPS = "n = 400, 64 regions", "W links 64 whole groups of 2 to 9"
LAG_LAYOUTS = {
    TWO_PERIODS: partial(_panel, 2, ["unit"]),
    "100 units, 3 periods, both effects": partial(_panel, 3, ["unit", "period"]),
    UNBALANCED: partial(_panel, 4, ["unit", "period"], 0.8),
    REGIONS: partial(_regions, 8),
    SMALL_GROUPS: partial(_groups, list(range(2, 10)) * 8),
}
MESS_LABELS = ["n = 400, 25 regions", TWO_PERIODS, UNBALANCED]
LARGE_GROUPS = "W links 20 whole groups of 15 to 34 (warns)"
LAYOUTS = LAG_LAYOUTS | {
    MESS_LABELS[0]: partial(_regions, 5),
    LARGE_GROUPS: partial(_groups, list(range(15, 35))),
}


@cache
def _process(label, kind):
    factors, links = LAYOUTS[label]()
    w = standardised(links)
    shifted = TRUTH[kind] * w.toarray()
    inverse = (
        np.linalg.inv(np.eye(len(shifted)) - shifted) if kind == "rho" else linalg.expm(-shifted)
    )
    return factors, w, inverse


def design(label, kind, rng, errors="normal", slope=None):
    """S y = x + effects + e, where x moves with the effects; ``slope`` adds an endogenous p."""
    factors, w, inverse = _process(label, kind)
    n, first = len(factors), factors.iloc[:, 0].to_numpy()
    x, z, e, u = rng.standard_normal((4, n))
    effects = sum(rng.standard_normal(n)[codes] for _, codes in factors.items())
    if errors == "exponential":
        e = rng.exponential(size=n) - 1
    elif errors == "unequal":  # by the regressor, and by the size of the level
        e = e * np.abs(x) * np.bincount(first).mean() / np.bincount(first)[first]
    x, p = x + effects / 2, z + e / 2 + u
    y = inverse @ (x + (slope or 0) * p + effects + e)
    truth = {"x": 1.0, kind: TRUTH[kind], "p": slope or 0.0, "total: x": inverse.sum() / n}
    formula = "y ~ x" if slope is None else "y ~ x + [p ~ z]"
    return Draw(factors.assign(y=y, x=x, p=p, z=z, cluster=first), w, formula, truth)


def _model(model, draw, **options):
    factors = list(draw.data.columns[: list(draw.data).index("y")])
    return model.from_formula(draw.formula, draw.data, draw.weights, absorb=factors, **options)


def _likelihood(model, draw, **options):
    return _model(model, draw).fit(**options)


def adjusted_rates(effort, model, label):
    kind, call = "rho" if model is se.SAR else "alpha", f"{model.__name__}(absorb=).fit()"
    calls = {call: partial(_likelihood, model)}
    return measure(effort, label, partial(design, label, kind), calls, 1000)


def _after(model, draw):
    res = _likelihood(model, draw)
    return {"total": res.impacts().total, "moran_test": res.moran_test()}


def _iv(model, draw, **options):
    res = _model(model, draw, lags=2).fit(**options)
    tests = {"J": res.overidentification_test()}
    return {"": res, **tests, **({} if options else {"moran_test": res.moran_test(symmetric=True)})}


def _zeta(draw):
    res = _model(se.MESSIV, draw, durbin=True, lags=1).fit()
    return {"distance difference": res.distance_difference_test(), "gradient": res.gradient_test()}


def rates(effort):
    for label in LAG_LAYOUTS:
        yield from adjusted_rates(effort, se.SAR, label)
    for label in MESS_LABELS:
        yield from adjusted_rates(effort, se.MESS, label)

    def run(label, kind, calls, draws=400, **options):
        words = f", {options['errors']} errors" if "errors" in options else ""
        return measure(effort, label + words, partial(design, label, kind, **options), calls, draws)

    yield from run(LARGE_GROUPS, "rho", {"SAR(absorb=).fit()": partial(_likelihood, se.SAR)}, 200)
    qmle = {'SAR(absorb=).fit("qmle"), which warns': partial(_likelihood, se.SAR, method="qmle")}
    sandwich = partial(_likelihood, se.SAR, cov_type="sandwich")
    robust = {'MESS(absorb=).fit("HC1")': partial(_likelihood, se.MESS, cov_type="HC1")}
    for label in (TWO_PERIODS, REGIONS):
        yield from run(label, "rho", qmle, 200)
        for model, kind in ((se.SAR, "rho"), (se.MESS, "alpha")):
            yield from run(
                label, kind, {f"{model.__name__}(absorb=).fit()": partial(_after, model)}
            )
        calls = {"SARIV(absorb=).fit()": partial(_iv, se.SARIV)}
        calls['SARIV(absorb=).fit("c2sls-root")'] = partial(_iv, se.SARIV, method="c2sls-root")
        yield from run(label, "rho", calls, slope=-1.0)
        clustered = partial(_iv, se.SARIV, cov_type="cluster", groups="cluster")
        calls = {'SARIV(absorb=).fit(cov_type="cluster")': clustered}
        calls['SARIV(absorb=).fit(cov_type="HC1")'] = partial(_iv, se.SARIV, cov_type="HC1")
        yield from run(label, "rho", calls, slope=-1.0, errors="unequal")
        yield from run(
            label, "alpha", {"MESSIV(absorb=).fit()": partial(_iv, se.MESSIV)}, slope=-1.0
        )
        yield from run(label, "alpha", {"MESSIV(absorb=, durbin=True).fit()": _zeta}, slope=0.0)
    yield from run(
        REGIONS, "rho", {'SAR(absorb=).fit(cov_type="sandwich")': sandwich}, errors="exponential"
    )
    for label in (UNBALANCED, REGIONS):
        yield from run(label, "alpha", robust, errors="unequal")
    yield from run(
        SMALL_GROUPS, "rho", {"SARIV(absorb=).fit()": partial(_iv, se.SARIV)}, slope=-1.0
    )
    calls = {"ESF(absorb=).fit(exponent=1)": partial(_likelihood, se.ESF, exponent=1)}
    yield from run(MESS_LABELS[0], "rho", calls, 300)
