"""Every type of column, in every container and role, gives the fit of plain numpy columns."""

import datetime
import subprocess
import sys
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support import models
from tests.support.basics import close, graph

pa = pytest.importorskip("pyarrow")
pytestmark = pytest.mark.filterwarnings("ignore:Rows were dropped", "ignore:With only")

UNITS = 12
PERIODS = 4
N = UNITS * PERIODS
LONG = 10**17  # doubles of this size lie 16 apart
RNG = np.random.default_rng(0)
PLAIN = pd.DataFrame(
    {
        "unit": np.tile(np.arange(UNITS), PERIODS),
        "period": np.repeat(np.arange(PERIODS), UNITS),
        "level": RNG.permutation(N) % 6,
        "x": RNG.normal(size=N),
    }
)
W = graph("delaunay", UNITS)
FILTER = np.eye(N) - 0.3 * np.kron(np.eye(PERIODS), W.toarray())
PLAIN["y"] = np.linalg.solve(FILTER, 3 * PLAIN.x + RNG.normal(size=N))
ROLES = {"ids": "unit", "time": "period"} | dict.fromkeys(["absorb", "a:b", "groups", "C"], "level")


def day(k):
    return datetime.datetime(2020, 1, 1) + datetime.timedelta(50 * k)


LABELS = {
    "small": lambda k: k + 3,
    "long": lambda k: LONG + k,
    "unsigned": lambda k: 2**63 + k,
    "huge": lambda k: 10**30 + k,
    "half": lambda k: k + 0.5,
    "decimal": lambda k: Decimal(LONG + k),
    "fraction": lambda k: Decimal(k) + Decimal("0.25"),
    "text": lambda k: f"a{k:02}",
    "digits": lambda k: str(LONG + k),
    "bytes": lambda k: b"a%02d" % k,
    "date": lambda k: day(k).date(),
    "naive": day,
    "zoned": lambda k: pd.Timestamp(day(k), tz="Europe/Berlin"),
    "clock": datetime.time,
    "duration": datetime.timedelta,
    "month": lambda k: pd.Period("2020-01") + k,
    "interval": lambda k: pd.Interval(k + 0.0, k + 1.0),
}


def halves(values):
    return pa.array(np.array(values, float).astype(np.float16), from_pandas=True)


def two_dictionaries(values):
    return pa.chunked_array(
        [pa.array(part).dictionary_encode() for part in (values[:5], values[5:])]
    )


#: For each type, the kind of its labels, and the type or what makes such a column.
ARROW = {
    **{f"{u}int{bits}": ("small", f"{u}int{bits}") for u in ("", "u") for bits in (8, 16, 32)},
    "int64": ("long", "int64"),
    "uint64": ("unsigned", "uint64"),
    "float16": ("half", halves),
    "float32": ("half", "float32"),
    "float64": ("half", "float64"),
    "decimal": ("decimal", pa.decimal128(20, 0)),
    "fraction": ("fraction", pa.decimal128(9, 2)),
    "string": ("digits", "string"),
    "large_string": ("text", "large_string"),
    "binary": ("bytes", "binary"),
    "fixed_binary": ("bytes", pa.binary(3)),
    "dictionary": ("text", two_dictionaries),
    "long_dictionary": ("long", lambda v: pa.array(v).dictionary_encode(null_encoding="encode")),
    "date32": ("date", "date32"),
    "date64": ("date", "date64"),
    "timestamp": ("naive", "timestamp[s]"),
    "zoned": ("zoned", pa.timestamp("us", "Europe/Berlin")),
    "time": ("clock", "time64[us]"),
    "duration": ("duration", "duration[ms]"),
    "period": ("month", lambda v: pa.array(pd.array(v, "period[M]"))),
    "interval": ("interval", lambda v: pa.array(pd.arrays.IntervalArray(v))),
}
if int(pa.__version__.partition(".")[0]) >= 18:
    ARROW["string_view"] = ("text", pa.string_view())
    ARROW["uuid"] = ("bytes", lambda v: pa.array([b and b.ljust(16) for b in v], pa.uuid()))
