"""Ids that hint at another order: each gets a message, and its advice gives the right fit."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support import models
from tests.support.basics import close, grid
from tests.support.models import N, all_models, build, clean, fit, labelled, problem

AS_TEXT = np.array(sorted(range(N), key=str))
NAMES = np.array([f"town {i}" for i in range(N)], dtype=object)


def reordered(w, ids):
    """W with the rows' ``ids``, listed as sorting numbers as text would list them."""
    return labelled(w[AS_TEXT][:, AS_TEXT], [str(ids[i]) for i in AS_TEXT])


def advised(message):
    """The first ``ids=`` that a message offers."""
    return eval(re.search(r'ids=("[^"]*"|range\(.*?\)|False)', str(message))[1])


@all_models
def test_record_numbers_in_another_order(name):
    data, w = problem()
    w = reordered(w, range(1, N + 1))
    with pytest.warns(ex.RowOrderWarning, match="numbers 1 to 120 in another order") as caught:
        build(name, data, w)
    close(fit(name, data, w, ids=advised(caught[0].message)).params, clean(name).params)
    in_order = data.assign(record=data.index + 1).iloc[AS_TEXT].reset_index(drop=True)
    close(fit(name, in_order, w).params, clean(name).params)  # a column vouches for the order
    close(fit(name, in_order.drop(columns="record"), w, ids=False).params, clean(name).params)


@pytest.mark.parametrize("first", [0, 1])
def test_record_numbers_with_plain_arrays(first):
    data, matrix = problem()
    w, y = reordered(matrix, range(first, N + first)), data.y.to_numpy()
    exog = np.column_stack([np.ones(N), data.x, data.p])
    with pytest.warns(ex.RowOrderWarning) as caught:
        se.SAR(y, exog, w)
    ids = advised(caught[0].message)
    close(se.SAR(y, exog, w, ids=ids).fit().params, clean("SAR").params)
    with pytest.warns(ex.RowOrderWarning):
        se.economic_weights(w, y)


@all_models
def test_the_order_error_first_advises_what_fits_the_case(name):
    data, w = problem()
    for frame, weights in [(data, reordered(w, range(N))), (data.iloc[::-1], w)]:
        with pytest.raises(ex.MatchingError, match="ids=False") as caught:
            build(name, frame, weights)
        assert ("order of its own" in str(caught.value)) == (weights is not w)
        close(fit(name, frame, weights, ids=advised(caught.value)).params, clean(name).params)


@pytest.mark.parametrize(
    "name, spelling",  # rows are matched before any model sees them
    grid(
        models.NAMES,
        [str.upper, str.title, " {} ".format],
        quick=lambda name, spelling: spelling is str.upper or name == "SAR",
    ),
)
def test_names_in_another_case(name, spelling):
    data, w = problem()
    data, w = data.assign(town=[spelling(town) for town in NAMES]), reordered(w, NAMES)
    with pytest.warns(ex.RowOrderWarning, match="town holds W's ids") as caught:
        build(name, data, w)
    res = fit(name, data, w, ids=advised(caught[0].message))
    close(res.params, clean(name).params)
    close(res.predict(data.iloc[::-1]), res.predict().iloc[::-1])


@pytest.mark.parametrize("wrong", ["twon 0", None])
@pytest.mark.parametrize("where", ["column", "index"])
def test_one_misspelt_name(wrong, where):
    data, w = problem()
    data, w = data.assign(town=[wrong, *NAMES[1:]]), reordered(w, NAMES)
    data = data.set_index("town") if where == "index" else data
    with pytest.warns(ex.RowOrderWarning, match="all but 1 of|most of") as caught:
        build("SAR", data, w)
    with pytest.raises(ex.MatchingError, match="'twon 0'.*'town 0'" if wrong else "no id"):
        build("SAR", data, w, ids=advised(caught[0].message))


def test_ids_that_differ_only_in_case_stay_apart():
    data, w = problem()
    ids = [f"{'aA'[i % 2]}{i // 2}" for i in range(N)]
    data, w = data.assign(code=ids), reordered(w, ids)
    with pytest.warns(ex.RowOrderWarning, match="code holds"):
        build("SAR", data, w)
    close(fit("SAR", data, w, ids="code").params, clean("SAR").params)
    with pytest.raises(ex.MatchingError, match="not in W"):
        build("SAR", data.assign(code=[f"b{i}" for i in range(N)]), w, ids="code")


def test_counts_counters_and_lists_raise_no_alarm():
    data, w = problem()
    data = data.assign(
        age=np.random.default_rng(0).integers(1, N, N),
        counter=range(N),
        cells=pd.Series([3, *[[1]] * (N - 1)]),
    )
    assert not build("SAR", data, labelled(w, range(1, N + 1))).notes


def test_a_kernel_in_another_order_than_w():
    data, w = problem()
    kernel = sparse.csr_array(np.maximum(1 - np.abs(np.subtract.outer(range(N), range(N))) / 4, 0))
    expected = build("SARIV", data, w).fit(cov_type="HAC", kernel=kernel).bse
    for ids in (NAMES, range(1, N + 1)):
        model = build("SARIV", data, labelled(w, ids))
        close(model.fit(cov_type="HAC", kernel=reordered(kernel, ids)).bse, expected)
    with pytest.warns(ex.RowOrderWarning, match="kernel.*record numbers"):
        build("SARIV", data, w).fit(cov_type="HAC", kernel=reordered(kernel, range(1, N + 1)))
