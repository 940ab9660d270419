"""A user's script, which CI gives to mypy and pyright outside the checkout. It is never run.

Each ignored line holds a mistake that a checker must find: an unused ignore is an error.
"""

# mypy: warn-unused-ignores, disable-error-code="import-untyped"
# pyright: reportUnnecessaryTypeIgnoreComment=true

from typing import assert_type

import pandas as pd

import spatialendog as se
from spatialendog.error.likelihood_results import SEMResults
from spatialendog.inference.anderson_rubin import AndersonRubinSet
from spatialendog.inference.delta import DeltaResults
from spatialendog.inference.impacts import Impacts
from spatialendog.inference.iv_tests import FirstStage
from spatialendog.inference.lagrange import LMTests
from spatialendog.mess.iv_results import MESSIVResults
from spatialendog.report.comparison import Comparison
from spatialendog.sar.iv_model import SARIVResults

data, w = se.datasets.columbus()
formula = "CRIME ~ INC + [HOVAL ~ DISCBD]"
model = se.SARIV.from_formula(formula, data, w, transform="r")
res = model.fit(cov_type="HC1")

assert_type(res, SARIVResults)
assert_type(res.get_robustcov_results("cluster", groups="CP"), SARIVResults)
assert_type(se.MESSIV.from_formula(formula, data, w).fit_restricted(), MESSIVResults)
assert_type(se.SEM.from_formula("CRIME ~ INC", data, w).fit(), SEMResults)
assert_type(res.params, pd.Series)
assert_type(res.cov_params(), pd.DataFrame)
assert_type(res.impacts(by="variable").total.params, pd.Series)
assert_type(res.delta_method(lambda b: b["INC"] / b["HOVAL"]).conf_int(), pd.DataFrame)
assert_type(res.get_prediction(kind="blp").summary_frame(), pd.DataFrame)
assert_type(res.overidentification_test().pvalue, float)
assert_type(se.summary_col([res], show="ci").as_latex("tab:main"), str)

model.fit(cov_type="HC9")  # type: ignore
model.fit(covtype="HC1")  # type: ignore
se.SAR.from_formula("CRIME ~ INC", data, w, transform="rows")  # type: ignore
se.SAR.from_formula("CRIME ~ INC", data, w).fit(method="2sls")  # type: ignore
res.predict(kind="best")  # type: ignore

# These classes have moved, and keep the paths by which they were released.
moved = model.fit()
assert_type(moved.anderson_rubin("HOVAL"), AndersonRubinSet)
assert_type(moved.delta_method("rho"), DeltaResults)
assert_type(moved.impacts(), Impacts)
assert_type(moved.first_stage, FirstStage)
assert_type(se.lm_tests(moved, w), LMTests)
assert_type(se.summary_col([moved]), Comparison)