POLARS = {
    "Int8": ("small", pl.Int8),
    "Int64": ("long", pl.Int64),
    "UInt64": ("unsigned", pl.UInt64),
    "Int128": ("huge", pl.Int128),
    "Float32": ("half", pl.Float32),
    "Decimal": ("decimal", pl.Decimal(20, 0)),
    "String": ("text", pl.String),
    "Binary": ("bytes", pl.Binary),
    "Categorical": ("text", pl.Categorical),
    "Enum": ("text", pl.Enum([f"a{k:02}" for k in range(20)])),
    "Object": ("text", pl.Object),
    "Date": ("date", pl.Date),
    "Datetime": ("naive", pl.Datetime),
    "Zoned": ("zoned", pl.Datetime("us", "Europe/Berlin")),
    "Time": ("clock", pl.Time),
    "Duration": ("duration", pl.Duration),
}
PANDAS = {
    "nullable": ("long", "Int64"),
    "nullable_unsigned": ("unsigned", "UInt64"),
    "objects": ("huge", object),
    "decimals": ("decimal", object),
    "categories": ("long", "category"),
    "periods": ("month", "period[M]"),
    "intervals": ("interval", "interval"),
}
TYPES = ARROW | POLARS | PANDAS
CONTAINERS = [
    (ARROW, ["table", "batch", "backed", "array", "chunked"]),
    (POLARS, ["polars", "lazy", "series"]),
    (PANDAS, ["pandas", "list", "dict"]),
]
ALL = [(kind, each) for kinds, containers in CONTAINERS for kind in kinds for each in containers]


def column_of(kind, values):
    dtype = TYPES[kind][1]
    if kind in POLARS:
        return pl.Series("k", values, dtype)
    if kind in PANDAS:
        return pd.Series(values, dtype=object).astype(dtype)
    return dtype(values) if callable(dtype) else pa.array(values, dtype)


def contained(container, column, values=None):
    """The data, and the argument that gives the column: its name, or the column itself."""
    arrays = {name: own.to_numpy() for name, own in PLAIN.items()}
    if container in ("table", "batch"):
        table = pa.table(arrays).append_column("k", column)
        return table if container == "table" else table.combine_chunks().to_batches()[0], "k"
    if container in ("polars", "lazy"):
        table = pl.DataFrame(arrays).with_columns(k=column)
        return table if container == "polars" else table.lazy(), "k"
    if container in ("backed", "pandas"):
        backed = container == "backed"
        return PLAIN.assign(k=pd.arrays.ArrowExtensionArray(column) if backed else column), "k"
    if container == "dict":
        return arrays | {"k": values}, "k"
    if container == "chunked" and isinstance(column, pa.Array):
        column = pa.chunked_array([column[:5], column[5:]])
    return PLAIN.set_axis(range(N, 0, -1)), values if container == "list" else column


def fit_in_role(role, data, given, w=W, null=False):
    options = {"ids": "unit", "time": "period"}
    if role in ("ids", "time", "absorb", "a:b"):
        options |= {"absorb": "k:period"} if role == "a:b" else {role: given}
        options["subset"] = np.arange(N) >= null
    covariance = {"cov_type": "cluster", "groups": given} if role == "groups" else {}
    formula = "y ~ x + C(k)" if role == "C" else "y ~ x"
    return se.SARIV.from_formula(formula, data, w, **options).fit(**covariance)


@cache
def plain_fit(role, null):
    codes = PLAIN[ROLES[role]].where(PLAIN.index >= null)
    return fit_in_role(role, PLAIN.assign(k=codes), "k", null=null)


def check_roles(kind, container, null, path=None):
    label = LABELS[TYPES[kind][0]]
    for role, source in ROLES.items():
        values = [None] * null + [label(code) for code in PLAIN[source].tolist()[null:]]
        data, given = contained(container, column_of(kind, values), values)
        named = isinstance(given, str)
        if role in ("a:b", "C") and not named or (kind == "uuid" and role in ("ids", "time")):
            continue
        w = {label(k): W for k in range(PERIODS)} if role == "time" else W
        if role == "ids":
            w = models.labelled(W, pd.Index([label(k) for k in range(UNITS)], dtype=object))
        res = fit_in_role(role, data, given, w, null)
        expected = plain_fit(role, null)
        assert res.nobs == expected.nobs == N - null
        close(res.params[["x", "rho"]], expected.params[["x", "rho"]], 1e-8)
        close(res.bse[["x", "rho"]], expected.bse[["x", "rho"]], 1e-8)
        if path is not None:
            res.save(path)
            res = se.load(path)
        if named and not (null and role in ("ids", "time")):
            close(res.predict(data), expected.predict(), 1e-8)


