"""Every example in the README and the manual runs, and prints what the page shows."""

import doctest
import re
import runpy

import pytest

from tests.support.basics import ROOT

PAGES = [p for p in sorted(ROOT.glob("docs/*.md")) if "```pycon" in p.read_text(encoding="utf-8")]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_of_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "\n".join(blocks(page, "pycon"))
    examples = doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)
    report = []
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(
        examples, out=report.append
    )
    assert outcome.attempted and not outcome.failed, "".join(report)


def test_readme_shows_the_quick_start_and_its_output(capsys):
    script, readme = ROOT / "examples" / "quickstart.py", ROOT / "README.md"
    assert script.read_text(encoding="utf-8").endswith(blocks(readme, "python")[0])
    runpy.run_path(str(script))
    assert capsys.readouterr().out == blocks(readme, "text")[0]
