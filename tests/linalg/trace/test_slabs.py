"""Log-determinants from overlapping slabs of a map, against SciPy's LU and the exact path."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import spatialendog as se
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.solve.factorisations import Factors
from spatialendog.linalg.trace import logdet
from spatialendog.linalg.trace.slabs import Cuts, Slabs
from spatialendog.simulate.graphs import standardised
from tests.support.basics import close, lag_data
from tests.support.costly import FORMULA, agree, weights

pytestmark = pytest.mark.filterwarnings("ignore::spatialendog.exceptions.NearUnitRootWarning")
N = 4900


@cache
def a_map(kind):
    if kind in ("rook", "binary"):
        path = sparse.eye(70, k=1) + sparse.eye(70, k=-1)
        w = sparse.csr_array(sparse.kronsum(path, path))
        w.eliminate_zeros()
        w = standardised(w) if kind == "rook" else w
    elif kind == "two maps and an island":
        parts = [weights("Delaunay", 3500), weights("Delaunay", 1399), [[0.0]]]
        w = sparse.csr_array(sparse.block_diag(parts))
        w.eliminate_zeros()
    else:
        w = weights(kind, N)
    return w.sorted_indices()


def by_lu(w, rho):
    factor = splu(sparse.csc_array(sparse.identity(w.shape[0]) - rho * w))
    return np.log(np.abs(factor.U.diagonal())).sum()


@pytest.fixture
def sliced(monkeypatch, set_accuracy):
    """Treat a small map like one on which slabs beat both the series and a whole factor."""

    def start():
        set_accuracy(exact_seconds=0.0)
        monkeypatch.setattr(logdet, "_SERIES_SHARE", 0.0)
        monkeypatch.setattr(Factors, "seconds", lambda *_: np.inf)
        monkeypatch.setattr(Factors, "_build", lambda *_: pytest.fail("W was factorised whole"))

    return start


@pytest.mark.parametrize(
    "kind, rho",
    [
        ("Delaunay", 0.97),
        ("6-nearest", 0.97),
        ("rook", 0.95),
        ("rook", -0.95),
        ("binary", 0.24),
        ("two maps and an island", 0.97),
    ],
)
def test_the_measured_error_is_a_close_bound_on_the_true_one(kind, rho):
    w, rhos = a_map(kind), [rho * (1 - 1e-5), rho]
    exact = np.array([by_lu(w, each) for each in rhos])
    for depth in (4, 7):
        values, left = LagOperator(w).slabs.logdets(rhos, Cuts((10, 22), depth, 0.0))
        missed = values - exact
        least = 0.0 if kind == "6-nearest" else 0.25  # the bound is tight for mutual links only
        assert least < missed[1] / left[1] < 1.2
        assert least < np.diff(missed)[0] / np.diff(left)[0] < 1.2


@pytest.mark.parametrize("name", ["SAR", "SEM", "SARAR"])
@pytest.mark.parametrize("kind", ["Delaunay", "6-nearest"])
def test_fits_agree_with_the_exact_path_and_name_the_slabs(sliced, name, kind):
    w = a_map(kind)
    data = lag_data(w, 0.8 if name == "SEM" else 0.9)  # its lambda then comes out near 0.9
    exact = getattr(se, name).from_formula(FORMULA, data, w).fit()
    sliced()
    quick = getattr(se, name).from_formula(FORMULA, data, w).fit()
    assert "overlapping slabs" in " ".join(str(quick.summary()).split())
    agree(quick, exact)
    close(quick.model.loglike(exact.params), exact.llf, 0, 0.01)
    if name != "SEM":
        agree(quick.impacts().direct, exact.impacts().direct)


def test_the_adjusted_score_and_impacts_after_2sls_use_slabs(sliced):
    w = a_map("Delaunay")
    data = lag_data(w, 0.9).assign(g=np.arange(N) % 30)

    def everything():
        adjusted = se.SAR.from_formula(FORMULA, data, w, absorb="g").fit(cov_type="HC1")
        return adjusted, se.SARIV.from_formula(FORMULA, data, w).fit().impacts().direct

    exact = everything()
    sliced()
    quick = everything()
    assert "slabs" in quick[0].logdet_method
    for pair in zip(quick, exact, strict=True):
        agree(*pair)


def test_overlaps_that_prove_too_shallow_are_deepened(sliced, monkeypatch):
    sliced()
    w, depths, logdets = a_map("rook"), [], Slabs.logdets
    monkeypatch.setattr(Slabs, "_spread", 0.1)  # a walk on a rook grid crosses ten times as many
    monkeypatch.setattr(Slabs, "logdets", lambda *a: depths.append(a[2].depth) or logdets(*a))
    found = LagOperator(w).logdet(0.9, 0.5)
    assert len(depths) > 1
    assert depths == sorted(depths)
    assert 0 < found.error <= 0.25
    close(found.trace, (by_lu(w, 0.9 - 1e-5) - by_lu(w, 0.9 + 1e-5)) / 2e-5, 0, 1.2 * found.error)


def test_shuffled_rows_give_the_same_slabs(sliced):
    sliced()
    w = a_map("Delaunay")
    data = lag_data(w, 0.9)
    shuffled = data.sample(frac=1, random_state=0)
    one, two = (se.SAR.from_formula(FORMULA, d, w, ids="index").fit() for d in (data, shuffled))
    assert "slabs" in one.logdet_method
    assert one.logdet_method == two.logdet_method
    close([*one.params, *one.bse, one.llf], [*two.params, *two.bse, two.llf], 1e-7)


def test_the_exact_option_overrides_slabs(monkeypatch, set_accuracy):
    w = a_map("Delaunay")
    set_accuracy(exact_seconds=0.0)
    monkeypatch.setattr(logdet, "_SERIES_SHARE", 0.0)
    monkeypatch.setattr(Factors, "seconds", lambda *_: np.inf)
    model = se.SAR.from_formula(FORMULA, lag_data(w, 0.9), w)
    assert "slabs" in model.fit().logdet_method
    assert model.fit(logdet="exact").logdet_method == "exact (sparse factorisation)"


def test_a_map_whose_factor_cannot_fit_is_sliced_and_not_refused(monkeypatch, set_accuracy):
    w = a_map("rook")
    whole = LagOperator(w).factors.kind(True).bytes
    set_accuracy(exact_seconds=0.0)
    monkeypatch.setattr(se.options, "max_array_bytes", int(0.8 * whole / 4))
    assert "slabs" in LagOperator(w).logdet(0.95, 0.3).method


@pytest.mark.parametrize("kind", ["network", "hubs", "dense"])
def test_only_a_map_has_slabs(kind):
    assert LagOperator(weights(kind, 1100)).slabs is None


def test_slabs_are_flagged_and_so_is_a_series_that_starts_from_them(sliced):
    sliced()
    operator = LagOperator(a_map("rook"))
    first = operator.logdet(0.95, 0.3)
    nearby = operator.logdet(0.9501, 0.3)
    assert "series" in nearby.method
    assert first.from_slabs and nearby.from_slabs
    assert not (first.exact or nearby.exact)
