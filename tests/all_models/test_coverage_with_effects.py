"""Coverage of the adjusted score, on the designs of replication/. Run with -m slow."""

import pytest

import spatialendog as se
from replication import fixed_effects
from replication.cells import Effort

pytestmark = pytest.mark.slow
CASES = [(se.SAR, label) for label in fixed_effects.LAG_LAYOUTS]
CASES += [(se.MESS, label) for label in fixed_effects.MESS_LABELS]


@pytest.mark.parametrize("model, label", CASES)
def test_adjusted_score_covers(model, label):
    rates = fixed_effects.adjusted_rates(Effort(), model, label)
    assert len(rates) == 2 and all(0.93 <= rate.rate <= 0.97 for rate in rates)
    assert all(rate.draws >= (900 if "whole groups" in label else 1000) for rate in rates)
