"""On the series path, work grows no faster than links × log n. It is counted, never timed."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse

from benchmarks.data import Data
from benchmarks.worker import ours
from spatialendog.linalg.solve.factorisations import Factors
from tests.support.basics import grid

SIZES = (4_000, 40_000)
MODELS = ["SAR", "SARIV", "MESS", "MESSIV", "CopulaSAR", "CopulaSARIV"]
MODELS += ["SEM", "SEMIV", "SARAR", "SARARIV"]
#: The others share these models' series, so each needs only one kind of W in the quick tests.
BOTH_KINDS = ["SAR", "MESS", "SEM"]

generated = cache(Data.generate)


def multiplications(monkeypatch, name, data):
    """Those in every product with a sparse matrix, during a fit and its impacts."""
    counts, job = [], ours(f"{name}+impacts", *generated(data))

    def counting(product):
        def counted(left, right):
            if not sparse.issparse(right):
                counts.append(left.nnz * right.size / len(right))
            else:
                counts.append(np.diff(right.tocsr().indptr)[left.tocsr().indices].sum())
            return product(left, right)

        return counted

    with monkeypatch.context() as patch:
        for kind in (sparse.csr_array, sparse.csc_array):
            patch.setattr(kind, "__matmul__", counting(kind.__matmul__))
        patch.setattr(Factors, "_build", lambda *_: pytest.fail("W was factorised"))
        job()
    return sum(counts)


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.SpatialEndogWarning")
@pytest.mark.parametrize(
    "kind, name",
    grid(
        ["directed", "hubs"],
        MODELS,
        quick=lambda kind, name: name in BOTH_KINDS or (kind == "hubs") == name.endswith("IV"),
    ),
)
def test_ten_times_the_links_take_about_ten_times_the_work(monkeypatch, kind, name):
    small, large = (multiplications(monkeypatch, name, Data(n, kind)) for n in SIZES)
    assert small < large <= small * 10 * np.log(SIZES[1]) / np.log(SIZES[0])
