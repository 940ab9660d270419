"""Moments of Moran's statistic for least-squares residuals."""

import numpy as np

from spatialendog._typing import Array, Sparse


def symmetric_part(matrix: Sparse) -> Sparse:
    """(W + W') / 2, which has the same quadratic form as W."""
    part = ((matrix + matrix.T) / 2).tocsr()
    part.eliminate_zeros()
    return part


def square_trace(matrix: Sparse) -> float:
    """tr(W'W + W²): the variance of e'We for independent e of unit variance."""
    return float(matrix.data @ matrix.data + matrix.multiply(matrix.T).sum())


def residual_traces(symmetric: Sparse, q: Array) -> tuple[float, float]:
    """tr(MVM) and tr((MVM)²), where M projects off the orthonormal columns of ``q``."""
    image = symmetric @ q
    inner = q.T @ image
    first = symmetric.diagonal().sum() - np.trace(inner)
    second = symmetric.data @ symmetric.data - 2 * np.sum(image**2) + np.sum(inner**2)
    return float(first), float(second)


def moran_z(ratio: Array | float, first: Array | float, second: Array | float, df: int) -> Array:
    """Standardise e'We / e'e by its exact mean and variance under independent normal errors."""
    variance = 2 * (df * second - first**2) / (df**2 * (df + 2))
    return (ratio - first / df) / np.sqrt(variance)


def residual_z(resid: Array, symmetric: Sparse, q: Array) -> float:
    """Moran's z for the residuals of a regression on the orthonormal columns of ``q``."""
    ratio = resid @ (symmetric @ resid) / (resid @ resid)
    return float(moran_z(ratio, *residual_traces(symmetric, q), len(resid) - q.shape[1]))
