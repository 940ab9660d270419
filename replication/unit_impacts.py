"""Coverage of the average impacts within groups of rows."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import linalg, sparse, spatial

import spatialendog as se
from replication.cells import build, measure
from spatialendog.simulate import Draw

TITLE = "Impacts within groups"
ABOUT = ""
RATES_ABOUT = (
    "Each of 300 random points has five nearest neighbours, and rho is 0.4, or alpha -0.5. The "
    "slope of x is 1 in the west and 0.5 in the east, and its Durbin coefficient is 0.5. The "
    "groups are the west, the east, and the tenth of the rows that most others count as a "
    "neighbour. The impacts are by variable."
)
N = 300
KINDS = ("direct", "indirect", "total")


def tables(effort):
    return []


@cache
def _setting(name):
    """W, S⁻¹, and the groups."""
    points = np.random.default_rng(0).random((N, 2))
    near = spatial.KDTree(points).query(points, 6)[1][:, 1:]
    w = sparse.csr_array((np.full(5 * N, 0.2), near.ravel(), 5 * np.arange(N + 1)), (N, N))
    dense = w.toarray()
    inverse = linalg.expm(0.5 * dense) if name == "MESS" else linalg.inv(np.eye(N) - 0.4 * dense)
    east = points[:, 0] > 0.5
    region = np.where(east, "east", "west").astype(object)
    region[np.argsort(dense.sum(axis=0), kind="stable")[-N // 10 :]] = "hubs"
    return w, inverse, pd.DataFrame({"east": 1.0 * east, "region": region})


def design(name, way, rng):
    w, inverse, data = _setting(name)
    x, z, errors = rng.standard_normal((3, N))
    effect = inverse @ (np.diag(1 - 0.5 * data["east"]) + 0.5 * w.toarray())
    data = data.assign(x=x, z=z, y=effect @ x + inverse @ (1 + z + errors))
    total = effect.sum(axis=1 if way == "received" else 0)
    rows = pd.DataFrame(
        dict(zip(KINDS, [effect.diagonal(), total - effect.diagonal(), total], strict=True))
    )
    means = rows.groupby(data["region"]).mean()
    truth = {f"{kind}: x:region[{g}]": means.loc[g, kind] for kind in KINDS for g in means.index}
    return Draw(data, w, "y ~ x + x:east + z", truth)


def _impacts(name, method, way, draw):
    res = build(getattr(se, name), draw, durbin=["x"]).fit()
    options = {"by": "variable", "terms": "x", "draws": 500, "rng": 0}
    impacts = res.impacts(method, groups="region", indirect=way, **options)
    return {kind: getattr(impacts, kind) for kind in KINDS}


def group_rates(effort, name, method, way, draws):
    call = f'{name}.fit().impacts("{method}", groups=g, indirect="{way}")'
    calls = {call: partial(_impacts, name, method, way)}
    return measure(effort, "n = 300, a Durbin term", partial(design, name, way), calls, draws)


def rates(effort):
    return [
        *group_rates(effort, "SAR", "delta", "sent", 400),
        *group_rates(effort, "SAR", "simulation", "sent", 300),
        *group_rates(effort, "SARIV", "delta", "received", 400),
        *group_rates(effort, "MESS", "delta", "sent", 200),
    ]
