"""Each format gives back the order and every weight that was written, or says what is wrong."""

import shutil
import struct
from pathlib import Path

import libpysal
import numpy as np
import pandas as pd
import pytest
from libpysal.examples import get_path
from libpysal.graph import Graph
from scipy import io, sparse

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.inputs.columns.labels import canonical
from tests.support.basics import CRIME, TESTS, close, graph
from tests.support.models import labelled
from tests.support.small_weights import IDS, W

PEERS = TESTS / "peers" / "weights"
LINKS = [(i, j) for i in range(6) for j in range(6) if W[i, j] or i == j == 2]


def assert_read(path, matrix, ids, **options):
    found = se.read_weights(path, **options)
    assert list(canonical(pd.Index(found.id_order))) == list(ids)
    np.testing.assert_allclose(found.full()[0], matrix, rtol=1e-14)


def triples(style="{} {} {!r}"):
    return "".join(style.format(IDS[i], IDS[j], float(W[i, j])) + "\n" for i, j in LINKS)


def rows_of(matrix):
    return [" ".join(map(repr, row)) for row in matrix.tolist()]


def geobugs():
    rows, columns = W.nonzero()
    vectors = {"weights": W[rows, columns], "adj": columns + 1, "num": (W != 0).sum(axis=1)}
    parts = [f"{name} = c({str(each.tolist())[1:-1]}\n)" for name, each in vectors.items()]
    return f"list( {', '.join(parts)}, sumNumNeigh = {len(rows)})"


TEXTS = {
    "geoda.gwt": ("0 6 layer ID\n" + triples(), IDS),
    "arcgis.txt": ("FIPS\n" + triples(), IDS),
    "links.dat": (triples(), IDS),
    "matlab.dat": (triples("  {:.7e}  {:.4f}  {!r}"), IDS),
    "matrix.dat": ("\n".join(rows_of(W)), range(6)),
    "stata.txt": ("\n".join(["6", *map("{} {}".format, IDS, rows_of(W))]), IDS),
    "noid.txt": ("\n".join(["6", *rows_of(W)]).replace(" 0.", " ."), range(6)),
    "bugs.txt": (geobugs(), range(1, 7)),
}


@pytest.mark.parametrize("file", TEXTS)
@pytest.mark.parametrize("encoding, end", [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_text_formats(file, encoding, end, tmp_path):
    text, ids = TEXTS[file]
    (tmp_path / file).write_bytes(text.replace("\n", end).encode(encoding))
    assert_read(tmp_path / file, W, ids)


@pytest.mark.parametrize("linked", [W != 0, ~np.eye(6, dtype=bool)])
def test_statas_lists_of_neighbours_and_binary_matrices(linked, tmp_path):
    path = tmp_path / "w.txt"
    lists = [[unit, *np.array(IDS)[row]] for unit, row in zip(IDS, linked, strict=True)]
    path.write_text("\n".join(["6", *(" ".join(map(str, each)) for each in lists)]))
    assert_read(path, linked, IDS)
    path.write_text("\n".join(["6", *rows_of(1 * linked)]))
    assert_read(path, linked, range(6))


def swm(header, fixed=False):
    content = header + b"\n" + struct.pack("<2l", 6, 0)
    for unit, row in zip(IDS, W, strict=True):
        content += struct.pack("<2l", unit, np.count_nonzero(row))
        if row.any():
            weights = [0.5] if fixed else row[row != 0]
            content += np.array(IDS, "<i4")[row != 0].tobytes()
            content += np.array([*weights, row.sum()], "<f8").tobytes()
    return content


def test_arcgis_binary(tmp_path):
    path = tmp_path / "w.swm"
    path.write_bytes(swm(b"FIPS;Unknown"))
    assert_read(path, W, IDS)
    path.write_bytes(swm(b"VERSION@10.1;UNIQUEID@FIPS;FIXEDWEIGHTS@True", fixed=True))
    assert_read(path, 0.5 * (W != 0), IDS)


@pytest.mark.filterwarnings("ignore::UserWarning:libpysal")
@pytest.mark.parametrize("kind", ["swm", "wk1", "dbf"])
def test_what_libpysal_writes_but_misreads(kind, tmp_path):
    matrix = W.round(3) % 1000 * np.sign(W)  # a dBase field holds few digits
    matrix[2, 0] = kind == "dbf"  # which cannot name an island
    path = str(tmp_path / f"w.{kind}")
    file = libpysal.io.open(path, "w", kind.replace("dbf", "arcgis_dbf"))
    file.write(labelled(sparse.csr_array(matrix), IDS))
    file.close()
    assert_read(path, matrix.round(3), range(6) if kind == "wk1" else IDS)


def test_lotus_cells_have_their_column_first():
    """Gnumeric's reading of the same bytes is the reference."""
    expected = pd.read_csv(PEERS / "lotus.csv", header=None).fillna(0).to_numpy()
    assert (expected != expected.T).any() and expected.min() < 0
    assert_read(PEERS / "lotus.wk1", expected, range(len(expected)))


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_matrix])
def test_matlab_and_matrix_market(form, tmp_path):
    io.savemat(tmp_path / "w.mat", {"n": 6, "name": "weights", "W": form(W), "xy": W[:, :2]})
    assert_read(tmp_path / "w.mat", W, range(6))
    io.savemat(tmp_path / "w.mat", {"B": form(W != 0)})
    assert_read(tmp_path / "w.mat", W != 0, range(6))
    io.mmwrite(tmp_path / "w.mtx", form(W), precision=17)
    assert_read(tmp_path / "w.mtx", W, range(1, 7))
    io.mmwrite(tmp_path / "w.mtx", form(W + W.T), precision=17, symmetry="symmetric")
    assert_read(tmp_path / "w.mtx", W + W.T, range(1, 7))


