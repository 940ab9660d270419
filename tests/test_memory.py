"""The memory that the process may use, and the refusal of jobs that need more."""

import mmap
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from scipy import sparse

import spatialendog as se
from benchmarks.weights import WEIGHTS
from spatialendog import memory
from spatialendog.exceptions import OutOfMemoryError, TooLargeError
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.solve import factorisations, lag_factors
from spatialendog.linalg.spectrum import eigenvectors
from tests.support.basics import close, graph, lag_data, standardised
from tests.support.models import all_models, build, problem

GIB = 2**30
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits")


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """64 GiB, of which 40 are available, with no swap. Gives a call that writes cgroup files."""
    monkeypatch.setattr(
        psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * GIB, available=40 * GIB)
    )
    monkeypatch.setattr(psutil, "swap_memory", lambda: SimpleNamespace(free=0))
    monkeypatch.setattr(memory, "_resource_limits", list)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="linux"))

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    ("platform", "swap", "expected"),
    [("linux", 0, 40), ("win32", 8, 48), ("linux", 100, 64), ("darwin", 0, 63)],
)
def test_the_machines_memory(machine, monkeypatch, platform, swap, expected):
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=GIB))
    monkeypatch.setattr(psutil, "Process", lambda: process)
    monkeypatch.setattr(psutil, "swap_memory", lambda: SimpleNamespace(free=swap * GIB))
    memory.sys.platform = platform
    assert memory.available_bytes() == expected * GIB


CGROUPS = {
    "version 2, limited by an ancestor": {
        "membership": "0::/job/step",
        "job/step/memory.max": "max",
        "job/step/memory.current": GIB,
        "job/memory.max": 8 * GIB,
        "job/memory.current": 7 * GIB,
        "job/memory.stat": f"anon {5 * GIB}\nactive_file {GIB}\ninactive_file {GIB}",
    },
    "version 1, in a container that sees its group at the root": {
        "membership": "5:cpu:/other\n4:memory:/docker/abc\n0::/",
        "memory/memory.limit_in_bytes": 4 * GIB,
        "memory/memory.usage_in_bytes": 2 * GIB,
        "memory/memory.stat": f"inactive_file 0\ntotal_inactive_file {GIB}",
    },
}


@pytest.mark.parametrize("files", CGROUPS.values(), ids=CGROUPS)
def test_a_cgroup_leaves_its_limit_less_what_cannot_be_dropped(machine, files):
    machine(files)
    assert memory.available_bytes() == 3 * GIB
    memory.check_memory(3 * GIB, "The job", "Do less.")
    words = r"The job would need about 3\.5 GiB .* only 3\.0 GiB .* container .* Do less\."
    with pytest.raises(TooLargeError, match=words) as caught:
        memory.check_memory(3.5 * GIB, "The job", "Do less.")
    assert isinstance(caught.value, MemoryError)


def test_a_limit_that_cannot_be_read_is_passed_over(machine):
    machine({"membership": "nonsense"})
    assert memory.available_bytes() == 40 * GIB


@linux_only
@pytest.mark.parametrize(("kind", "field", "flag"), [("AS", "vms", "-v"), ("DATA", "data", "-d")])
def test_ulimit_leaves_what_can_really_be_allocated(monkeypatch, kind, field, flag):
    import resource

    monkeypatch.setattr(memory, "_machine", list)
    monkeypatch.setattr(memory, "_control_groups", list)
    kind = getattr(resource, f"RLIMIT_{kind}")
    before = resource.getrlimit(kind)
    used = getattr(psutil.Process().memory_info(), field)
    resource.setrlimit(kind, (used + GIB, before[1]))
    try:
        left = int(memory.available_bytes())
        mmap.mmap(-1, left - 2**24, mmap.MAP_PRIVATE).close()
        with pytest.raises(OSError, match="allocate"):
            mmap.mmap(-1, left + 2**24, mmap.MAP_PRIVATE)
        with pytest.raises(TooLargeError, match=f"ulimit {flag}"):
            memory.check_memory(2 * GIB, "The job", "Do less.")
    finally:
        resource.setrlimit(kind, before)


def test_the_option_overrides_the_system(machine, monkeypatch):
    monkeypatch.setattr(se.options, "memory_bytes", 100 * GIB)
    assert memory.has_memory(99 * GIB)
    with pytest.raises(TooLargeError, match="options.memory_bytes"):
        memory.check_memory(101 * GIB, "The job", "Do less.")


