"""The noise of absorbed effects in a prediction, under the fit's own covariance type.

An effect is close to the mean of its rows' errors. A robust variance of that mean needs several
independent parts, rows or clusters, since the residuals sum to zero within the level: an effect
that rests on one cluster has a sandwich variance of exactly zero. Such rows keep the variance of
independent errors, with a warning.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from spatialendog._typing import Array
from spatialendog.exceptions import InferenceWarning, Note, listing

_FEWEST_PARTS = 2.5  # two parts leave one degree of freedom, and an interval of no use


class EffectNoise:
    """The covariance of the errors, as far as the residuals show it within each level."""

    def __init__(self, results: Any, scale: float) -> None:
        sample = results.model._working
        self._scale = scale
        self._projection = sample.projection
        self._names = [factor.name for factor in sample.source.factors]
        self._errors = results._covariance
        self._parts: list[Array] = []
        self._pooled = np.ones(len(sample.y), dtype=bool)
        if self._errors.equal_variances:
            return
        self._parts = [self._errors.independent_parts(codes) for codes in sample.projection.codes]
        parts = self._parts_at(sample.projection.codes)
        self._pooled = parts.min(axis=0) < _FEWEST_PARTS
        # Each effect takes one part in so many from the residuals' variance, as in HC2.
        kept = np.prod(1 - 1 / np.maximum(parts, _FEWEST_PARTS), axis=0)
        self._resid = np.where(self._pooled, 0, results._wresid / np.sqrt(kept))[:, None]

    def variances(
        self, moved: Callable[[Array], Array], blocks: Iterable[Array]
    ) -> tuple[Array | float, Array | float]:
        """The variance that the effects add to each prediction: its pooled and its robust part.

        Parameters
        ----------
        moved : callable
            The linear map from errors, of shape (n, c), to what they add to the predictions by way
            of the estimated effects.
        blocks : iterable of array
            Blocks Z of n rows whose ZZ' sum to the identity, exactly or on average.
        """
        errors = self._errors
        pooled = 0.0
        robust = 0.0
        for block in blocks:
            if self._pooled.any():
                pooled += self._scale * np.sum(moved(block * self._pooled[:, None]) ** 2, axis=1)
            if self._pooled.all():
                continue
            if not errors.correlated:
                robust += np.sum(moved(block * self._resid) ** 2, axis=1)
                continue
            # Only the part inside the effects matters, and without the rest probes are steadier.
            inside = block - self._projection.residual(block)
            correlated = self._resid * errors.spread(self._resid * inside)
            robust += np.sum(moved(inside) * moved(correlated), axis=1)
        return pooled, np.maximum(robust, 0)

    def degrees_of_freedom(self, levels: Sequence[Array]) -> Array | float:
        """Those of the robust part, for predictions at these levels of each factor."""
        if not self._parts:
            return np.inf
        return np.maximum(self._parts_at(levels).min(axis=0), _FEWEST_PARTS) - 1

    def notes(self, levels: Sequence[Array]) -> list[Note]:
        """A warning if predictions at these levels have effects with no robust variance."""
        if not self._parts or not (thin := self._parts_at(levels) < _FEWEST_PARTS).any():
            return []
        names = [name for name, own in zip(self._names, thin, strict=True) if own.any()]
        text = (
            f"In {thin.any(axis=0).sum()} of {thin.shape[1]} predictions the effect of "
            f"{listing(names)} rests on one or two {self._errors.parts_name}, "
            "so no robust variance of it exists. Its noise is taken as that of independent errors "
            "of equal variance, and if they are not, the intervals can be far too short. "
            "impacts() does not involve the effects."
        )
        return [Note(text, InferenceWarning)]

    def _parts_at(self, levels: Sequence[Array]) -> Array:
        return np.array([parts[codes] for parts, codes in zip(self._parts, levels, strict=True)])


def thin_coefficient_notes(results: Any) -> list[Note]:
    """The same warning for effects that are dummies in the formula of a clustered fit."""
    return [
        Note(f"{line} So can those of the predictions that involve them.", InferenceWarning)
        for line in results._thin_cluster_lines()
    ]


def short_hac_notes(results: Any) -> list[Note]:
    """A remark for predictions and impacts, which have no score intervals to fall back on."""
    text = (
        "HAC intervals of predictions and impacts tend to be too short, and no call corrects "
        "them. Where the errors fall into many separate clusters, clustered ones hold."
    )
    return [Note(text)] if results._covariance.tends_short else []
