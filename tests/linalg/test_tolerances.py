"""The one record of the accuracy that is wanted."""

import pytest

from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.tolerances import Accuracy, accuracy, wanted
from spatialendog.linalg.trace import traces
from tests.support.basics import graph


def test_one_field_reaches_the_operator_and_its_traces():
    def choices():
        operator = LagOperator(graph("knn", 300))
        return operator.dense, operator.small, traces.is_exact(operator)

    with accuracy(exact_rows=299):
        assert not any(choices())
    assert all(choices())


def test_changes_nest_and_are_undone_after_an_error():
    with pytest.raises(KeyError), accuracy(blocks=2), accuracy(score=0.5):
        assert wanted() == Accuracy(blocks=2, score=0.5)
        raise KeyError
    assert wanted() == Accuracy()