def test_small_fits_do_not_ask_the_system(monkeypatch):
    monkeypatch.setattr(memory, "tightest", lambda: pytest.fail("asked"))
    memory.check_memory(2**20, "The job", "Do less.")
    data, w = se.datasets.columbus()
    se.ESF.from_formula("CRIME ~ INC", data, w).fit()


@pytest.fixture
def allow(monkeypatch):
    """Gives a call that sets the memory, and holds even the smallest job to it."""
    monkeypatch.setattr(memory, "SMALL_BYTES", 0)
    return lambda n_bytes: monkeypatch.setattr(se.options, "memory_bytes", n_bytes)


def test_eigenvectors_are_refused_at_once_and_the_remedy_works(allow):
    w = graph("delaunay", 600)
    data = lag_data(w, 0.5)
    built = se.ESF.from_formula("y ~ x", data, w)
    allow(1.9 * 8 * 600**2)
    for call in (
        lambda: se.ESF.from_formula("y ~ x", data, w),
        lambda: se.ESFIV.from_formula("y ~ x + [p ~ z1]", data, w),
        lambda: se.Eigenbasis(w),
        built.fit,
    ):
        with pytest.raises(OutOfMemoryError, match=r"600 units would need about 5 MiB.*n_vectors"):
            call()
    assert np.isfinite(se.ESF.from_formula("y ~ x", data, w, n_vectors=20).fit().bse).all()
    assert len(se.Eigenbasis(sparse.block_diag([graph("delaunay", 100)] * 6)).eigenvalues) == 600


@pytest.mark.parametrize("select", ["moran", "stepwise"])
@pytest.mark.parametrize("kind", ["map", "lattice"])
def test_short_of_memory_the_eigenvectors_come_by_a_leaner_method(allow, monkeypatch, kind, select):
    w = graph("delaunay", 144) if kind == "map" else se.simulate.lattice(12)
    data = lag_data(graph("delaunay", 144), 0.5)
    expected = se.ESF.from_formula("y ~ x", data, w).fit(select, exponent=1)
    allow(3.1 * 8 * 144**2)
    eigh = np.linalg.eigh
    sizes = []
    monkeypatch.setattr(np.linalg, "eigh", lambda a: sizes.append(a.shape[-1]) or eigh(a))
    found = se.ESF.from_formula("y ~ x", data, w).fit(select, exponent=1)
    assert 144 not in sizes
    close([found.params, found.bse], [expected.params, expected.bse], 1e-8)


def test_components_are_decomposed_in_batches(monkeypatch):
    blocks = [(w + w.T) * (j + 1) for j, w in enumerate([graph("delaunay", 20)] * 5)]
    matrix = sparse.csr_array(sparse.block_diag(blocks))
    monkeypatch.setattr(eigenvectors, "_BATCH_ENTRIES", 2 * 20**2)
    system = eigenvectors.Eigensystem.of_sparse(matrix)
    vectors = system.backward(np.eye(100))
    close(vectors * system.values @ vectors.T, matrix.toarray(), atol=1e-12)


@pytest.mark.parametrize(
    ("fit", "words"),
    [({"select": "stepwise"}, "MWM"), ({"select": "cv", "folds": 2}, "more folds")],
)
def test_a_fit_is_refused_before_its_eigendecomposition(allow, fit, words):
    w = graph("delaunay", 200)
    allow(2.5 * 8 * 200**2)
    model = se.ESF.from_formula("y ~ x", lag_data(w, 0.5), w)
    with pytest.raises(OutOfMemoryError, match=words):
        model.fit(**fit)
    assert "basis" not in vars(model)


@pytest.mark.parametrize(
    ("name", "formula", "options", "columns", "words"),
    [
        ("SAR", "y ~ x + C(g)", {}, 70, "The design matrix"),
        ("SAR", "y ~ x + C(g)", {"durbin": True}, 140, "Durbin terms"),
        ("SARIV", "y ~ x + C(g)", {}, 300, "instrument set"),
        ("SEMIV", "y ~ x + C(g)", {}, 300, "SEMIV, with 400 rows and 41 regressors.*absorb="),
        ("ESF", "y ~ x", {"absorb": "g", "n_vectors": 2}, 200, "rotated effects"),
    ],
)
def test_wide_designs_are_refused_by_their_peak(allow, name, formula, options, columns, words):
    w = graph("delaunay", 400)
    data = lag_data(w, 0.5).assign(g=np.arange(400) % 40)
    allow(8 * 400 * columns)
    with pytest.raises(OutOfMemoryError, match=words):
        getattr(se, name).from_formula(formula, data, w, **options)


