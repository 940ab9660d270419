"""The manual's table of what each model takes: python -m tests.support.covariance_table.

It is made from the models' own declarations, and written into docs/choosing.md.
"""

import inspect
import re

import spatialendog as se
from spatialendog.covariance.names import COVARIANCES
from tests.support.basics import ROOT

PAGE = ROOT / "docs" / "choosing.md"
MODELS = ["SLX", "SLXIV", "SAR", "SARIV", "SEM", "SEMIV", "SARAR", "SARARIV", "MESS", "MESSIV"]
MODELS += ["CopulaSAR", "CopulaSARIV", "ESF", "ESFIV"]
_WRITTEN = re.compile(r"(?<=covariance_table -->\n).*?(?=<!-- End)", re.DOTALL)


def _row(cells):
    return "| " + " | ".join(cells) + " |"


def _names(names):
    return ", ".join(f'`"{name}"`' for name in names)


def _cells(model):
    table = model._covariances
    default = inspect.signature(model.fit).parameters["cov_type"].default
    for name in COVARIANCES:
        if name in table.synonyms:
            yield f"as {_names([table.synonyms[name]])}"
        else:
            yield "" if table.reason(name) else "default" if name == default else "yes"
    debiased = [name for name in table.takes if not table.reason_against_debiased(name)]
    yield "all" if debiased == table.takes else _names(debiased)


def _reasons():
    """A row for each declared reason, with the models that give it."""
    models = {}
    for model in MODELS:
        table = getattr(se, model)._covariances
        for names, reason in table.refuses.items():
            models.setdefault((_names(names), reason), []).append(f"`{model}`")
        for reason in table.refuses_debiased.values():
            models.setdefault(("`debiased=True`", reason), []).append(f"`{model}`")
    for (refused, reason), names in models.items():
        yield _row([", ".join(names), refused, reason[0].upper() + reason[1:]])


def section():
    heads = ["Model", *(_names([name]) for name in COVARIANCES), "`debiased=True` with"]
    lines = ["", _row(heads), "|---" * len(heads) + "|"]
    lines += [_row([f"`{model}`", *_cells(getattr(se, model))]) for model in MODELS]
    lines += [
        "",
        "`ESF` has the sandwich or the bootstrap, by how it selects; that is its default.",
    ]
    lines += ["An empty cell is an error that gives the reason. These are the models' own:", ""]
    lines += [_row(["Model", "Refuses", "Because"]), "|---" * 3 + "|", *_reasons(), "", ""]
    return "\n".join(lines)


def current_page():
    page, count = _WRITTEN.subn(lambda _: section(), PAGE.read_text(encoding="utf-8"))
    assert count == 1, "The page has lost the comments around its table."
    return page


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
