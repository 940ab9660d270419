"""A W without ids meets ids that count its rows from 0 or from 1, and nothing else."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close
from tests.support.models import N, all_models, assert_same, build, clean, fit, labelled, problem

ORDER = np.random.default_rng(0).permutation(N)
FROM_ONE = range(1, N + 1)
PANEL = {"ids": "id", "time": "year", "absorb": ["id", "year"]}

pytestmark = pytest.mark.filterwarnings("ignore::spatialendog.exceptions.MissingRowsWarning")


def stata():
    """The shared problem with ids from 1, and its rows shuffled."""
    data, w = problem()
    return data.assign(id=FROM_ONE).iloc[ORDER], w


def said(res):
    return " ".join(note.text for note in res.notes)


@all_models
def test_ids_from_one_are_taken_and_the_summary_says_so(name):
    data, w = stata()
    res = fit(name, data, w, ids="id")
    close(res.params, clean(name).params)
    assert "taken to be the units 1 to 120" in " ".join(str(res.summary()).split())


@all_models
def test_ids_that_could_count_from_either_keep_their_match_and_warn(name):
    data, w = stata()
    part = data[data.id < N]
    with pytest.warns(ex.RowOrderWarning, match=r"from 0 or from 1.*range\(1, 121\).*range\(120\)"):
        model = build(name, part, w, ids="id")
    for ids, is_released in ((range(N), True), (FROM_ONE, False)):
        advised = build(name, part, se.read_weights(w, ids=ids), ids="id").weights.matrix
        assert (abs(advised - model.weights.matrix).max() == 0) == is_released


def forms(w, folder):
    dense = w.toarray()
    np.savetxt(folder / "bare.csv", dense, delimiter=",")
    pd.DataFrame(dense).to_csv(folder / "pandas.csv")
    pd.DataFrame(dense, columns=[f"m{j}" for j in FROM_ONE]).to_stata(folder / "w.dta")
    io.savemat(folder / "w.mat", {"W": w})
    io.mmwrite(folder / "w.mtx", w)
    files = sorted(folder.iterdir())
    return [dense, w, pd.DataFrame(dense), *files, *map(se.read_weights, files)]


def test_every_form_without_ids(tmp_path):
    data, w = stata()
    expected = build("SAR", data, labelled(w, FROM_ONE), ids="id").weights.matrix.toarray()
    for form in forms(w, tmp_path):
        for ids in (data.id - 1.0, data.id.map("{:04d}".format)):
            close(build("SAR", data, form, ids=ids).weights.matrix.toarray(), expected)
        with pytest.warns(ex.RowOrderWarning, match="from 0 or from 1"):
            build("SAR", data[data.id < N], form, ids="id")
        with pytest.raises(ex.MatchingError, match=r"120 rows and no ids.*2 to 121.*ids=ids"):
            build("SAR", data, form, ids=data.id + 1)


@pytest.mark.parametrize("how", ["missing", "subset", "middle", "beyond"])
def test_rows_that_are_not_used_still_show_where_the_ids_start(how):
    data, w = stata()
    options = {"subset": "id < 120"} if how in ("subset", "beyond") else {}
    if how == "missing":
        data = data.assign(y=data.y.where(data.id < N))
    if how == "middle":
        data = data[data.id != 7]
    if how == "beyond":
        data = pd.concat([data, data[:1].assign(id=999)], ignore_index=True)
    expected = fit("SAR", data, labelled(w, FROM_ONE), ids="id", **options)
    res = fit("SAR", data, w, ids="id", **options)
    assert_same(res, expected)
    # The rows in use no longer show it, so a new W must be numbered as the fitted one was.
    for saved in (res, pickle.loads(pickle.dumps(res))):
        close(saved.predict(W=w), expected.predict())


def test_ids_of_libpysal_are_labels():
    data, w = stata()
    with pytest.raises(ex.MatchingError, match=r"run from 1 to 120.*range\(1, 121\)"):
        build("SAR", data, labelled(w, range(N)), ids="id")
    with pytest.warns(ex.MissingRowsWarning, match="no row has the id 0"):
        build("SAR", data[data.id < N], labelled(w, range(N)), ids="id")


def test_a_header_of_counters_may_be_the_ids_and_a_counter_beside_names_too():
    data, w = stata()
    names = [f"r{j}" for j in FROM_ONE]
    table = pd.DataFrame(w.toarray(), columns=names)
    named = table.assign(id=FROM_ONE, name=[f"Place {j}" for j in FROM_ONE])
    for form, stem in ((table, "r"), (named, "Place "), (named, "")):
        res = fit("SAR", data, form, ids=stem + data.id.astype(str))
        close(res.params, clean("SAR").params)


def munnell():
    """States numbered from 1, with a few values missing; and W with and without those ids."""
    data, w = se.datasets.munnell()
    data = data.assign(id=pd.Index(w.id_order).get_indexer(data.state) + 1)
    data.loc[data.index[[3, 400, 815]], "emp"] = np.nan
    matrix = sparse.csr_array(w.sparse)
    return data[data.year > 1980], matrix, labelled(matrix, range(1, 49))


@pytest.mark.parametrize("name", ["SAR", "SARIV", "SARAR"])
def test_panels(name):
    data, matrix, w = munnell()

    def fitted(data, form):
        options = {"W_error": form} if name == "SARAR" else {}
        formula = "np.log(gsp) ~ np.log(emp) + np.log(pc)"
        model = getattr(se, name).from_formula(
            formula, data, form, transform="r", **PANEL, **options
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ex.WeakIdentificationWarning)
            return model.fit()

    expected = fitted(data, w)
    for form in (matrix, {year: matrix.copy() for year in data.year.unique()}):
        res = fitted(data, form)
        assert_same(res, expected)
        assert said(res).count("units 1 to 48") == 1
        close(res.predict(W=form), expected.predict())
    with pytest.warns(ex.RowOrderWarning, match="from 0 or from 1"):
        fitted(data[data.id < 48], matrix)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("periods", [6, 17])
def test_weights_stacked_over_the_periods_are_refused(first, periods):
    data, matrix, _ = munnell()
    data = data.assign(id=data.id - 1 + first)
    identity = sparse.identity(periods)
    for stacked in (sparse.kron(identity, matrix), sparse.kron(matrix, identity)):
        with pytest.raises(ex.MatchingError, match="stacked over the periods.*one period's block"):
            se.SAR.from_formula("gsp ~ emp", data, stacked, **PANEL)


def test_a_panel_of_some_units_of_a_larger_map_is_not_taken_for_stacked():
    data, matrix, _ = munnell()
    half = data.assign(id=data.id - 1).query("id < 24 and year > 1984")
    assert se.SAR.from_formula("gsp ~ pc", half, matrix, **PANEL).weights.counted_from == 0


def test_kernels_bases_and_economic_weights_are_numbered_as_w_is():
    data, w = stata()
    with_ids = labelled(w, FROM_ONE)
    kernel = sparse.identity(N) + 0.3 * (w > 0)
    part = data.assign(y=data.y.where(data.id < N))
    expected = build("SARIV", part, with_ids, ids="id").fit(
        cov_type="HAC", kernel=labelled(sparse.csr_array(kernel), FROM_ONE)
    )
    assert_same(build("SARIV", part, w, ids="id").fit(cov_type="HAC", kernel=kernel), expected)
    res = build("SARIV", part, with_ids, ids="id").fit(cov_type="HAC", kernel=kernel)
    assert_same(res, expected)
    assert "kernel has no ids" in said(res)
    close(fit("ESF", data, w, ids="id", basis=se.Eigenbasis(w)).params, clean("ESF").params)
    built = se.economic_weights(w, data[["id", "p"]], ids="id")
    close(built.toarray(), se.economic_weights(w, problem()[0].p).toarray())


@pytest.mark.parametrize("options", [{"ids": "id"}, {"ids": "id", "time": "year"}])
def test_a_bare_matrix_beside_ids_in_another_order(options):
    data, w = problem()
    data = data.assign(id=ORDER + 1, year=2000)
    own_order = labelled(w, ORDER + 1)
    other = problem("knn")[1]
    table = pd.DataFrame(other.toarray(), columns=[f"m{j}" for j in FROM_ONE])
    res = fit("SAR", data, own_order, transform="r", **options)
    for bare in (other, table):
        for call in (
            lambda bare=bare: build("SARAR", data, own_order, W_error=bare, **options),
            lambda bare=bare: build("SARIV", data, [bare, own_order], **options),
            lambda bare=bare: res.predict(W=bare),
        ):
            with pytest.warns(ex.RowOrderWarning, match="list the units in another order"):
                call()
    advised = se.read_weights(other, ids=ORDER + 1)
    close(res.predict(W=advised), clean("SAR").predict(W=other))


def test_new_places_under_the_fits_own_table():
    data, w = stata()
    table = pd.DataFrame(w.toarray(), columns=[f"m{j}" for j in FROM_ONE])
    new = data[data.id > 100].drop(columns="y")
    data = data.assign(y=data.y.where(data.id <= 100))
    with_ids = labelled(w, FROM_ONE)
    expected = fit("SAR", data, with_ids, ids="id").predict(new, W=with_ids)
    close(fit("SAR", data, table, ids="id").predict(new, W=table), expected)


def test_a_fit_without_ids_does_not_take_a_column_for_its_row_numbers():
    data, w = problem()
    data = data.assign(id=FROM_ONE, row=range(N), y=data.y.where(~data.index.isin([18, 19])))
    res = fit("SAR", data, w)
    new = data.loc[[18, 19]]
    with pytest.raises(ex.MatchingError, match='row numbers.*Fit again with ids="id"'):
        res.predict(new, W=w, ids="id")
    expected = fit("SAR", data, w, ids="id").predict(new, W=w)
    close(res.predict(new, W=w, ids="row"), expected)


def test_codes_behind_a_stem_and_names_beside_rs_row_names(tmp_path):
    data, w = problem()
    table = pd.DataFrame(w.toarray(), columns=data.id).add_prefix("X")
    for form in (table, se.read_weights(table)):
        close(fit("SAR", data.iloc[ORDER], form, ids="id").params, clean("SAR").params)
    names = [f"Place {chr(300 + j)}" for j in FROM_ONE]
    pd.DataFrame(w.toarray(), FROM_ONE, names).assign(name=names).to_csv(tmp_path / "w.csv")
    with pytest.raises(ex.MatchingError, match="not in W"):
        build("SAR", stata()[0], tmp_path / "w.csv", ids="id")


def test_a_fit_by_position_that_lost_its_first_row_predicts_without_doubt():
    data, w = problem()
    res = fit("SAR", data.assign(y=data.y.where(data.index > 0)), labelled(w, range(N)))
    close(res.predict(W=w), res.predict())


def test_advice_on_statas_value_labels(tmp_path):
    data, w = stata()
    path = tmp_path / "data.dta"
    places = {j: f"Place {j}" for j in FROM_ONE}
    data.drop(columns="group").to_stata(path, value_labels={"id": places})
    for form in (w, labelled(w, FROM_ONE)):
        with pytest.raises(ex.MatchingError, match="convert_categoricals=False"):
            build("SAR", pd.read_stata(path), form, ids="id")
        res = fit("SAR", pd.read_stata(path, convert_categoricals=False), form, ids="id")
        close(res.params, clean("SAR").params)


@pytest.mark.parametrize(
    "ids, message", [(range(5), "120 rows, but ids has 5"), ([1] * N, "distinct"), ("id", "list")]
)
def test_ids_that_cannot_label_the_rows(ids, message):
    with pytest.raises(ex.SpatialEndogError, match=message):
        se.read_weights(problem()[1], ids=ids)
