"""The figures of an IV fit that a paper's table reports."""

from contextlib import suppress
from typing import Any

from spatialendog.exceptions import NotApplicableError
from spatialendog.inputs.errors import ErrorStructure


def tabled_diagnostics(results: Any, errors: ErrorStructure) -> dict[str, Any]:
    """The clusters, the weakest first stage and the test of the instruments, by row label."""
    found: dict[str, Any] = {}
    if errors.groups is not None:
        found["Clusters"] = tuple(int(codes.max()) + 1 for codes in errors.clusterings)
    with suppress(NotApplicableError):
        found["First-stage F"] = float(results.first_stage.table["partial_f"].min())
    with suppress(NotApplicableError):
        test = results.overidentification_test()
        found |= {"Overid. J": test.statistic, "Overid. p-value": test.pvalue}
    return found