def test_graph_in_parquet(tmp_path):
    Graph.from_W(labelled(sparse.csr_array(W), IDS)).to_parquet(tmp_path / "w.parquet")
    assert_read(tmp_path / "w.parquet", W, IDS)


def test_a_choice_among_variables_and_sheets(tmp_path):
    io.savemat(tmp_path / "w.mat", {"first": W.T, "second": W})
    with pd.ExcelWriter(tmp_path / "w.xlsx") as book:
        pd.DataFrame().to_excel(book, sheet_name="empty")
        pd.DataFrame(W.T).to_excel(book, sheet_name="first")
        pd.DataFrame(W).to_excel(book, sheet_name="second")
    for path in tmp_path.iterdir():
        with pytest.raises(ex.WeightsError, match="first'?, '?second.*variable="):
            se.read_weights(path)
        with pytest.raises(ex.WeightsError, match="'third'.*Name one of"):
            se.read_weights(path, variable="third")
        assert_read(path, W.T, range(6), variable="first")
        assert_read(path, W, range(6), variable="second")
    with pytest.raises(ex.OptionError, match="only one set"):
        se.read_weights(get_path("columbus.gal"), variable="W")


def test_old_excel():
    assert_read(PEERS / "table.xls", W, IDS)


@pytest.mark.parametrize("ending", ["dat", "txt", "mat", "mtx", "wk1"])
def test_one_map_in_six_formats(ending):
    expected = se.read_weights(get_path("virginia_queen.gal"))
    found = se.read_weights(get_path(f"virginia_queen.{ending}"))
    order = np.arange(found.n)
    if ending in ("dat", "txt"):
        order = pd.Index(found.id_order).get_indexer(list(map(int, expected.id_order)))
    close(found.full()[0][np.ix_(order, order)], expected.full()[0])


def test_one_map_in_both_of_arcgis_formats():
    expected = se.read_weights(get_path("arcgis_ohio.dbf"))
    assert expected.id_order[:3] == [72, 85, 74]
    assert_read(get_path("ohio.swm"), expected.full()[0], expected.id_order)


def test_geobugs_as_spdep_writes_it(tmp_path):
    path = shutil.copy(get_path("spdep_listw2WB_columbus"), tmp_path / "w.txt")
    data = se.datasets.columbus()[0]
    res = se.SAR.from_formula(CRIME, data, path, ids="POLYID").fit()
    assert round(res.params["rho"], 4) == 0.4039  # spatialreg's, for Anselin's neighbours


def test_arcgis_order_is_not_trusted_for_a_match_by_position():
    path = get_path("us48_CONTIGUITY_EDGES_ONLY.swm")
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(48, 2)), columns=["y", "x"])
    for form in (path, se.read_weights(path)):
        with pytest.warns(ex.RowOrderWarning, match="ArcGIS lists units in an order of its own"):
            se.SAR.from_formula("y ~ x", data, form)
    assert se.SAR.from_formula("y ~ x", data, path, ids=False).weights.ids[0] == 41


def test_the_order_of_lines_does_not_move_numbered_rows(tmp_path):
    w = graph("knn", 30)
    (tmp_path / "w.dat").write_text("".join(sorted(gwt_lines(w))))
    assert_read(tmp_path / "w.dat", w.toarray() > 0, range(1, 31))


