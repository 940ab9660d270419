"""The selected eigenvectors' coefficients, as if the set had been given in advance."""

import numpy as np

from spatialendog._typing import Array
from spatialendog.esf.refit import refit
from spatialendog.esf.rotation import Rotation


def given_selection(
    rotation: Rotation, k: int, selected: Array, robust: bool, singletons: int = 0
) -> tuple[Array, Array, int]:
    """g of the unpenalised regression, its classical or HC1 covariance, and the residual df.

    The rotated columns are y, then k regressors, then any instruments. Since g = E'(y - X b) and
    b rests on the other rotated rows, the classical covariance is s² I + E'X cov(b) X'E.
    """
    rows = rotation.rows
    s = len(selected)
    n = len(rows)
    x = rows[:, 1 : k + 1]
    instruments = rows[:, k + 1 :]
    mask = np.bincount(selected, minlength=n) > 0
    wide = refit(rows[:, 0], x, mask, instruments if instruments.size else None)
    own = x[selected]
    if robust:
        units = np.zeros((n, s))
        units[selected, range(s)] = 1
        influence, resid = wide.by_unit(rotation)
        scores = (rotation.backward(units) - influence @ own.T) * resid[:, None]
        cov = scores.T @ scores * (n - singletons) / wide.df
    else:
        scale = wide.fit.resid @ wide.fit.resid / wide.df
        cov = scale * (np.eye(s) + own @ wide.fit.bread @ own.T)
    return wide.filter[selected], cov, wide.df
