"""What a table reads from a fit of this package, statsmodels, linearmodels or pyfixest."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import WLS

from spatialendog.exceptions import OptionError

#: The rows of model information, and the decimals of those that are figures.
STATISTICS: dict[str, int | None] = {
    "Dep. variable": None,
    "Model": None,
    "Method": None,
    "Covariance": None,
    "N": 0,
    "Clusters": None,
    "Pseudo R-squared": 3,
    "Log-likelihood": 2,
    "AIC": 2,
    "BIC": 2,
    "R-squared": 3,
    "Adj. R-squared": 3,
    "Within R-squared": 3,
    "Eigenvectors": 0,
    "Instruments": 0,
    "First-stage F": 2,
    "Overid. J": 2,
    "Overid. p-value": 3,
}
_ON_REQUEST = ("BIC", "Adj. R-squared", "Eigenvectors", "Instruments")
DEFAULT_STATISTICS = [name for name in STATISTICS if name not in _ON_REQUEST]
DIAGNOSTICS = ("Clusters", "First-stage F", "Overid. J", "Overid. p-value")
LIKELIHOODS = ("Log-likelihood", "AIC", "BIC")
_COLUMNS = ["estimate", "std_err", "pvalue", "lower", "upper"]


class Column:
    """One fit as a table sees it. This class reads results in statsmodels' manner."""

    def __init__(self, fit: Any) -> None:
        self.fit = fit

    @property
    def names(self) -> list[str]:
        """The parameters' names."""
        labelled = isinstance(self.fit.params, pd.Series)
        return list(map(str, self.fit.params.index if labelled else self.fit.model.exog_names))

    @property
    def k_spatial(self) -> int:
        """How many of the last parameters are spatial."""
        return getattr(getattr(self.fit, "model", None), "k_spatial", 0)

    @property
    def absorbed(self) -> list[str]:
        """The factors whose effects were absorbed."""
        return list(map(str, getattr(self.fit, "absorbed", None) or ()))

    @property
    def off_the_maximum(self) -> bool:
        """Whether the fit has a likelihood that its estimates do not maximise."""
        return not getattr(self.fit, "_maximised", True)

    def coefficients(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, standard errors, p-values and limits, by name."""
        values = np.column_stack([np.asarray(part, dtype=float) for part in self._parts(alpha)])
        return pd.DataFrame(values, self.names, _COLUMNS)

    def statistic(self, name: str) -> Any:
        """The value of a row of ``STATISTICS``; None where the fit has none."""
        if name in LIKELIHOODS and self.off_the_maximum:
            return None
        if name == "BIC":  # read only on request, since that of statsmodels' GLM warns
            value = self._criterion("bic")
        else:
            value = (self._diagnostics if name in DIAGNOSTICS else self._facts).get(name)
        if isinstance(value, tuple):  # the clusters in each dimension
            return ", ".join(map(str, sorted(value))) or None
        return None if isinstance(value, float) and np.isnan(value) else value

    def text(self, name: str) -> str:
        """The same as a cell."""
        value, decimals = self.statistic(name), STATISTICS[name]
        return "" if value is None else str(value) if decimals is None else f"{value:.{decimals}f}"

    def _parts(self, alpha: float) -> list[Any]:
        return [self.fit.params, self.fit.bse, self.fit.pvalues, self.fit.conf_int(alpha)]

    def _attributes(self, names: Mapping[str, str]) -> dict[str, Any]:
        values = {}
        for row, name in names.items():
            try:
                values[row] = getattr(self.fit, name)
            except (AttributeError, NotImplementedError, TypeError):  # none, or its data are gone
                continue
        return values

    def _criterion(self, name: str) -> float | None:
        value = self._attributes({name: name}).get(name)
        if value is not None and isinstance(self.fit.model, WLS):  # it omits the error variance
            value += 2 if name == "aic" else np.log(self.fit.nobs)
        return value

    @cached_property
    def _facts(self) -> dict[str, Any]:
        fit = self.fit
        facts = self._attributes(
            {"Method": "method", "Covariance": "cov_type", "N": "nobs"}
            | {"Pseudo R-squared": "prsquared", "Log-likelihood": "llf"}
            | {"R-squared": "rsquared", "Adj. R-squared": "rsquared_adj"}
        )
        facts["AIC"] = self._criterion("aic")
        counted = self._attributes({"Eigenvectors": "selected", "Instruments": "instrument_names"})
        facts |= {row: len(items) for row, items in counted.items()}
        model = getattr(fit, "model_name", None) or type(fit.model).__name__
        return facts | {"Dep. variable": fit.model.endog_names, "Model": model}

    @cached_property
    def _diagnostics(self) -> dict[str, Any]:
        if hasattr(type(self.fit), "diagnostics"):
            return dict(self.fit.diagnostics)
        if getattr(self.fit, "cov_type", None) == "cluster":
            return {"Clusters": _counts(getattr(self.fit, "cov_kwds", {}).get("groups"))}
        return {}


class LinearmodelsColumn(Column):
    """An IV, absorbing or panel fit of linearmodels."""

    @property
    def absorbed(self) -> list[str]:
        model = self.fit.model
        if hasattr(model, "entity_effects"):
            entity, time = model.dependent.index.names
            present = {entity or "entity": model.entity_effects, time or "time": model.time_effects}
            others = model._other_effect_cats.vars if model.other_effects else []
            return [str(name) for name, used in present.items() if used] + list(map(str, others))
        return list(map(str, getattr(getattr(model, "_absorb", None), "columns", ())))

    def _parts(self, alpha: float) -> list[Any]:
        fit = self.fit
        return [fit.params, fit.std_errors, fit.pvalues, fit.conf_int(1 - alpha)]

    @cached_property
    def _facts(self) -> dict[str, Any]:
        fit, model = self.fit, self.fit.model
        panel = hasattr(fit, "entity_info")
        facts = self._attributes({"Covariance": "_cov_type" if panel else "cov_type", "N": "nobs"})
        if panel:
            facts["Within R-squared" if self.absorbed else "R-squared"] = fit.rsquared
        else:
            facts |= self._attributes({"R-squared": "rsquared", "Adj. R-squared": "rsquared_adj"})
        if self._instrumented:
            facts["Instruments"] = model.exog.shape[1] + model.instruments.shape[1]
        name = (model.dependent.vars if panel else model.dependent.cols)[0]
        return facts | {"Dep. variable": name, "Model": type(model).__name__}

    @property
    def _instrumented(self) -> bool:
        return hasattr(type(self.fit), "first_stage") and self.fit.model.endog.shape[1] > 0

    @cached_property
    def _diagnostics(self) -> dict[str, Any]:
        fit = self.fit
        found: dict[str, Any] = {
            "Clusters": _counts(getattr(fit, "cov_config", {}).get("clusters"))
        }
        if not self._instrumented:
            return found
        stages, excluded = fit.first_stage.diagnostics, fit.model.instruments.shape[1]
        if len(stages) == 1:  # it has no joint F for several terms
            # Under a robust covariance its "F" is a chi-square statistic, not yet divided.
            divisor = excluded if stages["f.dist"].item().startswith("chi2") else 1
            found["First-stage F"] = float(stages["f.stat"].item()) / divisor
        if excluded > len(stages):
            test = None  # it has no J of 2SLS that allows for clusters or a kernel
            if hasattr(fit, "j_stat"):
                test = fit.j_stat
            elif fit.cov_type in ("unadjusted", "homoskedastic"):
                test = fit.sargan
            elif fit.cov_type in ("robust", "heteroskedastic"):
                test = fit.wooldridge_overid
            found |= {"Overid. J": test.stat, "Overid. p-value": test.pval} if test else {}
        return found


class FixestColumn(Column):
    """A fit of pyfixest, which keeps most of its facts in private attributes."""

    @property
    def names(self) -> list[str]:
        return list(map(str, self.fit.coef().index))

    @property
    def absorbed(self) -> list[str]:
        factors = (getattr(self.fit, "_fixef", None) or "").split("+")
        return [name.strip().replace("^", ":") for name in factors if name.strip() not in ("", "0")]

    def _parts(self, alpha: float) -> list[Any]:
        fit = self.fit
        return [fit.coef(), fit.se(), fit.pvalue(), fit.confint(alpha=alpha)]

    @cached_property
    def _facts(self) -> dict[str, Any]:
        return self._attributes(
            {"Dep. variable": "_depvar", "Model": "_method", "Covariance": "_vcov_type_detail"}
            | {"N": "_N", "R-squared": "_r2", "Adj. R-squared": "_adj_r2"}
            | {"Within R-squared": "_r2_within"}
        )

    @cached_property
    def _diagnostics(self) -> dict[str, Any]:
        found = self._attributes({"First-stage F": "_f_stat_1st_stage"})
        names, data = getattr(self.fit, "_clustervar", None) or [], getattr(self.fit, "_data", None)
        if len(names) == 1:
            found["Clusters"] = tuple(self.fit._G[:1])
        elif names and data is not None and set(names) <= set(data):  # _G holds only the least
            found["Clusters"] = _counts(data[names])
        return found


def _counts(groups: Any) -> tuple[int, ...]:
    """The number of clusters in each dimension."""
    if groups is None:
        return ()
    return tuple(
        pd.DataFrame(np.transpose(groups) if isinstance(groups, tuple) else groups).nunique()
    )


def column(fit: Any) -> Column:
    """The reader that suits ``fit``. No other package is imported to tell."""
    packages = {kind.__module__.partition(".")[0] for kind in type(fit).__mro__}
    if "pyfixest" in packages and hasattr(fit, "coef"):
        return FixestColumn(fit)
    if "linearmodels" in packages and hasattr(fit, "std_errors"):
        if hasattr(getattr(fit, "model", None), "dependent"):
            return LinearmodelsColumn(fit)
    elif hasattr(fit, "bse") and np.ndim(fit.bse) == 1:
        return Column(fit)
    raise OptionError(
        f"A table cannot read this {type(fit).__name__}. Give fitted results of one equation, from "
        "this package, statsmodels, linearmodels or pyfixest: call .fit() on a model. Impacts go "
        "in a list of their own, or beside fits as .direct, .indirect or .total."
    )


def listed(results: Any) -> tuple[list[Any], list[str]]:
    """The items of ``results``, and their names if it is a dict."""
    if isinstance(results, Mapping):
        items, names = list(results.values()), [str(name) for name in results]
    else:
        given = results if np.iterable(results) else [results]
        # pyfixest returns several estimations as one object.
        several = (
            each.to_list() if hasattr(each, "all_fitted_models") else [each] for each in given
        )
        items, names = [fit for fits in several for fit in fits], []
    if not items:
        raise OptionError("Give fitted results: call .fit() on a model.")
    return items, names
