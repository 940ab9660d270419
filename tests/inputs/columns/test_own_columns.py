"""A query or a term means what it means on the user's own columns, however they are stored."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import spatialendog as se
from tests.support.basics import close
from tests.support.models import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::spatialendog.exceptions.MissingRowsWarning")

DATA, W = se.datasets.munnell()
DATA = DATA[DATA.year < 1976].reset_index(drop=True)
DATA = pd.DataFrame({"y": np.log(DATA.gsp), "x": np.log(DATA.emp), **DATA[["state", "year"]]})
DAYS = [datetime.date(year, 1, 1) for year in DATA.year]
STRIKES = [datetime.date(1973, 1, 1), datetime.date(1974, 1, 1)]
TENTHS = [Decimal(year) + Decimal("0.1") for year in DATA.year]
THRESHOLD = Decimal("1972.1")


def fit(data, formula="y ~ x", w=W, **options):
    options = {"ids": "state", "time": "year", "transform": "r"} | options
    return se.SARIV.from_formula(formula, data, w, **options).fit()


def containers(values, kind):
    """The data with the column v: backed by Arrow in pandas, in Arrow, and in polars."""
    column = pa.array(values, kind)
    table = pa.Table.from_pandas(DATA).append_column("v", column)
    return DATA.assign(v=pd.arrays.ArrowExtensionArray(column)), table, pl.from_arrow(table)


def test_arrows_dates_equal_dates(tmp_path):
    data = containers(DAYS, pa.date32())[0]
    assert_same(fit(data, subset="v not in @STRIKES"), fit(DATA, subset="year not in [1973, 1974]"))
    res = fit(data, "y ~ x + np.where(v == STRIKES[0], 0, x)")
    close(res.params, fit(DATA, "y ~ x + np.where(year == 1973, 0, x)").params)
    res.save(tmp_path / "fit.pickle")
    for each in (res, se.load(tmp_path / "fit.pickle")):
        close(each.predict(data), res.predict())


@pytest.mark.parametrize("kind", [pa.uint32(), pa.int8()])
def test_integers_do_not_wrap_around_in_a_query(kind):
    expected = fit(DATA, subset="1971 < year < 1975")
    for data in containers(DATA.year - 1970, kind):
        assert_same(fit(data, subset="abs(v - 3) * 100 < 150"), expected)


def test_decimals_equal_decimals_and_the_floats_that_spell_them():
    for data in containers(TENTHS, pa.decimal128(9, 1)):
        assert_same(fit(data, subset="v > @THRESHOLD"), fit(DATA, subset="year > 1972"))
        for keys in (TENTHS, map(float, TENTHS)):
            assert_same(fit(data, w=dict.fromkeys(keys, W), time="v"), fit(DATA))


def test_times_in_utc_without_their_zone_match_if_no_other_reading_does():
    """numpy gives polars' times so, and results of format 2 hold them so."""
    zoned = pd.to_datetime(pd.Series(DAYS)).dt.tz_localize("Asia/Tokyo")
    data = pl.from_pandas(DATA.assign(v=zoned))
    by_period = dict.fromkeys(np.unique(data["v"].to_numpy()), W)
    expected = fit(DATA, subset="year > 1972")
    assert_same(fit(data, w=by_period, time="v", subset='v > "1972-06-01"'), expected)
    res = fit(DATA.assign(v=zoned.dt.tz_convert(None)), time="v", absorb="v")
    close(res.predict(data.filter(pl.col("year") == 1974)), res.predict()[DATA.year == 1974])