@pytest.mark.parametrize(
    "kind, container",
    [
        ("int64", "table"),
        ("uint64", "backed"),
        ("decimal", "chunked"),
        ("Int128", "lazy"),
        ("nullable", "list"),
        ("categories", "pandas"),
    ],
)
def test_long_labels_stay_apart_beside_a_null(kind, container):
    check_roles(kind, container, null=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", TYPES)
def test_every_type_in_every_container_and_role(kind, tmp_path):
    for container in (container for own, container in ALL if own == kind):
        for null in (False, True):
            check_roles(kind, container, null, tmp_path / "fit")


@pytest.mark.parametrize("ids", ["nullable", "digits"])
def test_new_data_with_a_missing_long_id(ids):
    data, w = models.problem()
    labels = [LONG + k for k in range(models.N)]
    values = [None, *(labels if ids == "nullable" else list(map(str, labels)))[1:]]
    data = data.assign(id=pd.array(values, "Int64" if ids == "nullable" else "string"))
    res = models.fit("SARIV", data[1:], models.labelled(w, labels), ids="id")
    with pytest.raises(ex.MatchingError, match=r"units that the fit lacks \((None|<NA>|nan)\)"):
        res.predict(data, ids="id")


def test_long_labels_in_a_term_that_fills_their_gaps():
    levels = pd.array([None, *(LONG + PLAIN.level[1:])], "Int64")
    data = PLAIN.assign(k=levels, plain=PLAIN.level.where(PLAIN.index > 0))
    fits = [
        se.SARIV.from_formula(f"y ~ x + C({name}.fillna(-1))", data, W, ids="unit", time="period")
        for name in ("k", "plain")
    ]
    close(fits[0].fit().params, fits[1].fit().params, 1e-8)


def test_unsigned_regressors_do_not_wrap_around():
    data = PLAIN.assign(k=PLAIN.level.astype(np.uint64) * np.uint64(2**61))
    options = {"ids": "unit", "time": "period"}
    res = se.SARIV.from_formula("y ~ x + k", data, W, **options).fit()
    expected = se.SARIV.from_formula("y ~ x + level", data, W, **options).fit()
    close(res.tvalues, expected.tvalues, 1e-8)


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("dtype, start", [("float64", LONG), ("float32", 36_000_000)])
def test_floats_too_short_for_their_labels_are_reported(role, dtype, start):
    exact = start + PLAIN[ROLES[role]] * (1 if role in ("ids", "time") else 3 + 5 * (start == LONG))
    w = models.labelled(W, start + np.arange(UNITS)) if role == "ids" else W
    message = f"k holds whole numbers .* stored as {dtype}.* again as text or as integers"
    if role in ("ids", "time"):  # merged keys repeat
        expect = pytest.raises(ex.MatchingError, match=message)
    else:
        expect = pytest.warns(ex.InferenceWarning, match=message)
    with expect:
        res = fit_in_role(role, PLAIN.assign(k=exact.astype(dtype)), "k", w)
        assert "may have merged" in str(res.notes)
    for remedy in (exact, exact.astype(str)):
        close(fit_in_role(role, PLAIN.assign(k=remedy), "k", w).bse, plain_fit(role, False).bse)


def test_clusters_that_all_merged_name_the_cause():
    with pytest.raises(ex.DataError, match="may have merged.*single cluster"):
        fit_in_role("groups", PLAIN, (LONG + PLAIN.level).astype(float))


def test_masked_long_labels():
    masked = np.ma.array(LONG + PLAIN.level, mask=PLAIN.index == 0)
    models.assert_same(fit_in_role("groups", PLAIN, masked), plain_fit("groups", True))
    with pytest.raises(ex.DataError, match="missing level"):
        fit_in_role("absorb", PLAIN, masked)


def test_economic_weights_take_ids_of_any_width():
    ids = [10**30 + k for k in range(UNITS)]
    z = PLAIN.x[:UNITS].to_numpy()
    res = se.economic_weights(models.labelled(W, ids), z[::-1], ids=pl.Series(ids[::-1]))
    close(res.sparse.toarray(), se.economic_weights(W, z).toarray())


def test_single_precision_shows_after_a_conversion_to_double():
    tracts = 36_000_000 + 3 * PLAIN.index.to_numpy()
    with pytest.warns(ex.InferenceWarning, match="stored as float32"):
        fit_in_role("groups", PLAIN, tracts.astype(np.float32).astype(float))
    for exact in (tracts, 20_200_100 + 10_000 * PLAIN.unit, 2**53 - 1 - PLAIN.unit):
        assert "merged" not in str(fit_in_role("groups", PLAIN, exact.astype(float)).notes)


@pytest.mark.parametrize("role", ["ids", "absorb", "C"])
def test_rounded_labels_in_new_data_are_reported(role):
    data = PLAIN.assign(k=LONG + 16 * PLAIN[ROLES[role]])
    w = models.labelled(W, LONG + 16 * np.arange(UNITS)) if role == "ids" else W
    res = fit_in_role(role, data, "k", w)
    with pytest.warns(ex.InferenceWarning, match="k holds whole numbers"):
        res.predict(data.astype({"k": float}))


def odd_columns():
    """Columns that are no labels, each in a container that can hold it."""
    yield "table", pa.array([[1, 2]] * N)
    yield "backed", pa.array([{"a": 1}] * N)
    yield "table", pa.array(range(N), pa.timestamp("s", "Mars/Olympus"))
    yield "backed", pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((N, 2, 2)))
    yield "polars", pl.Series([[1.0, 2.0]] * N, dtype=pl.Array(pl.Float32, 2))
    yield "lazy", pl.Series([{"a": [1]}] * N)
    yield "pandas", pd.Series([{1}] * N)


