"""python -m tests.peers.two_way: pyfixest's and linearmodels' two-way clustered errors."""

import json
from pathlib import Path

import linearmodels
import pyfixest
from linearmodels.iv import IV2SLS

from tests.support.covariances import clustered


def main():
    data, w = clustered()
    data = data.assign(wy=w @ data.y, wx=w @ data.x, wz=w @ data.z1, one=1.0)
    peer = IV2SLS(data.y, data[["one", "x"]], data[["p", "wy"]], data[["z1", "wx", "wz"]])
    output = {
        "versions": {"linearmodels": linearmodels.__version__, "pyfixest": pyfixest.__version__},
        "linearmodels": peer.fit(cov_type="clustered", clusters=data[["g", "h"]]).std_errors,
    }
    # pyfixest takes one endogenous regressor, so p is exogenous there.
    data["wp"] = w @ data.p
    for name, effects in (("pyfixest", ""), ("nested", "| g "), ("not nested", "| group ")):
        fit = pyfixest.feols(f"y ~ x + p {effects}| wy ~ wx + wp", data, vcov={"CRV1": "g+h"})
        output[name] = fit.tidy()[["Std. Error", "Pr(>|t|)"]].rename(index={"wy": "rho"})
    text = json.dumps(output, indent=1, default=lambda table: table.to_dict())
    Path(__file__).with_suffix(".json").write_text(text + "\n")


if __name__ == "__main__":
    main()
