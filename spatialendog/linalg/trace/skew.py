"""‖K‖² for K = (G - G')/√2, where G = W (I - rho W)⁻¹, as the mean of |Kz|² over fixed probes z.

A few probes serve on a map. Elsewhere two things spare most of the rest: the part of K that is
linear in W has a known norm, and near a pole K's few large directions are summed exactly.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Literal

import numpy as np

from spatialendog._typing import Array
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace.probing import WIDTH, Draws, Probed, Signs, average
from spatialendog.linalg.trace.sampling import probe_width

_FEWEST_DRAWS = 4  # from which a variance is estimated
_BLOCK_ENTRIES = 800_000  # where a bound on the variance may stop after one block
_RANKS = (4, 32)


def skew_norm(
    operator: LagOperator, rho: float, accuracy: float, tolerance: Callable[[float], float]
) -> tuple[float, bool] | None:
    """The squared Frobenius norm ‖K‖², which is tr G'G - tr G².

    Parameters
    ----------
    operator : LagOperator
    rho : float
    accuracy : float
        The relative tolerance of the solves.
    tolerance : callable
        Gives, for an estimate, the standard error that is allowed.

    Returns
    -------
    (float, bool) or None
        The estimate, and whether it met the tolerance. It is None if an exact sum over all the
        columns would be quicker.
    """
    skew = _Skew(operator, rho, accuracy)
    n = operator.n
    norm_bound = 2 * _squared_norm_bound(operator, rho)
    width = probe_width(n)
    ranks = list(_RANKS)
    if operator.cheap:  # the shortcuts would save little, and would change the estimate
        norm_bound = np.inf
        skew.share = 0.0
        ranks = ranks[-1:]
    width = int(np.clip(_BLOCK_ENTRIES // n, 1, width)) if norm_bound < np.inf else width

    def probes_needed(draws: Draws) -> float:
        estimate = skew.known + float(draws.mean)
        # |Kz|² has a variance of at most twice its mean times K's squared spectral norm.
        variance = np.inf if skew.share else 2 * norm_bound * (estimate + 4 * norm_bound)
        if draws.count >= _FEWEST_DRAWS:
            variance = min(variance, float(draws.cautious_variance))
        return variance / tolerance(estimate) ** 2

    def remedy(draws: Draws) -> Literal["linear", "deflate", "columns"] | None:
        """What would be quicker than more of the same probes, if anything."""
        if draws.count < _FEWEST_DRAWS:
            return None
        needed = probes_needed(draws)
        if skew.share is None and needed > 4 * draws.count:
            return "linear"
        if ranks and needed > max(4 * ranks[0], 32):
            return "deflate"
        return "columns" if draws.count > n / 4 else None

    def is_enough(draws: Draws) -> bool:
        return probes_needed(draws) <= draws.count or remedy(draws) is not None

    most = WIDTH * wanted().skew_blocks // width
    used = 0
    while used < most:  # a remedy changes the statistic, so its average starts afresh
        draws = average(skew.statistic, Signs(operator, used, width), is_enough, most=most - used)
        used += draws.blocks
        estimate = skew.known + float(draws.mean)
        if probes_needed(draws) <= draws.count:
            return estimate, True
        match remedy(draws):
            case "linear":
                skew.fit_linear()
            case "deflate":
                skew.deflate(ranks.pop(0))
            case "columns":
                return None
    return estimate, False


class _Skew:
    """‖K‖² is ``known`` plus the mean of the ``statistic``."""

    def __init__(self, operator: LagOperator, rho: float, accuracy: float) -> None:
        self._operator = operator
        self._rho = rho
        self._accuracy = accuracy
        self._dominant = np.empty((operator.n, 0))
        self._last = self._dominant, self._dominant
        self._on_dominant = self._linear_on_dominant = 0.0
        #: The squared multiple of (W - W')/√2 that is nearest to K, once it is subtracted.
        self.share: float | None = None

    @property
    def known(self) -> float:
        if not self.share:
            return self._on_dominant
        return self._on_dominant + self.share * (self._linear_norm - self._linear_on_dominant)

    def statistic(self, block: Array) -> Probed:
        """|Kz|² for each column z, less what is known of it. ``block`` is overwritten."""
        if self._dominant.size:
            block -= self._dominant @ (self._dominant.T @ block)
        self._last = block, self._apply(block)
        draws = _squares(self._last[1])
        return Probed(draws - self.share * _squares(self._linear(block)) if self.share else draws)

    def fit_linear(self) -> None:
        """Choose ``share`` on the last block, which later draws do not reuse."""
        linear = self._linear(self._last[0]).ravel()
        self.share = float(linear @ self._last[1].ravel() / max(linear @ linear, 1e-300)) ** 2

    def deflate(self, rank: int) -> None:
        """Find K's ``rank`` largest directions roughly. Any basis leaves the estimate unbiased."""
        blocks = [self._operator.probes(-1 - j, min(rank, 8)) for j in range(max(rank // 8, 1))]
        sketch = np.linalg.qr(self._apply(np.hstack(blocks)))[0]
        self._dominant = np.linalg.qr(self._apply(sketch))[0]
        self._on_dominant = float(_squares(self._apply(self._dominant)).sum())
        self._linear_on_dominant = float(_squares(self._linear(self._dominant)).sum())

    def _apply(self, block: Array) -> Array:
        times = partial(self._operator.multiplier, self._rho, block, tolerance=self._accuracy)
        return (times(transpose=False) - times(transpose=True)) / np.sqrt(2)

    def _linear(self, block: Array) -> Array:
        return (self._operator.product(block) - self._operator.product(block, True)) / np.sqrt(2)

    @cached_property
    def _linear_norm(self) -> float:
        matrix = self._operator.matrix
        similar = self._operator.similar
        square = similar[0].data @ similar[0].data if similar else matrix.multiply(matrix.T).sum()
        return float(matrix.data @ matrix.data - square)


def _squares(block: Array) -> Array:
    return np.einsum("ij,ij->j", block, block)


def _squared_norm_bound(operator: LagOperator, rho: float) -> float:
    """At least G's largest squared singular value; infinite if no bound is at hand."""
    if operator.unscaled.block or not operator.similar or abs(rho) * operator.growth >= 1:
        return np.inf
    scale = operator.similar[1]
    return float(scale.max() / scale.min() / (1 / operator.growth - abs(rho))) ** 2
