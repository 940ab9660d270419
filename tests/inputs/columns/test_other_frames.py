"""polars frames and Arrow tables give what the same pandas frame gives."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close
from tests.support.models import N, all_models, assert_same, build, clean, fit, labelled, problem


def in_polars(data):
    return pl.DataFrame({name: column.tolist() for name, column in data.items()}, nan_to_null=True)


@all_models
def test_fit_and_predict(name):
    data, w = problem()
    expected, new = fit(name, data, w, x="x + group"), data.assign(x=data.x + 1)
    res = fit(name, in_polars(data).reverse(), labelled(w), x="x + group", ids="id")
    close(res.params, expected.params)
    close(res.predict(in_polars(new)), expected.predict(new))
    close(expected.predict(in_polars(new).lazy()), expected.predict(new))
    with pytest.warns(ex.RowOrderWarning, match="id holds W's ids"):
        build(name, in_polars(data).reverse(), labelled(w))


def test_column_types_nulls_and_subsets():
    data, w = problem()
    data["group"] = pd.Categorical(data.group, list("dcba"), ordered=True)
    data["count"] = pd.array([None, *np.arange(1, N) % 7], "Int64")
    data["flag"] = pd.array([True, None, *(data.z2[2:] > 0)], "boolean")
    frame = in_polars(data.drop(columns=["count", "flag"])).with_columns(
        pl.col("group").cast(pl.Enum(list("dcba"))),
        count=pl.Series([None, *(i % 7 for i in range(1, N))]),
        flag=pl.Series([True, None, *(data.z2[2:] > 0).tolist()]),
        unused=pl.Series([[1, 2]] * N),
    )
    terms = "x + group + C(count) + flag"
    with pytest.warns(ex.MissingRowsWarning):
        expected = fit("SAR", data, w, x=terms, subset="z1 < 2")
        for subset in (pl.col("z1") < 2, frame["z1"] < 2, "z1 < 2"):
            res = fit("SAR", frame, w, x=terms, subset=subset)
            assert_same(res, expected)
            assert res.params.index.equals(expected.params.index)


def test_array_constructor_and_options_take_polars_columns():
    data, w = problem()
    frame = in_polars(data).with_columns(const=1.0, town=pl.Series(np.arange(N) // 3))
    model = se.SARIV(
        frame["y"],
        frame["const", "x"],
        labelled(w),
        endogenous=frame["p"],
        instruments=frame["z1", "z2"],
        ids=frame["id"],
    )
    res = model.fit(cov_type="cluster", groups=frame["town"])
    assert_same(res, build("SARIV", data, w).fit(cov_type="cluster", groups=np.arange(N) // 3))
    assert list(res.params.index) == ["const", "x", "p", "rho"] and model.endog_names == "y"


def test_arrow_table():
    arrow = pytest.importorskip("pyarrow")
    data, w = problem()
    assert_same(fit("SAR", arrow.Table.from_pandas(data), w), clean("SAR"))


@all_models
def test_discrete_outcomes_are_told_that_the_model_is_linear(name):
    data, w = problem()
    data = data.assign(high=data.y > -2, visits=(data.y - data.y.min()).round())
    data["price"] = (1e5 + 1e3 * data.y).round()
    for y, lines in {"high": 1, "visits": 1, "price": 0}.items():
        assert sum("model is linear" in n.text for n in build(name, data, w, y=y).notes) == lines
    assert "the model is linear" in str(fit(name, data, w, y="visits").summary())
