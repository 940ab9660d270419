"""‖K‖² for K = (G - G')/√2, where G = W (I - rho W)⁻¹, as the mean of |Kz|² over fixed probes z.

A few probes serve on a map. Elsewhere two things spare most of the rest: the part of K that is
linear in W has a known norm, and near a pole K's few large directions are summed exactly.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from spatialendog._typing import Array
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.trace.sampling import probe_width
from spatialendog.progress import steps_of_long_job

_MOST_PROBES = 2048
_FEWEST_DRAWS = 4  # from which a variance is estimated
_BLOCK_ENTRIES = 800_000  # where a bound on the variance may stop after one block
_RANKS = (4, 32)


def skew_norm(
    operator: LagOperator, rho: float, accuracy: float, tolerance: Callable[[float], float]
) -> tuple[float, bool] | None:
    """The estimate, and whether its standard error is within ``tolerance(estimate)``.

    None if a sum over all columns would be quicker. Solves are to a relative ``accuracy``.
    """
    skew = _Skew(operator, rho, accuracy)
    n = operator.n
    worst = 2 * _squared_norm_bound(operator, rho)
    width = probe_width(n)
    draws = np.empty(0)
    ranks = list(_RANKS)
    if operator.cheap:  # the savings are small there, and published results must not move
        worst = np.inf
        skew.share = 0.0
        ranks = ranks[-1:]
    width = int(np.clip(_BLOCK_ENTRIES // n, 1, width)) if worst < np.inf else width
    for number in steps_of_long_job(range(_MOST_PROBES // width), 0.0, "Probing W"):
        draws = np.append(draws, skew.draws(number, width))
        estimate = skew.known + float(draws.mean())
        # |Kz|² has a variance of at most twice its mean times K's squared spectral norm.
        variance = np.inf if skew.share else 2 * worst * (estimate + 4 * worst)
        if len(draws) >= _FEWEST_DRAWS:  # the margin allows for so few
            variance = min(variance, draws.var(ddof=1) * (1 + 16 / len(draws)))
        if (needed := variance / tolerance(estimate) ** 2) <= len(draws):
            return estimate, True
        if len(draws) < _FEWEST_DRAWS:
            continue
        if skew.share is None and needed > 4 * len(draws):
            skew.fit_linear()
            draws = np.empty(0)
        elif ranks and needed > max(4 * ranks[0], 32):
            skew.deflate(ranks.pop(0))
            draws = np.empty(0)
        elif len(draws) > n / 4:
            return None
    return estimate, False


class _Skew:
    """‖K‖² is ``known`` plus the mean of the ``draws``."""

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

    def draws(self, number: int, width: int) -> Array:
        block = self._operator.probes(number, width)
        if self._dominant.size:
            block -= self._dominant @ (self._dominant.T @ block)
        self._last = block, self._apply(block)
        draws = _squares(self._last[1])
        return draws - self.share * _squares(self._linear(block)) if self.share else draws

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
    if operator.block or not operator.similar or abs(rho) * operator.growth >= 1:
        return np.inf
    scale = operator.similar[1]
    return float(scale.max() / scale.min() / (1 / operator.growth - abs(rho))) ** 2
