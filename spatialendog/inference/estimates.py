"""Named estimates with a covariance: intervals and Wald tests in statsmodels' manner."""

import pickle
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, overload

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from spatialendog._typing import Array
from spatialendog.checks import check_level
from spatialendog.exceptions import (
    InferenceWarning,
    NotApplicableError,
    OptionError,
    listing,
    warn,
)
from spatialendog.files import write_file
from spatialendog.inference.delta_method import FEW_ROWS, Functions, evaluate
from spatialendog.inputs.formula.spelling import as_named
from spatialendog.linalg.basis import independent_columns
from spatialendog.report import tables
from spatialendog.report.comparison.compare import MODEL_INFO


class LabelledResults(LikelihoodModelResults, ResultsWrapper):
    """Results that hold pandas objects themselves, and so need no separate wrapper.

    Table makers such as stargazer recognise results by ``ResultsWrapper``. Being one directly
    also means that attributes set by the user, such as ``use_t``, take effect.
    """

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    @property
    def _results(self) -> "_Unlabelled":
        return _Unlabelled(self)


class _Unlabelled:
    """Results with arrays in place of Series. statsmodels' plots index these by position."""

    def __init__(self, results: LabelledResults) -> None:
        self._labelled = results

    def __getattr__(self, name: str) -> Any:
        value = getattr(object.__getattribute__(self, "_labelled"), name)
        return value.to_numpy() if isinstance(value, pd.Series) else value


