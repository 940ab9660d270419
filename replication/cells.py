"""The rows of the replication page.

Each paper's module defines ``TITLE`` and two generators that take ``(share, n_jobs)``, where
``share`` scales the number of draws: ``tables`` yields ``Cell`` and ``rates`` yields ``Rate``.
"""

from dataclasses import dataclass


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
    rounding: float = 0.0005  # half a unit in the paper's last printed digit
    why: str = ""  # the reason, where known, if the cell does not reproduce

    @property
    def reproduces(self) -> bool:
        """Whether the gap is within three standard errors of a difference of two simulations."""
        spread = self.error * (1 + self.draws / self.paper_draws) ** 0.5
        return bool(abs(self.ours - self.paper) <= 3 * spread + self.rounding)


@dataclass(frozen=True)
class Rate:
    """The measured coverage of a 95% interval or the size of a 5% test."""

    kind: str  # "coverage" or "size"
    call: str  # "SAR.fit()"
    design: str
    quantity: str
    rate: float
    error: float
    draws: int
    failed: int = 0
