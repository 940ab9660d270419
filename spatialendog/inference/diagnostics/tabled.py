"""The figures of an IV fit that a paper's table reports."""

from contextlib import suppress
from typing import Any

from spatialendog.covariance.base import Covariance
from spatialendog.exceptions import NotApplicableError


def tabled_diagnostics(results: Any, errors: Covariance) -> dict[str, Any]:
    """The clusters, the first stage's joint F and the test of the instruments, by row label."""
    found: dict[str, Any] = {}
    if errors.clusterings:
        found["Clusters"] = tuple(int(codes.max()) + 1 for codes in errors.clusterings)
    with suppress(NotApplicableError):
        stage = results.first_stage  # each term's own F can be large while the set is weak
        robust = stage.kleibergen_paap
        found["First-stage F"] = stage.cragg_donald if robust is None else robust
    with suppress(NotApplicableError):
        test = results.overidentification_test()
        found |= {"Overid. J": test.statistic, "Overid. p-value": test.pvalue}
    return found
