"""Summaries, comparison tables and plots."""

import shutil
import subprocess
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from stargazer.stargazer import Stargazer
from statsmodels.iolib import summary2

import spatialendog as se
from spatialendog.report.row_names import Labels
from spatialendog.report.tables import format_number
from tests.support.basics import close
from tests.support.models import NAMES, all_models, clean, finish, fit, problem

ODD = ["a_b", "50%", "R&D", "<b>", "$#{\\"]


def odd_fit():
    data, w = problem()
    columns = {
        name: np.sin(np.arange(120) * (i + 1)) * 10.0 ** (6 * i - 12) for i, name in enumerate(ODD)
    }
    return fit(
        "SARIV",
        data.assign(**columns),
        w,
        x=" + ".join(["I(x**2)", *(f"Q({name!r})" for name in ODD)]),
    )


def odd_tables():
    res = odd_fit()
    return [
        res.summary(),
        res.summary2(),
        res.impacts().summary(),
        se.summary_col([res, clean("ESF")]),
    ]


@all_models
def test_summaries_hold_the_estimates(name):
    res = clean(name)
    for table in (res.summary(), res.summary2()):
        for text in (table.as_text(), table.as_html(), table.as_latex()):
            assert f"{res.params['x']:.4f}" in text and f"{res.bse['x']:.4f}" in text
            assert "row-standardised" in text
    close(res.summary2().tables[1]["Coef."], res.params)
    assert "[0.05" in str(res.summary(alpha=0.1)) and "Intercept" in res.summary().as_csv()


def test_html_is_escaped():
    for table in odd_tables():
        page = ElementTree.fromstring(table._repr_html_().replace("<br>", "<br/>"))
        assert page.find(".//b") is None and "Q('<b>')" in "".join(page.itertext())


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(tmp_path):
    body = [table.as_latex() for table in odd_tables()] + [
        clean(name).summary().as_latex("t" + name) for name in NAMES
    ]
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text("\n".join([head, *body, r"\end{document}"]), encoding="utf-8")
    run = subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout.decode(errors="replace")[-1500:]


@pytest.mark.parametrize("value", [1.234e-12, -5.678e-4, 0.01234, 12.34, 9.876e15])
def test_numbers_keep_their_digits(value):
    text = format_number(value, abs(value) / 10)
    close(float(text), value, 5e-3)
    assert len(text) <= 10


def test_every_model_and_ols_in_one_table():
    fits = [smf.ols("y ~ x + p", problem()[0]).fit(), *map(clean, NAMES)]
    table = se.summary_col(fits).tables[0]
    shown = ["OLS", *({"SLX": "OLS", "SLXIV": "IV"}.get(name, name) for name in NAMES)]  # no lags
    assert table.loc["Model"].tolist() == shown and set(table.loc["N"]) == {"120"}
    likelihoods = [not name.endswith(("IV", "ESF")) for name in ["OLS", *NAMES]]
    assert [bool(cell) for cell in table.loc["Log-likelihood"]] == likelihoods
    theirs = summary2.summary_col(fits, info_dict=se.MODEL_INFO).tables[0]
    assert theirs.loc["Model"].tolist() == shown
    assert theirs.loc["x"].tolist() == [f"{res.params['x']:.4f}" for res in fits]
    assert "QMLE" in str(summary2.summary_col(fits[1:]))
    page = Stargazer(fits).render_html()
    assert all(f"({res.bse['x']:.3f})" in page for res in fits)


def test_aic_is_comparable_between_ols_and_spatial_fits():
    ols, sar = smf.ols("y ~ x + p", problem()[0]).fit(), clean("SAR")
    shown = se.summary_col([ols, sar]).tables[0].loc["AIC"].astype(float).to_numpy()
    assert shown[0] - shown[1] == pytest.approx(sar.lr_test(ols).statistic - 2, abs=0.011)


def test_impacts_go_into_tables():
    impacts = clean("SAR").impacts()
    fits = [impacts.direct, impacts.indirect, impacts.total]
    for text in (str(se.summary_col(fits)), str(summary2.summary_col(fits))):
        assert f"{impacts.indirect.params['x']:.4f}" in text and "Indirect" in text
    assert f"{impacts.total.bse['p']:.3f}" in Stargazer(fits).render_latex()


@all_models
def test_moran_scatter(name):
    res, ax = clean(name), plt.subplots()[1]
    assert res.plot_moran(ax=ax) is ax.figure
    z = (res.resid - res.resid.mean()) / res.resid.std(ddof=0)
    close(ax.collections[0].get_offsets(), np.column_stack([z, problem()[1] @ z]))


def test_interval_plots_draw_the_intervals():
    res = clean("SAR")
    segments = se.plot_coefficients([res, clean("MESS")]).axes[0].collections[0].get_segments()
    close([segment[:, 0] for segment in segments[:3]], res.conf_int()[1:])
    segments = res.impacts().plot().axes[0].collections[2].get_segments()
    close([segment[:, 0] for segment in segments], res.impacts().total.conf_int())


def test_summary_col_takes_any_collection_of_fits():
    fits = {name: clean(name) for name in ("SAR", "MESS")}
    table = se.summary_col(fits, float_format="{:.2f}").tables[0]
    assert list(table) == ["SAR", "MESS"]
    assert table.loc["x", "SAR"] == f"{fits['SAR'].params['x']:.2f}***"
    assert se.summary_col(iter(fits.values())).tables[0].shape == table.shape
    effects = se.summary_col(fits["SAR"].impacts()).tables[0]
    assert effects.loc["Dep. variable"].tolist() == ["Direct", "Indirect", "Total"]
    with pytest.raises(se.exceptions.OptionError, match=r"call \.fit"):
        se.summary_col([fits["SAR"].model])


@pytest.mark.parametrize(
    "name, options",
    [*((name, {"method": "adjusted"}) for name in ("SAR", "MESS", "CopulaSAR", "SEM", "SARAR"))]
    + [("SAR", {"method": "linearized"}), ("SAR", {"cov_type": "HC1"})],
    ids=str,
)
def test_only_maxima_are_offered_for_comparison(name, options):
    best, rows = clean(name), ["Log-likelihood", "AIC", "BIC"]
    res = finish(best.model, **options)
    text = str(se.summary_col([best, res], statistics=rows))
    for row, value in zip(rows, (best.llf, best.aic, best.bic), strict=True):
        (line,) = (line for line in text.splitlines() if line.startswith(row))
        assert line.split() == [row, f"{value:.2f}"]
    assert "(2): the estimates do not maximise" in text
    assert "do not maximise" in str(se.summary_col([res], statistics="AIC"))
    assert "ikelihood" not in str(se.summary_col([res]))
    assert se.for_maketables([res])[0].__maketables_stat__("ll") is None
    assert res.default_model_infos["Log-likelihood"](res) == ""
    assert "no max" in str(res.summary()) and "AIC" not in str(res.summary())


def test_a_label_carries_over_to_lags_in_formulas():
    label = Labels({"post": "Law"})
    expected = {
        "slag(post)": "W × Law",
        "slag(post, far)": "far × Law",
        "lag(post)": "Law (t-1)",
        "lag(post, k=-2)": "Law (t+2)",
        "slag(lag(post, 2))": "W × Law (t-2)",
        "slag(C(post, Treatment(0)))[T.1]": "W × Law: 1",
        "slag(post):x": "(W × Law) × x",
        "slag(x)": "slag(x)",
    }
    assert {name: str(label(name)) for name in expected} == expected