def gwt_lines(matrix):
    links = matrix.tocoo()
    return [f"{i + 1} {j + 1} 1\n" for i, j in zip(links.row, links.col, strict=True)]


@pytest.mark.parametrize("kind", ["binary", "knn"])
def test_a_gwt_file_that_lost_lines(kind, tmp_path):
    lines = gwt_lines(graph(kind, 30))
    path = tmp_path / "w.gwt"
    for kept in [*range(1, len(lines), 9), *range(len(lines) - 12, len(lines))]:
        path.write_text("".join(["0 30 layer ID\n", *lines[:kept]]))
        with pytest.raises(ex.WeightsError, match="cut short"):
            se.read_weights(path)


@pytest.mark.parametrize("kind", ["binary", "knn"])
@pytest.mark.parametrize("lost", [1, 14])
def test_a_list_that_only_looks_cut_short_is_confirmed_as_advised(kind, lost, tmp_path):
    w = graph(kind, 30)
    text = "".join(gwt_lines(w)[:-lost])
    expected = w.copy()
    expected.data[:] = np.arange(w.nnz) < w.nnz - lost
    heads = {"w.dat": "", "w.txt": "ID\n", "w.csv": "focal neighbor weight\n"}
    for file, head in heads.items():
        (tmp_path / file).write_text(head + text)
        with pytest.warns(ex.WeightsWarning, match="cut short") as caught:
            se.read_weights(tmp_path / file)
        advised = str(caught[0].message).split("'")[1::2]
        for name, header in {file: head, "w.gwt": "0 30 layer ID\n"}.items():
            (tmp_path / name).write_text(header + text + "\n".join(advised))
            assert_read(tmp_path / name, expected.toarray(), range(1, 31))


def test_whole_lists_of_directed_links_pass(tmp_path):
    one_row_empty = graph("binary", 30).tolil()
    one_row_empty[7] = 0
    for matrix in (sparse.triu(graph("binary", 30), format="csr"), one_row_empty.tocsr()):
        matrix.eliminate_zeros()
        (tmp_path / "w.gwt").write_text("".join(["0 30 layer ID\n", *gwt_lines(matrix)]))
        assert_read(tmp_path / "w.gwt", matrix.toarray(), range(1, 31))


@pytest.mark.parametrize(
    "file",
    ["ohio.swm", "arcgis_ohio.dbf", "spat-sym-us.wk1", "spat-sym-us.mat", "wmat.mtx"]
    + ["stata_full.txt", "stata_sparse.txt", "geobugs_scot"],
)
def test_other_formats_that_are_cut_short(file, tmp_path):
    path = tmp_path / (file if "." in file else f"{file}.txt")
    path.write_bytes(Path(get_path(file)).read_bytes()[:-40])
    with pytest.raises(ex.WeightsError, match="cut short|whole|Line 57"):
        se.read_weights(path)


def test_headers_that_claim_more_than_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(se.options, "memory_bytes", 2**32)
    path = tmp_path / "w.mtx"
    banner = "%%MatrixMarket matrix coordinate real general\n"
    path.write_text(banner + "200000000 200000000 2\n1 2 1\n2 1 1\n")
    huge = sparse.coo_array(([1.0], ([0], [1])), (2 * 10**8,) * 2)
    for form in (path, huge):
        with pytest.raises(ex.TooLargeError, match="200,000,000 units.*header or shape"):
            se.SAR.from_formula(CRIME, se.datasets.columbus()[0], form)
    for text in (
        banner + "9 9 4000000000\n1 2 1\n",
        banner.replace("coordinate", "array") + "99999 99999\n1\n",
    ):
        path.write_text(text)
        with pytest.raises(ex.WeightsError, match="more than a file of its size"):
            se.read_weights(path)


def test_an_island_that_a_list_of_links_cannot_name(tmp_path):
    data, w = se.datasets.columbus()
    matrix = w.full()[0]
    matrix[9] = matrix[:, 9] = 0
    path = tmp_path / "w.dat"
    path.write_text("".join(gwt_lines(sparse.csr_array(matrix))))
    data = data.reset_index(drop=True)
    with pytest.raises(ex.MatchingError, match="unit 10, which may be an island.*'10 10 0'"):
        se.SAR.from_formula(CRIME, data, path)
    path.write_text(path.read_text() + "10 10 0\n")
    close(se.SAR.from_formula(CRIME, data, path).weights.matrix.toarray(), matrix)
