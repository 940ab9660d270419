"""Write panels.json from spreg and pyfixest: python -m tests.peers.panels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import spatialendog as se

TERMS = ["np.log(p_cap)", "np.log(pc)", "np.log(emp)", "unemp"]
LAG = f"np.log(gsp) ~ {' + '.join(TERMS)}"
IV = "np.log(gsp) ~ np.log(pc) + unemp + [np.log(emp) ~ np.log(hwy)]"
COVARIANCES = {
    "nonrobust": "iid",
    "HC1": "hetero",
    "state": {"CRV1": "state"},
    "pair": {"CRV1": "pair"},
    "scattered": {"CRV1": "scattered"},
}


def munnell(balanced=True):
    """The panel, with clusters in which the states are nested and others in which nothing is."""
    data, w = se.datasets.munnell()
    data = data.assign(pair=pd.factorize(data.state)[0] // 2, scattered=data.index % 41)
    return data if balanced else data[data.index % 11 != 3], w


def fixed_effects_lag():
    import spreg

    data, w = munnell()
    data, w.transform = data.sort_values(["year", "state"]), "r"
    x = np.column_stack([np.log(data[["p_cap", "pc", "emp"]]), data.unemp])
    fit = spreg.Panel_FE_Lag(np.log(data[["gsp"]].to_numpy()), x, w, epsilon=1e-10)
    return {"params": fit.betas.ravel().tolist(), "scale": float(np.squeeze(fit.sig2))}


def two_stage(balanced):
    """2SLS with two endogenous columns, the lags made by hand in each year."""
    import pyfixest

    data, w = munnell(balanced)
    links = pd.DataFrame(w.full()[0], w.id_order, w.id_order).loc[data.state, data.state].to_numpy()
    links = links * np.equal.outer(data.year.to_numpy(), data.year.to_numpy())
    links /= np.maximum(links.sum(axis=1, keepdims=True), 1)
    data = data.assign(**{name: np.log(data[name]) for name in ("gsp", "pc", "emp", "hwy")})
    lags = {
        f"w{power}_{name}": np.linalg.matrix_power(links, power) @ data[name]
        for power in (1, 2)
        for name in ("pc", "unemp", "hwy")
    }
    if not balanced:  # Maine is an island in the years that lack New Hampshire
        lags["w1_one"] = links.sum(axis=1)
    data = data.assign(wy=links @ data.gsp, **lags)
    # pyfixest takes one endogenous column, so it runs the second stage on both first stages' fits.
    first = f"pc + unemp + hwy + {' + '.join(lags)} | state + year"
    exact = {"demeaner": pyfixest.MapDemeaner(fixef_tol=1e-14)}
    hats = {
        f"{name}_hat": data[name] - pyfixest.feols(f"{name} ~ {first}", data, **exact).resid()
        for name in ("emp", "wy")
    }
    data, second = data.assign(**hats), "pc + unemp + emp_hat + wy_hat | state + year"
    params = pyfixest.feols(f"gsp ~ {second}", data, **exact).coef()
    # Swapping the regressors for their fits in y leaves the 2SLS residuals in the second stage.
    data["y"] = data.gsp + sum(
        params[f"{name}_hat"] * (data[f"{name}_hat"] - data[name]) for name in ("emp", "wy")
    )
    errors = {
        name: pyfixest.feols(f"y ~ {second}", data, vcov=kind, **exact).se().tolist()
        for name, kind in COVARIANCES.items()
    }
    return {"params": params.tolist(), **errors}


if __name__ == "__main__":
    output = {"spreg": fixed_effects_lag()}
    output |= {"balanced": two_stage(True), "unbalanced": two_stage(False)}
    Path(__file__).with_suffix(".json").write_text(json.dumps(output, indent=1) + "\n")
