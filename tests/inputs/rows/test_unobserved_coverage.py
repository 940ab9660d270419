"""Bias and coverage with a quarter of a panel's rows unobserved. Run with -m slow."""

import pytest

import spatialendog as se
from replication import absent
from replication.cells import Effort

pytestmark = pytest.mark.slow
KNOWN_TO_FALL_SHORT = pytest.mark.xfail(reason="docs/panels.md says so", raises=AssertionError)


@pytest.mark.parametrize(
    "model, design",
    [
        (se.SAR, "Durbin"),
        (se.SAR, "dense W"),
        (se.SAR, "five nearest neighbours, rho = 0.7"),
        pytest.param(se.SAR, "Durbin, x smooth in space", marks=KNOWN_TO_FALL_SHORT),
        (se.SARIV, "Durbin"),
        (se.MESS, "dense W"),
        pytest.param(se.MESS, "Durbin", marks=KNOWN_TO_FALL_SHORT),
    ],
)
def test_estimates_are_centred_and_intervals_cover(model, design):
    rates = absent.model_rates(Effort(), model, f"a quarter unobserved, {design}")
    assert {rate.kind for rate in rates} == {"coverage", "bias"}
    for rate in rates:
        if rate.kind == "coverage":
            assert rate.rate >= 0.92, rate
        else:
            assert abs(rate.rate) < 0.03 + 2 * rate.error, rate
