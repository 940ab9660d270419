"""python -m tests.peers.slx: pyfixest and linearmodels, given the spatial lags as columns."""

import json
from pathlib import Path

import linearmodels
import pyfixest
from linearmodels.iv import IV2SLS

from tests.support.slx import CLUSTERS, with_lags


def estimates(params, bse, pvalues):
    return {"params": params.to_dict(), "bse": bse.to_dict(), "pvalues": pvalues.to_dict()}


def run_pyfixest(data, weights):
    found = {}
    exact = pyfixest.MapDemeaner(fixef_tol=1e-12)
    formulas = {"SLX": "y ~ x + p + W_x + W_p{}", "SLXIV": "y ~ x + W_x{} | p ~ z1 + z2"}
    kinds = {"nonrobust": "iid", "HC1": "hetero"}
    kinds |= {name: {"CRV1": "+".join(groups)} for name, groups in CLUSTERS.items()}
    for model, formula in formulas.items():
        for effects, absorbed in (("plain", ""), ("effects", " | region + sector")):
            for kind, vcov in kinds.items():
                fit = pyfixest.feols(
                    formula.format(absorbed), data, vcov=vcov, weights=weights, demeaner=exact
                )
                found[f"{model}, {effects}, {kind}"] = estimates(fit.coef(), fit.se(), fit.pvalue())
    return found


def run_linearmodels(data, weights):
    formula = "y ~ 1 + x + W_x + [p + W_p ~ z1 + z2 + W_z1 + W_z2 + W_W_x]"
    model = IV2SLS.from_formula(formula, data, weights=weights and data[weights])
    kinds = {"nonrobust": {"cov_type": "unadjusted"}, "HC0": {"cov_type": "robust"}}
    for name, groups in CLUSTERS.items():
        kinds[name] = {"cov_type": "clustered", "clusters": data[groups]}
    found = {}
    for kind, options in kinds.items():
        fit = model.fit(**options)
        found[kind] = estimates(fit.params, fit.std_errors, fit.pvalues)
    found["sargan"] = model.fit(cov_type="unadjusted").sargan.stat
    return found


def main():
    data = with_lags()[0]
    output = {
        "versions": {"linearmodels": linearmodels.__version__, "pyfixest": pyfixest.__version__}
    }
    for label, weights in (("unweighted", None), ("weighted", "pop")):
        output[label] = {
            "pyfixest": run_pyfixest(data, weights),
            "linearmodels": run_linearmodels(data, weights),
        }
    Path(__file__).with_suffix(".json").write_text(json.dumps(output, indent=1) + "\n")


if __name__ == "__main__":
    main()
