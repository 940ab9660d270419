"""python -m tests.peers.weighted: rewrite weighted.json from R's spatialreg and fixest."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import spatialendog as se

HERE = Path(__file__).parent


def castle_with_lags():
    """The castle panel by year, with the spatial lags as columns, and weights that change."""
    data, w = se.datasets.castle()
    data = data.assign(y=np.log(data.homicide), weight=data.popwt * (data.year - 1995) / 1e7)
    data = data.set_index(["year", "state"]).loc[(slice(None), list(w.id_order)), :]
    data = data.reset_index().sort_values("year", kind="stable")
    matrix = w.sparse.toarray()
    matrix = np.kron(np.eye(data.year.nunique()), matrix / matrix.sum(axis=1, keepdims=True))
    lagged = matrix @ data.post
    return data.assign(Wy=matrix @ data.y, W_post=lagged, W2_post=matrix @ lagged), w


def main():
    columbus, queen = se.datasets.columbus()
    frames = {
        "columbus": columbus,
        "columbus_w": pd.DataFrame(queen.sparse.toarray()),
        "castle": castle_with_lags()[0],
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in frames.items():
            frame.to_csv(f"{folder}/{name}.csv", index=False)
        subprocess.run(["Rscript", HERE / "weighted.R", folder, HERE / "weighted.json"], check=True)


if __name__ == "__main__":
    main()
