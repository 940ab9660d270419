"""A cross-section with its spatial lags as columns, as software without W needs them."""

from functools import cache

import numpy as np

from tests.support.effects import regions

#: The columns of each clustering. The region effects are nested in the first.
CLUSTERS = {"region": ["region"], "one-way": ["town"], "two-way": ["town", "trade"]}


@cache
def with_lags():
    data, w = regions()
    rng = np.random.default_rng(3)
    rows = np.arange(len(data))
    data = data.assign(pop=np.exp(0.7 * rng.standard_normal(len(data))))
    data = data.assign(town=rows // 5, trade=rows % 31)
    data = data.assign(**{f"W_{name}": w @ data[name] for name in ("x", "p", "z1", "z2")})
    return data.assign(W_W_x=w @ data.W_x), w
