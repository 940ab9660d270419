"""What ``summary_col`` puts in a table, and what comes out in each format."""

import copy
import re
import shutil
import subprocess
import sys
from functools import cache
from xml.etree import ElementTree

import numpy as np
import pytest
import statsmodels.formula.api as smf

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.report.markup import Label, latex_escape, markdown_escape, plain
from spatialendog.report.tables import format_number
from tests.support.basics import close
from tests.support.models import NAMES, build, clean, fit, problem

CLUSTERS = np.arange(120) // 4


@cache
def three():
    """OLS, a Durbin SAR and a clustered SARIV, all with dummies and a square."""
    data, w = problem()
    x = "x + I(x**2) + C(group)"
    ols = smf.ols(f"y ~ {x} + p", data).fit(cov_type="cluster", cov_kwds={"groups": CLUSTERS // 2})
    iv = build("SARIV", data, w, x=x).fit(cov_type="cluster", groups=CLUSTERS)
    return ols, fit("SAR", data, w, x=x, durbin=["x"]), iv


def frame(fits=None, **options):
    return se.summary_col(three() if fits is None else fits, **options).as_frame()


def names(**options):
    return [name for name in frame(statistics=[], **options).index if name]


def under(table, name):
    return table.iloc[list(table.index).index(name) + 1]


@pytest.mark.parametrize(
    "options, expected",
    [
        ({"keep": ["rho", "x"]}, ["rho", "x"]),
        ({"keep": "I(x**2)"}, ["I(x ** 2)"]),
        ({"keep": ["W_*", re.compile("^[pr]")]}, ["W_x", "p", "rho"]),
        ({"keep": "C(group)", "drop": "*T.c*"}, ["C(group)[T.b]", "C(group)[T.d]"]),
        (
            {"drop": ["group", "Intercept", "I(*"], "regressor_order": ["p"]},
            ["p", "x", "W_x", "rho"],
        ),
        ({"regressor_order": ["p", "x"], "drop_omitted": True}, ["p", "x"]),
    ],
)
def test_rows_are_kept_dropped_and_ordered(options, expected):
    assert names(**options) == expected


def test_a_variables_label_reaches_its_lag_square_levels_and_products():
    res = fit("SAR", *problem(), x="x + I(x**2) + x:z1 + C(group) + np.log(z2**2)", durbin=["x"])
    labels = {"x": "Income", "group": "Zone", "y": "Crime", "N": "Rows", "np.log(z2**2)": "Size"}
    table = frame([res], labels=labels)
    wanted = {"Income", "Income$^2$", "Income × z1", "W × Income", "Zone: b", "Size", "p", "Rows"}
    assert wanted <= set(table.index) and table.loc["Dep. variable"].item() == "Crime"


def test_what_stands_under_an_estimate():
    for j, res in enumerate(three()):
        low, high = res.conf_int(0.1).loc["I(x ** 2)"]
        expected = {
            "se": f"({res.bse['I(x ** 2)']:.4f})",
            "t": f"({res.tvalues['I(x ** 2)']:.2f})",
            "p": f"({res.pvalues['I(x ** 2)']:.3f})",
            "ci": f"[{low:.4f}, {high:.4f}]",
        }
        for show, text in expected.items():
            assert under(frame(show=show, alpha=0.1), "I(x ** 2)").iloc[j] == text
    assert "" not in frame(show=None).index
    assert "90% confidence intervals" in str(se.summary_col(three(), show="ci", alpha=0.1))


def test_star_levels():
    res = three()[1]
    pvalue = res.pvalues["I(x ** 2)"]
    for levels, count in [([pvalue * 0.9], 0), ([pvalue * 0.5, pvalue * 1.02, pvalue * 1.01], 2)]:
        assert frame([res], stars=levels).loc["I(x ** 2)"].item().count("*") == count
    assert "* p<.05, ** p<.001" in str(se.summary_col(res, stars=[0.001, 0.05]))
    assert "*" not in str(se.summary_col(clean("SAR"), stars=False))


def test_small_standard_errors_print_like_their_estimates():
    assert format_number(0.00099996, 0.00099996) == "0.00100"
    data, w = problem()
    table = frame([fit("SAR", data.assign(x=data.x * 300), w)], digits=2)
    assert re.fullmatch(
        r"0\.00\d{3}\*+\(0\.000\d\d\)", table.loc["x"].item() + under(table, "x").item()
    )
    table = frame([fit("SAR", data.assign(x=data.x * 2e4), w)])
    assert re.fullmatch(r"\(0\.00000\d\d\)", under(table, "x").item())
    assert latex_escape("(-1.500e-12)") == r"($-$1.500${}\times10^{-12}$)"


def test_clusters_first_stage_and_j_with_and_without_the_data():
    iv = three()[2]
    small, test = copy.copy(iv), iv.overidentification_test()
    small.remove_data()
    table = frame([*three(), small])
    assert table.loc["Clusters"].tolist() == ["15", "", "30", "30"]
    strength = iv.first_stage.kleibergen_paap
    assert table.loc["First-stage F"].tolist() == ["", "", *[f"{strength:.2f}"] * 2]
    plain_f = clean("SARIV").first_stage.cragg_donald
    assert frame([clean("SARIV")]).loc["First-stage F"].item() == f"{plain_f:.2f}"
    assert table.loc["Overid. J"].tolist() == ["", "", *[f"{test.statistic:.2f}"] * 2]
    assert table.loc["Overid. p-value"].iloc[3] == f"{test.pvalue:.3f}"


def test_every_model_gives_the_same_table_after_remove_data():
    small = [copy.copy(clean(name)) for name in NAMES]
    for res in small:
        res.remove_data()
    assert frame(small).equals(frame(list(map(clean, NAMES))))
    assert [bool(cell) for cell in frame(small).loc["First-stage F"]] == ["IV" in n for n in NAMES]


def test_chosen_statistics_and_rows_of_ones_own():
    own = {"Sample": ["all", None, "some"], "Scale": lambda res: f"{res.scale:.1f}"}
    table = frame(keep=[], statistics=["bic", "N", "Instruments"], info_dict=own)
    assert list(table.index) == ["BIC", "N", "Instruments", "Sample", "Scale"]
    ols = three()[0]
    close(float(table.loc["BIC"].iloc[0]), -2 * ols.llf + np.log(120) * 8, 1e-4)
    assert table.loc["Sample"].tolist() == ["all", "", "some"]


@pytest.mark.parametrize(
    "option, label",
    [
        ("group", "group fixed effects"),
        (["C(group)"], "group fixed effects"),
        ({"Z": "C(gr*"}, "Z"),
    ],
)
def test_dummies_become_a_row_of_yes_and_no(option, label):
    table = frame([*three()[:2], clean("SAR")], fixed_effects=option, impacts="variable")
    assert table.loc[label].tolist() == ["Yes", "Yes", "No"]
    assert not any("[" in name for name in table.index)


def test_absorbed_factors_and_two_way_clusters_survive_remove_data():
    data, w = problem()
    data = data.assign(block=np.arange(120) % 30, strip=np.arange(120) // 3)
    iv = build("SARIV", data, w, absorb=["block", "group"])
    fits = [
        iv.fit(cov_type="cluster", groups=["block", "strip"]),
        three()[0],
        copy.copy(clean("SEM")),
    ]
    effects = [fits[0].impacts(), fits[2].impacts()]
    for res in fits[::2]:
        res.remove_data()
    table = frame(fits, labels={"group": "Region"})
    assert table.loc["block fixed effects"].tolist() == ["Yes", "No", "No"]
    assert table.loc["Region fixed effects"].tolist() == ["Yes", "Yes", "No"]
    assert table.loc["Clusters"].tolist() == ["30, 40", "15", ""]
    assert frame(effects).loc["block fixed effects"].tolist() == ["Yes", "No"]
    assert "C(group)[T.b]" in frame(fits, fixed_effects=False).index
    assert se.for_maketables(fits)[0].__maketables_fixef_string__ == "block+group"


def test_impacts_under_the_coefficients_and_in_their_own_table():
    ols, sar, iv = three()
    table = frame([ols, sar, clean("ESF")], impacts="variable", keep="x", statistics=[])
    effects = sar.impacts(by="variable")
    assert [name for name in table.index if name][1::2] == [
        f"{kind} effects" for kind in ("Direct", "Indirect", "Total")
    ]
    shown = table.loc["x"].iloc[1:]
    close(shown["(2)"].str.rstrip("*"), effects.summary_frame().xs("x", level=1).estimate, 0, 1e-4)
    assert not shown[["(1)", "(3)"]].to_numpy().any()
    assert frame([ols, sar], impacts=[None, sar.impacts()]).equals(frame([ols, sar], impacts=True))
    assert frame(effects, statistics=["N"]).columns[1] == ("Indirect", "(2)")
    own = frame({"ML": effects, "IV": iv.impacts()})
    assert own.index[0] == "Direct effects" and "rho" not in own.index
    assert own.loc["Dep. variable"].tolist() == ["y", "y"] and list(own) == ["ML", "IV"]
    assert own.loc["x", "ML"].tolist() == shown["(2)"].tolist()


def test_impacts_without_the_data_name_the_remedy():
    small = copy.copy(clean("SAR"))
    effects = small.impacts()
    small.remove_data()
    with pytest.raises(ex.NotApplicableError, match="pass impacts= a list"):
        se.summary_col([small], impacts=True)
    assert frame([small], impacts=[effects]).equals(frame([clean("SAR")], impacts=True))


@pytest.mark.parametrize(
    "text, latex, unicode",
    [
        (r"$\rho$", r"$\rho$", "ρ"),
        (r"$\hat{\beta}_1$ & 5%", r"$\hat{\beta}_1$ \& 5\%", "β̂₁ & 5%"),
        (r"\textit{R}\&D, $R^2$", r"\textit{R}\&D, $R^2$", "R&D, R²"),
        (r"$\log(\text{pop}_{it})$", r"$\log(\text{pop}_{it})$", "log(popᵢₜ)"),
        ("In $1000s (2010$)", r"In \$1000s (2010\$)", "In $1000s (2010$)"),
        ("$10^3$", "$10^3$", "10³"),
        ("$10k-$20k", r"\$10k-\$20k", "$10k-$20k"),
        ("Rent ($) by pay ($)", r"Rent (\$) by pay (\$)", "Rent ($) by pay ($)"),
        ("US$ per CA$", r"US\$ per CA\$", "US$ per CA$"),
    ],
)
def test_a_label_keeps_its_latex_and_its_money(text, latex, unicode):
    assert (latex_escape(Label(text)), plain(Label(text))) == (latex, unicode)


def test_names_from_data_stay_escaped_beside_labels():
    data, w = problem()
    data = data.assign(group=data.group.map({"a": "#", "b": r"$\rho$", "c": "a|b", "d": "<i>"}))
    table = se.summary_col(
        fit("SAR", data, w, x="C(group)"), labels={"group": "$g$", "rho": r"$\rho$"}
    )
    assert (
        r"$g$: \$\textbackslash{}rho\$ &" in table.as_latex() and "\n$\\rho$ &" in table.as_latex()
    )
    assert r"| $g$: a\|b " in table.as_markdown() and r"$g$: \$\\rho\$" in table.as_markdown()
    assert "g: &lt;i&gt;" in table.as_html() and ">ρ<" in table.as_html()
    assert markdown_escape(Label("$|x|$")) == r"$\vert x\vert $"


@cache
def full():
    return se.summary_col(
        three(),
        labels={"rho": r"$\rho$", "x": "R&D (%)"},
        model_names=["OLS", "ML", "IV"],
        column_groups=["", "Spatial", "Spatial"],
        impacts="variable",
        fixed_effects="group",
        title="Crime & income",
        notes=["A note on $W$."],
    )


def test_markdown_and_html_hold_the_frames_cells():
    MarkdownIt = pytest.importorskip("markdown_it").MarkdownIt

    cells = full().as_frame()
    assert list(cells.columns) == [("", "OLS"), ("Spatial", "ML"), ("Spatial", "IV")]
    for page in (MarkdownIt().enable("table").render(full().as_markdown()), full().as_html()):
        root = ElementTree.fromstring(f"<div>{page.replace('<br>', '<br/>')}</div>")
        rows = [["".join(cell.itertext()) for cell in row] for row in root.iter("tr")]
        assert ["R&D (%)", *cells.loc["R&D (%)"].iloc[0]] in rows
        assert ["N", "120", "120", "120"] in rows


def test_word_holds_the_frames_cells(tmp_path):
    pytest.importorskip("maketables")
    import docx

    full().save(tmp_path / "table.docx")
    document = docx.Document(tmp_path / "table.docx")
    rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert rows[:2] == [["", "", "Spatial", "Spatial"], ["", "OLS", "ML", "IV"]]
    assert [row[1:] for row in rows[2:-1]] == full().as_frame().to_numpy().tolist()
    assert "ρ" in [row[0] for row in rows] and rows[-1][0].endswith("A note on W.")
    assert document.paragraphs[0].text.endswith("Crime & income")


def test_word_without_the_extra_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "maketables", None)
    with pytest.raises(ImportError, match="pip install maketables"):
        full().as_docx()


def test_maketables_gets_our_rows():
    maketables = pytest.importorskip("maketables")
    table = maketables.ETable(se.for_maketables(three()), coef_fmt="b:.4f (se:.4f)").df
    iv = three()[2]
    assert table.loc["coef", "rho"].iloc[2] == f"{iv.params['rho']:.4f} ({iv.bse['rho']:.4f})"
    close(
        float(table.loc["stats", "Overid. J"].iloc[2]), iv.overidentification_test().statistic, 1e-3
    )


def test_remarks_show_on_the_screen_only(tmp_path):
    with pytest.warns(ex.InferenceWarning):
        res = build("SARIV", *problem()).fit(cov_type="cluster", groups=CLUSTERS // 2)
    table = se.summary_col([res])
    assert "(1) has warnings" in str(table) and "(1) has warnings" in table._repr_html_()
    for suffix in ("tex", "html", "md", "csv"):
        table.save(tmp_path / f"t.{suffix}")
        text = (tmp_path / f"t.{suffix}").read_text(encoding="utf-8")
        assert "warnings" not in text and f"{res.bse['x']:.4f}" in text


def test_edits_to_the_frame_reach_every_format():
    table = se.summary_col(three())
    table.tables[0].loc["Mine"] = ["a", "b", "c"]
    table.add_text("More.")
    assert r"Mine & a & b & c \\" in table.as_latex() and table.as_markdown().endswith("More.\n")


def test_a_float_always_has_a_caption():
    assert r"\caption{Regression results}\label{t}" in se.summary_col(three()).as_latex("t")
    assert r"\caption{Crime \& income}\label{t}" in full().as_latex("t")
    assert "\\caption{On $\\rho$}\n" in full().as_latex(caption=r"On $\rho$")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("packages, repeats", [("booktabs", 2), ("booktabs,graphicx,longtable", 5)])
def test_latex_fits_the_page(packages, repeats, tmp_path):
    wide = se.summary_col(three() * repeats, column_groups=["A", "A", "B"] * repeats)
    body = [wide.as_latex("a"), full().as_latex("b"), three()[2].summary().as_latex()]
    if "longtable" in packages:
        tall = fit("SAR", problem()[0].assign(g=np.arange(120) % 40), problem()[1], x="C(g)")
        body.append(se.summary_col([tall] * 6).as_latex("c", longtable=True))
    head = rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}"
    (tmp_path / "t.tex").write_text("\n".join([head, *body, r"\end{document}"]), encoding="utf-8")
    run = subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True)
    log = run.stdout.decode(errors="replace")
    assert run.returncode == 0 and "Overfull" not in log and "too large" not in log, log[-1500:]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"keep": "income"}, "No fit has income, which keep names"),
        ({"drop": [1]}, "Give a list of names"),
        ({"fixed_effects": "state"}, "No fit has state"),
        ({"labels": ["a"]}, "must be a dict"),
        ({"show": "z"}, "Choose from 'se'"),
        ({"stars": [5, 1]}, "up to three levels"),
        ({"digits": -1}, "whole number"),
        ({"statistics": ["F"]}, "First-stage F"),
        ({"info_dict": {"A": ["x"]}}, "needs 3 entries"),
        ({"column_groups": ["A"]}, "needs 3 entries"),
        ({"impacts": [1, 2, 3]}, "what impacts"),
        ({"impacts": "total"}, "Choose from"),
        ({"lables": {}}, "Did you mean 'labels'"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ex.OptionError, match=message):
        se.summary_col(three(), **options)


def test_a_bad_request_leaves_an_existing_file_alone(tmp_path):
    for name, options in [("t.pdf", {}), ("t.md", {"label": "t"}), ("t.tex", {"label": "a%"})]:
        (tmp_path / name).write_text("mine")
        with pytest.raises(ex.OptionError):
            full().save(tmp_path / name, **options)
        assert (tmp_path / name).read_text() == "mine"
