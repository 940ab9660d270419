"""Several fits side by side in one table."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import WLS

from spatialendog.checks import check_flag, known_options
from spatialendog.exceptions import OptionError, listing
from spatialendog.report.tables import Summary2, format_number


def _model(results: Any) -> str:
    return getattr(results, "model_name", None) or type(results.model).__name__


def _figure(name: str, decimals: int) -> Callable[[Any], str]:
    def cell(results: Any) -> str:
        value = getattr(results, name, None)
        return "" if value is None else f"{value:.{decimals}f}"

    return cell


def _aic(results: Any) -> str:
    # statsmodels' OLS does not count the error variance, which would flatter it by 2.
    value = getattr(results, "aic", None)
    return "" if value is None else f"{value + 2 * isinstance(results.model, WLS):.2f}"


#: Rows of model information that suit these models, their impacts and OLS. Pass it as
#: ``info_dict`` to statsmodels' ``summary_col``. Every AIC counts the error variance.
MODEL_INFO: dict[str, Callable[[Any], str]] = {
    "Model": _model,
    "Method": lambda results: getattr(results, "method", ""),
    "Covariance": lambda results: getattr(results, "cov_type", ""),
    "N": _figure("nobs", 0),
    "Pseudo R-squared": _figure("prsquared", 3),
    "Log-likelihood": _figure("llf", 2),
    "AIC": _aic,
}


@known_options
def summary_col(
    results: Any,
    *,
    model_names: Sequence[str] | None = None,
    stars: bool = True,
    float_format: str | None = None,
    regressor_order: Sequence[str] = (),
    drop_omitted: bool = False,
    info_dict: dict[str, Callable[[Any], str]] | None = None,
) -> Summary2:
    """One column for each fit, as statsmodels' ``summary_col``, ready for a paper.

    Unlike that function it fills the information rows for OLS too, lists the spatial parameters
    last, keeps tiny and huge coefficients readable, and escapes every name in HTML and LaTeX.
    ``results`` is one fit, several, a dict of them by name, or ``impacts()``.

    Examples
    --------
    >>> import spatialendog as se
    >>> data, w = se.datasets.columbus()
    >>> fits = [m.from_formula("CRIME ~ INC", data, w, transform="r").fit()
    ...         for m in (se.SAR, se.SARIV)]
    >>> summary_col(fits).tables[0].loc["Method"].tolist()
    ['QMLE', '2SLS']
    """
    fits, keys = listed_fits(results)
    if model_names is None:
        model_names = keys or [f"({i + 1})" for i in range(len(fits))]
    if len(model_names) != len(fits):
        raise OptionError(f"model_names needs {len(fits)} names, one for each fit.")
    if not all(map(callable, (info_dict or {}).values())):
        raise OptionError("info_dict must map each row's label to a function of one fit.")
    stars, frames = check_flag("stars", stars), [coefficients(fit) for fit in fits]
    names = ordered_names(fits, regressor_order, drop_omitted)
    rows = []
    for name in names:
        cells = [_cells(frame, name, stars, float_format) for frame in frames]
        rows += [(name, [cell[0] for cell in cells]), ("", [cell[1] for cell in cells])]
    info = {
        "Dep. variable": lambda fit: fit.model.endog_names,
        **MODEL_INFO,
        "R-squared": _figure("rsquared", 3),
        **(info_dict or {}),
    }
    for label, cell in info.items():
        if any(values := [_information(cell, fit) for fit in fits]):
            rows.append((label, values))
    table = Summary2(estimates=2 * len(names))
    table.add_df(pd.DataFrame([row for _, row in rows], [name for name, _ in rows], model_names))
    table.add_text("Standard errors in parentheses." + " * p<.1, ** p<.05, *** p<.01" * stars)
    if info["AIC"] is _aic and any(isinstance(fit.model, WLS) for fit in fits):
        table.add_text("AIC counts the error variance as a parameter, for least squares too.")
    for label, fit in zip(model_names, fits, strict=True):
        if any(note.category for note in getattr(fit, "notes", ())):
            table.add_text(f"{label} has warnings; see its summary().")
    return table


def listed_fits(results: Any) -> tuple[list[Any], list[str]]:
    """The fits that ``results`` holds, and their names if it has any."""
    if hasattr(results, "indirect"):
        return [results.direct, results.indirect, results.total], []
    names = [str(name) for name in results] if isinstance(results, Mapping) else []
    fits = list(results.values() if names else results if np.iterable(results) else [results])
    if not fits or not all(hasattr(fit, "bse") for fit in fits):
        raise OptionError(
            "Give fitted results: call .fit() on a model, and of impacts take .direct, .indirect "
            "or .total."
        )
    return fits, names


def coefficients(fit: Any, alpha: float = 0.05) -> pd.DataFrame:
    """Any statsmodels result's estimates, errors, p-values and limits, by name."""
    columns = {"estimate": fit.params, "std_err": fit.bse, "pvalue": fit.pvalues}
    frame = pd.DataFrame(columns).set_axis(list(fit.model.exog_names))
    frame[["lower", "upper"]] = pd.DataFrame(fit.conf_int(alpha)).to_numpy()
    return frame


def ordered_names(fits: Sequence[Any], first: Sequence[str], only: bool) -> list[str]:
    """Every parameter once: those in ``first``, then regressors, then spatial parameters."""
    names: list[str] = []
    spatial: list[str] = []
    for fit in fits:
        own = list(fit.model.exog_names)
        k = len(own) - getattr(fit.model, "k_spatial", 0)
        names, spatial = names + own[:k], spatial + own[k:]
    if unknown := [name for name in first if name not in names + spatial]:
        raise OptionError(
            f"No fit has {listing(unknown)}. Choose from {listing(dict.fromkeys(names + spatial))}."
        )
    return list(dict.fromkeys([*first, *([] if only else names + spatial)]))


def _information(cell: Callable[[Any], str], fit: Any) -> str:
    try:
        return str(cell(fit))
    except AttributeError:  # a row that only some of the models have
        return ""


def _cells(frame: pd.DataFrame, name: str, stars: bool, style: str | None) -> tuple[str, str]:
    if name not in frame.index:
        return "", ""
    value, error, pvalue = frame.loc[name, ["estimate", "std_err", "pvalue"]]
    if value == 0 and error == 0:
        return "0", "(fixed)"
    texts = [_styled(x, style) if style else format_number(x, error) for x in (value, error)]
    marks = "*" * sum(pvalue < level for level in (0.1, 0.05, 0.01)) if stars else ""
    return texts[0] + marks, f"({texts[1]})"


def _styled(value: float, style: str) -> str:
    try:
        return style.format(value) if "{" in style else style % value
    except (TypeError, ValueError, LookupError) as error:
        raise OptionError(f'float_format={style!r} is not a format such as "%.3f".') from error
