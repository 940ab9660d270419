"""Coverage where two options meet, on the designs of replication/. Run with -m slow."""

import pytest

import spatialendog as se
from replication import combinations, lin_song
from replication.cells import Effort

pytestmark = pytest.mark.slow


def covers(rates, high=0.975):
    assert rates and not [rate for rate in rates if rate.failed or not 0.92 <= rate.rate <= high]


@pytest.mark.parametrize("separate", [True, False])
def test_corrections_cover_with_dummies(separate):
    covers(combinations.correction_rates(Effort(), separate))


@pytest.mark.parametrize("linear", [True, False])
def test_copula_models_cover_with_durbin_terms(linear):
    covers(combinations.durbin_rates(Effort(), linear))


@pytest.mark.parametrize(
    "label", ["n = 400, 25 regions shift z", "n = 400, 25 regions shift a z that only shapes W"]
)
def test_copula_models_cover_with_effects_in_z(label):
    covers(lin_song.effect_rates(Effort(), label))


@pytest.mark.parametrize("label", combinations.MANY_MOMENTS)
def test_messiv_covers_with_many_moments(label):
    covers(combinations.moment_rates(Effort(), label), 0.985)  # the jackknife errs on the long side


@pytest.mark.parametrize("model", [se.SAR, se.MESS])
def test_moran_test_has_its_size_near_a_common_factor(model):
    (rate,) = combinations.moran_rates(Effort(), model)
    assert not rate.failed and 0.03 <= rate.rate <= 0.07


def test_clustered_intervals_cover_with_singletons():
    # In levels this small HC1 is short for the slope, as its summary says.
    covers([rate for rate in combinations.singleton_rates(Effort()) if "cluster" in rate.call])
