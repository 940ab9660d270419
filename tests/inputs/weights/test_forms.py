"""Every form of W gives the same fit, or a message whose advice does."""

import io

import libpysal
import networkx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from libpysal.graph import Graph, read_parquet

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.inputs.columns.labels import locate
from spatialendog.inputs.weights.forms import read_matrix
from tests.support.basics import close, graph
from tests.support.models import (
    IDS,
    N,
    all_models,
    assert_same,
    build,
    clean,
    fit,
    labelled,
    problem,
)

ORDER = np.random.default_rng(0).permutation(N)


def table(w):
    return pd.DataFrame(w.toarray(), IDS, IDS)


def edges(w):
    links = w.tocoo()
    return pd.DataFrame({"focal": IDS[links.row], "neighbor": IDS[links.col], "weight": links.data})


def as_digraph(w):
    return networkx.from_pandas_edgelist(edges(w), "focal", "neighbor", "weight", networkx.DiGraph)


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv(**options)))


def assert_reads_as(form, w, ids=IDS):
    matrix, found = read_matrix(form)
    positions = locate(pd.Index(ids), found)
    assert sorted(positions) == list(range(len(found)))
    close(matrix[positions][:, positions].toarray(), w.toarray(), 1e-5)


@all_models
def test_new_forms_in_every_model(name, tmp_path):
    data, w = problem()
    edges(w).to_csv(tmp_path / "w.csv")
    for form in (edges(w), as_digraph(w), through_csv(table(w)), tmp_path / "w.csv"):
        res = fit(name, data, form, ids="id")
        close(res.params, clean(name).params)
    if res.model.k_spatial:
        close(res.predict(W=edges(w)), res.predict())


FORMS = {
    "shuffled links": lambda w: edges(w).sample(frac=1, random_state=0),
    "text against numbers": lambda w: edges(w).astype({"focal": str, "neighbor": float}),
    "adjacency": lambda w: Graph.from_W(labelled(w)).adjacency,
    "spdep's columns": lambda w: edges(w).set_axis(["from", "to", "weights"], axis=1),
    "with a saved index": lambda w: through_csv(edges(w)),
    "polars": lambda w: pl.DataFrame(edges(w).to_dict("list")),
    "no row names": lambda w: through_csv(table(w), index=False),
    "columns in another order": lambda w: through_csv(table(w).iloc[:, ORDER]),
    "R's X": lambda w: through_csv(table(w).add_prefix("X").iloc[:, ORDER]),
    "R's V": lambda w: through_csv(table(w).set_axis([f"V{i + 1}" for i in range(N)], axis=1)),
    "WSP": lambda w: libpysal.weights.WSP(labelled(w).sparse, list(IDS)),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_asymmetric_weights(form):
    w = graph("knn", N)
    assert_reads_as(FORMS[form](w), w)


def test_graph_read_from_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    data = se.datasets.columbus(geometry=True)[0].sort_values("INC")
    Graph.build_contiguity(data, rook=False).to_parquet(path := tmp_path / "g.parquet")
    for form in (read_parquet(path), path):
        res = se.SAR.from_formula("CRIME ~ INC + HOVAL", data, form, ids="index", transform="r")
        assert round(res.fit().params["rho"], 4) == 0.4233


@all_models
def test_weights_edited_after_a_fit(name):
    data, w = problem()
    edited = labelled(graph("binary", N))
    build(name, data, edited)
    edited.weights.update(labelled(w).weights)
    assert_same(fit(name, data, edited), clean(name))


def test_a_cache_that_disagrees():
    w, binary = graph("delaunay", N), graph("binary", N)
    edited = labelled(binary)
    edited.sparse.data[:] = labelled(w).sparse.data
    with pytest.warns(ex.WeightsWarning, match="WSP"):
        assert_reads_as(edited, binary)
    assert_reads_as(libpysal.weights.WSP(edited.sparse, edited.id_order), w)
    kernel = labelled(libpysal.weights.fill_diagonal(labelled(w), 1).sparse)
    kernel.sparse.setdiag(0)
    assert_reads_as(kernel, w)
    edited.neighbors[1001].pop()
    with pytest.raises(ex.WeightsError, match="not one weight for each neighbour at ids 1001"):
        read_matrix(edited)


@pytest.mark.parametrize(
    "spoil, message, advice",
    [
        (lambda w: table(w).mask(np.eye(N) > 0, np.inf), "infinite diagonal", "mask"),
        (lambda w: table(w).mask(np.eye(N) > 0), "blank .* diagonal", "mask"),
        (lambda w: table(w).replace(0, np.nan), "blank cells", "fillna"),
        (lambda w: table(w).replace(0, np.nan).astype("Float64"), "blank cells", "fillna"),
    ],
)
def test_advice_on_cells(spoil, message, advice):
    w = graph("knn", N)
    with pytest.raises(ex.WeightsError, match=message) as error:
        read_matrix(spoil(w))
    call = str(error.value).partition(f"W.{advice}")[2].rpartition(")")[0]
    assert_reads_as(eval(f"W.{advice}{call})", {"np": np, "W": spoil(w)}), w)


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda w: pd.concat([edges(w), edges(w)[:1]]), r"twice, such as \(1001"),
        (lambda w: edges(w).rename(columns={"weight": "km"}), "no column 'weight', but has km"),
        (lambda w: edges(w).set_axis(list("abc"), axis=1), "name an edge list's columns"),
        (lambda w: edges(w).replace({"neighbor": {1001: np.nan}}), "blank cells"),
        (lambda w: through_csv(table(w), index=False, header=False), "header=None"),
        (lambda w: table(w).astype(object).replace(0, "-"), "'-', which is not a number"),
        (lambda w: table(w).set_axis(IDS + 1, axis=1), "different labels"),
        (lambda w: networkx.Graph([(0, 1, {"weight": 2}), (1, 2)]), "others none"),
        (lambda w: "absent.gal", "no such file"),
        (lambda w: libpysal.examples.get_path("columbus.shp"), "build_contiguity"),
    ],
)
def test_unreadable_weights(spoil, message):
    with pytest.raises(ex.WeightsError, match=message):
        read_matrix(spoil(graph("knn", N)))


