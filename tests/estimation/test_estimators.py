"""Results act on their estimator and their covariance, and only print the labels."""

import copy

import pytest

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.estimation import estimators
from tests.support.basics import TESTS, close
from tests.support.models import build, problem


def relabelled(res):
    other = copy.copy(res)
    other.method = "my method"
    other.cov_type = "my errors"
    return other


def test_other_labels_change_no_figure():
    corrected = build("SARIV", *problem()).fit("c2sls")
    expected = corrected.overidentification_test().statistic
    close(relabelled(corrected).overidentification_test().statistic, expected)
    robust = build("SAR", *problem(), absorb=problem()[0].index % 4).fit("HC1")
    close(relabelled(robust).get_prediction().se_mean, robust.get_prediction().se_mean)
    with pytest.raises(ex.NotApplicableError, match="adjusted score"):
        relabelled(robust).lr_test()


def test_every_named_estimator_is_found_by_its_label():
    named = [each for each in vars(estimators).values() if isinstance(each, estimators.Estimator)]
    assert len(named) > 10 and all(estimators.from_label(each.label) is each for each in named)


def test_results_saved_with_a_label_alone_get_their_flags():
    res = se.load(TESTS / "saved" / "options-1" / "root.pickle")
    with pytest.raises(ex.NotApplicableError, match="noise of the bias correction"):
        res.conf_int(method="score")
