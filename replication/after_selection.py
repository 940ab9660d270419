"""What the eigenvectors' own standard errors cover, and the gradient test's power under a drift."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import linalg

import spatialendog as se
from replication.cells import Rate, build, measure
from spatialendog.simulate import Draw, lattice, random_graph
from spatialendog.simulate.graphs import standardised

TITLE = "Eigenvector coefficients, and power under a drift"
ABOUT = ""
RATES_ABOUT = """\
The filters have n = 150 on a random graph. Where five vectors matter, each has a coefficient of
four standard deviations of the error; the coverage is that of the first selected vector of each
kind, in the draws that select one, and the others count as failed. The drift is that of Jin and
Lee's Proposition 3.6, with a z that depends on W²x. "Predicted" is the mean of
`local_power(res.drift_noncentrality(), 2, test="gradient")`."""


def tables(effort):
    return []


@cache
def _graph():
    w = random_graph(150, 8, 0)
    return w, se.Eigenbasis(w), np.linalg.eigh(w.toarray())[1][:, -5:].sum(axis=1)


def _filter_design(strength, rng):
    w, _, pattern = _graph()
    x, e = rng.standard_normal((2, 150))
    data = pd.DataFrame({"y": 1 + x + strength * pattern + e, "x": x, "filter": strength * pattern})
    return Draw(data, w, "y ~ x", {"a vector that matters": 0.0, "one that does not": 0.0})


def _filtered(draw):
    return build(se.ESF, draw, basis=_graph()[1]).fit()


def _errors(draw):
    """The limits less the truth, for a selected vector of each kind."""
    res = _filtered(draw)
    truth = res.eigenvectors().T @ draw.data["filter"]
    table = res.eigenvector_frame()[["estimate", "lower", "upper"]].sub(truth, axis=0)
    table.index = np.where(truth.abs() > 1, *draw.truth)
    return table[~table.index.duplicated()]


def _partial_f(draw):
    res = _filtered(draw)
    return {"partial F": res.eigenvector_test()} if len(res.selected) else {}


def filter_rates(effort):
    call = {"ESF.fit().eigenvector_frame()": _errors}
    yield from measure(effort, "five vectors matter", partial(_filter_design, 4), call, 300)
    call = {"ESF.fit().eigenvector_test()": _partial_f}
    label = "no vector matters; the draws that select some"
    if effort.share >= 0.5:  # a short run may select none
        yield from measure(effort, label, partial(_filter_design, 0), call, 600)


@cache
def _lattice():
    w = standardised(lattice(20, "rook"))
    return w, linalg.expm(0.2 * w.toarray())


def _drift(rng):
    w, inverse = _lattice()
    x, zbar, e, u = rng.standard_normal((4, 400))
    y = inverse @ (1 + 10 * (x + 400**-0.25 * (w @ x)) + e)
    z = zbar + 4 * (w @ (w @ x)) + u + e / 2
    return Draw(pd.DataFrame({"y": y, "x": x, "z": z, "zbar": zbar}), w, "y ~ x + [z ~ zbar]")


def _power(draw):
    res = build(se.MESSIV, draw, durbin=True, lags=1).fit()
    predicted = se.local_power(res.drift_noncentrality(), 2, test="gradient")
    return {"measured": res.gradient_test().pvalue < 0.05, "predicted": predicted}


def drift_rates(effort):
    call = "MESSIV.fit().gradient_test()"
    for (_, name), row in effort.run(_drift, {call: _power}, 300).summary_frame().iterrows():
        figures = row["mean"], row["mean_mcse"], int(row["draws"]), int(row["failed"])
        yield Rate("power", call, "n = 400, zeta = n^(-1/4) delta", name, *figures)


def rates(effort):
    yield from filter_rates(effort)
    yield from drift_rates(effort)
