"""Coverage under regression weights and absorbed trends, on replication/'s designs. Use -m slow."""

import pytest

import spatialendog as se
from replication import weighted
from replication.cells import Effort

pytestmark = pytest.mark.slow

CASES = [
    pytest.param(model, label, id=f"{model.__name__}-{label}")
    for label, design in weighted.DESIGNS.items()
    for model in design.models
    if model is not se.SARAR  # which takes minutes
]


@pytest.mark.parametrize("model, label", CASES)
def test_intervals_cover(model, label):
    for rate in weighted.coverage(Effort(), model, label):
        assert 0.92 - 2 * rate.error <= rate.rate <= 0.98 + 2 * rate.error, rate


@pytest.mark.parametrize("label", weighted.SIZES)
def test_the_tests_of_the_errors_keep_their_size(label):
    for rate in weighted.sizes(Effort(), label):
        assert abs(rate.rate - 0.05) <= 0.02 + 2 * rate.error, rate
