"""``cols=`` picks the same rows from every kind of interval."""

import numpy as np
import pytest

from spatialendog import exceptions as ex
from tests.support.models import NAMES, WITH_IMPACTS, build, clean, problem

pytestmark = pytest.mark.filterwarnings("ignore::spatialendog.exceptions.InferenceWarning")


def check(estimates, **options):
    whole, names = estimates.conf_int(**options), list(estimates.params.index)
    last = np.arange(len(names)) == len(names) - 1
    for cols, expected in [
        ([names[-1]], names[-1:]),
        (tuple(names[::-1]), names[::-1]),
        ([-1, 0], [names[-1], names[0]]),
        (last, names[-1:]),
        (slice(1, None), names[1:]),
    ]:
        assert estimates.conf_int(cols=cols, **options).equals(whole.loc[expected])
    for cols in (names[-1], -1):
        assert list(np.ravel(estimates.conf_int(cols=cols, **options))) == list(whole.iloc[-1])
    for cols in (["absent"], [99], []):
        with pytest.raises(ex.OptionError, match="does not select"):
            estimates.conf_int(cols=cols, **options)


@pytest.mark.parametrize("name", NAMES)
def test_wald_intervals(name):
    check(clean(name))


@pytest.mark.parametrize("name", WITH_IMPACTS)
def test_simulated_impacts(name):
    check(clean(name).impacts("simulation", draws=20).total)


@pytest.mark.parametrize("name", ["SARIV", "MESSIV"])
def test_score_intervals(name):
    check(clean(name), method="score")


@pytest.mark.parametrize("options", [{"method": "profile"}, {"method": "irregular", "draws": 50}])
def test_messivs_own_intervals(options):
    check(build("MESSIV", *problem(), durbin=True).fit(), **options)


@pytest.mark.parametrize("method", ["score", "profile"])
def test_a_restricted_fit(method):
    check(clean("MESSIV").model.fit_restricted(), method=method)
