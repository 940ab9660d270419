"""Cherodian: Moran's I Lasso and Mi-2SL."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import pandas as pd

import spatialendog as se
from replication import thesis_code
from replication.cells import build, compare, measure, published
from spatialendog.simulate import cherodian, cherodian_iv

TITLE = "Cherodian: eigenvector filters"
ABOUT = """\
With the thesis's penalty, `penalty_scale="raw"`; the digit in an estimator's name is the
exponent. The Mi estimators' counts of vectors follow the authors' published code for chapter 2,
which differs from the text. It keeps one graph for each n and number of links, and we use its seed
in both chapters; in Table 2.1 psi is 0.9, and Moran's z and the post-Lasso have no constant. The
other cells follow the text, with a new graph in each draw. That seed gives all the counts of
chapter 3 but not all those of Table 2.1, which may rest on other graphs.
Table 3.3 has
misspecified links, at the rate c. Tables 3.2 and 3.4 (denser graphs) and cross-validation above
n = 100 are left out. Table 2.4, on Boston, is a test of the package."""
KEYS = ["table", "n", "links", "correlation", "misspecified"]


@lru_cache(1)
def _model(draw):
    return build(se.ESFIV if "z" in draw.data else se.ESF, draw)


def _filtered(draw, **options):
    res = _model(draw).fit(penalty_scale="raw", **options)
    return {"": res, "vectors": len(res.selected)}


def _simple_iv(draw):
    d = draw.data.assign(one=1.0)
    h, x = d[["one", "x1", "z"]].to_numpy(), d[["one", "x1", "x2"]].to_numpy()
    return {"x2": np.linalg.solve(h.T @ x, h.T @ d.y)[-1]}


def _gs2sls(order, draw):
    """2SLS of a lag model of this order, with z and the first order + 2 lags of x1."""
    d, powers = draw.data, [draw.weights]
    for _ in range(order + 1):
        powers.append(powers[-1] @ draw.weights)
    # Powers of W have a diagonal, so the lags go in as ordinary endogenous regressors.
    lags = d[["x2"]].assign(**{f"lag{i + 1}": w @ d.y for i, w in enumerate(powers[1:order], 1)})
    instruments = np.column_stack([d.z, *(w @ d.x1 for w in powers)])
    exog = d[["x1"]].assign(Intercept=1.0)
    return se.SARIV(d.y, exog, draw.weights, endogenous=lags, instruments=instruments, lags=0).fit()


ESTIMATORS = {
    **{f"Mi-Lasso{a}": partial(_filtered, exponent=a) for a in (1, 2)},
    **{
        f"Mi-pLasso{a}": partial(_filtered, exponent=a, post=True, cov_type="paper") for a in (1, 2)
    },
    "CV-Lasso": partial(_filtered, select="cv"),
    "CV-pLasso": partial(_filtered, select="cv", post=True, cov_type="paper"),
    "FstepZ": partial(_filtered, select="stepwise", variant="thesis", cov_type="paper"),
    **{f"Mi-2SL-a{a}": partial(_filtered, exponent=a, cov_type="paper") for a in (1, 2)},
    "simpleIV": _simple_iv,
    **{f"GS2SLSa-SAR({order})": partial(_gs2sls, order) for order in (1, 4)},
}


def _heading(f):
    detail = {
        "2.1": f"{f.links} links",
        "3.1": f"correlation {f.correlation}",
        "3.3": f"c = {f.misspecified}",
    }
    return f"Table {f.table}", f"n = {f.n}, {detail[f.table]}, {f.estimator}"


def _designs(figures):
    for (table, n, links, correlation, c), own in figures.groupby(KEYS, sort=False):
        design = partial(cherodian, n=int(n), links=int(links))
        if table != "2.1":
            design = partial(
                cherodian_iv,
                n=int(n),
                correlation=float(correlation),
                misspecified=float(c) or None,
            )
        yield table, design, thesis_code.graph(int(n), int(links)), own


def coded_cells(effort, figures):
    """The Mi estimators as the authors ran them: the counts, and a second look at the rest."""
    for table, design, graph, own in _designs(figures[figures["estimator"].str.match("Mi")]):
        coded = partial(design, graph=graph, **({"psi": 0.9} if table == "2.1" else {}))
        estimators = {name: thesis_code.ESTIMATORS[name] for name in own["estimator"].unique()}
        run = effort.run(coded, estimators, 50 if table == "3.3" else 120)
        for cell in compare(run, own, _heading, 1000, "the authors' code and graph, as above"):
            yield replace(cell, change="") if cell.statistic == "vectors mean" else cell


def cells(effort, figures):
    """The cells of the published ``figures``."""
    counts = figures["estimator"].str.match("Mi") & (figures["name"] == "vectors")
    for _, design, _, own in _designs(figures[~counts]):
        run = effort.run(
            design, {name: ESTIMATORS[name] for name in own["estimator"].unique()}, 500
        )
        yield from compare(run, own, _heading, 1000)
    yield from coded_cells(effort, figures)


def tables(effort):
    return cells(effort, published("cherodian"))


def _call(name, **options):
    words = ", ".join(f"{key}={value!r}".replace("'", '"') for key, value in options.items())
    return {f"{name}.fit({words})": lambda draw: _model(draw).fit(**options)}


def default_rates(effort, name):
    if name == "ESFIV":
        return measure(effort, "section 3.5, n = 500", cherodian_iv, _call(name), 250)
    return measure(effort, "setup B, n = 500", cherodian, _call(name), 1000)


def post_rates(effort):
    calls = _call("ESF", post=True) | _call("ESF", select="stepwise")
    return measure(effort, "setup B, n = 500", cherodian, calls, 400)


@lru_cache(1)
def _lattice():
    w = se.simulate.lattice(20, "rook") / 4
    return w, se.Eigenbasis(w), np.linalg.inv(np.eye(400) - 0.9 * w.toarray())


def _smooth(rng, dependent=True, unequal=False):
    """No bias, so that only the covariance is on trial. x, z and the errors have rho = 0.9."""
    w, _, smoother = _lattice()
    x, z, e, v = rng.standard_normal((4, 400))
    x, z = (smoother @ x, smoother @ z) if dependent else (x, z)
    e = e * np.abs(x) / x.std() if unequal else e
    u = smoother @ e if dependent else e
    p = z + v + 0.5 * e
    data = pd.DataFrame({"y": 1 + x + u, "x": x, "z": z, "p": p, "y2": 1 + x + p + u})
    return se.simulate.Draw(data, w, "y ~ x", {"Intercept": 1.0, "x": 1.0, "p": 1.0})


def _on_lattice(name, **options):
    formula = "y2 ~ x + [p ~ z]" if name == "ESFIV" else ""

    def fit(draw):
        return build(getattr(se, name), draw, formula, basis=_lattice()[1]).fit(**options)

    return dict.fromkeys(_call(name, **options), fit)


LATTICE_DESIGNS = {
    "smooth x and errors": _smooth,
    "smooth x and errors, s.d. |x|": partial(_smooth, unequal=True),
    "independent x and errors, s.d. |x|": partial(_smooth, dependent=False, unequal=True),
}


def lattice_rates(effort, label, exponent):
    calls = _on_lattice("ESF", exponent=exponent)
    return measure(effort, f"20 x 20 lattice, {label}", LATTICE_DESIGNS[label], calls, 1000)


def refit_rates(effort, label):
    calls = _on_lattice("ESF", exponent=1, post=True, draws=50) | _on_lattice("ESFIV", draws=50)
    calls |= _on_lattice("ESF", select="stepwise")
    return measure(effort, f"20 x 20 lattice, {label}", LATTICE_DESIGNS[label], calls, 200)


def _iv_tests(draw):
    res = build(se.ESFIV, draw, "y ~ x1 + [x2 ~ z + I(z**3)]").fit("paper")
    return {
        "Sargan": res.overidentification_test(),
        "Durbin-Wu-Hausman": res.durbin_wu_hausman_test(),
    }


def rates(effort):
    yield from default_rates(effort, "ESF")
    yield from post_rates(effort)
    calls = _call("ESF", post=True, cov_type="paper") | _call("ESF", post=True, cov_type="HC1")
    yield from measure(effort, "setup B, n = 500", cherodian, calls, 500)
    label, smaller = "setup B, n = 250", partial(cherodian, n=250)
    yield from measure(effort, label, smaller, _call("ESF", select="cv"), 100)
    calls = _call("ESF", select="stepwise", variant="plain", draws=50)
    yield from measure(effort, label, smaller, calls, 150)
    calls = {"ESF(n_vectors=100).fit()": lambda draw: build(se.ESF, draw, n_vectors=100).fit()}
    yield from measure(effort, "setup B, n = 500", cherodian, calls, 500)
    for rho in (0.3, 0.9):
        yield from measure(
            effort,
            f"setup A, n = 500, rho = {rho}",
            partial(cherodian, rho=[rho]),
            _call("ESF"),
            500,
        )
    for label in LATTICE_DESIGNS:
        for exponent in (1, 2):
            yield from lattice_rates(effort, label, exponent)
        yield from refit_rates(effort, label)
    yield from default_rates(effort, "ESFIV")
    for options, draws in (({"cov_type": "paper"}, 500), ({"exponent": 2, "draws": 50}, 200)):
        calls = _call("ESFIV", **options)
        yield from measure(effort, "section 3.5, n = 500", cherodian_iv, calls, draws)
    design = partial(cherodian_iv, correlation=0)
    yield from measure(
        effort, "section 3.5, n = 500, x2 exogenous", design, {"ESFIV.fit()": _iv_tests}, 500
    )
