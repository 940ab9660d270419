"""Save fits with many options in the current format: python -m tests.saved.options.

It never rewrites a folder.
"""

import json
import warnings
from pathlib import Path

import numpy as np

import spatialendog as se
from spatialendog.base.results import FORMAT_VERSION
from tests.support.basics import graph
from tests.support.models import N, build, labelled, problem


def fits():
    data, w = problem()
    data["region"] = np.arange(N) % 40
    gappy = data.assign(x=data.x.mask(data.index % 17 == 3))
    kernel = np.maximum(1 - np.abs(np.subtract.outer(range(N), range(N))) / 4, 0)
    mess = build("MESSIV", data, w, durbin=True, lags=1)
    # From text, as in a notebook, so that the saved function holds no path.
    own = {"eval_env": {"twice": eval("lambda values: 2 * values", {})}}
    return {
        "sandwich": build("SAR", gappy, labelled(w), ids="id").fit(cov_type="sandwich"),
        "function": build("SAR", data, w, x="twice(x)", **own).fit(),
        "arrays": se.SAR(data.y, data[["x", "p"]].assign(const=1.0), w).fit(),
        "root": build("SARIV", data, w).fit("c2sls-root"),
        "cluster": build("SARIV", data, w).fit(cov_type="cluster", groups="region"),
        "hac": build("SARIV", data, w).fit(cov_type="HAC", kernel=kernel),
        "two-weights": build("SARIV", data, [w, graph("knn", N)]).fit(),
        "mess-robust": build("MESS", data, w).fit("HC1"),
        "mess-cluster": mess.fit("cluster", groups="region"),
        "mess-restricted": mess.fit_restricted(),
        "mess-lasso": mess.fit_regularized(0.01),
        "copula-durbin": build("CopulaSAR", data, w, durbin=True).fit(),
        "copula-linear": build("CopulaSARIV", data, w, control="linear", instruments="z1").fit(),
        "stepwise": build("ESF", data, w).fit("stepwise"),
        "filter-iv": build("ESFIV", data, w).fit(draws=20),
    }


def describe(res):
    """What a loaded result must still give, its diagnostics included."""
    values = [*res.params, *res.bse, res.scale, res.df_resid, *res.resid, *res.predict()]
    values += list(res.conf_int().to_numpy().ravel())
    if res.model.k_spatial:
        values += [*res.impacts().total.bse, res.moran_test().statistic]
    if hasattr(res, "instrument_names"):
        values += [res.first_stage.cragg_donald]
    if hasattr(res, "instrument_names") and "LASSO" not in res.method:
        values += [res.overidentification_test().statistic]
    if isinstance(res.model, se.MESSIV):
        values += [res.distance_difference_test().statistic, res.criterion]
    return [float(value) for value in values]


def write_fixtures(kind, make_fits, describe_fit):
    """Save each fit, whole and without its data, beside what ``describe_fit(name, fit)`` gives."""
    folder = Path(__file__).parent / f"{kind}-{FORMAT_VERSION}"
    folder.mkdir()
    warnings.simplefilter("ignore")
    expected = {}
    for name, res in make_fits().items():
        res.save(folder / f"{name}.pickle")
        res.save(folder / f"{name}-small.pickle", remove_data=True)
        expected[name] = describe_fit(name, res)
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    write_fixtures("options", fits, lambda name, res: describe(res))
