"""The accuracy that is wanted: what is computed exactly, and how near probes must come to the rest.

Code calls ``wanted()`` when it needs a figure, and never copies one at import.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Accuracy:
    """The limits of exact values, the tolerances of probes, and the budgets for meeting them."""

    # What is exact.
    #: Up to here nothing in a fit is estimated from probes, but for many absorbed effects.
    exact_rows: int = 1000
    #: Up to here ``logdet="exact"`` makes the standard errors exact too.
    exact_rows_on_request: int = 5000
    #: Up to here the eigenvalues and inverse of a filled, symmetric W take ``exact_seconds``.
    exact_filled_rows: int = 1700
    #: Beyond this a series gives a log-determinant several times sooner, however small the fill.
    exact_logdet_rows: int = 50_000
    #: Up to here the variances of predictions are exact.
    exact_prediction_rows: int = 2000
    #: A log-determinant that is predicted to take less is always exact.
    exact_seconds: float = 0.6
    #: The same for each part of diag(MG).
    exact_diagonal_seconds: float = 0.05
    #: Sums over so few absorbed effects are exact,
    exact_levels: int = 64
    #: and so are those over a basis of the effects with so few entries: rows times levels.
    exact_entries: int = 2_000_000
    #: The same under ``logdet="exact"``, or for a basis that is needed at few values of lambda.
    exact_entries_on_request: int = 25_000_000
    #: With so few levels outside the largest factor, the effects' rank and leverages are exact.
    direct_levels: int = 2000
    #: Up to here the filtered effects have a dense factor, from which that basis comes.
    dense_levels: int = 1500
    #: The multiplications allowed for an exact product of sparse matrices in a trace.
    exact_product_terms: float = 3e7

    # Tolerances.
    #: Of the traces in a score, as a share of its standard deviation.
    score: float = 0.01
    #: The same for the weighted diagonal in SAR's robust score.
    robust_score: float = 0.005
    #: The same for the products within clusters that a clustered score takes out.
    cluster_score: float = 0.05
    #: The same for the centring of the error models' moments.
    moment: float = 0.04
    #: Of the offset for unobserved neighbours, as a share of the estimate's standard error.
    offset: float = 0.1
    #: Of a direct effect, as a share of its sampling error.
    direct_effect: float = 0.01
    #: Of one row's direct effect, in root mean square, as a share of the coefficient.
    unit_effect: float = 1e-4
    #: Of a log-likelihood.
    loglike: float = 0.005
    #: Relative, of the variances that the error models take from their information matrix.
    information: float = 0.004
    #: Relative, of the robust variance of rho.
    robust_variance: float = 0.005
    #: Relative, of a moment's variance; half as much in a standard error.
    moment_variance: float = 0.01
    #: Relative, of the variance of each y given all the others.
    conditional_variance: float = 0.005
    #: Of tr G in ``model.score`` at any rho, as a share of the root of tr W'W.
    score_anywhere: float = 0.002
    #: Of tr G², as a share of the information on rho,
    square_trace_in_information: float = 0.0035
    #: or of tr G² itself, where that is known and allows more.
    square_trace: float = 0.004
    #: For each row, of a trace that stands in for an exact one.
    nearly_exact_trace: float = 1e-7
    #: Relative, of a solve with a block of probes: far below their noise.
    probe_solve: float = 1e-6
    #: The same for the asymmetric part of tr G'G, where the log-determinant is a series as well.
    skew_solve: float = 3e-5

    # Budgets, in blocks of eight probes.
    #: For any sum that has no budget of its own.
    blocks: int = 64
    #: For the traces that absorbed effects remove.
    effect_blocks: int = 32
    #: For the robust variance of rho.
    robust_variance_blocks: int = 128
    #: The most colours of clusters, each of which takes one probe.
    colours: int = 64
    #: For the part of tr G'G that comes from the asymmetry of W.
    skew_blocks: int = 256
    #: For diag(MG) at each rho,
    diagonal_blocks: int = 48
    #: or so many predicted seconds over a whole search, if that is more.
    diagonal_seconds: float = 20.0
    #: For the direct effect of each row.
    unit_effect_blocks: int = 64
    #: Predictions take all of these. A variance is then off by 6% at most, in root mean square.
    prediction_blocks: int = 64


_wanted = Accuracy()


def wanted() -> Accuracy:
    """The record that is in force."""
    return _wanted


@contextmanager
def accuracy(**changes: Any) -> Iterator[None]:
    """Change those fields of the record within a ``with`` block, for every thread.

    Tests use it to send a small problem down the path of a large one. An operator keeps the
    choices that it has made, so build the model inside the block.

    Examples
    --------
    >>> with accuracy(exact_rows=0):
    ...     wanted().exact_rows
    0
    >>> wanted().exact_rows
    1000
    """
    global _wanted
    before = _wanted
    _wanted = replace(before, **changes)
    try:
        yield
    finally:
        _wanted = before
