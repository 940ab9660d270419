"""The rows of the replication and coverage pages, and how runs become them.

Each paper's module defines ``TITLE``, ``ABOUT`` and two generators that take an ``Effort``:
``tables`` yields ``Cell`` and ``rates`` yields ``Rate``. To explain a miss, ``tables`` also yields
the cells of a run with one ``change``.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatialendog.simulate import Draw, MonteCarloResults, monte_carlo


@dataclass(frozen=True)
class Effort:
    """What share of the usual draws to take, and on how many workers."""

    share: float = 1.0
    n_jobs: int = -1

    def run(self, design: Any, estimators: Any, draws: int) -> MonteCarloResults:
        with warnings.catch_warnings():  # the pages count the failures
            warnings.filterwarnings("ignore", r"\d+ of \d+ fits failed")
            count = max(round(draws * self.share), 10)
            return monte_carlo(design, estimators, count, n_jobs=self.n_jobs, progress=False)


@dataclass(frozen=True)
class Cell:
    """One figure of a paper's table beside ours."""

    table: str  # heading, with the design: "Table 2 (n = 98, R² = 0.1)"
    row: str
    statistic: str
    paper: float
    ours: float
    error: float  # Monte Carlo standard error of ours
    draws: int
    paper_draws: int
    rounding: float  # half a unit in the paper's last printed digit
    paper_error: float  # Monte Carlo standard error of the paper's figure
    change: str = ""  # in a run that tries to explain a miss, what was done differently

    def tolerance(self, errors: float = 2) -> float:
        """So many standard errors of the gap, if our draws vary as the paper's did."""
        spread = self.paper_error * (1 + self.paper_draws / self.draws) ** 0.5
        return errors * spread + self.rounding

    def within(self, errors: float) -> bool:
        return bool(abs(self.ours - self.paper) <= self.tolerance(errors))

    @property
    def reproduces(self) -> bool:
        return self.within(2)

    @property
    def tells(self) -> bool:
        """Whether a figure of zero would miss."""
        return bool(abs(self.paper) > self.tolerance())


@dataclass(frozen=True)
class Rate:
    """The measured coverage of a 95% interval or the size of a 5% test."""

    kind: str  # "coverage", "size" or "bias"
    call: str  # "SAR.fit()"
    design: str
    quantity: str
    rate: float
    error: float
    draws: int
    failed: int = 0


def build(model: Any, draw: Draw, formula: str = "", **options: Any) -> Any:
    """The model of a draw."""
    return model.from_formula(formula or draw.formula, draw.data, draw.weights, **options)


def published(paper: str) -> pd.DataFrame:
    """A paper's figures, as text so that their number of decimals is kept."""
    return pd.read_csv(Path(__file__).parent / "published" / f"{paper}.csv", dtype=str)


def paper_error(figure: Any, siblings: pd.DataFrame, draws: int) -> float | None:
    """The Monte Carlo error of a figure, from the paper's others on the same estimates.

    The estimates are taken as normal. None if the paper prints no spread.
    """
    value, statistic = float(figure.value), figure.statistic
    known = dict(zip(siblings["statistic"], siblings["value"].astype(float), strict=True))
    if statistic in ("coverage", "rejection") or figure.name == "right model":
        share = min(max(value, 1 / draws), 1 - 1 / draws)  # a rate of 0 or 1 is not exact
        variance = share * (1 - share)
    elif statistic == "median_bias":
        # Bias inflates the first measure of spread, and heavy tails the second.
        sd = min(float(figure.median_deviation) / 0.6745, float(figure.decile_range) / 2.5631)
        variance = np.pi / 2 * sd**2
    elif "sd" in known:
        variance = known["sd"] ** 2 / (2 if statistic == "sd" else 1)
    elif "mse" in known:
        variance = known["mse"] - known["bias"] ** 2
        if statistic == "mse":
            variance = 2 * variance**2 + 4 * variance * known["bias"] ** 2
    else:
        return None
    return float(np.sqrt(variance / draws))


def compare(
    run: MonteCarloResults,
    figures: pd.DataFrame,
    heading: Callable[[Any], tuple[str, str]],
    paper_draws: int,
    change: str = "",
) -> Iterator[Cell]:
    """A cell for each published figure. ``heading`` gives a figure's table and row."""
    summary, groups = run.summary_frame(), figures.groupby(["table", "estimator", "name"])
    for figure in figures.itertuples():
        row, statistic = summary.loc[figure.estimator, figure.name], figure.statistic
        paper, draws = float(figure.value), int(row["draws"])
        rounding = 0.5 * 10.0 ** -len(figure.value.partition(".")[2])
        if statistic in ("q25", "q50", "q75"):  # of whole numbers, so one step is rounding
            values = run.values(figure.name, figure.estimator)
            ours = np.quantile(values, int(statistic[1:]) / 100, method="nearest")
            error, rounding = 0.0, 1.0
        elif statistic == "mse":
            ours, error = row["rmse"] ** 2, 2 * row["rmse"] * row["rmse_mcse"]
        else:
            ours, error = row[statistic], row[f"{statistic}_mcse"]
        siblings = groups.get_group((figure.table, figure.estimator, figure.name))
        theirs = paper_error(figure, siblings, paper_draws)
        if theirs is None:
            theirs = error * np.sqrt(draws / paper_draws)
        label = f"{figure.name} {statistic.replace('_', ' ')}"
        yield Cell(
            *heading(figure),
            label,
            paper,
            ours,
            error,
            draws,
            paper_draws,
            rounding,
            theirs,
            change,
        )


def measure(
    effort: Effort,
    label: str,
    design: Any,
    calls: Mapping[str, Callable[[Draw], Any]],
    draws: int,
    means: bool = False,
) -> list[Rate]:
    """The coverage of every interval with a true value, and the size of every test.

    With ``means``, also the bias of each estimate's mean.
    """
    kinds = [("coverage", "coverage"), ("size", "rejection"), *[("bias", "bias")] * means]
    rates = []
    for (call, name), row in effort.run(design, calls, draws).summary_frame().iterrows():
        for kind, column in kinds:
            if np.isfinite(row.get(column, np.nan)):
                figures = row[column], row[f"{column}_mcse"], int(row["draws"]), int(row["failed"])
                rates.append(Rate(kind, call, label, name, *figures))
    if lost := set(calls) - {rate.call for rate in rates}:
        raise RuntimeError(f"{sorted(lost)} gave no interval or test in the design {label}.")
    return rates
