"""What a table reads from a fit of this package, statsmodels, linearmodels or pyfixest.

A row has one definition in every column. Where another package's figure follows a different one, it
is converted or left blank.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import OptionError

#: The rows of model information, and the decimals of those that are figures.
STATISTICS: dict[str, int | None] = {
    "Dep. variable": None,
    "Model": None,
    "Method": None,
    "Covariance": None,
    "W": None,
    "Weights": None,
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
_R_SQUARED = {"R-squared": "rsquared", "Adj. R-squared": "rsquared_adj"}
#: linearmodels' other names for its covariances and GMM weights.
_SYNONYMS = {"homoskedastic": "unadjusted", "heteroskedastic": "robust", "one-way": "clustered"}
_COLUMNS = ["estimate", "std_err", "pvalue", "lower", "upper"]


class Column:
    """One fit as a table sees it. This class reads this package's results."""

    #: Whose pseudo R-squared the fit has. Ours, the squared correlation, goes without a name.
    pseudo_r_squared = ""
    #: Whether the table counts the error variance in criteria that the fit's package does not.
    adds_variance = False
    likelihood_advice = (
        'Compare by wald_test, or fit with method="qmle" and the default covariance.'
    )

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
        if name in ("AIC", "BIC"):
            value = self._criterion(name.lower())
        else:
            value = (self._diagnostics if name in DIAGNOSTICS else self._facts).get(name)
        if isinstance(value, tuple):  # the clusters in each dimension
            return ", ".join(map(str, sorted(value))) or None
        if isinstance(value, float) and name in LIKELIHOODS and np.isinf(value):  # a zero weight
            return None
        return None if isinstance(value, float) and np.isnan(value) else value

    def text(self, name: str) -> str:
        """The same as a cell."""
        value = self.statistic(name)
        decimals = STATISTICS[name]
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
        return self._attributes({name: name}).get(name)

    @cached_property
    def _facts(self) -> dict[str, Any]:
        fit = self.fit
        facts = self._attributes(
            {"Method": "method", "Covariance": "cov_type", "N": "nobs"}
            | {"Pseudo R-squared": "prsquared", "Log-likelihood": "llf"}
        )
        counted = self._attributes({"Eigenvectors": "selected", "Instruments": "instrument_names"})
        facts |= {row: len(items) for row, items in counted.items()}
        facts |= getattr(fit, "_description", {})
        model = getattr(fit, "model_name", None) or type(fit.model).__name__
        return facts | {"Dep. variable": fit.model.endog_names, "Model": model}

    @cached_property
    def _diagnostics(self) -> dict[str, Any]:
        return dict(getattr(self.fit, "diagnostics", {}))


class StatsmodelsColumn(Column):
    """A fit of statsmodels, or one in its manner."""

    likelihood_advice = "Compare by wald_test, or add the fit's own llf through info_dict."

    def __init__(self, fit: Any) -> None:
        super().__init__(fit)
        self._classes = _class_names(fit.model)
        self._family = _class_names(fit.model.family) if "GLM" in self._classes else set()
        self.adds_variance = "RegressionModel" in self._classes or "Gaussian" in self._family
        self.pseudo_r_squared = "Koenker-Machado" if "QuantReg" in self._classes else "McFadden"

    @property
    def off_the_maximum(self) -> bool:
        fit = self.fit
        model = fit.model
        penalised = hasattr(fit, "trimmed") or hasattr(model, "penal")
        if penalised or self._classes & {"GEE", "GLSAR"} or getattr(fit, "method", "") == "REML":
            return True
        if not self._family:
            return False
        # Elsewhere than in least squares, a GLM puts a moment estimate for its dispersion.
        if "Gaussian" in self._family:
            return getattr(model.family.link, "power", None) != 1
        weighted = model.var_weights is not None and np.any(model.var_weights != 1)
        no_dispersion = self._family & {"Binomial", "Poisson", "NegativeBinomial"}
        return bool(not no_dispersion or fit.scale != 1 or weighted)

    @property
    def _is_weighted(self) -> bool:
        model = self.fit.model
        if "WLS" in self._classes and "OLS" not in self._classes and model.weights is None:
            return True  # its data were removed
        if self._family:  # its ``weights`` are those of the last iteration
            return _vary(model.var_weights) or _vary(model.freq_weights)
        if "GLS" in self._classes:
            return np.ndim(model.sigma) == 1 and _vary(model.sigma)
        return "WLS" in self._classes and _vary(model.weights)

    def _criterion(self, name: str) -> float | None:
        # A GLM's ``bic`` comes from the deviance.
        value = super()._criterion("bic_llf" if self._family and name == "bic" else name)
        if value is not None and self.adds_variance:
            value += 2 if name == "aic" else np.log(self._facts["N"])
        return value

    @cached_property
    def _facts(self) -> dict[str, Any]:
        model = self.fit.model
        facts = dict(super()._facts)
        if self._family:
            facts["N"] = model.wnobs  # a frequency weight counts as that many rows
        if self._is_weighted:
            facts["Weights"] = "Yes"
        # Without a constant it is not centred, and with correlated errors it is of whitened data.
        whitened = "GLSAR" in self._classes or np.ndim(getattr(model, "sigma", 1)) == 2
        if getattr(model, "k_constant", True) and not whitened:
            facts |= self._attributes(_R_SQUARED)
        return facts

    @cached_property
    def _diagnostics(self) -> dict[str, Any]:
        if getattr(self.fit, "cov_type", None) == "cluster":
            return {"Clusters": _counts(getattr(self.fit, "cov_kwds", {}).get("groups"))}
        return {}


