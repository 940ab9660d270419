"""Save fits with fixed effects, panels and Conley's errors: python -m tests.saved.effects.

Run it with the release on the path whose format it is to record. It never rewrites a folder.
"""

import numpy as np
import pandas as pd

import spatialendog as se
from tests.saved.options import write_fixtures
from tests.support.basics import graph
from tests.support.effects import PANEL, UNITS, panel, regions
from tests.support.models import build, finish

TWO_WAY = {**PANEL, "absorb": ["unit", "year"]}


def cross_section():
    data, w = regions()
    points = np.random.default_rng(0).random((len(data), 2))
    return data.assign(east=10 * points[:, 0], north=40 + 10 * points[:, 1]), w


def inputs(name):
    """The data that the fit of this name was given."""
    if name.startswith("regions"):
        return cross_section()[0]
    data = panel(balanced=not name.startswith("unbalanced"))[0]
    if name.endswith("dates"):
        return data.assign(year=pd.to_datetime(data.year.astype(str)))
    return data


def fits():
    w = panel()[1]
    by_period = {2000 + t: graph("delaunay", UNITS, seed=t // 2) for t in range(4)}
    other = graph("knn", UNITS)
    on_map = cross_section()[1]
    flat = {"coords": ["east", "north"], "cutoff": 2.0, "distance": "planar"}
    round_earth = {"coords": ["east", "north"], "cutoff": 200.0}
    by_unit = {"cov_type": "cluster", "groups": "unit"}
    two_clusters = {"cov_type": "cluster", "groups": ["region", "sector"]}
    # name: (model, W, the constructor's options, the options of fit)
    plans = {
        "regions-sar": ("SAR", on_map, {"absorb": "region:sector"}, {}),
        "regions-copula": ("CopulaSAR", on_map, {"absorb": "region"}, {}),
        "regions-filter": ("ESF", on_map, {"absorb": "region"}, {}),
        "regions-two-clusters": ("SARIV", on_map, {"absorb": "sector"}, two_clusters),
        "regions-conley": ("SARIV", on_map, {"absorb": "region"}, {"cov_type": "HAC", **flat}),
        "regions-conley-mess": ("MESSIV", on_map, {}, {"cov_type": "HAC", **round_earth}),
        "balanced-pooled": ("SAR", w, PANEL, {}),
        "balanced-durbin": ("SAR", w, {**TWO_WAY, "durbin": True}, {"cov_type": "HC1"}),
        "balanced-dates": ("MESS", w, TWO_WAY, {}),
        "balanced-by-period": ("SARIV", by_period, TWO_WAY, by_unit),
        "balanced-sem": ("SEM", w, TWO_WAY, {}),
        "balanced-sarariv": ("SARARIV", w, {**TWO_WAY, "W_error": other}, {}),
        "unbalanced-sar": ("SAR", w, TWO_WAY, {}),
        "unbalanced-durbin": ("SARIV", w, {**TWO_WAY, "durbin": True}, by_unit),
        "unbalanced-messiv": ("MESSIV", w, TWO_WAY, {}),
        "unbalanced-sarar": ("SARAR", w, TWO_WAY, {}),
        "unbalanced-semiv": ("SEMIV", w, TWO_WAY, {}),
    }
    return {
        name: finish(build(model, inputs(name), weights, **options), **how)
        for name, (model, weights, options, how) in plans.items()
    }


def describe(res, data):
    """What a loaded result must still give, from its own rows and from changed ones."""
    values = [*res.params, *res.bse, res.scale, res.df_resid, *res.resid, *res.predict()]
    values += list(res.conf_int().to_numpy().ravel())
    values += list(res.predict(data.assign(x=data.x + np.arange(len(data)) % 3)))
    for effects in res.fixed_effects.values():
        values += list(effects)
    if res.model.k_spatial:
        total = res.impacts().total
        values += [*total.params, *total.bse]
    if isinstance(res.model, se.SARIV | se.MESSIV):
        values += [res.first_stage.cragg_donald, res.overidentification_test().statistic]
    return [float(value) for value in values]


if __name__ == "__main__":
    write_fixtures("effects", fits, lambda name, res: describe(res, inputs(name)))
