"""Coverage of the clustered likelihood fits, on replication/'s designs. Use -m slow."""

import pytest

import spatialendog as se
from replication import clustered
from replication.cells import Effort

pytestmark = pytest.mark.slow

every_model = pytest.mark.parametrize("model", clustered.MODELS, ids=lambda model: model.__name__)


@every_model
@pytest.mark.parametrize("label", [label for label in clustered.DESIGNS if "unobs" not in label])
def test_clustered_intervals_cover(model, label):
    for rate in clustered.clustered_rates(Effort(), model, label):
        if "cluster" in rate.call:
            # The manual states this shortfall.
            is_short = model is se.SARAR and "weak" in label and "indirect" in rate.quantity
            lowest = 0.87 if is_short else 0.92
            assert lowest - 2 * rate.error <= rate.rate <= 0.98 + 2 * rate.error, rate


@every_model
def test_shuffled_laws_seldom_have_an_effect(model):
    for rate in clustered.placebo_rates(Effort(), model):
        assert (rate.rate <= 0.1) == ("cluster" in rate.call), rate