class LinearmodelsColumn(Column):
    """An IV, absorbing or panel fit of linearmodels."""

    @property
    def absorbed(self) -> list[str]:
        model = self.fit.model
        classes = _class_names(model)
        if "AbsorbingLS" in classes:
            # A column that is not categorical is partialled out as one slope.
            factors = list(map(str, model._absorb_inter.cat))
            crossed = [each.cat for each in model._interaction_list if not each.cont.shape[1]]
            return factors + [":".join(map(str, each)) for each in crossed]
        if not classes & {"PanelOLS", "FirstDifferenceOLS"}:
            return []
        entity, time = model.dependent.index.names
        if "FirstDifferenceOLS" in classes:
            return [str(entity or "entity")]
        present = {entity or "entity": model.entity_effects, time or "time": model.time_effects}
        others = model._other_effect_cats.vars if model.other_effects else []
        return [str(name) for name, used in present.items() if used] + list(map(str, others))

    def _parts(self, alpha: float) -> list[Any]:
        fit = self.fit
        return [fit.params, fit.std_errors, fit.pvalues, fit.conf_int(1 - alpha)]

    @cached_property
    def _facts(self) -> dict[str, Any]:
        fit = self.fit
        model = self.fit.model
        panel = hasattr(fit, "entity_info")
        facts = self._attributes({"Covariance": "_cov_type" if panel else "cov_type", "N": "nobs"})
        # The other panel models explain means, differences or quasi-demeaned data.
        transformed = panel and type(model).__name__ not in ("PanelOLS", "PooledOLS")
        if panel and self.absorbed and not transformed:
            facts["Within R-squared"] = fit.rsquared
        elif model.has_constant and not transformed:  # without one it is not centred
            facts |= self._attributes({"R-squared": "rsquared"} if panel else _R_SQUARED)
        if self._instrumented:
            facts["Instruments"] = model.exog.shape[1] + model.instruments.shape[1]
        weights = model.weights
        if _vary(weights.values2d if panel else weights.ndarray):
            facts["Weights"] = "Yes"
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
        endogenous = fit.model.endog.shape[1]
        if endogenous == 1:  # it has no joint F for several terms
            found["First-stage F"] = self._first_stage_f()
        if fit.model.instruments.shape[1] > endogenous and (test := self._overidentification()):
            found |= {"Overid. J": test.stat, "Overid. p-value": test.pval}
        return found

    def _first_stage_f(self) -> float:
        """The F with the small-sample factor that ours has, whether or not the fit is debiased."""
        from linearmodels.iv import IV2SLS

        fit = self.fit
        model = fit.model
        instruments = np.column_stack([model.exog.ndarray, model.instruments.ndarray])
        settings = fit.cov_config.keys() & {"clusters", "kernel", "bandwidth"}
        options = {name: fit.cov_config[name] for name in settings}
        stage = IV2SLS(model.endog.ndarray, instruments, None, None, weights=model.weights.ndarray)
        first = stage.fit(cov_type=fit.cov_type, debiased=False, **options)
        n, k = instruments.shape
        factor = n / (n - k)
        if "clusters" in options:
            fewest = min(_counts(options["clusters"]))
            factor = (n - 1) / (n - k) * fewest / (fewest - 1) if fewest > 1 else np.nan
        return _wald_f(first.params, factor * first.cov, np.arange(model.exog.shape[1], k))

    def _overidentification(self) -> Any:
        """The test that holds under the fit's covariance, if linearmodels has one."""
        fit = self.fit
        covariance = _SYNONYMS.get(fit.cov_type, fit.cov_type)
        if hasattr(fit, "j_stat"):  # it is chi-square only under the efficient weight
            weight = _SYNONYMS.get(fit.weight_type, fit.weight_type)
            estimated = fit.iterations > 1 or "IVGMMCUE" in _class_names(fit.model)
            return fit.j_stat if weight == covariance and estimated else None
        if fit.kappa != 1:  # the tests take the residuals of 2SLS
            return None
        if covariance == "unadjusted":
            return fit.sargan
        return fit.wooldridge_overid if covariance == "robust" else None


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
        facts = self._attributes({"Dep. variable": "_depvar", "Model": "_method", "N": "_N"})
        if self.absorbed or "Intercept" in self.names:
            facts |= self._attributes({"R-squared": "_r2", "Adj. R-squared": "_adj_r2"})
        facts |= self._attributes({"Within R-squared": "_r2_within"})
        facts |= self._attributes({"Weights": "_weights_name"})
        return facts | {"Covariance": _fixest_covariance(self.fit)[0]}

    @cached_property
    def _diagnostics(self) -> dict[str, Any]:
        fit = self.fit
        found: dict[str, Any] = {}
        names = _fixest_covariance(fit)[1]
        clusters = getattr(fit, "_cluster_df", None)
        if len(names) == 1:
            found["Clusters"] = tuple(fit._G[:1])
        elif names and clusters is not None:  # _G holds only the least
            found["Clusters"] = _counts(clusters.iloc[:, : len(names)])
        # The first stage keeps the covariance of the first call, and only one cluster dimension.
        first = getattr(fit, "_model_1st_stage", None)
        if first is not None and _fixest_covariance(first) == _fixest_covariance(fit):
            excluded = np.flatnonzero(~first.coef().index.isin(self.names))
            found["First-stage F"] = _wald_f(first.coef(), first._vcov, excluded)
        return found


