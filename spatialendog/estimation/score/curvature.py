"""Allows for scores that are far from linear over an interval's length.

Two spatial parameters can be hard to tell apart, as rho and lambda are. Their scores then curve
along the ridge on which one stands in for the other, and the slope at the root says little of the
slope at the truth. A sandwich on that tangent is too short just where the estimate is far off.

So the score equations are solved again with the scores moved by two standard deviations, once to
each side along the least precise direction. The root mean square of the two distances, over what
the tangent predicts, stretches the covariance in that direction. It tends to one in large samples.
"""

from dataclasses import replace

import numpy as np

from spatialendog._typing import Array
from spatialendog.estimation.score.estimate import ScoreEstimate
from spatialendog.estimation.score.variance import ScoreVariance
from spatialendog.estimation.search.newton import Centres, find_root
from spatialendog.estimation.search.surface import Surface
from spatialendog.linalg.trace.logdet import LogDet

_DEVIATIONS = 2.0  # about the end of a 95% interval
_AS_GOOD_AS_LINEAR = 0.02  # a standard error, as a share of the parameters' range


def on_secants(
    surface: Surface, centres_at: Centres, found: ScoreEstimate, precise: bool
) -> ScoreVariance:
    """The scores, with their slopes flattened along the least precise direction if it curves.

    Parameters
    ----------
    surface : Surface
    centres_at : callable
        As for ``find_root``.
    found : ScoreEstimate
        The root, with the sandwich on its tangent.
    precise : bool
        Whether the centres are exact.
    """
    growths = surface.growths
    tangent = found.scores.slopes
    variances, axes = np.linalg.eigh(found.cov_theta * np.outer(growths, growths))
    axis = axes[:, -1]
    if not variances[-1] > _AS_GOOD_AS_LINEAR**2:
        return found.scores
    reach = _DEVIATIONS * np.sqrt(variances[-1])

    def distance(side: int) -> float:
        shift = tangent @ (side * reach * axis / growths)

        def shifted(theta: Array) -> tuple[tuple[LogDet, ...], Array]:
            logdets, centres = centres_at(theta)
            return logdets, centres - shift

        end = find_root(surface, shifted, found.scores.df, found.theta, precise)
        # If the scores never get so far, the data rule out nothing on that side.
        return max(reach, 1.0) if end is None else abs((end.theta - found.theta) * growths @ axis)

    stretch = max(np.sqrt((distance(1) ** 2 + distance(-1) ** 2) / 2) / reach, 1.0)
    along = np.outer(axis / growths, axis * growths)
    slopes = tangent - (1 - 1 / stretch) * tangent @ along
    return replace(found.scores, slopes=slopes, stretch=float(stretch))