def test_edge_lists_without_islands_or_reverse_links():
    data, w = problem("islands")
    with pytest.raises(ex.MatchingError, match="islands.*weight 0"):
        build("SAR", data, edges(w), ids="id")
    alone = IDS[np.diff(w.indptr) == 0]
    own = pd.DataFrame({"focal": alone, "neighbor": alone, "weight": 0.0})
    assert_reads_as(pd.concat([edges(w), own]), w)
    binary = graph("binary", N)
    once = edges(binary).query("focal < neighbor").drop(columns="weight")
    with pytest.warns(ex.WeightsWarning, match="swapped"):
        read_matrix(once)
    assert_reads_as(pd.concat([once, once.set_axis(["neighbor", "focal"], axis=1)]), binary)


def test_lists_of_weights_and_economic_weights_take_the_new_forms():
    (data, w), knn = problem(), graph("knn", N)
    res = fit("SARIV", data, [as_digraph(w), edges(knn)], ids="id")
    assert_same(res, fit("SARIV", data, [w, knn]))
    expected = se.economic_weights(w, data.p)
    for form in (edges(w), as_digraph(w)):
        built = se.economic_weights(form, data.set_index("id").p)
        assert type(built) is type(form)
        assert_reads_as(built, expected)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.parametrize(
    "file, kind",
    [
        *((f"w.{kind}", kind) for kind in ("gal", "gwt", "dat", "mat", "mtx", "swm", "wk1")),
        *(("w.txt", kind) for kind in ("arcgis_text", "geobugs_text", "stata_text")),
        ("w.dbf", "arcgis_dbf"),
    ],
)
def test_every_file_that_libpysal_writes(file, kind, tmp_path):
    w, path = 5 * graph("knn", 30), str(tmp_path / file)
    written = libpysal.io.open(path, "w", kind)
    written.write(labelled(w, range(1, 31)))
    written.close()
    assert_reads_as(path, w, range(30) if kind in ("mat", "wk1") else range(1, 31))  # no ids


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_files_of_geoda():
    for file in ("sids2.gal", "baltim_k4.gwt"):
        path = libpysal.examples.get_path(file)
        theirs = libpysal.io.open(path)
        matrix, ids = read_matrix(expected := theirs.read())
        theirs.close()
        assert_reads_as(path, matrix, ids)
        assert list(read_matrix(path)[1]) == expected.id_order