def test_lists_and_records_are_refused_in_every_role():
    for container, column in odd_columns():
        data = contained(container, column)[0]
        for role in ROLES:
            with pytest.raises(ex.DataError, match="k holds values such as .* one number, text"):
                fit_in_role(role, data, "k")


def everything(data, path):
    """What a cross-section matched by position gives, which reads all columns for evidence."""
    w = models.labelled(graph("delaunay", N), 100 + np.arange(N))
    res = se.SARIV.from_formula("y ~ x", data, w, subset="x > -1.5", absorb="level").fit()
    res.save(path)
    new = data.assign(y=np.nan) if isinstance(data, pd.DataFrame) else data.drop(["y"])
    refit = res.get_robustcov_results("cluster", groups="unit")
    return np.concatenate([res.params, refit.bse, res.predict(new), se.load(path).predict(new)])


def test_an_unused_column_never_matters(tmp_path):
    unused = [*odd_columns(), ("table", pa.nulls(N)), ("polars", pl.Series([None] * N))]
    unused += [("table", pa.array(range(N), pa.time64("ns")))]
    unused += [("backed", pa.array([(1, 2, 3)] * N, pa.month_day_nano_interval()))]
    if "string_view" in ARROW:
        unused += [("backed", pa.array([["a"]] * N, pa.list_(pa.string_view())))]
    frames = [contained(*each)[0] for each in unused]
    frames.append(contained("table", pa.nulls(N))[0].append_column("k", pa.nulls(N)))
    frames.append(PLAIN.join(pd.DataFrame(dict.fromkeys([0, ("a", "b"), "", "C"], PLAIN.unit))))
    expected = everything(PLAIN, tmp_path / "fit")
    for data in frames:
        close(everything(data, tmp_path / "fit"), expected, 1e-12)


def test_repeated_names_do_not_hide_that_new_data_were_reordered():
    data, w = models.problem()
    data = pd.concat([data, data.z1.rename("k"), data.z1.rename("k")], axis=1)
    res = models.fit("SAR", data, w)
    with pytest.raises(ex.MatchingError, match="in another order"):
        res.predict(data[::-1].reset_index(drop=True))