def _fixest_covariance(fit: Any) -> tuple[str | None, list[str]]:
    """The kind of a pyfixest fit's standard errors, and the columns that cluster them."""
    # Its effective F relabels a fit as "hetero", but leaves the standard errors as they were.
    plain = getattr(fit, "_vcov_type", None) == "iid"
    kind = "iid" if plain else getattr(fit, "_vcov_type_detail", None)
    return kind, list(getattr(fit, "_clustervar", None) or ())


def _wald_f(params: Any, cov: Any, tested: Array) -> float:
    """The Wald statistic that the ``tested`` coefficients are zero, over their number."""
    block = np.asarray(cov)[np.ix_(tested, tested)]
    if not len(tested) or not np.all(np.diag(block) > 0):
        return np.nan
    errors = np.sqrt(np.diag(block))
    ratios = np.asarray(params)[tested] / errors
    values, vectors = np.linalg.eigh(block / np.outer(errors, errors))
    if values[0] < 1e-12:  # as with fewer clusters than instruments
        return np.nan
    return float(np.sum((vectors.T @ ratios) ** 2 / values)) / len(tested)


def _vary(weights: Any) -> bool:
    """Whether regression weights differ between rows. Packages fill in ones for none."""
    return weights is not None and np.ndim(weights) > 0 and bool(np.ptp(np.asarray(weights)) > 0)


def _class_names(instance: Any) -> set[str]:
    """Its class and those above it, by name, so that none has to be imported."""
    return {kind.__name__ for kind in type(instance).__mro__}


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
        return Column(fit) if "spatialendog" in packages else StatsmodelsColumn(fit)
    raise OptionError(
        f"A table cannot read this {type(fit).__name__}. Give fitted results of one equation, from "
        "this package, statsmodels, linearmodels or pyfixest: call .fit() on a model. Impacts go "
        "in a list of their own, or beside fits as .direct, .indirect or .total."
    )


def statistic_rows(columns: Sequence[Column], name: str) -> dict[str, list[Column | None]]:
    """The columns that fill each row of a statistic. Unlike pseudo R-squareds get a row each."""
    if name != "Pseudo R-squared":
        return {name: list(columns)}
    kinds = sorted({each.pseudo_r_squared for each in columns if each.statistic(name) is not None})
    return {
        f"{name} ({kind})" if kind and len(kinds) > 1 else name: [
            each if each.pseudo_r_squared == kind else None for each in columns
        ]
        for kind in kinds
    }


def listed(results: Any) -> tuple[list[Any], list[str]]:
    """The items of ``results``, and their names if it is a dict."""
    if isinstance(results, Mapping):
        items = list(results.values())
        names = [str(name) for name in results]
    else:
        given = results if np.iterable(results) else [results]
        # pyfixest returns several estimations as one object.
        several = (
            each.to_list() if hasattr(each, "all_fitted_models") else [each] for each in given
        )
        items = [fit for fits in several for fit in fits]
        names = []
    if not items:
        raise OptionError("Give fitted results: call .fit() on a model.")
    return items, names
