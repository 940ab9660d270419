"""The data of the benchmarks, generated once and read by every program."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import bicgstab

import spatialendog as se
from benchmarks.weights import WEIGHTS
from spatialendog.simulate.graphs import standardised

FORMULA = "y ~ x1 + x2 + x3 + x4"
BOSTON = (
    "np.log(MEDV) ~ CRIM + ZN + INDUS + CHAS + I(NOX**2) + RM + AGE + DIS + RAD + TAX + PTRATIO"
    " + LSTAT"
)


@dataclass(frozen=True)
class Data:
    """Outcomes of a spatial-lag model on row-standardised weights."""

    n: int
    neighbours: str = "Delaunay"  # a key of WEIGHTS, or "Boston" for that data set
    rho: float = 0.5
    lam: float = 0.0  # of the errors; the outcome ye then has those errors and no lag

    def __str__(self) -> str:
        other = [self.neighbours] * (self.neighbours != "Delaunay")
        other += [f"lambda = {self.lam}"] * bool(self.lam)
        return ", ".join([f"n = {self.n:,}", *other, *[f"rho = {self.rho}"] * (self.rho != 0.5)])

    def write(self, folder: Path, for_r: bool) -> Path:
        """Write the files, unless they exist, and return their common stem."""
        stem = folder / f"{self.neighbours}-{self.n}-{100 * self.rho:.0f}-{100 * self.lam:.0f}"
        if not stem.with_suffix(".npz").exists():
            frame, w = self.generate()
            frame.to_pickle(stem.with_suffix(".pickle"))
            sparse.save_npz(stem.with_suffix(".npz"), w, compressed=False)
        if for_r and not stem.with_suffix(".csv").exists():
            frame, w = read(stem)
            frame.to_csv(stem.with_suffix(".csv"), index=False)
            np.savetxt(stem.with_suffix(".links"), np.column_stack(w.nonzero()) + 1, "%d")
        return stem

    def generate(self) -> tuple[pd.DataFrame, sparse.csr_array]:
        """The frame and the weights."""
        if self.neighbours == "Boston":
            frame, w = se.datasets.boston()
            return frame.reset_index(drop=True), sparse.csr_array(w.sparse)
        n, rng = self.n, np.random.default_rng(0)
        w = standardised(WEIGHTS[self.neighbours](n, rng))
        w.sort_indices()
        x, z, e = rng.normal(size=(4, n)), rng.normal(size=(10, n)), rng.normal(size=n)
        p = z.T @ 0.5 ** np.arange(10) + np.exp(0.5 * e + 0.8 * rng.normal(size=n))
        system = sparse.identity(n) - self.rho * w
        if self.lam:
            e = bicgstab(sparse.identity(n) - self.lam * w, e, rtol=1e-10)[0]
        trend = 1 + np.array([1, -1, 0.5, 2]) @ x + e
        y, with_p = (bicgstab(system, v, rtol=1e-10)[0] for v in (trend, trend + p))
        columns = {f"x{j + 1}": x[j] for j in range(4)} | {f"z{j + 1}": z[j] for j in range(10)}
        columns |= {"ye": trend} if self.lam else {}
        return pd.DataFrame({"y": y, "yp": with_p, "p": p, **columns}), w


def read(stem: Path) -> tuple[pd.DataFrame, sparse.csr_array]:
    """The frame and weights that ``Data.write`` saved."""
    return pd.read_pickle(stem.with_suffix(".pickle")), sparse.load_npz(stem.with_suffix(".npz"))
