"""Names and notes stay text in every export of a summary."""

import csv
import io

import pandas as pd
import pytest

import spatialendog as se
from tests.support.models import all_models, fit, problem

NAMES = ["=1+1", "<b>x", '@a,"b"', "-x"]


def rows(text):
    return list(csv.reader(io.StringIO(text)))


@pytest.fixture(scope="module")
def odd():
    data, w = problem()
    exog = pd.DataFrame(data[["x", "p", "z1", "z2"]].to_numpy(), columns=NAMES)
    return se.SAR(data.y, exog.assign(const=1.0), w).fit()


@all_models
def test_csv_reads_back_with_commas_in_names(name):
    res = fit(name, *problem(), x="bs(x, df=3)")
    table = {row[0]: row[1:] for row in rows(res.summary().as_csv()) if len(row) == 7}
    for term, value in res.params.items():
        assert float(table[term][0]) == pytest.approx(value, abs=1e-4)


def test_no_cell_starts_a_formula_and_numbers_stay_numbers(odd):
    summary = odd.summary(yname="+y")
    summary.add_extra_txt(["=cmd, more"])
    for table in (summary, summary.tables[1], odd.summary2(), odd.impacts().summary()):
        cells = [cell for row in rows(table.as_csv()) for cell in row]
        risky = [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]
        assert risky and all(float(cell) < 0 for cell in risky)
    assert {"'=1+1", '\'@a,"b"', "'-x", "'=cmd, more"} <= {
        r[0] for r in rows(summary.as_csv()) if r
    }


def test_sub_tables_are_escaped_and_left_unchanged(odd):
    table = odd.summary(xname=[*NAMES, "a_b%", "rho"]).tables[1]
    for _ in range(2):
        assert "&lt;b&gt;x" in table._repr_html_() and "<b>" not in table.as_html()
        assert r"a\_b\%" in table.as_latex_tabular() and "$<$b$>$x" in table._repr_latex_()
    assert "<b>x" in str(table) and table.data[2][0] == "<b>x"


def test_extra_text_joins_the_notes(odd):
    summary = odd.summary()
    summary.add_extra_txt(["mine"])
    summary.add_extra_txt("again")
    assert str(summary) == f"{odd.summary()}\nmine\nagain"
