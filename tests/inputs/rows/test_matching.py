"""Rows meet the right rows of W, in every model, or the call says why they cannot."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from scipy import sparse

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.simulate.graphs import standardised
from tests.support.basics import CRIME, close
from tests.support.models import (
    IDS,
    N,
    all_models,
    assert_same,
    build,
    clean,
    finish,
    fit,
    iv_models,
    labelled,
    problem,
    some_models,
)

ORDER = np.random.default_rng(0).permutation(N)
PADDED = [f"{i:05d}" for i in IDS]


@some_models
@pytest.mark.parametrize(
    "in_data, in_w",
    [(IDS, IDS), (IDS.astype(float), PADDED), (PADDED, IDS), (IDS.astype(str), PADDED)],
)
def test_shuffled_rows_with_ids_in_any_spelling(name, in_data, in_w):
    data, w = problem()
    shuffled = data.assign(id=in_data).iloc[ORDER]
    res = fit(name, shuffled, labelled(w, in_w), ids="id")
    assert_same(res, clean(name))
    assert res.resid.index.equals(shuffled.index)
    close(res.predict().sort_index(), clean(name).predict())


@some_models
def test_index_arrays_and_every_form_of_w(name):
    data, w = problem()
    table = pd.DataFrame(w.toarray(), IDS, IDS)
    for form in (labelled(w), Graph.from_W(labelled(w)), table, table.iloc[ORDER, ::-1]):
        res = fit(name, data.set_index("id").iloc[ORDER], form)
        close(res.params, clean(name).params)
        assert "matched by index" in str(res.summary())
    for form in (sparse.coo_matrix(w), w.tolil(), w.toarray(), w.toarray().tolist()):
        assert_same(fit(name, data, form), clean(name))
    assert_same(fit(name, data.iloc[ORDER], labelled(w), ids=IDS[ORDER]), clean(name))


@all_models
def test_order_that_cannot_be_known(name):
    data, w = problem()
    with pytest.raises(ex.MatchingError, match='ids="index".*ids=False'):
        build(name, data.iloc[ORDER], w)
    assert_same(fit(name, data.iloc[ORDER], w, ids="index"), clean(name))
    assert_same(fit(name, data.set_axis(ORDER), w, ids=False), clean(name))
    with pytest.warns(ex.RowOrderWarning, match="index is out of order"):
        build(name, data.iloc[ORDER], labelled(w))
    with pytest.warns(ex.RowOrderWarning, match="id holds W's ids"):
        build(name, data.iloc[ORDER].reset_index(drop=True), labelled(w))


def test_shuffled_columbus_keeps_its_rho():
    data, w = se.datasets.columbus()
    res = se.SAR.from_formula(CRIME, data.sample(frac=1, random_state=0), w, transform="r").fit()
    assert round(res.params["rho"], 4) == 0.4233


def cut_by_hand(name, data, w, keep, **options):
    return fit(name, data[keep].reset_index(drop=True), standardised(w[keep][:, keep]), **options)


KEEP = np.arange(N) % 11 != 3


@cache
def without_those_left_out(name):
    return cut_by_hand(name, *problem(), KEEP)


@all_models
@pytest.mark.parametrize("how", ["filtered", "mask", "query", "labels", "y", "x", "p"])
def test_rows_left_out_are_cut_from_w(name, how):
    data, w = problem()
    expected = without_those_left_out(name)
    subsets = {"mask": KEEP, "query": "wanted", "labels": data.index[KEEP]}
    data = data.assign(wanted=KEEP, unused=np.nan)
    if how in data:
        data[how] = data[how].where(KEEP)
    with pytest.warns(ex.MissingRowsWarning, match="11 .* 109 remain") as caught:
        res = fit(
            name,
            data[KEEP] if how == "filtered" else data,
            labelled(w),
            ids="id",
            subset=subsets.get(how),
        )
    assert len(caught) == 1 and caught[0].filename.endswith("models.py")
    assert_same(res, expected)
    assert res.resid.index.equals(data.index[KEEP])


@iv_models
def test_missing_instrument(name):
    data, w = problem()
    with pytest.warns(ex.MissingRowsWarning, match="z2"):
        res = fit(name, data.assign(z2=data.z2.where(KEEP)), w)
    assert_same(res, cut_by_hand(name, data, w, KEEP))


@pytest.mark.parametrize("name", ["SARIV", "MESSIV"])
def test_missing_cluster(name):
    data, w = problem()
    data["town"] = pd.Series(np.arange(N) // 3).where(KEEP)
    model, options = build(name, data, w, durbin=True), {"cov_type": "cluster", "groups": "town"}
    with pytest.warns(ex.MissingRowsWarning, match="town"):
        res = model.fit(**options)
    by_hand = build(name, data[KEEP], standardised(w[KEEP][:, KEEP]), durbin=True, ids=False)
    assert_same(res, by_hand.fit(**options))
    assert model.fit().nobs == N


@all_models
def test_category_emptied_by_the_cut_and_new_islands(name):
    data, w = problem()
    keep = (data.group != "a").to_numpy() & (w[[0]].toarray()[0] == 0)
    keep[0], data.loc[0, "group"] = True, "b"
    expected = cut_by_hand(name, data, w, keep, x="center(x) + group")
    data = data.assign(x=data.x.where(keep), group=data.group.astype("category"))
    with pytest.warns(ex.MissingRowsWarning, match="new islands: 0"):
        assert_same(fit(name, data, w, x="center(x) + group"), expected)


@all_models
@pytest.mark.parametrize(
    "change, options, message",
    [
        (lambda d: d.iloc[:-1], {}, "119 rows but W has 120.*ids="),
        (lambda d: d.assign(id=d.id.replace(1001, 5)), {"ids": "id"}, "not in W: 5"),
        (lambda d: d.assign(id=d.id.replace(1001, 1008)), {"ids": "id"}, "duplicate ids.*1008"),
        (lambda d: d.assign(id=d.id.where(KEEP)), {"ids": "id"}, "have no id"),
        (lambda d: d, {"ids": "fips"}, "'fips' is not a column"),
        (lambda d: d.assign(x=d.x.where(KEEP)), {"missing": "raise"}, "missing values in x"),
        (lambda d: d.assign(y=np.nan), {}, "No rows are left.*in y"),
        (lambda d: d, {"subset": "x > 99"}, "No rows are left"),
    ],
)
def test_errors(name, change, options, message):
    data, w = problem()
    with pytest.raises(ex.SpatialEndogError, match=message):
        build(name, change(data), labelled(w), **options)


@all_models
def test_nothing_of_the_users_changes_and_later_changes_do_not_reach_the_fit(name):
    data, w = problem("binary")
    w, before = labelled(w), data.copy(deep=True)
    model = build(name, data, w, transform="max")
    res = finish(model)
    text, predicted = str(res.summary()), res.predict()
    assert w.transform == "O" and (w.sparse.data == 1).all()
    pd.testing.assert_frame_equal(data, before)
    w.transform = "r"
    data.loc[:, ["x", "y", "p"]] = 0.0
    assert str(res.summary()) == text and res.predict().equals(predicted)
    assert_same(finish(model), res)


@pytest.mark.parametrize(
    "transform, words, size",
    [
        (None, "binary", lambda w: w.max()),
        ("r", "row-standardised", lambda w: w.sum(axis=1).min()),
        ("max", "largest row sum 1", lambda w: w.sum(axis=1).max()),
        ("spectral", "spectral radius 1", lambda w: np.linalg.eigvalsh(w)[-1]),
    ],
)
def test_summary_states_the_normalisation_found(transform, words, size):
    data, w = problem("binary")
    matrix = build("SAR", data, w, transform=transform).weights.matrix
    close(size(matrix.toarray()), 1)
    assert f"W: {words}, {w.nnz} links" in str(fit("SAR", data, matrix).summary())
