"""What the results of all the models share."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from spatialendog._typing import Array, CovarianceName, PredictionKind, Seed
from spatialendog.base.error_tests import ErrorTests
from spatialendog.base.model import SpatialModel
from spatialendog.base.policy import PolicyEffects
from spatialendog.base.refit import with_covariance
from spatialendog.base.refusals import WithoutLeastSquares
from spatialendog.checks import check_choice, check_flag, known_options
from spatialendog.covariance.base import Covariance
from spatialendog.covariance.names import COVARIANCES
from spatialendog.covariance.uneven_weights import df_notes, share_of_df
from spatialendog.estimation.estimators import Estimator, from_label
from spatialendog.estimation.missed_neighbours import with_missed_neighbours
from spatialendog.estimation.process import Process
from spatialendog.exceptions import (
    InferenceWarning,
    NotApplicableError,
    Note,
    OptionError,
    issue,
    listing,
)
from spatialendog.inference.diagnostics.thin_clusters import thin_cluster_lines
from spatialendog.inference.estimates import Estimates
from spatialendog.inference.impacts.averages import Impacts, compute_impacts
from spatialendog.inference.impacts.groups import compute_group_impacts
from spatialendog.inference.prediction import predictors
from spatialendog.inference.prediction.intervals import PredictionResults
from spatialendog.inputs.columns.blocks import Block
from spatialendog.inputs.regressors import weight_names
from spatialendog.linalg.basis import orthonormal_basis
from spatialendog.report import plots, tables
from spatialendog.report.comparison.compare import MODEL_INFO
from spatialendog.report.description import describe, links_and_islands
from spatialendog.report.row_names import Patterns
from spatialendog.storage import pickles
from spatialendog.storage.old_results import upgraded
from spatialendog.storage.plain import from_plain, to_plain

#: Raise this only if a stored field changes its meaning. New fields go in ``storage/fields.py``.
FORMAT_VERSION = 3
_SMALL_SAMPLE = 100


@dataclass(frozen=True)
class Fit:
    """What an estimator hands to the results. A label may stand for ``method`` or ``cov_type``."""

    params: Array
    cov: Array
    resid: Array
    scale: float
    method: Estimator
    cov_type: Covariance  #: what the fit assumed of its errors
    notes: Sequence[Note] = field(default_factory=tuple)
    k_hidden: int = 0  #: estimated coefficients that are not in ``params``, less those fixed

    def __post_init__(self) -> None:
        if isinstance(self.method, str):
            object.__setattr__(self, "method", from_label(self.method))
        if isinstance(self.cov_type, str):
            object.__setattr__(self, "cov_type", COVARIANCES[self.cov_type])


def _squared_correlation(y: Array, fitted: Array, var_weights: Array | None) -> float:
    if not np.ptp(fitted):
        return 0.0
    cov = np.cov(y, fitted, aweights=var_weights)
    return float(min((cov[0, 1] / np.sqrt(cov[0, 0]) / np.sqrt(cov[1, 1])) ** 2, 1.0))


class SpatialResults(ErrorTests, PolicyEffects, WithoutLeastSquares, Estimates):
    """A fitted spatial model.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
    resid : Series
        The estimated errors, S y - X beta: y - rho Wy - X beta in the lag and copula models,
        exp(alpha W) y - X beta in MESS, and y - X beta - filter in ESF. With spatial errors they
        are the innovations, (I - lambda W)(y - rho Wy - X beta).
    fittedvalues : Series
        y - resid. It uses the neighbours' observed y; ``predict()`` does not.
    scale : float
        The error variance; with ``var_weights``, that of a row of weight 1.
    prsquared : float
        The squared correlation of y and ``fittedvalues``, under any ``var_weights``.
    absorbed : dict
        The number of levels of each absorbed factor.
    notes : list of Note
        Every remark and warning that the summary prints.
    """

    default_model_infos = MODEL_INFO
    model: SpatialModel
    absorbed: Mapping[str, int] = {}
    _row_attributes: tuple[str, ...] = ("resid", "fittedvalues")  #: what remove_data discards
    _frozen_diagnostics: Mapping[str, Any] = {}
    _frozen_description: Mapping[str, str] = {}
    _call: tuple[str, dict[str, Any]] | None = None  #: the fitting method's name and its options
    _fitted_use_t: bool | None = None  #: ``use_t`` as that call left it

    def __init__(self, model: Any, fit: Fit, use_t: bool = False) -> None:
        sample = model.sample
        k = len(fit.params) + fit.k_hidden + sample.projection.rank
        cov, on_unobserved = with_missed_neighbours(model, fit)
        super().__init__(model, fit.params, cov, len(sample.y) - k)
        self.nobs = len(sample.y)
        self.df_model = k - model.k_constant
        self.scale = float(fit.scale)
        self._estimator = fit.method
        self.method = fit.method.label
        self._covariance = fit.cov_type
        self.cov_type = fit.cov_type.label
        self.normalized_cov_params = self.cov_params_default / self.scale
        self.use_t = check_flag("use_t", use_t)
        resid = model._working.projection.unscale_rows(fit.resid)
        fitted = sample.y - resid
        self.resid = pd.Series(resid, sample.index, name="resid")
        self.fittedvalues = pd.Series(fitted, sample.index, name="fitted")
        self._count_clusters()
        self.prsquared = _squared_correlation(sample.y, fitted, model.var_weights)
        self.absorbed = {
            term: len(factor.levels) for factor in sample.source.factors for term in factor.terms
        }
        self.notes = list(model.notes)
        self._frozen_details: list[str] | None = None
        self._add_notes([*fit.notes, *on_unobserved])
        if self._weighted_df() is not None:
            self._add_notes(df_notes(self.df_resid_inference, self.use_t))
        if self.nobs < _SMALL_SAMPLE:
            text = "With so few rows, the intervals tend to be too short."
            better = model._for_few_rows
            text += f" {better[fit.method]} covers better." if fit.method in better else ""
            self._add_notes([Note(text)])
        if (undefined := ~np.isfinite(self.bse)).any():
            text = (
                f"The standard errors of {listing(self.params.index[undefined])} are undefined, "
                "because the estimated covariance is singular or not positive definite."
            )
            self._add_notes([Note(text, InferenceWarning)])
        self._release()

    @property
    def wresid(self) -> pd.Series:
        """``resid`` times the root of each row's regression weight: all of variance ``scale``."""
        return pd.Series(self._wresid, self.model.sample.index, name="wresid")

    def _count_clusters(self) -> None:
        """Give t and F one degree of freedom fewer than there are clusters, if those are known."""
        clusterings = self._covariance.clusterings
        if clusterings and len(clusterings[0]):
            self.df_resid_inference = int(clusterings[0].max())
            if len(clusterings) == 1:
                self._clusters = self.df_resid_inference + 1
        if (df := self._weighted_df()) is not None:
            self.df_resid_inference = min(df, self.df_resid_inference)

    def _weighted_df(self) -> int | None:
        """What uneven regression weights leave of a sandwich's degrees of freedom, if fewer."""
        covariance = self._covariance
        var_weights = self.model.var_weights
        if var_weights is None or covariance.equal_variances:
            return None
        resid = self.resid.to_numpy()
        usual: list[tuple[Array | None, float]] = [(None, self.df_resid)]
        if covariance.clusterings:
            usual = [(codes, codes.max()) for codes in covariance.clusterings]
        left = min(round(share_of_df(var_weights, resid, codes) * df) for codes, df in usual)
        return max(left, 1) if left < min(df for _, df in usual) else None

    def _release(self) -> None:
        for weights in self.model._all_weights:
            weights.operator.release()
            weights.whole.operator.release()

    def _add_notes(self, notes: Sequence[Note]) -> None:
        self.notes += notes
        issue(notes)

    def __repr__(self) -> str:
        name = self.model_name
        return f"<{name} fit of {self.model.endog_names} by {self.method}, n = {self.nobs}>"

    # Tables

    @property
    def model_name(self) -> str:
        """The model as the literature names it: ``SAR`` with Durbin terms is ``"SDM"``."""
        return self._description["Model"]

    @property
    def _description(self) -> Mapping[str, str]:
        """What a table says of the model, of W and of the regression weights."""
        return self._frozen_description or describe(self.model)

    def _facts(self) -> list[tuple[str, str]]:
        """The labelled values above the coefficients."""
        return [
            ("Dep. Variable", self.model.endog_names),
            ("Model", self.model_name),
            ("Method", self.method),
            ("Covariance Type", self.cov_type),
            ("No. Observations", str(self.nobs)),
            ("Df Residuals", f"{self.df_resid:.0f}"),
            ("Pseudo R-squared", f"{self.prsquared:.4f}"),
            ("Error Variance", tables.format_number(self.scale)),
        ]

    def _details(self) -> list[str]:
        """The lines below the coefficients that need the data."""
        sample = self.model.sample
        names = [*weight_names(len(sample.weights)), "W_error"]
        lines = [sample.panel.line()] if sample.panel else []
        if self.absorbed:
            factors = ", ".join(f"{name} ({size} levels)" for name, size in self.absorbed.items())
            lines.append(f"Absorbed: {factors}; {sample.projection.rank} degrees of freedom.")
        lines += [
            f"{name}: {w.normalisation}, {links_and_islands(w, sample.panel)}; "
            f"rows matched {w.matched}."
            for name, w in zip(names, self.model._raw_weights, strict=False)
        ]
        if (given := sample.source.var_weights) is not None:
            rows = given.values.sum() ** 2 / (given.values @ given.values)
            lines.append(f"Weighted by {given.name}: {rows:.0f} rows in effect, by Kish's formula.")
        return lines + self._thin_cluster_lines()

    def _thin_cluster_lines(self) -> list[str]:
        clusterings = self._covariance.clusterings
        return thin_cluster_lines(self._influence_of_rows(), clusterings[0]) if clusterings else []

    def _influence_of_rows(self) -> Block:
        """Each row's weight in each coefficient, by default as in least squares."""
        model = self.model
        basis = orthonormal_basis(model._wexog, model._working.projection)
        return replace(model._regressors.take(basis.kept), values=basis.q @ basis.r_inverse.T)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The clusters, first-stage F and J, as ``summary_col`` shows them, where they exist.

        They survive ``remove_data``.
        """
        return dict(self._frozen_diagnostics) if self._frozen_details else self._diagnostics()

    def _diagnostics(self) -> dict[str, Any]:
        counts = tuple(int(codes.max()) + 1 for codes in self._covariance.clusterings)
        return {"Clusters": counts} if counts else {}

    def _footer(self) -> list[str]:
        notes = [("Warning: " if note.category else "") + note.text for note in self.notes]
        return (self._frozen_details or self._details()) + notes

    def _parts(self, yname: Any, xname: Any, title: Any, alpha: float) -> tuple:
        facts = self._facts()
        frame = self.summary_frame(alpha)
        facts[0] = (facts[0][0], yname or facts[0][1])
        if xname is not None:
            if len(xname) != len(frame):
                raise OptionError(f"xname needs {len(frame)} names, for {listing(frame.index)}.")
            frame.index = list(xname)
        return title or f"{self.model_name} Regression Results", facts, frame

    @known_options
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> tables.Summary:
        """The table of the fit, with ``as_text()``, ``as_html()`` and ``as_latex()``.

        Parameters
        ----------
        yname, title : str, optional
            Replace the response's name and the title.
        xname : list of str, optional
            A name for every parameter, the spatial ones too.
        alpha : float
            The intervals have level ``1 - alpha``.
        """
        title, facts, frame = self._parts(yname, xname, title, alpha)
        parts = [tables.facts_table(facts), tables.estimates_table(frame, alpha)]
        return tables.Summary(title, parts, self._footer())

    @known_options
    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> tables.Summary2:
        """The same table, with DataFrames in ``tables``.

        Parameters
        ----------
        yname, xname, title, alpha
            As in ``summary``.
        float_format : str, optional
            The format of the estimates, such as ``"%.3f"``.
        """
        title, facts, frame = self._parts(yname, xname, title, alpha)
        frame.columns = ["Coef.", "Std.Err.", *tables.estimates_table(frame, alpha).rows[0][3:]]
        table = tables.Summary2()
        table.add_title(title)
        table.add_df(pd.DataFrame(tables.facts_table(facts).rows), index=False, header=False)
        table.add_df(frame, float_format=float_format)
        table.extra_txt = self._footer()
        return table

    # After the fit

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The absorbed effects: a Series by level for each factor.

        The first factor carries the intercept, and every other is 0 at its first level. An effect
        that rests on few rows is noisy, however large the sample. Slopes are listed as
        ``"state[year]"``. A trend that other effects span too, as those of the years do, is shared
        between them arbitrarily, so only differences between the slopes then have a meaning.

        Examples
        --------
        >>> import spatialendog as se
        >>> data, w = se.datasets.munnell()
        >>> res = se.SAR.from_formula("np.log(gsp) ~ np.log(emp)", data, w, transform="r",
        ...                           ids="state", time="year", absorb=["state", "year"]).fit()
        >>> {name: len(effects) for name, effects in res.fixed_effects.items()}
        {'state': 48, 'year': 17}
        """
        if not self.absorbed:
            return {}
        sample = self.model._working
        found = sample.projection.coefficients(self._sum_of_effects())
        terms = [(term, factor.levels) for factor in sample.source.factors for term in factor.terms]
        pairs = zip(terms, found, strict=True)
        return {term: pd.Series(values, levels, name=term) for (term, levels), values in pairs}

    def _sum_of_effects(self) -> Array:
        """The absorbed effects of each row, plus anything that is orthogonal to them."""
        return self.model._errors_with_effects(self.params.to_numpy())

    def _errors_in_effects(self) -> Callable[[Array], Array]:
        """From a block of innovations to what they add to ``_sum_of_effects``."""
        return lambda innovations: innovations

    @known_options
    def conf_int(
        self, alpha: float = 0.05, cols: Any = None, *, method: Literal["wald"] = "wald"
    ) -> pd.DataFrame:
        """Wald intervals at level ``1 - alpha``, in columns 0 and 1.

        ``method`` has further values in the models that have instruments.
        """
        if str(method).lower() == "score":
            raise NotApplicableError(
                f"This {type(self.model).__name__} fit has no score intervals. They invert a test "
                "on the instruments' moments, and it has no instruments. Use conf_int(), or fit "
                "SARIV or MESSIV."
            )
        check_choice("method", method, ["wald"])
        return super().conf_int(alpha, cols)

    def get_robustcov_results(
        self, cov_type: CovarianceName = "HC1", use_t: bool | None = None, **options: Any
    ) -> Self:
        """The same fit with another covariance. These results stay as they are.

        Parameters
        ----------
        cov_type : str
            Any that the model's ``fit`` takes.
        use_t : bool, optional
            By default as you chose for these results, or else as ``fit`` chooses for that type.
        **options
            What that type needs, as for ``fit``: ``groups``, ``kernel``, ``coords``, ``cutoff``,
            ``distance``, or ``debiased``, which statsmodels calls ``use_correction``.

        Notes
        -----
        It repeats the fit with its other options, so tests and diagnostics follow the new type.
        Where that type also changes the estimates, as it does MESSIV's weighting, it warns.

        Examples
        --------
        >>> import spatialendog as se
        >>> res = se.SARIV.from_formula("CRIME ~ INC", *se.datasets.columbus(), transform="r").fit()
        >>> res.get_robustcov_results("HC1").cov_type
        'HC1'
        """
        return with_covariance(self, cov_type, use_t, options)

    @known_options
    def impacts(
        self,
        method: Literal["delta", "simulation"] = "delta",
        *,
        by: Literal["column", "variable"] = "column",
        terms: Patterns | None = None,
        groups: Any = None,
        indirect: Literal["received", "sent"] = "received",
        draws: int = 2000,
        rng: Seed = None,
    ) -> Impacts:
        """Average direct, indirect and total effects of each regressor.

        Parameters
        ----------
        method : {"delta", "simulation"}
            ``"simulation"`` takes the intervals from percentiles of effects at parameters drawn
            from their estimated normal distribution, which covers better when the spatial
            multiplier is large. Standard errors use the delta method either way.
        by : {"column", "variable"}
            Change one column of the design at a time, or one variable of the data in every term
            that reads it. A category, or a variable of zeros and ones, moves from its base level.
        terms : list of str, optional
            The effects to report: names, categories, or text in which ``*`` stands for anything.
        groups : str, array or a list of these, optional
            Average within each group of rows, given as to ``absorb``. The effect of x where
            region is south is named ``x:region[south]``.
        indirect : {"received", "sent"}
            Whether a group's indirect effect is what its rows receive from a change everywhere
            else, or what they send to all others. Over all the rows the two are equal.
        draws, rng
            The number of draws and their seed.

        Notes
        -----
        A regressor with coefficient beta and lag coefficient gamma has the effect matrix
        S⁻¹(beta I + gamma W). The direct effect is the mean of its diagonal, the total effect
        its mean row sum, and the indirect effect their difference. By variable, beta I and
        gamma W become diag(D beta) and W diag(D gamma), where D holds each unit's derivatives of
        the columns. The standard errors take the regressors as given.

        Examples
        --------
        >>> import spatialendog as se
        >>> res = se.SAR.from_formula("CRIME ~ INC", *se.datasets.columbus(), transform="r").fit()
        >>> res.impacts().total.params.round(2)
        INC   -2.55
        dtype: float64
        """
        way = check_choice("indirect", indirect, ["received", "sent"])
        notes = self._impact_notes()
        if groups is None:
            return compute_impacts(self, method, draws, rng, notes, by, terms)
        return compute_group_impacts(self, groups, way, method, draws, rng, notes, by, terms)

    def _fitted_process(self) -> Process:
        return self.model._raw_process(self.params)

    def _has_adjusted_fit(self) -> bool:
        """Whether this is a plain QMLE, whose bias ``method="adjusted"`` would remove."""
        estimator = self._estimator
        plain = estimator.uncentred and not (estimator.linearized or estimator.pseudo)
        return plain and self._covariance.classical

    def _impact_notes(self) -> list[Note]:
        return []

    @known_options
    def predict(
        self, exog: Any = None, *, kind: PredictionKind = "reduced", W: Any = None, ids: Any = None
    ) -> pd.Series:
        """Predict y in the sample, under other values of X, or at new places.

        Parameters
        ----------
        exog : DataFrame, optional
            Without ``W``: new values of the regressors for every unit of the sample. With ``W``:
            the new places, and any old ones whose values change; or the rows of another map. The
            trend of a model without Durbin terms takes any rows, and no ``W``.
        kind : {"reduced", "trend", "signal", "conditional", "blp"}
            ``"reduced"`` is S⁻¹X beta, which uses no y. ``"trend"`` is X beta. ``"signal"`` is
            the spatial term at the observed y, rho Wy, and ``"conditional"`` the trend plus the
            signal. ``"blp"`` is the best linear predictor given every other observed y.
        W : weights, optional
            Weights over the old and the new places, or over another map that has no fitted place.
            They are normalised as in the fit. On another map, y is read from ``exog``.
        ids : str, array or False, optional
            Identifies the rows of ``exog``; the column used in the fit by default. False goes by
            position, and with ``W`` says that the rows are another map.

        Returns
        -------
        Series
            In the order of ``exog``, with its index.
        """
        return predictors.predict(self, exog, kind, W, ids)

    @known_options
    def get_prediction(
        self, exog: Any = None, *, kind: PredictionKind = "reduced", W: Any = None, ids: Any = None
    ) -> PredictionResults:
        """``predict``, with standard errors and with intervals for the mean and for y itself.

        Parameters
        ----------
        exog, kind, W, ids
            As in ``predict``.

        Notes
        -----
        The mean's variance is G V G', where G is its derivative in ``params``, plus the noise of
        any absorbed effects. An observation adds the variance of y around the prediction: for
        ``"reduced"`` the diagonal of s² (S'S)⁻¹. That addition assumes independent normal errors
        of constant variance, whatever ``cov_type`` is. The effects' noise follows ``cov_type``,
        except for an effect that rests on one or two rows or clusters, which draws a warning.

        Examples
        --------
        >>> import spatialendog as se
        >>> res = se.SAR.from_formula("CRIME ~ INC", *se.datasets.columbus(), transform="r").fit()
        >>> res.get_prediction().summary_frame().shape
        (49, 6)
        """
        return PredictionResults(self, predictors.read_predictor(self, exog, kind, W, ids))

    def _fixed_trend(self) -> Array:
        """The part of the trend that stays at its sample value in predictions."""
        coefficients = self.params.to_numpy()[self.model._layout.controls]
        return self.model._controls.values @ coefficients

    def plot_moran(self, ax: Any = None, *, labels: Mapping[str, str] | None = None) -> Any:
        """Scatter the residuals against their spatial lag; returns the figure.

        ``labels`` maps the texts on the axes to new ones.
        """
        matrix = self.model.weights.matrix
        return plots.moran_scatter(self.resid.to_numpy(), matrix, ax, labels)

    # Storage

    def remove_data(self) -> None:
        """Drop every array with a row for each observation. Tables and Wald tests still work.

        Other results of the same model keep their data.
        """
        if self._frozen_details is None:
            self._frozen_diagnostics = self._diagnostics()
            self._frozen_details = self._details()
            self._frozen_description = self._description
            self.model = self.model._without_data()
            self._call = None
            self._covariance = COVARIANCES[self._covariance.label]  # the kind, without its rows
            for name in self._row_attributes:
                setattr(self, name, None)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the results, in a form that loads wherever the package installs.

        ``remove_data`` shrinks the file and leaves this object whole. If saving fails, an earlier
        file of that name stays as it was.
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        pickles.write(saved, fname)

    @classmethod
    def load(cls, fname: Any, *, eval_env: Mapping[str, Any] | None = None) -> Any:
        """Read saved results. As with any pickle, load only files that you trust.

        ``eval_env`` supplies functions that the formula calls, if the saved ones cannot be
        restored, as under another version of Python. Only predictions from new data need them.
        """
        return pickles.read(fname, eval_env)

    def __reduce__(self) -> tuple:
        # A file names this class and nothing else of ours. Every release has it, and checks the
        # format number first, so one that is too old says so.
        state = {"format_version": FORMAT_VERSION, "plain": to_plain(self)}
        return object.__new__, (SpatialResults,), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.get("format_version", FORMAT_VERSION)
        pickles.check_format(version, FORMAT_VERSION)
        if state.keys() == {"format_version", "plain"}:
            from_plain(state["plain"], self)
            self.format_version = version
        else:  # the attributes themselves, as formats 1 and 2 hold them
            self.__dict__.update(upgraded(state))

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = object.__new__(type(self))
        other.__dict__.update(copy.deepcopy(vars(self), memo))
        return other


load = SpatialResults.load
