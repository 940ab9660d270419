"""python -m tests.peers.errors: rewrite errors.json from spreg and R's spatialreg."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from libpysal import weights

import spatialendog as se
from tests.support.basics import columbus_knn

HERE = Path(__file__).parent
TURNOUT = ["pc_college", "pc_homeownership", "pc_income"]


def problems():
    """Each problem's frame, with columns y, x*, p and z, and its binary weights."""
    columbus, queen = se.datasets.columbus()
    small = columbus[["CRIME", "INC", "HOVAL", "DISCBD"]].set_axis(["y", "x1", "p", "z"], axis=1)
    counties, links = se.datasets.elect80()
    large = np.log(counties[["pc_turnout", *TURNOUT]]).set_axis(["y", "x1", "x2", "p"], axis=1)
    large["z"] = counties["lat"]
    # spreg clips the last coefficient to 0.9, even if it is no rho; these units keep it smaller.
    small["p"], large["p"] = 10 * small["p"], 10 * large["p"]
    return {"columbus": (small, queen), "knn": (small, columbus_knn()), "elect80": (large, links)}


def from_spreg(frame, w):
    import spreg

    w = weights.W(w.neighbors, id_order=w.id_order, silence_warnings=True)
    w.transform = "r"
    y, x, p, z = (frame.filter(regex=f"^{name}").to_numpy() for name in "yxpz")
    both = np.hstack([x, p])
    fits = {
        "ML_Error": spreg.ML_Error(y, both, w, method="LU", epsilon=1e-10),
        "GM_Error_Het": spreg.GM_Error_Het(y, both, w),
        "GM_Endog_Error_Het": spreg.GM_Endog_Error_Het(y, x, p, z, w),
        "GM_Combo_Het": spreg.GM_Combo_Het(y, both, w=w, w_lags=2),
        "GM_Combo_Het, endogenous": spreg.GM_Combo_Het(y, x, p, z, w=w, w_lags=2),
        "GM_Error_Hom": spreg.GM_Error_Hom(y, both, w, A1="het"),
        "GM_Combo_Hom": spreg.GM_Combo_Hom(y, x, p, z, w=w, w_lags=2, A1="het"),
    }
    found = {
        name: {"params": f.betas.ravel().tolist(), "cov": f.vm.tolist()} for name, f in fits.items()
    }
    return found, spreg.__version__


def munnell():
    import spreg

    data, w = se.datasets.munnell()
    w.transform = "r"
    data = data.assign(place=data.state.map(w.id_order.index)).sort_values(["year", "place"])
    x = np.column_stack([np.log(data[["p_cap", "pc", "emp"]]), data.unemp])
    fit = spreg.Panel_FE_Error(np.log(data[["gsp"]]).to_numpy(), x, w, epsilon=1e-10)
    return {"Panel_FE_Error": {"params": fit.betas.ravel().tolist(), "cov": fit.vm.tolist()}}


def main():
    with tempfile.TemporaryDirectory() as folder:
        for name, (frame, w) in problems().items():
            frame.to_csv(Path(folder, f"{name}.csv"), index=False)
            links = pd.DataFrame(np.column_stack(w.sparse.nonzero()) + 1, columns=["i", "j"])
            links.to_csv(Path(folder, f"{name}_links.csv"), index=False)
        subprocess.run(["Rscript", HERE / "errors.R", folder], check=True)
        output = json.loads(Path(folder, "out.json").read_text())
    for name, problem in problems().items():
        fits, output["versions"]["spreg"] = from_spreg(*problem)
        output[name] |= fits
    output["munnell"] = munnell()
    lines = [
        f"{json.dumps(name)}: {{\n"
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        + "\n}"
        for name, part in output.items()
    ]
    (HERE / "errors.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
