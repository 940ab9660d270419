"""python -m tests.peers.singletons: pyfixest's robust errors where levels have one row."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from tests.support.basics import graph
from tests.support.effects import with_outcome

N = 300
EFFECTS = ["a", "a + b"]
CLUSTERS = ["mixed", "whole", "nearly", "mixed + across", "whole + across"]


def sample():
    """Data and W. The last 100 rows are alone in a, and 12 more are singletons given b too.

    Those 12 are a chain, in which each stands alone only once the one before it has gone. Of the
    clusterings, ``whole`` nests a, and has clusters of singletons only. ``nearly`` nests b, but
    for a link of the chain.
    """
    rng = np.random.default_rng(0)
    rows = np.arange(N)
    a = np.where(rows < 200, rows // 4, rows)
    b = rng.integers(0, 35, N)
    chain = np.arange(12)
    a[188:200] = 400 + chain // 2
    b[188:200] = 40 + (chain + 1) // 2
    b[199] = b[0]
    nearly = b.copy()
    nearly[199] = b[0] + 1
    clusters = {"mixed": rng.integers(0, 40, N), "across": rng.integers(0, 60, N)}
    data = pd.DataFrame({"a": a, "b": b, "whole": a, "nearly": nearly, **clusters})
    w = graph("delaunay", N)
    return with_outcome(data, w.toarray(), ["a", "b"]), w


def main():
    import pyfixest

    warnings.filterwarnings("ignore", ".*singleton")
    data, w = sample()
    data = data.assign(rho=w @ data.y, wx=w @ data.x, wp=w @ data.p)
    output = {"version": pyfixest.__version__}
    kinds = {"iid": "iid", "HC1": "HC1"} | {name: {"CRV1": name} for name in CLUSTERS}
    for effects in EFFECTS:
        output[effects] = {}
        for name, vcov in kinds.items():
            formula = f"y ~ x + p | {effects} | rho ~ wx + wp"
            fit = pyfixest.feols(
                formula, data, vcov=vcov, demeaner=pyfixest.MapDemeaner(fixef_tol=1e-12)
            )
            table = fit.tidy().loc[["x", "p", "rho"]]
            output[effects][name] = {
                "rows": int(fit._N),
                "params": table["Estimate"].tolist(),
                "bse": table["Std. Error"].tolist(),
                "pvalues": table["Pr(>|t|)"].tolist(),
            }
    Path(__file__).with_suffix(".json").write_text(json.dumps(output, indent=1) + "\n")


if __name__ == "__main__":
    main()