def test_too_many_pairs_for_the_memory_are_refused(allow):
    w = graph("delaunay", 400)
    points = np.random.default_rng(0).random((400, 2))
    model = se.SARIV.from_formula("y ~ x", lag_data(w, 0.5), w)
    allow(2**21)
    with pytest.raises(OutOfMemoryError, match="79,800 pairs.*Lower the cutoff"):
        model.fit(cov_type="HAC", coords=points, distance="planar", cutoff=2)
    assert np.isfinite(
        model.fit(cov_type="HAC", coords=points, distance="planar", cutoff=0.1).bse
    ).all()


def test_a_factor_that_would_not_fit_is_avoided_or_refused(allow):
    w = standardised(WEIGHTS["network"](1500, np.random.default_rng(0)))
    data = lag_data(w, 0.5)
    expected = se.SAR.from_formula("y ~ x", data, w).fit(logdet="exact")
    allow(2**20)
    model = se.SAR.from_formula("y ~ x", data, w)
    with pytest.raises(OutOfMemoryError, match='logdet="auto" needs no factorisation'):
        model.fit(logdet="exact")
    found = model.fit()
    assert abs(found.params["rho"] - expected.params["rho"]) < 0.01 * expected.bse["rho"]


def test_cholmod_is_not_trusted_with_too_little_memory(allow, monkeypatch):
    pytest.importorskip("cvxopt")
    monkeypatch.setattr(factorisations, "_WORTH_BLOCKS", 0.0)
    operator = LagOperator(graph("binary", 2000).sorted_indices())
    arguments = (operator.factors.kind(True), operator.matrix, operator.similar)
    assert isinstance(factorisations.build_factor(*arguments), lag_factors.Cholmod)
    allow(2**27)
    assert isinstance(factorisations.build_factor(*arguments), lag_factors.SparseLDL)


def test_a_failed_allocation_is_not_called_a_singular_matrix(monkeypatch):
    def fail(*args, **kwargs):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    with pytest.raises(se.exceptions.IdentificationError, match="singular"):
        lag_factors.SparseLU(sparse.csr_array([[0.0, 1], [1, 0]])).factorize(1.0)
    monkeypatch.setattr(lag_factors, "splu", fail)
    with pytest.raises(MemoryError):
        lag_factors.SparseLU(graph("delaunay", 20)).factorize(0.5)


def exhaust(*args, **kwargs):
    raise MemoryError("Unable to allocate 9 GiB")


@all_models
def test_an_unforeseen_memory_error_has_a_remedy(monkeypatch, name):
    data, w = problem()
    model = build(name, data, w)
    words = r"ran out of the memory .*Unable to allocate 9 GiB.*Use fewer"
    monkeypatch.setattr(np, "zeros", exhaust)
    monkeypatch.setattr(np, "empty", exhaust)
    monkeypatch.setattr(np, "triu", exhaust)
    for call in (model.fit, lambda: build(name, data, w)):
        with pytest.raises(MemoryError, match=words) as caught:
            call()
        assert isinstance(caught.value, TooLargeError)


def test_an_unforeseen_memory_error_after_the_fit_or_in_a_term(monkeypatch):
    data, w = problem()
    res = se.SAR.from_formula("y ~ x", data, w).fit()
    with pytest.raises(OutOfMemoryError, match=r"from_formula\(\) ran out"):
        se.SAR.from_formula("y ~ exhaust(x)", data, w)
    monkeypatch.setattr(LagOperator, "solve", exhaust)
    for call in (lambda: res.predict(data), res.get_prediction):
        with pytest.raises(OutOfMemoryError, match="ran out of the memory"):
            call()
    monkeypatch.setattr(np, "zeros", exhaust)
    with pytest.raises(OutOfMemoryError, match=r"impacts\(\) ran out"):
        res.impacts()


UNDER_ULIMIT = """
import resource, numpy as np, psutil, spatialendog as se
from scipy import linalg
w = se.simulate.lattice(50)
for eigh in (np.linalg.eigh, linalg.eigh):  # BLAS maps its buffers on first use
    eigh(np.ones((300, 300)))
for matrices in (1.5, 3.2):
    limit = psutil.Process().memory_info().vms + int(matrices * 8 * 2500**2)
    resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))
    try:
        print(len(se.Eigenbasis(w).eigenvalues))
    except MemoryError as error:
        print(error)
"""


@pytest.mark.slow
@linux_only
def test_eigenvectors_under_a_real_limit():
    done = subprocess.run([sys.executable, "-c", UNDER_ULIMIT], capture_output=True, text=True)
    refusal, count = done.stdout.splitlines()
    assert "would need about 95 MiB" in refusal and "ulimit -v" in refusal
    assert count == "2500"
