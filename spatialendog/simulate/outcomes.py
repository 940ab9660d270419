"""What a Monte Carlo run found, with Monte Carlo errors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialendog._typing import Array


@dataclass(frozen=True, repr=False)
class MonteCarloResults:
    """The outcome of :func:`monte_carlo`.

    Attributes
    ----------
    draws : int
        Data sets drawn.
    alpha : float
        The significance level of intervals and tests.
    records : DataFrame
        One row for each draw, estimator and quantity.
    failures : DataFrame
        One row for each fit that raised, with its message.
    warnings : dict
        For each (estimator, warning class), the number of draws that issued it.
    """

    draws: int
    alpha: float
    records: pd.DataFrame
    failures: pd.DataFrame
    warnings: dict[tuple[str, str], int]

    def values(self, name: str, estimator: str = "") -> Array:
        """The estimates of one quantity, over the draws that gave one."""
        rows = self.records
        chosen = (rows["name"] == name) & (rows["estimator"] == estimator)
        return rows.loc[chosen, "estimate"].to_numpy()

    def summary_frame(self) -> pd.DataFrame:
        """Bias, spread, coverage and rejection rates, each beside its Monte Carlo error.

        Rows are indexed by name, or by estimator and name if the estimators were named.
        Columns ending in ``_mcse`` are standard errors. ``failed`` counts the draws that gave
        no finite estimate. An interval with a missing limit counts as not covering. Statistics
        that do not apply to a row, such as the coverage of a test, are NaN.
        """
        groups = self.records.groupby(["estimator", "name"], sort=False)
        table = {key: self._describe(rows) for key, rows in groups}
        for name in set(self.failures["estimator"]) - set(self.records["estimator"]):
            table[name, "(every draw failed)"] = {"draws": 0, "failed": self.draws}
        frame = pd.DataFrame.from_dict(table, orient="index").rename_axis(["estimator", "name"])
        return frame.droplevel(0) if {key[0] for key in table} == {""} else frame

    def _describe(self, rows: pd.DataFrame) -> dict[str, float]:
        rows = rows[np.isfinite(rows["estimate"])]
        m = len(rows)
        described: dict[str, float] = {"draws": m, "failed": self.draws - m}
        if m < 2:
            return described
        estimate = rows["estimate"].to_numpy()
        truth = rows["truth"].to_numpy()
        known = not np.isnan(truth).any()
        error = estimate - truth
        spread = error if known else estimate
        covered = (rows["lower"] <= truth) & (truth <= rows["upper"])
        has_interval = known and rows["lower"].notna().any()
        is_test = rows["pvalue"].notna().any()
        statistics = {
            "mean": _mean(estimate),
            "bias": _mean(error),
            "median_bias": quantile(error, 0.5),
            "sd": _root_mean((spread - spread.mean()) ** 2 * m / (m - 1)),
            "rmse": _root_mean(error**2),
            "coverage": _mean(covered.to_numpy(float)) if has_interval else (np.nan, np.nan),
            "rejection": (
                _mean((rows["pvalue"] < self.alpha).to_numpy(float)) if is_test else (np.nan,) * 2
            ),
        }
        described["truth"] = truth.mean()
        for name, (value, mcse) in statistics.items():
            described[name] = value
            described[f"{name}_mcse"] = mcse
        return described

    def __repr__(self) -> str:
        table = self.summary_frame().dropna(axis=1, how="all")
        lines = [f"Monte Carlo run: {self.draws} draws, {len(self.failures)} failed fits"]
        lines.append(table.to_string(float_format="{:.4g}".format, na_rep=""))
        lines += [
            f"{category} in {count} draws {estimator}".rstrip()
            for (estimator, category), count in self.warnings.items()
        ]
        return "\n".join(lines)


def quantile(values: Array, p: float) -> tuple[float, float]:
    """A sample quantile and its standard error, from the order statistics around it."""
    reach = 2 * np.sqrt(p * (1 - p) / len(values))
    low, middle, high = np.quantile(values, np.clip([p - reach, p, p + reach], 0, 1))
    return middle, (high - low) / 4


def _mean(values: Array) -> tuple[float, float]:
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _root_mean(squares: Array) -> tuple[float, float]:
    mean, mcse = _mean(squares)
    root = np.sqrt(mean)
    return root, mcse / (2 * root) if root > 0 else mcse
