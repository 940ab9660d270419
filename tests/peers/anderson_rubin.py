"""python -m tests.peers.anderson_rubin: ivmodels' subvector sets and p-values on Columbus."""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
from ivmodels.confidence_set import ConfidenceSet
from ivmodels.tests import anderson_rubin_test, inverse_anderson_rubin_test

import spatialendog as se
from tests.support.basics import CRIME_IV, columbus

LEVELS = [0.95, 0.5, 0.05, 0.01, 0.001]


def main():
    model = columbus(se.SARIV, CRIME_IV)
    y, output = model.endog, {"version": version("ivmodels")}
    terms = {"HOVAL": model.exog[:, 2:], "rho": (model.weights.matrix @ y)[:, None]}
    for name, other in (("HOVAL", "rho"), ("rho", "HOVAL")):
        given = {"Z": model.instrument[:, 2:], "X": terms[name], "y": y, "W": terms[other]}
        given |= {"C": model.exog[:, 1:2], "critical_values": "f"}
        sets = [inverse_anderson_rubin_test(**given, alpha=alpha) for alpha in LEVELS]
        output[name] = {
            "sets": {
                alpha: [
                    list(map(float, piece)) for piece in ConfidenceSet.from_quadric(each).boundaries
                ]
                for alpha, each in zip(LEVELS, sets, strict=True)
            },
            "test at zero": list(map(float, anderson_rubin_test(**given, beta=np.zeros(1)))),
        }
    Path(__file__).with_suffix(".json").write_text(json.dumps(output) + "\n")


if __name__ == "__main__":
    main()
