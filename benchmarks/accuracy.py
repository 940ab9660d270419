"""python -m benchmarks.accuracy: the errors that the series leave in SAR, against dense algebra.

Each W is fitted in several orders of its units, and so with other probes. Maps too large for dense
algebra are then compared with ``logdet="exact"``.
"""

import warnings

import numpy as np
import pandas as pd

import spatialendog as se
from benchmarks.data import FORMULA, Data
from spatialendog.linalg.tolerances import accuracy

N, ORDERS = 2_000, 5
KINDS = ["network", "directed", "hubs", "band", "20-nearest", "dense"]
LARGE = [
    *(Data(500_000, rho=rho) for rho in (0.5, 0.9, 0.99)),
    *(Data(300_000, "6-nearest", rho) for rho in (0.9, 0.99)),
]


def errors(data: Data) -> pd.DataFrame:
    """For each fit: the errors in rho and a direct effect, in standard errors, and in rho's."""
    frame, w = data.generate()
    fits = []
    for seed in range(ORDERS):
        order = np.random.default_rng(seed).permutation(N)
        model = se.SAR.from_formula(FORMULA, frame.iloc[order], w[order][:, order], ids=False)
        fits.append(model.fit())
    rho, y, dense = fits[0].params["rho"], frame["y"].to_numpy(), w.toarray()
    x = np.column_stack([np.ones(N), frame.filter(like="x")])
    g = np.linalg.solve(np.eye(N) - rho * dense, dense)
    trace, square = g.trace(), np.sum(g * g.T)

    def residual(values: np.ndarray) -> np.ndarray:
        return values - x @ np.linalg.lstsq(x, values, rcond=None)[0]

    filtered, lagged = y - rho * w @ y, residual(w @ y)
    e = residual(filtered)
    scale, signal = e @ e / N, residual(g @ (filtered - e))
    pull = e @ lagged / scale
    exact = rho + (pull - trace) / (lagged @ lagged / scale - 2 * pull**2 / N + square)
    error = (signal @ signal / scale + square + np.sum(g**2) - 2 * trace**2 / N) ** -0.5
    rows = []
    for res in fits:
        own, direct = res.params["rho"], res.impacts().direct
        effect = res.params["x1"] * (1 + own * (trace + (own - rho) * square) / N)
        gaps = (own - exact) / error, res.bse["rho"] / error - 1
        gap = (direct.params["x1"] - effect) / direct.bse["x1"]
        rows.append(["series" in res.logdet_method, *np.abs([*gaps, gap])])
    return pd.DataFrame(rows, columns=["series", "rho", "bse", "direct"])


def beside_exact(data: Data) -> str:
    """A row of the second table: the method, and the same three errors."""
    model = se.SAR.from_formula(FORMULA, *data.generate())
    quick, exact = model.fit(), model.fit(logdet="exact")
    own, direct = quick.impacts().direct, exact.impacts().direct
    gaps = [
        (quick.params - exact.params)["rho"] / exact.bse["rho"],
        quick.bse["rho"] / exact.bse["rho"] - 1,
        (own.params - direct.params)["x1"] / direct.bse["x1"],
    ]
    return f"| {data} | {quick.logdet_method} | " + " | ".join(f"{abs(g):.2%}" for g in gaps) + " |"


if __name__ == "__main__":
    warnings.simplefilter("ignore", se.exceptions.NearUnitRootWarning)
    large = [beside_exact(data) for data in LARGE]
    # Dense algebra needs a size at which some of these would be exact.
    with accuracy(exact_seconds=0.0):
        print("| W | rho | fits by a series | rho | its standard error | a direct effect |")
        print("|---|--:|--:|--:|--:|--:|")
        for kind in KINDS:
            for rho in (0.5, 0.95):
                table = errors(Data(N, kind, rho))
                worst = " | ".join(f"{value:.2%}" for value in table.iloc[:, 1:].max())
                print(f"| {kind} | {rho} | {table['series'].sum()} | {worst} |", flush=True)
    print("\n| map | method | rho | its standard error | a direct effect |")
    print("|---|---|--:|--:|--:|", *large, sep="\n")