SMALL = np.array([[0, 0.25, 1.5, 0], [2, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
MATRIX = ",01,02,é,04\n01,0,0.25,1.5,0\n02,2,0,0,0\né,0,1,0,0\n04,0,0,0,0\n"
LINKS = "01 02 0.25\n01 é 1.5\n02 01 2\né 02 1\n04 04 0\n"
FILES = {
    "matrix.csv": MATRIX,
    "semicolons.csv": "Weights;;\n\n" + MATRIX.replace(",", ";").replace(".", ",") + ";;;;\n",
    "r.txt": MATRIX[1:].replace(",", " "),
    "links.tsv": "Focal\tNeighbor\tWeight\n" + LINKS.replace(" ", "\t"),
    "links.GWT": "0 4 layer ID\n" + LINKS + "\n",
    "links.gal": "4\n01 2\n02 é\n02 1\n01\né 1\n02\n04 0\n\n",
}


@pytest.mark.parametrize("file", FILES)
@pytest.mark.parametrize(
    "encoding, end", [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]
)
def test_text_files_as_people_save_them(file, encoding, end, tmp_path):
    (tmp_path / file).write_bytes(FILES[file].replace("\n", end).encode(encoding))
    matrix, ids = read_matrix(tmp_path / file)
    close(matrix.toarray(), SMALL > 0 if file.endswith("gal") else SMALL)
    assert list(ids) == ["01", "02", "é", "04"]


@pytest.mark.parametrize(
    "file, content, message",
    [
        ("w.csv", MATRIX.encode("cp1252"), "Line 1 of w.csv is not UTF-8"),
        ("w.csv", b"0;1,250\n1,250;0", "decimals or thousands"),
        ("w.csv", b"0,1,2,3\n1,0,1,1\n2,1,0,1\n3,1,1,0", "ids or weights"),
        ("w.csv", b",a,b\na,0,1\nb,1,0\nSource: us", "has 1 cells"),
        ("w.csv", b"", "no table"),
        ("w.gal", b"3\n1 1\n2\n2 1\n1\n", "declares 3 units but lists 2"),
        ("w.gal", b"2\n1 2\n2\n2 1\n1\n", "Line 3 .* the 2 neighbours of 1"),
        ("w.gal", b"2\n1 1\n3\n2 1\n1\n", "does not list: 3"),
        ("w.gwt", b"0 3 a b\n1 2 1\n2 1 1\n", "islands"),
        ("w.gwt", b"1 2 1\n2 1 1\n", "Line 1 .* number of units"),
        ("w.swm", b"junk", "cannot be read as a .swm file"),
    ],
)
def test_files_that_are_broken_or_ambiguous(file, content, message, tmp_path):
    (tmp_path / file).write_bytes(content)
    with pytest.raises(ex.WeightsError, match=message):
        read_matrix(tmp_path / file)


def test_ids_in_the_last_column_and_a_row_of_totals(tmp_path):
    path, text = tmp_path / "w.csv", "b,a,id\n1,0,a\n0,2,b\n"
    path.write_text(text)
    for form in (path, pd.read_csv(path)):
        close(read_matrix(form)[0].toarray(), [[0, 1], [2, 0]])
    path.write_text(text + "1,2,Total\n")
    with pytest.raises(ex.WeightsError, match="Remove any totals"):
        read_matrix(path)
