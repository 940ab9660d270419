"""The limit distributions of the tests of zeta = 0."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

from spatialendog.checks import check_choice, check_count, check_flag, check_level, check_positive


@dataclass(frozen=True)
class ChiSquareMixture:
    """An equal mixture of chi2(df) and chi2(df - 1), where chi2(0) is the constant 0.

    It is the distribution of the distance-difference statistic in the irregular case:
    Proposition 3.1 of Jin and Lee, and with a ``noncentrality`` their Proposition 3.4.

    Examples
    --------
    >>> round(ChiSquareMixture(1).ppf(0.95), 3), round(ChiSquareMixture(2).ppf(0.95), 3)
    (2.706, 5.138)
    """

    df: int
    noncentrality: float = 0.0

    def __post_init__(self) -> None:
        check_count("df", self.df)
        check_positive("noncentrality", self.noncentrality, zero=True)

    def _part(self, df: int) -> Any:
        # With one restriction no direction is left in which the alternative could drift.
        shifted = self.noncentrality and self.df > 1
        return stats.ncx2(df, self.noncentrality) if shifted else stats.chi2(df)

    def sf(self, x: Any) -> Any:
        """P(T > x)."""
        fewer = self._part(self.df - 1).sf(x) if self.df > 1 else np.less(x, 0)
        return (self._part(self.df).sf(x) + fewer) / 2

    def cdf(self, x: Any) -> Any:
        """P(T <= x)."""
        fewer = self._part(self.df - 1).cdf(x) if self.df > 1 else np.greater_equal(x, 0)
        return (self._part(self.df).cdf(x) + fewer) / 2

    def ppf(self, q: Any) -> Any:
        """The smallest x with P(T <= x) >= q."""
        if np.ndim(q):
            return np.vectorize(self.ppf, otypes=[float])(q)
        top = float(self._part(self.df).ppf(q))
        if not 0 < q < 1:
            return top
        if self.df == 1:
            return float(stats.chi2.ppf(max(2 * q - 1, 0), 1))
        bottom = self._part(self.df - 1).ppf(q)
        gap = (lambda x: self.cdf(x) - q) if q < 0.5 else (lambda x: 1 - q - self.sf(x))
        return float(optimize.brentq(gap, bottom, top, xtol=1e-300, rtol=1e-14, disp=False))

    def isf(self, q: Any) -> Any:
        """The critical value of a test of level q."""
        return self.ppf(1 - np.asarray(q))


def local_power(
    noncentrality: float,
    df: int,
    *,
    test: str = "distance-difference",
    irregular: bool = True,
    alpha: float = 0.05,
) -> float:
    """The limiting power of a test of zeta = 0 against zeta = kappa / sqrt(n).

    Parameters
    ----------
    noncentrality : float
        c_1 of Proposition 3.4. ``MESSIV``'s results give it by ``noncentrality(zeta)``.
        For the gradient test it may be c_2 of Proposition 3.6, from ``drift_noncentrality()``.
    df : int
        The number of coefficients in zeta.
    test : {"distance-difference", "gradient"}
    irregular : bool
        Whether every exogenous regressor is lagged. If not, both tests are chi2(df).
    alpha : float
        The level of the test.

    Notes
    -----
    Propositions 3.4 and 3.5 of Jin and Lee (2018): the distance difference tends to an equal
    mixture of chi2(df, c_1) and chi2(df - 1, c_1), and the gradient test to chi2(df - 1, c_1).

    Examples
    --------
    >>> round(local_power(8.0, 2), 3), round(local_power(8.0, 2, test="gradient"), 3)
    (0.745, 0.807)
    """
    test = check_choice("test", test, ["distance-difference", "gradient"])
    shift = check_positive("noncentrality", noncentrality, zero=True)
    alpha = check_level(alpha)
    if check_flag("irregular", irregular) and test == "distance-difference":
        return float(ChiSquareMixture(df, shift).sf(ChiSquareMixture(df).isf(alpha)))
    df = check_count("df", df, 1 + irregular) - irregular
    return float(stats.ncx2.sf(stats.chi2.isf(alpha, df), df, shift)) if shift else alpha
