"""The object that every hypothesis test returns."""

from dataclasses import dataclass

from scipy import stats


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    name : str
        The test's name.
    null : str
        The null hypothesis in words.
    statistic, pvalue : float
    df : int, pair of int or None
        Degrees of freedom of the reference distribution, if it has any.
    distribution : str
        The reference distribution, such as ``"chi2(2)"``.

    Examples
    --------
    >>> HypothesisTest.chi2("Wald test", "both slopes are zero", 7.0, 2)
    Wald test
    H0: both slopes are zero
    statistic = 7, p-value = 0.0302, distribution: chi2(2)
    """

    name: str
    null: str
    statistic: float
    pvalue: float
    df: int | tuple[int, int] | None
    distribution: str

    @staticmethod
    def chi2(name: str, null: str, statistic: float, df: int) -> "HypothesisTest":
        """A test that rejects in the upper tail of a chi-square distribution."""
        pvalue = float(stats.chi2.sf(statistic, df))
        return HypothesisTest(name, null, float(statistic), pvalue, int(df), f"chi2({df})")

    @staticmethod
    def normal(name: str, null: str, statistic: float) -> "HypothesisTest":
        """A two-sided test against the standard normal distribution."""
        pvalue = float(2 * stats.norm.sf(abs(statistic)))
        return HypothesisTest(name, null, float(statistic), pvalue, None, "N(0, 1), two-sided")

    def line(self) -> str:
        """The test in one line, for a summary."""
        return f"{self.name}: {self.statistic:.3f}, p = {self.pvalue:.3f}, {self.distribution}."

    def __repr__(self) -> str:
        return (
            f"{self.name}\nH0: {self.null}\nstatistic = {self.statistic:.5g}, "
            f"p-value = {self.pvalue:.3g}, distribution: {self.distribution}"
        )