class Estimates(LabelledResults):
    """Estimates that go into ``summary_col`` and stargazer, and that can be tested.

    A coefficient that a penalty or a restriction set to zero has standard error 0, z = 0 and
    p = 1. It does not disturb tests of the others, and cannot be tested itself.
    """

    params: pd.Series
    cov_params_default: pd.DataFrame
    use_t: bool
    _clusters: int | None = None  #: their number, if the covariance is clustered one way

    def __init__(self, model: Any, params: Array, cov: Array, df_resid: float) -> None:
        names = pd.Index(model.exog_names, dtype=object)
        super().__init__(model, pd.Series(params, names, dtype=float))
        self.cov_params_default = pd.DataFrame((cov + cov.T) / 2, names, names)
        self.df_resid = df_resid
        self.df_resid_inference = df_resid

    @staticmethod
    def labels(title: str, names: Sequence[str]) -> Any:
        """A stand-in for the model of derived estimates, with the names that tables look up."""
        data = SimpleNamespace(param_names=list(names))
        return SimpleNamespace(endog_names=title, exog_names=list(names), data=data)

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        variances = np.diag(self.cov_params_default)
        return pd.Series(np.sqrt(np.where(variances >= 0, variances, np.nan)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        bse = self.bse
        return self.params / bse.where(bse != 0, np.inf)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of ``tvalues``."""
        return pd.Series(
            2 * self._distribution(self.use_t).sf(np.abs(self.tvalues)), self.params.index
        )

    @property
    def llf(self) -> float:
        """The log-likelihood, where the estimator has one."""
        raise NotApplicableError("This estimator has no likelihood. Fit SAR, MESS or CopulaSAR.")

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Wald intervals at level ``1 - alpha``, in columns 0 and 1."""
        half_width = self._distribution(self.use_t).isf(check_level(alpha) / 2) * self.bse
        limits = pd.DataFrame({0: self.params - half_width, 1: self.params + half_width})
        return limits if cols is None else limits.iloc[self._positions(cols)]

    @overload
    def cov_params(self) -> pd.DataFrame: ...

    @overload
    def cov_params(
        self,
        r_matrix: Any = ...,
        column: Any = ...,
        scale: float | None = ...,
        cov_p: Any = ...,
        other: Any = ...,
    ) -> Any: ...

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of ``params``; of ``r_matrix @ params`` or some ``column`` if given."""
        if r_matrix is None and column is None and cov_p is None:
            return self.cov_params_default.copy()
        if column is not None:
            column = self._positions(column)
        r_matrix = self._by_name(r_matrix)
        other = self._by_name(other)
        return super().cov_params(r_matrix, column, scale, self._cov(cov_p), other)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, standard errors, statistics, p-values and limits in one frame."""
        limits = self.conf_int(alpha)
        letter = "t" if self.use_t else "z"
        columns = [self.params, self.bse, self.tvalues, self.pvalues, limits[0], limits[1]]
        names = ["estimate", "std_err", letter, "pvalue", "lower", "upper"]
        return pd.DataFrame(dict(zip(names, columns, strict=True)))

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear restriction, given as a string such as ``"rho = 0.5"`` or a matrix."""
        effect, target, cov = self._restrictions(r_matrix, cov_p)
        sd = np.sqrt(np.diag(cov))
        df = self.df_resid_inference
        shape = (1, 1) if len(sd) == 1 else (-1,)  # as statsmodels returns them
        ratio = ((effect - target) / sd).reshape(shape)
        sd = sd.reshape(shape)
        if self.use_t if use_t is None else use_t:
            return ContrastResults(effect=effect, t=ratio, sd=sd, df_denom=df)
        return ContrastResults(
            effect=effect, statistic=ratio, sd=sd, df_denom=df, distribution="norm"
        )

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear restrictions jointly. The result does not depend on units.

        With C clusters, at most C - 1 restrictions can be tested at once.
        """
        effect, target, cov = self._restrictions(r_matrix, cov_p)
        if cov_p is None and invcov is None:
            self._require_clusters(self._count_restrictions(r_matrix))
        gap = effect - target
        value, df = wald(gap, cov) if invcov is None else (gap @ invcov @ gap, len(gap))
        df = df_constraints or df
        statistic = float(value) if scalar else np.array([[value]])
        if self.use_t if use_f is None else use_f:
            return ContrastResults(F=statistic / df, df_denom=self.df_resid_inference, df_num=df)
        return ContrastResults(
            chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """One Wald test for each term: the formula's, their lags, and the spatial parameter.

        A term with as many columns as there are clusters, or more, gets NaN and a warning.
        """
        terms = np.array(getattr(self.model, "terms", self.params.index))
        free = (self.bse != 0).to_numpy()
        unit = np.eye(len(terms))
        chosen = {term: unit[(terms == term) & free] for term in dict.fromkeys(terms[free])}
        tests = [(str(term), rows) for term, rows in chosen.items() if len(rows) > skip_single]
        for part in combine_terms or []:
            if not (matching := [rows for term, rows in chosen.items() if part in term]):
                raise OptionError(f"No term contains {part!r}. The terms: {listing(chosen, 12)}.")
            tests.append((part, np.vstack(matching)))
        table = {}
        for name, rows in [*tests, *(extra_constraints or [])]:
            count = self._count_restrictions(rows)
            if reason := self._too_few_clusters(count):
                warn(f"{name} is not tested. {reason}", InferenceWarning)
                degrees = [count, int(self.df_resid_inference)][: 1 + bool(self.use_t)]
                table[name] = [np.nan, np.nan, *degrees]
                continue
            test = self.wald_test(rows, scalar=scalar)
            degrees = [test.df_num, test.df_denom] if self.use_t else [test.df_denom]
            table[name] = [test.statistic, test.pvalue if not scalar else float(test.pvalue)]
            table[name] += [int(df) for df in degrees]
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + bool(self.use_t)]
        frame = pd.DataFrame(list(table.values()), list(table), columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=frame)

    def delta_method(self, function: Functions) -> "DeltaResults":
        """Estimate smooth functions of ``params``, with standard errors and intervals.

        Parameters
        ----------
        function : callable, str, or a list or dict of them
            A callable takes ``params`` as a Series and returns a number, or a list, Series or
            dict of numbers. A string is a Python expression in the parameters' names, with
            ``exp``, ``log``, ``sqrt`` and ``np``; write other names as ``Q('I(x ** 2)')``.
            A dict's keys name the results.

        Notes
        -----
        The covariance is G V G', where V is ``cov_params()`` and G the numerical derivative at
        the estimates. It warns of a function that is far from linear within its own interval.

        Examples
        --------
        >>> import spatialendog as se
        >>> res = se.SAR.from_formula("CRIME ~ INC", *se.datasets.columbus(), transform="r").fit()
        >>> res.delta_method({"long run": "INC / (1 - rho)"}).params.round(2)
        long run   -2.55
        dtype: float64
        """
        cov = self.cov_params().to_numpy()
        found = evaluate(function, self.params, self.bse.to_numpy(), cov)
        return DeltaResults(self, str(self.model.endog_names), *found)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Not available; compare levels with ``t_test``."""
        raise NotApplicableError('Compare levels with t_test, as in "C(g)[T.b] = C(g)[T.c]".')

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the estimates. They hold no data, so ``remove_data`` changes nothing."""
        write_file(fname, pickle.dumps(self, protocol=5))

    def _distribution(self, use_t: bool) -> Any:
        return stats.t(self.df_resid_inference) if use_t else stats.norm

    def _cov(self, cov_p: Any) -> Array:
        names = self.params.index
        if isinstance(cov_p, pd.DataFrame) and set(cov_p.index) == set(cov_p) == set(names):
            cov_p = cov_p.loc[names, names]
        return np.asarray(self.cov_params_default if cov_p is None else cov_p, dtype=float)

    def _positions(self, chosen: Any) -> Array:
        """The positions of parameters given by name, position, mask or slice."""
        positions = pd.Series(range(len(self.params)), self.params.index)
        try:
            if (wanted := np.asarray(chosen)).dtype.kind in "UO":  # names, or a slice
                return np.asarray(positions[self._named(wanted.tolist())])
            return np.asarray(positions.to_numpy()[wanted])
        except (KeyError, IndexError) as error:
            raise OptionError(
                f"{chosen!r} does not select parameters. Give positions, or names from "
                f"{listing(positions.index, 20)}."
            ) from error

    def _named(self, given: Any) -> Any:
        """Text, or a list of it, with terms respaced from how they were typed to their names."""
        if type(given) in (list, tuple):
            return type(given)(self._named(x) if isinstance(x, str) else x for x in given)
        if not isinstance(given, str) or given in self.params.index:
            return given
        return as_named(given, list(map(str, self.params.index)))

    def _by_name(self, weights: Any) -> Any:
        """Labelled weights on the parameters as an array in their order, with 0 for the rest."""
        if not isinstance(weights, pd.DataFrame | pd.Series):
            return weights
        labels = weights.axes[-1]
        if labels.equals(pd.RangeIndex(len(labels))):
            return weights.to_numpy()
        ordered = np.zeros((*weights.shape[:-1], len(self.params)))
        ordered[..., self._positions(labels.astype(str))] = weights.to_numpy(float)
        return ordered

    def _too_few_clusters(self, restrictions: int) -> str:
        """Why the clusters cannot test so many restrictions; empty if they can."""
        if self._clusters is None or restrictions < self._clusters:
            return ""
        return (
            f"With {self._clusters} clusters at most {self._clusters - 1} restrictions can be "
            f"tested at once, and these are {restrictions}: the clusters' scores sum to zero, "
            "which limits the rank of their covariance. Test fewer, or use finer clusters."
        )

    def _require_clusters(self, restrictions: int) -> None:
        if reason := self._too_few_clusters(restrictions):
            raise NotApplicableError(reason)

    def _count_restrictions(self, given: Any) -> int:
        """How many of the restrictions are independent of each other."""
        return len(independent_columns(self._constraint(given).coefs.T))

    def _constraint(self, given: Any) -> Any:
        """The restrictions in patsy's form, with R as ``coefs``."""
        names = list(self.params.index)
        if isinstance(given, tuple) and len(given) == 2:
            given = (self._by_name(given[0]), given[1])
        given = self._by_name(given)
        if isinstance(given, Mapping):
            given = {self._named(key): value for key, value in given.items()}
        given = self._named(given)
        try:
            return patsy.DesignInfo(names).linear_constraint(
                dict(given) if isinstance(given, Mapping) else given
            )
        except (patsy.PatsyError, ValueError) as error:
            reason = getattr(error, "message", error)
            raise OptionError(
                f"Cannot read the restriction {given!r}: {reason}. The parameters are "
                f"{listing(names, 20)}."
            ) from error

    def _restrictions(self, given: Any, cov_p: Any) -> tuple[Array, Array, Array]:
        """R @ params, its hypothesised value, and its covariance."""
        parsed = self._constraint(given)
        used = parsed.coefs.any(axis=0)  # an undefined variance elsewhere must not spread
        matrix = parsed.coefs[:, used]
        cov = matrix @ self._cov(cov_p)[np.ix_(used, used)] @ matrix.T
        if (void := ~(np.diag(cov) > 0)).any():
            involved = self.params.index[parsed.coefs[void].any(axis=0)]
            raise NotApplicableError(
                f"{listing(involved)} cannot be tested: it was set to zero or has no variance. "
                "Test it in a fit that leaves it free."
            )
        return matrix @ self.params.to_numpy()[used], parsed.constants.ravel(), cov


class DerivedEstimates(Estimates):
    """Estimates computed from a fit. They keep its covariance type and degrees of freedom."""

    default_model_infos = MODEL_INFO
    response = ""  #: the name of the fit's dependent variable
    _description: Mapping[str, str] = {}  #: the fit's W and regression weights, for tables

    def __init__(
        self, source: Any, title: str, names: Sequence[str], values: Array, cov: Array
    ) -> None:
        super().__init__(self.labels(title, names), values, cov, source.df_resid)
        self.nobs = source.nobs
        self.use_t = source.use_t
        self.cov_type = source.cov_type
        self.model_name = getattr(source, "model_name", type(source.model).__name__)
        self._description = dict(getattr(source, "_description", {}))
        self.method = source.method
        self.df_resid_inference = source.df_resid_inference
        self._clusters = source._clusters
        self.response = getattr(source, "response", source.model.endog_names)
        self.absorbed = dict(getattr(source, "absorbed", None) or {})


def wald(gap: Array, cov: Array) -> tuple[float, int]:
    """gap' cov⁻¹ gap and its degrees of freedom, computed on the correlation scale."""
    sd = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
    kept = values > 1e-14 * len(sd)
    if not kept.all():
        warn(
            f"Only {kept.sum()} of the {len(sd)} restrictions can be tested: they repeat each "
            "other, or the covariance has low rank, as with few clusters.",
            InferenceWarning,
        )
    return float(np.sum((vectors.T @ (gap / sd))[kept] ** 2 / values[kept])), int(kept.sum())


class DeltaResults(DerivedEstimates):
    """Functions of a fit's parameters. They can be tested, and go into tables like a fit."""

    def summary(self, alpha: float = 0.05) -> tables.Summary:
        """The table, with ``as_text()``, ``as_html()`` and ``as_latex()``."""
        table = tables.estimates_table(self.summary_frame(alpha), alpha)
        notes = ["Standard errors are by the delta method."]
        if self.nobs < FEW_ROWS:
            notes.append("With so few rows, intervals of nonlinear functions tend to be too short.")
        return tables.Summary(f"Functions of {self.model_name} Estimates", [table], notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
