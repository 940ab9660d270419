"""Square tables as Stata, Excel, R and pandas save them."""

import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from openpyxl.utils import get_column_letter

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.inputs.columns.labels import canonical
from spatialendog.inputs.weights.forms import read_given
from tests.support.basics import close, graph

N = 28
W = graph("knn", N).toarray() * np.arange(1, N + 1) / 8
ORDER = np.random.default_rng(0).permutation(N)
IDS = {
    "codes": 1001 + 7 * ORDER,
    "numbers": np.arange(N) + 1,
    "numbers from zero": np.arange(N),
    "shuffled numbers": ORDER + 1,
    "names": np.array(["NA", *(f"Place {i}" for i in ORDER[1:])]),
}
HEADERS = {
    "m1": [f"m{j}" for j in range(1, N + 1)],
    "v2": [f"v{j}" for j in range(2, N + 2)],
    "var1": [f"var{j}" for j in range(1, N + 1)],
    "letters": [get_column_letter(j) for j in range(2, N + 2)],
}


def layout(header, ids, place, counter):
    table = pd.DataFrame(W, columns=HEADERS[header])
    if place == "index":
        table.index = pd.Index(ids, name="id")
    elif place != "nowhere":
        table.insert(0 if place == "first" else N, "id", ids)
    if counter is not None:
        table.insert(0, "n" if counter else "index", np.arange(N) + counter)
    return table


def assert_table(form, ids):
    given = read_given(form)
    assert not given.notes
    close(given.matrix.toarray(), W, 1e-6)
    if ids is not None:
        assert list(canonical(given.ids)) == list(ids)


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize("place", ["first", "last", "index", "nowhere"])
@pytest.mark.parametrize("counter", [None, 0, 1])
def test_frames_whose_column_names_only_count(header, place, counter):
    for ids in IDS.values():
        table = layout(header, ids, place, counter)
        assert_table(table, None if place == "nowhere" else ids)


def write(table, path, **options):
    if path.suffix == ".dta":
        table.astype(dict.fromkeys(table.select_dtypes("number"), "float32")).to_stata(
            path, write_index=options["index"]
        )
    else:
        getattr(table, {".csv": "to_csv", ".xlsx": "to_excel"}[path.suffix])(path, **options)
    return path


@pytest.mark.parametrize("ending", ["csv", "xlsx", "dta"])
@pytest.mark.parametrize("place", ["first", "last", "nowhere"])
@pytest.mark.parametrize("saved_index", [False, True])
def test_files_whose_column_names_only_count(ending, place, saved_index, tmp_path):
    for kind in ("shuffled numbers", "names") if place != "nowhere" else ("codes",):
        table = layout("m1", IDS[kind], place, None)
        expected = None if place == "nowhere" else IDS[kind]
        path = tmp_path / f"w.{ending}"
        assert_table(write(table, path, index=saved_index), expected)
        if ending != "dta":
            assert_table(write(table, path, index=saved_index, header=False), expected)


def test_polars_frames_and_arrays_with_a_column_of_ids():
    table = layout("m1", IDS["codes"], "first", None)
    assert_table(pl.DataFrame(table.to_dict("list")), IDS["codes"])
    with pytest.raises(ex.WeightsError, match=r"pd.DataFrame\(W\)"):
        read_given(table.to_numpy())
    assert_table(pd.DataFrame(table.to_numpy()), IDS["codes"])


@pytest.mark.parametrize("stem", ["_", "w_", "X"])
def test_ids_behind_a_stem_are_matched_by_label(stem):
    table = pd.DataFrame(W, IDS["codes"], IDS["codes"]).add_prefix(stem)
    assert_table(table.iloc[:, ORDER], IDS["codes"])


@pytest.mark.parametrize("ids", ["codes", "numbers"])
def test_rows_that_were_sorted_without_their_columns(ids):
    given = read_given(layout("m1", IDS[ids], "first", None).iloc[ORDER])
    assert list(given.ids) == list(IDS[ids][ORDER])
    close(given.matrix.toarray(), W[np.ix_(ORDER, ORDER)])


@pytest.mark.parametrize("ids", ["numbers from zero", "codes"])
def test_rs_row_names_are_not_the_ids(ids, tmp_path):
    header_only = pd.DataFrame(W, range(1, N + 1), IDS[ids])
    for table in (header_only.assign(id=IDS[ids]), header_only)[: 1 + (ids == "codes")]:
        path = write(table, tmp_path / "w.csv")
        for form in (table, path, pd.read_csv(path)):
            assert_table(form, IDS[ids])


def test_a_header_of_ids_from_zero_in_another_order():
    assert_table(pd.DataFrame(W, columns=ORDER), ORDER)


def test_an_order_of_columns_that_the_weights_do_not_show():
    chain = pd.DataFrame(np.eye(5, k=2), [2, 1, 3, 5, 4], [f"m{j}" for j in range(1, 6)])
    with pytest.warns(ex.WeightsWarning, match="taken in the order of the rows"):
        found = se.read_weights(chain)
    assert found.neighbors == se.read_weights(chain.to_numpy(), ids=chain.index).neighbors


def test_whole_numbers_are_not_taken_for_ids():
    flows = np.random.default_rng(0).permutation(N * N).reshape(N, N) + 1
    np.fill_diagonal(flows, 0)
    given = read_given(pd.DataFrame(np.c_[flows, IDS["codes"]]))
    assert list(given.ids) == list(IDS["codes"])
    close(given.matrix.toarray(), flows)


def test_advice_for_a_sheet_read_with_a_header_that_it_lacks(tmp_path):
    for matrix in (W, 1 / (np.eye(N) + np.add.outer(ORDER, ORDER + 0.5)) * (1 - np.eye(N))):
        path = write(pd.DataFrame(matrix), tmp_path / "w.xlsx", index=False, header=False)
        with pytest.raises(ex.WeightsError, match=r"pd.read_excel\(path, header=None\)"):
            read_given(pd.read_excel(path))
        for form in (path, pd.read_excel(path, header=None)):
            close(read_given(form).matrix.toarray(), matrix)


def test_a_workbook_without_its_engine(tmp_path, monkeypatch):
    path = write(pd.DataFrame(W), tmp_path / "w.xlsx")
    for engine in ("openpyxl", "python_calamine"):
        monkeypatch.setitem(sys.modules, engine, None)
    with pytest.raises(ex.WeightsError, match="extra 'excel'"):
        se.read_weights(path)


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("header", [False, True])
def test_a_table_that_lost_its_last_row(index, header, tmp_path):
    table = layout("m1", IDS["numbers"], "index", None).iloc[:-1]
    with pytest.raises(ex.WeightsError):
        read_given(write(table, tmp_path / "w.csv", index=index, header=header))
