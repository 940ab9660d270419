"""Liu and Lee: many instruments."""

from dataclasses import replace
from functools import lru_cache, partial

import spatialendog as se
from replication.cells import build, compare, measure, published
from spatialendog.simulate import liu_lee

TITLE = "Liu and Lee: many instruments"
ABOUT = """\
`min` has one instrument and its lag, `max` all of them with three lags, `op` the set that the
paper's criterion chooses with xi = (1, 1), and `dn` Donald and Newey's choice. Coverage uses
the paper's covariance. Table 5 shows quartiles of the chosen set, which reproduce if within 1.
Tables 6 and 8, the same for the other model and criterion, are left out."""
KEYS = ["model", "r2", "n", "correlation"]


def design_of(n, **options):
    return partial(liu_lee, blocks=n // 49, n_instruments=5 if n == 98 else 10, **options)


@lru_cache(1)
def _model(draw):
    return build(se.SARIV, draw, lags=3)


def _chosen(draw, *args, **options):
    res = _model(draw).fit(*args, xi=[1, 1], **options)
    return {"": res, "lags": res.selection.lags, "instruments": res.selection.n_instruments}


ESTIMATORS = {
    "2SLS-min": lambda draw: build(se.SARIV, draw, "y ~ 0 + [z ~ x1]", lags=1).fit(),
    "2SLS-max": lambda draw: _model(draw).fit(),
    "2SLS-op": lambda draw: _chosen(draw, select="mse"),
    "C2SLS-max": lambda draw: _model(draw).fit("c2sls", "paper"),
    "C2SLS-op": lambda draw: _chosen(draw, "c2sls", "paper", select="mse"),
    "2SLS-dn": lambda draw: _chosen(draw, select="donald-newey"),
}


def _heading(figure):
    title = f"Table {figure.table} (Model {figure.model}, R² = {figure.r2})"
    return title, f"n = {figure.n}, correlation {figure.correlation}, {figure.estimator}"


def cells(effort, figures):
    """The cells of the published ``figures``; one run serves all tables of a design."""
    for (model, r2, n, correlation), own in figures.groupby(KEYS, sort=False):
        design = design_of(
            int(n), r2=float(r2), correlation=float(correlation), decaying=model == "1"
        )
        estimators = {name: ESTIMATORS[name] for name in own["estimator"].unique()}
        run = effort.run(design, estimators, 1000 if (model, r2) == ("1", "0.1") else 400)
        yield from compare(run, own, _heading, 5000 if n == "98" else 1000)


def tables(effort):
    return sorted(cells(effort, published("liu_lee")), key=lambda cell: cell.table)


def _with_exogenous(rng):
    """Ten more regressors, which are exogenous and irrelevant."""
    draw = liu_lee(rng)
    names = [f"c{j}" for j in range(10)]
    data = draw.data.assign(**dict(zip(names, rng.standard_normal((10, 490)), strict=True)))
    return replace(draw, data=data, formula=f"{draw.formula} + {' + '.join(names)}")


def _call(**options):
    words = ", ".join(f'{key}="{value}"' for key, value in options.items())
    return {f"SARIV.fit({words})": lambda draw: _model(draw).fit(**options)}


def _sargan(method):
    def test(draw):
        return {"Sargan": _model(draw).fit(method).overidentification_test()}

    return {f'SARIV.fit(method="{method}").overidentification_test()': test}


def root_rates(effort, correlation):
    design, label = (
        design_of(490, correlation=correlation),
        f"n = 490, R² = 0.1, correlation {correlation}",
    )
    return measure(effort, label, design, _call(method="c2sls-root"), 1000)


def rates(effort):
    calls = (
        _call()
        | _call(select="mse")
        | _call(method="c2sls")
        | _call(method="c2sls-root", select="mse")
        | _sargan("2sls")
        | _sargan("c2sls-root")
    )
    for correlation in (0.1, 0.5, 0.9):
        yield from root_rates(effort, correlation)
        label = f"n = 490, R² = 0.1, correlation {correlation}"
        yield from measure(effort, label, design_of(490, correlation=correlation), calls, 1000)
    calls = _call(method="c2sls") | _call(method="c2sls-root")
    yield from measure(
        effort,
        "n = 98, R² = 0.02, correlation 0.9",
        design_of(98, r2=0.02, correlation=0.9),
        calls,
        1000,
    )
    yield from measure(
        effort, "n = 490, R² = 0.1, ten exogenous regressors", _with_exogenous, calls, 500
    )
