"""Periods with a time zone give what the same periods give as plain years."""

import datetime
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close
from tests.support.models import assert_same, finish

pytestmark = pytest.mark.filterwarnings("ignore:Rows were dropped", "ignore:With only")

ZONE = "Europe/Berlin"
YEARS = range(1970, 1975)
#: Midnights on both sides of a change to summer time, and the night with two hours called 2:00.
DAYS = pd.date_range("2020-01-01", periods=5, freq="50D", tz=ZONE)
HOURS = pd.date_range("2020-10-24 23:00", periods=5, freq="60min", tz="UTC").tz_convert(ZONE)
both = pytest.mark.parametrize("times", [DAYS, HOURS], ids=["days", "hours"])


@cache
def states():
    data, w = se.datasets.munnell()
    data = data[data.year.isin(YEARS)].reset_index(drop=True)
    data = data.assign(y=np.log(data.gsp), x=np.log(data.emp).mask(data.index % 70 == 3))
    data["region"] = pd.factorize(data.state)[0] % 3
    matrix = w.sparse.toarray()
    scales = 1 + np.random.default_rng(0).random((len(YEARS), *matrix.shape))
    return data, [pd.DataFrame(matrix * scale, w.id_order, w.id_order) for scale in scales]


def dated(times):
    data = states()[0]
    return data.assign(year=times[data.year - YEARS[0]])


def fit(data, keys, name="SARIV", formula="y ~ x", covariance=None, **options):
    w = dict(zip(keys, states()[1], strict=False))
    options |= {"ids": "state", "time": "year", "transform": "r"}
    return finish(getattr(se, name).from_formula(formula, data, w, **options), **covariance or {})


@both
@pytest.mark.parametrize(
    "options",
    [
        {"subset": "unemp < 8", "name": "SAR"},
        {"absorb": ["state", "year"], "covariance": {"cov_type": "cluster", "groups": "year"}},
        {"absorb": "region:year"},
        {"formula": "y ~ x + C(year)"},
    ],
)
def test_fit_save_and_predict(times, options, tmp_path):
    expected = fit(states()[0], YEARS, **options)
    data = dated(times)
    fit(data, times.tz_convert("Asia/Tokyo"), **options).save(tmp_path / "fit")
    res = se.load(tmp_path / "fit")
    assert_same(res, expected, 1e-6)
    assert res.model.sample.panel.period_labels.equals(times)
    elsewhere = data.assign(year=data.year.dt.tz_convert("America/New_York"))
    for new in (data, elsewhere[::-1]):
        close(res.predict(new).sort_index(), expected.predict(), 1e-6)


@both
def test_every_spelling_of_the_keys(times):
    expected = fit(states()[0], YEARS)
    written = [time.isoformat() for time in times]
    offsets = pd.Index(map(datetime.datetime.fromisoformat, written), dtype=object)
    spellings = [written, offsets, times.tz_convert(None)]
    if times is DAYS:
        spellings += [times.date, times.tz_localize(None), times.strftime("%Y-%m-%d")]
    for keys in spellings:
        assert_same(fit(dated(times), keys), expected)
    assert_same(fit(dated(offsets), times.tz_convert("UTC")), expected)


@both
def test_a_new_period_in_another_zone(times):
    def forecast(data, keys, new):
        res = fit(data[states()[0].year < YEARS[-1]], keys, absorb="state")
        w = dict(zip(keys, states()[1], strict=True))
        return res.predict(new[states()[0].year == YEARS[-1]].dropna(), W=w)

    expected = forecast(states()[0], YEARS, states()[0])
    keys = times.tz_convert("Asia/Tokyo")
    close(forecast(dated(times), keys, dated(times.tz_convert("UTC"))), expected)


def test_hours_without_a_zone_are_not_guessed():
    times = pd.date_range("2020-01-01 08:00", periods=5, freq="60min", tz=ZONE)
    data = dated(times)
    res = fit(data, times)
    one = data[data.year == times[2]]
    bare = one.assign(year=one.year.dt.tz_convert(None))  # which reads as the period before
    with pytest.raises(ex.MatchingError, match="could be local or UTC.*tz_localize"):
        res.predict(bare)
    close(res.predict(bare.assign(year=bare.year.dt.tz_localize("UTC"))), res.predict(one))


@pytest.mark.parametrize("term", ["C(year)", "I(year.dt.day)"])
def test_terms_fitted_without_a_zone_take_the_same_times_with_one(term):
    for bare in (DAYS.tz_convert(None), DAYS.tz_localize(None)):
        res = fit(dated(bare), bare, formula=f"y ~ x + {term}")
        close(res.predict(dated(DAYS)), res.predict())


def test_terms_read_the_clock_of_the_fit():
    data = dated(DAYS)
    formula = "y ~ x + I(year.dt.day)"
    expected = fit(data, DAYS, formula=formula)
    columns = {name: data[name].tolist() for name in ("state", "year", "x", "y")}
    res = fit(pl.DataFrame(columns), DAYS, formula=formula)
    assert_same(res, expected)
    close(res.predict(dated(DAYS.tz_convert("UTC"))), expected.predict())