def test_a_lazy_frame_is_collected_once():
    data, w = models.problem()
    shuffled = pl.DataFrame({name: data[name].tolist() for name in data}).lazy()
    shuffled = shuffled.sort(pl.col("id").shuffle())
    options = {"w": models.labelled(w), "ids": "id"}
    res = models.fit("SARIV", shuffled, subset=pl.col("z1") < 1, **options)
    models.assert_same(res, models.fit("SARIV", data, subset="z1 < 1", **options))


@pytest.mark.slow
@models.all_models
def test_every_model_reads_an_arrow_table(name):
    data, w = models.problem()
    region = np.arange(models.N) % 4
    table = pa.table(data).append_column("k", pa.array([None, *(LONG + region[1:]).tolist()]))
    subset = pa.array(np.arange(models.N) > 0)
    res = models.fit(name, table, w, absorb="k", subset=subset)
    expected = models.fit(name, data.assign(k=region), w, absorb="k", subset=data.index > 0)
    models.assert_same(res, expected)


def test_tables_as_arguments_and_booleans():
    high = PLAIN.x > 0
    pairs = {"k": [LONG + k for k in PLAIN.level], "high": high.tolist()}
    options = {"ids": "unit", "time": "period"}
    plain = se.SARIV.from_formula("y ~ x", PLAIN, W, absorb=["level", high], **options)
    expected = plain.fit(cov_type="cluster", groups=[PLAIN.level, high.where(PLAIN.index > 0)])
    gappy = pairs | {"high": [None, *pairs["high"][1:]]}
    for table in (pa.table, pl.DataFrame, pl.LazyFrame):
        model = se.SARIV.from_formula("y ~ x", PLAIN, W, absorb=table(pairs), **options)
        models.assert_same(model.fit(cov_type="cluster", groups=table(gappy)), expected)


def test_coordinates_of_any_numeric_type():
    def conley(data):
        model = se.SARIV.from_formula("y ~ x", data, W, ids="unit", time="period")
        return model.fit(cov_type="HAC", coords=("k", "level"), cutoff=200).bse

    east = [None, *PLAIN.unit.tolist()[1:]]
    expected = conley(PLAIN.assign(k=np.array(east, float)))
    columns = [("table", pa.array(east, "uint8")), ("backed", halves(east))]
    columns += [("backed", pa.array(east, pa.decimal128(9, 2)))]
    columns += [("table", pa.array(east).dictionary_encode())]
    columns += [("polars", pl.Series(east, dtype=pl.Int128))]
    for container, column in columns:
        close(conley(contained(container, column)[0]), expected)
    for column in (pa.array(range(N), "timestamp[s]"), pa.array(PLAIN.x > 0)):
        with pytest.raises(ex.DataError, match="must be numbers, but k has type"):
            conley(contained("table", column)[0])


WITHOUT_PYARROW = """
import sys
sys.modules["pyarrow"] = None
import numpy as np, polars as pl, spatialendog as se

data, w = se.datasets.columbus()
data["k"] = np.arange(49) % 5
expected = se.SARIV.from_formula("CRIME ~ INC", data, w, absorb="k").fit().params
frame = pl.DataFrame({name: data[name].tolist() for name in data}).with_columns(unused=[1, 2])
kinds = [pl.String, pl.Int128, pl.Decimal(9, 0), pl.Date, pl.Time, pl.Datetime("us", "Asia/Tokyo")]
columns = [(1000 * frame["k"]).cast(kind) for kind in kinds]
for column in [*columns, columns[0].cast(pl.Categorical), columns[0].cast(pl.Binary)]:
    typed = frame.with_columns(k=column)
    res = se.SARIV.from_formula("CRIME ~ INC", typed, w, absorb="k", ids=False).fit()
    np.testing.assert_allclose(res.params, expected)
    np.testing.assert_allclose(res.predict(typed), res.predict())
"""


@pytest.mark.slow
def test_polars_needs_no_pyarrow():
    subprocess.run([sys.executable, "-c", WITHOUT_PYARROW], check=True)
