"""Each kind of error against its dense matrix K of pairs, and the class that 0.1 had for all."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from spatialendog.inputs.errors import ErrorStructure, read_error_structure

import spatialendog as se
from spatialendog.base.results import Fit
from spatialendog.covariance.clustered import Clustered
from spatialendog.covariance.kernel import Kernel
from spatialendog.covariance.uncorrelated import Heteroskedastic
from spatialendog.linalg.iv import two_stage
from tests.support.basics import TESTS, close
from tests.support.models import clean

ROWS = np.arange(24)
UNITS = ROWS % 6
PERIODS = ROWS // 6
GROUPS = ROWS // 8
LEVELS = ROWS // 5


def same(codes):
    return (codes[:, None] == codes).astype(float)


NEAR = same(PERIODS) * np.maximum(1 - np.abs(UNITS[:, None] - UNITS) / 3, 0)
KINDS = {
    "heteroskedastic": (Heteroskedastic(), np.eye(24)),
    "one-way": (Clustered(groups=GROUPS), same(GROUPS)),
    "two-way": (
        Clustered(groups=GROUPS, crossed=UNITS, cells=6 * GROUPS + UNITS),
        np.maximum(same(GROUPS), same(UNITS)),
    ),
    "kernel": (Kernel(kernel=sparse.csr_array(NEAR)), NEAR),
    "panel": (Kernel(kernel=sparse.csr_array(NEAR), units=UNITS), np.maximum(NEAR, same(UNITS))),
}
COLUMNS = np.random.default_rng(0).standard_normal((24, 3))
RESID = np.random.default_rng(1).standard_normal(24)


@pytest.mark.parametrize("kind", KINDS)
def test_against_the_dense_pairs(kind):
    covariance, pairs = KINDS[kind]
    close(covariance.spread(COLUMNS), pairs @ COLUMNS)
    meat = COLUMNS.T @ (pairs * np.outer(RESID, RESID)) @ COLUMNS
    close(covariance.covariance(COLUMNS, RESID), meat)
    dummies = np.eye(5)[LEVELS]
    parts = dummies.sum(axis=0) ** 2 / np.diag(dummies.T @ pairs @ dummies)
    close(covariance.independent_parts(LEVELS), parts)


@pytest.mark.parametrize(
    "arguments, pairs, factor",
    [
        (("HC1",), np.eye(24), 24 / 21),
        (("cluster", GROUPS), same(GROUPS), 3 / 2 * 23 / 21),
        (("HAC", None, sparse.csr_array(NEAR), ()), NEAR, 24 / 21),
    ],
)
def test_the_first_releases_class(arguments, pairs, factor):
    errors = pickle.loads(pickle.dumps(ErrorStructure(*arguments)))
    fit = two_stage(RESID, COLUMNS, np.linalg.qr(COLUMNS)[0])
    scores = np.linalg.pinv(COLUMNS) * fit.resid
    close(errors.sandwich(fit), scores @ pairs @ scores.T)
    close(errors.covariance(fit.influence, fit.resid), scores @ pairs @ scores.T)
    close(errors.correction(24, 3, True), factor)
    assert errors.kind == arguments[0]


def test_results_built_as_in_the_first_release():
    model = clean("SARIV").model
    groups = np.arange(120) // 3
    expected = model.fit(cov_type="cluster", groups=groups)
    errors, _ = read_error_structure(model.sample, "cluster", groups, None, None)
    assert errors.kind == "cluster" and np.array_equal(errors.groups, groups)
    arrays = (np.asarray(each) for each in (expected.params, expected.cov_params(), expected.resid))
    fit = Fit(*arrays, expected.scale, "2SLS", "cluster")
    built = type(expected)(model, fit, model._instruments, errors, False)
    assert built.cov_type == "cluster" and built.diagnostics == expected.diagnostics


@pytest.mark.parametrize(
    "path", sorted(TESTS.glob("saved/*/*.pickle")), ids=lambda path: path.parent.name + path.stem
)
def test_saved_results_get_their_covariance(path):
    res = se.load(path)
    covariance = res._covariance
    assert covariance.label == res.cov_type and not hasattr(res, "_errors")
    assert covariance.correlated == (res.cov_type in ("cluster", "HAC"))
    if covariance.correlated and res.resid is not None:
        assert 1 < covariance.independent_sums(res.nobs) < res.nobs
