"""C clusters can test at most C - 1 restrictions at once."""

import io

import numpy as np
import pytest

import spatialendog as se
from spatialendog.exceptions import InferenceWarning, NotApplicableError
from tests.support.basics import grid

pytestmark = pytest.mark.filterwarnings("ignore::spatialendog.exceptions.InferenceWarning")
MODELS = ["SAR", "SARIV", "MESS", "MESSIV", "SEM", "SEMIV", "SARAR", "SARARIV", "ESF"]
THREE = "INC = 0, HOVAL = 0, DISCBD = 0"


def fitted(name, terms="INC + HOVAL + DISCBD", groups="third", **options):
    data, w = se.datasets.columbus()
    data = data.assign(third=np.arange(49) % 3, quarter=np.arange(49) // 13)
    model = getattr(se, name).from_formula(f"CRIME ~ {terms}", data, w, transform="r")
    return model.fit(cov_type="cluster", groups=groups, **options)


@pytest.mark.parametrize("name", grid(MODELS, quick=["SAR", "SARIV", "SEMIV"].__contains__))
def test_three_clusters_test_two_restrictions_but_not_three(name):
    results = fitted(name)
    assert results.f_test("INC = 0, HOVAL = 0").df_num == 2
    for test in (results.wald_test, results.f_test):
        with pytest.raises(NotApplicableError, match="3 clusters at most 2 restrictions"):
            test(THREE)


def test_the_limit_reaches_saved_and_derived_results():
    results = fitted("SAR")
    file = io.BytesIO()
    results.save(file, remove_data=True)
    file.seek(0)
    derived = results.delta_method({name: f"2 * {name}" for name in ("INC", "HOVAL", "DISCBD")})
    for each in (type(results).load(file), derived):
        with pytest.raises(NotApplicableError, match="3 clusters"):
            each.wald_test(THREE)
    with pytest.raises(NotApplicableError, match="these are 6"):
        results.joint_test(results.params, 100.0)


def test_repeats_another_covariance_and_two_ways_are_not_refused():
    results = fitted("SARIV")
    assert results.f_test("INC = 0, HOVAL = 0, INC + HOVAL = 0").df_num == 2
    assert results.f_test(THREE, cov_p=np.eye(5)).df_num == 3
    assert np.isfinite(fitted("SARIV", groups=["third", "quarter"]).wald_test(THREE).statistic)


@pytest.mark.parametrize("use_t", [False, True])
def test_a_wide_term_leaves_the_rest_of_the_table(use_t):
    results = fitted("SARIV", "INC + C(quarter)", use_t=use_t)
    with pytest.warns(InferenceWarning, match=r"C\(quarter\) is not tested"):
        table = results.wald_test_terms().table
    assert table.pvalue.isna().tolist() == (table.index == "C(quarter)").tolist()
    assert table.df_constraint["C(quarter)"] == 3
    assert table.pvalue["INC"] == pytest.approx(results.pvalues["INC"])
