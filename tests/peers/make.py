"""Rewrite r.json and python.json: python -m tests.peers.make.

It needs spreg and linearmodels, and R with spatialreg, spdep, glmnet, AER and jsonlite.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import spatialendog as se
from tests.support.basics import boston_table, columbus_kernel, columbus_knn

HERE = Path(__file__).parent


def run_r():
    columbus, queen = se.datasets.columbus()
    sets = {
        "columbus": (columbus, queen),
        "columbus_knn": (columbus, columbus_knn()),
        "boston": boston_table()[1:],
        "elect80": se.datasets.elect80(),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (data, w) in sets.items():
            i, j = w.sparse.nonzero()
            data.to_csv(f"{folder}/{name}.csv", index=False)
            pd.DataFrame({"i": i + 1, "j": j + 1}).to_csv(f"{folder}/{name}_links.csv", index=False)
        subprocess.run(["Rscript", HERE / "peers.R", folder, HERE / "r.json"], check=True)


def run_spreg():
    import spreg

    data, w = se.datasets.columbus()
    w.transform = "r"
    y, x, inc, hoval, discbd = (
        data[names].to_numpy()
        for names in (["CRIME"], ["INC", "HOVAL"], ["INC"], ["HOVAL"], ["DISCBD"])
    )

    def record(fit, **more):
        bse = np.sqrt(np.diag(fit.vm))[: len(fit.betas)]
        return {"params": fit.betas.ravel(), "bse": bse, "prsquared": fit.pr2, **more}

    def iv(**options):
        return spreg.GM_Lag(y, inc, hoval, discbd, w=w, w_lags=2, spat_diag=True, **options)

    ml = spreg.ML_Lag(y, x, w, method="full", epsilon=1e-12)
    ols = spreg.OLS(y, x, w, spat_diag=True, moran=True)
    tests = ["lm_error", "lm_lag", "rlm_error", "rlm_lag", "lm_sarma"]
    return {
        "version": spreg.__version__,
        "ml": record(ml, llf=ml.logll, scale=np.ravel(ml.sig2)[0], reduced=ml.predy_e.ravel()),
        "iv": record(iv(), anselin_kelejian=iv().ak_test[0]),
        "iv_white": record(iv(robust="white")),
        "iv_hac": record(iv(robust="hac", gwk=columbus_kernel())),
        "lm_tests": {name: getattr(ols, name)[0] for name in tests} | {"z": ols.moran_res[1]},
    }


def run_linearmodels():
    import linearmodels
    from linearmodels.iv import IV2SLS, IVGMM

    data, w = se.datasets.columbus()
    w.transform = "r"
    for name in ("CRIME", "INC", "DISCBD"):
        data[f"W_{name}"] = w.sparse @ data[name].to_numpy()
        data[f"W2_{name}"] = w.sparse @ data[f"W_{name}"].to_numpy()
    formula = "CRIME ~ 1 + INC + [HOVAL + W_CRIME ~ DISCBD + W_INC + W_DISCBD + W2_INC + W2_DISCBD]"
    model = IV2SLS.from_formula(formula, data)
    plain, robust = model.fit(cov_type="unadjusted"), model.fit(cov_type="robust")
    clustered = model.fit(cov_type="clustered", clusters=data["POLYID"] % 7)
    gmm, order = IVGMM.from_formula(formula, data).fit(), ["Intercept", "INC", "HOVAL", "W_CRIME"]
    columns = ["partial.rsquared", "shea.rsquared", "f.stat"]
    return {
        "version": linearmodels.__version__,
        "first_stage": plain.first_stage.diagnostics[columns].to_dict("list"),
        "robust_wald": robust.first_stage.diagnostics["f.stat"].tolist(),
        "sargan": plain.sargan.stat,
        "hansen": gmm.j_stat.stat,
        "cluster_bse": clustered.std_errors[order].tolist(),
    }


if __name__ == "__main__":
    run_r()
    output = {"spreg": run_spreg(), "linearmodels": run_linearmodels()}
    (HERE / "python.json").write_text(json.dumps(output, indent=1, default=np.ndarray.tolist))
