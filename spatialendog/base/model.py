"""What all the models share: construction from a formula or from arrays."""

import copy
import inspect
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import Model

from spatialendog._typing import Absent, Array, Islands, Missing, Transform
from spatialendog.base.compat import attach_data
from spatialendog.base.refit import FIT_METHODS, recorded
from spatialendog.base.refusals import WithoutRowScores
from spatialendog.checks import check_names, known_options
from spatialendog.covariance.base import Covariance
from spatialendog.covariance.from_options import read_options
from spatialendog.covariance.names import CovarianceTable
from spatialendog.estimation.completed_process import CompletedProcess
from spatialendog.estimation.estimators import Estimator
from spatialendog.estimation.parameters import ParameterLayout, RegressorCounts
from spatialendog.estimation.process import Process
from spatialendog.exceptions import (
    DataError,
    FormulaError,
    NotApplicableError,
    Note,
    OptionError,
    RenamedWarning,
    WeightsError,
    issue,
    listing,
    user_frame,
)
from spatialendog.inputs.columns.blocks import Block
from spatialendog.inputs.columns.labels import along_rows
from spatialendog.inputs.formula.arrays import ArrayDesign
from spatialendog.inputs.formula.bar import absorb_advice
from spatialendog.inputs.rows.unobserved import PartialWeights
from spatialendog.inputs.sample import Sample, sample_from_arrays, sample_from_formula
from spatialendog.inputs.weights.arranged import Weights
from spatialendog.linalg.basis import in_span
from spatialendog.linalg.operator import LagOperator
from spatialendog.memory import check_memory, explains_memory


class SpatialModel(WithoutRowScores, Model):
    """Base class of the models.

    Attributes
    ----------
    endog, exog : ndarray
        The response and the regressors, with Durbin terms and controls but without Wy.
    exog_names : list of str
        The names of all the parameters, the spatial one last.
    weights : Weights
        The model's own copy of W, in the order of the rows.
    var_weights : ndarray or None
        The regression weights of the rows in use.
    """

    _spatial_parameter: ClassVar[str | None] = None
    _process_class: ClassVar[type[Process] | None] = None
    #: For an estimator, the call whose intervals cover better with few rows.
    _for_few_rows: ClassVar[dict[Estimator, str]] = {}
    _for_few_clusters: ClassVar[str] = ""  #: the same, as a sentence, for few clusters
    _iv_counterpart: ClassVar[str] = ""  #: where to send users who need instruments
    #: The covariances that ``fit`` takes, and why it refuses the rest.
    _covariances: ClassVar[CovarianceTable] = CovarianceTable(takes=["nonrobust"])
    _takes_brackets: ClassVar[bool] = False
    _takes_several_weights: ClassVar[bool] = False
    _why_no_panels: ClassVar[str] = ""
    #: Empty in a model whose estimator reads the ``_working`` sample alone.
    _why_no_var_weights: ClassVar[str] = "its estimator does not use them"
    _term_options: ClassVar[dict[str, str]] = {}  #: options that hold terms, and their roles
    #: The least that a fit was measured to take at its peak, in further copies of the regressors.
    _design_copies: ClassVar[float] = 2

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in FIT_METHODS:
            if inspect.isfunction(vars(cls).get(name)):
                setattr(cls, name, recorded(vars(cls)[name]))

    @known_options
    def __init__(
        self,
        endog: Any,
        exog: Any,
        W: Any,
        *,
        ids: Any = None,
        transform: Transform | None = None,
        durbin: bool | Sequence[str] = False,
        missing: Missing = "drop",
        absorb: Any = None,
        time: Any = None,
        absent: Absent = "unobserved",
        islands: Islands | None = None,
        var_weights: Any = None,
    ) -> None:
        arrays = {"response": endog, "exog": exog}
        options = {"ids": ids, "transform": transform, "durbin": durbin, "missing": missing}
        options |= {"absent": absent, "islands": islands, "var_weights": var_weights}
        self._start(sample_from_arrays(arrays, W, absorb=absorb, time=time, **options), {})

    @classmethod
    @explains_memory
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        W: Any,
        *,
        ids: Any = None,
        transform: Transform | None = None,
        durbin: bool | Sequence[str] = False,
        missing: Missing = "drop",
        subset: Any = None,
        absorb: Any = None,
        time: Any = None,
        absent: Absent = "unobserved",
        islands: Islands | None = None,
        var_weights: Any = None,
        eval_env: Any = None,
        **options: Any,
    ) -> Self:
        """Build the model from a patsy formula, a frame and spatial weights.

        Parameters
        ----------
        formula : str
            ``y ~ x``. The IV models also take ``y ~ x + [p ~ z1 + z2]`` or
            ``y ~ x + p | x + z1 + z2``, where p is endogenous.
        data : pandas or polars DataFrame
        W : weights
            A libpysal W or Graph, a sparse matrix, an array, a labelled DataFrame, an edge list,
            a networkx graph or the path of a weights file. Copied once and used as given.
        ids : str, array or False, optional
            A column, ``"index"`` or labels match the rows to W's ids; False matches by position.
            By default rows match by the index if it is exactly W's ids, and else by position.
        transform : {"r", "spectral", "max"}, optional
            Scale the copy of W to unit row sums, spectral radius or largest row sum.
        durbin : bool or list of str
            Add spatial lags of all exogenous terms, or of those listed.
        missing : {"drop", "raise"}
            Cut incomplete rows from the data and from W, with a warning, or refuse them.
        subset : boolean mask, index labels or query string, optional
            The rows to use.
        absorb : str, array or a list of these, optional
            Fixed effects: a column, ``"a:b"`` for an interaction, or each row's level. They
            replace the intercept, stay out of ``params``, and are never lagged. ``"a[x]"`` gives
            each level of a an effect and a slope in x, as in fixest.
        time : str or array, optional
            Each row's period, for a panel; it needs ``ids``. Rows are matched to W within each
            period, and W may be a dict by period. It absorbs nothing by itself.
        absent : {"unobserved", "gone"}
            In a panel with unit effects, whether a unit that lacks a row in some periods still
            existed then. If so it stays in W, and enters its neighbours' spatial lags as its
            fitted unit and period effects. If it is ``"gone"``, it is cut from those periods' W.
        islands : {"intercept"}, optional
            Give the units without neighbours an intercept of their own, named ``island``. Without
            it, a spatial lag's coefficient depends on the origin of y.
        var_weights : str or array, optional
            Regression weights, all positive: a row's error has the variance sigma² / w. Weights
            such as populations are seldom that, so fit with robust or clustered errors.
        eval_env : dict, patsy.EvalEnvironment or int, optional
            Where the formula finds names that are not columns; the caller's scope by default.
        **options
            The model's own constructor options, such as ``lags``.
        """
        cls._check_time(time)
        own = [*cls._term_options, *inspect.signature(cls._prepare).parameters]
        shared = list(inspect.signature(cls.from_formula).parameters)[:-1]  # all but **options
        check_names(f"{cls.__name__}.from_formula", options, shared + own)
        terms = {role: options.pop(name, None) for name, role in cls._term_options.items()}
        for name, role in cls._term_options.items():
            if terms[role] is not None and not _holds_terms(terms[role]):
                raise OptionError(
                    f'In from_formula, {name} holds formula terms, such as {name}="z". Put the '
                    "values in the data and name their column."
                )
        sample = sample_from_formula(
            formula,
            data,
            W,
            namespace=_namespace(eval_env),
            extra={role: value for role, value in terms.items() if value is not None},
            subset=subset,
            ids=ids,
            transform=transform,
            durbin=durbin,
            missing=missing,
            absorb=absorb,
            time=time,
            absent=absent,
            islands=islands,
            var_weights=var_weights,
        )
        return cls.__new__(cls)._start(sample, options)

    @classmethod
    def _check_time(cls, time: Any) -> None:
        if time is not None and cls._why_no_panels:
            raise OptionError(
                f"{cls.__name__} takes no time=, because {cls._why_no_panels}. Fit one period, "
                "with subset=, or use SARIV or MESSIV for the panel."
            )

    def _start(self, sample: Sample, options: dict[str, Any]) -> Self:
        name = type(self).__name__
        if not self._takes_brackets and sample.source.design.instrumented:
            advice = self._bracket_advice() + absorb_advice(sample.source.design.formula)
            raise FormulaError(f"{name} takes no instruments in its formula. {advice}")
        if len(sample.weights) > 1 and not self._takes_several_weights:
            raise WeightsError(f"{name} takes a single W. {self._weights_advice()}")
        if sample.source.var_weights is not None and self._why_no_var_weights:
            raise OptionError(
                f"{name} takes no var_weights=, because {self._why_no_var_weights}. Leave them "
                "out, or use SAR or SARIV."
            )
        self._sample: Sample | None = sample
        self._options = options
        self.notes = list(sample.notes)
        self.formula = sample.source.design.formula
        self.nobs = len(sample.y)
        self._controls = sample.regressors.take([])
        job = f"{name}, with {self.nobs:,} rows and {len(sample.regressors):,} regressors,"
        peak = self._design_copies * sample.regressors.values.nbytes
        check_memory(peak, job, "Use fewer terms, or move dummies to absorb=.")
        self._prepare(**options)
        regressors = self._raw_regressors
        spatial = self._spatial_names()
        names = self._distinct(list(regressors.names), spatial)
        self.terms = [
            new if new != old else term
            for new, old, term in zip(names, regressors.names, regressors.terms, strict=True)
        ] + spatial
        self.k_spatial = len(spatial)
        # Dummies for every level of a category are a constant too.
        constant = bool(sample.projection.rank) or any(regressors.constant)
        constant = constant or in_span(np.ones(self.nobs), regressors.values)
        attach_data(self, sample.y, regressors.values, sample.y_name, names + spatial, constant)
        issue(self.notes)
        return self

    def _prepare(self) -> None:
        """Take the model's own options, and build what it needs beyond the sample."""

    def _bracket_advice(self) -> str:
        return f"Use {self._iv_counterpart}."

    def _weights_advice(self) -> str:
        return "For a list of weights use SARIV."

    def _spatial_names(self) -> list[str]:
        name = self._spatial_parameter
        count = len(self.sample.weights)
        if name is None:
            return []
        return [name] if count == 1 else [f"{name}{i + 1}" for i in range(count)]

    def _distinct(self, names: list[str], spatial: list[str]) -> list[str]:
        """Quote a formula column whose name the model needs for a parameter of its own."""
        k = self.sample.k_formula
        for j, name in enumerate(names[:k]):
            while names[j] in names[:j] + names[j + 1 :] + spatial:
                names[j] = f"Q({names[j]!r})"
            if names[j] != name:
                text = f"The regressor {name} is listed as {names[j]}; {name} is the model's own."
                self.notes.append(Note(text, RenamedWarning))
        return names

    @property
    def sample(self) -> Sample:
        """The validated data."""
        return self._require_data()

    def _require_data(self) -> Sample:
        if self._sample is None:
            raise NotApplicableError(
                "This needs the data, which remove_data() discarded. Compute it before removing "
                "them, or fit the model again."
            )
        return self._sample

    @property
    def weights(self) -> Weights:
        """The model's own copy of W; the first, in a higher-order model."""
        return self.sample.weights[0]

    @property
    def var_weights(self) -> Array | None:
        """The regression weights of the rows in use, if any were given."""
        given = self.sample.source.var_weights
        return None if given is None else given.values

    @property
    def _raw_weights(self) -> tuple[Weights, ...]:
        """The sample's weights, then any that only the errors have."""
        return self.sample.weights

    @property
    def _raw_regressors(self) -> Block:
        return Block.join(self.sample.regressors, self._controls)

    def _raw_process(self, params: Any) -> Process:
        """The filter S on the user's own W, as impacts need it."""
        return self._process(params, self._raw_weights)

    # What the estimators see. Every private method below works on these scaled rows.

    @property
    def _working(self) -> Sample:
        return self.sample.working

    @property
    def _wendog(self) -> Array:
        """The response, with each row times the root of its regression weight."""
        return self._working.y

    @property
    def _wexog(self) -> Array:
        """The same for the regressors. If it were public, statsmodels' sandwiches would use it."""
        return self.exog if self.var_weights is None else self._regressors.values

    @property
    def _all_weights(self) -> tuple[Weights, ...]:
        given = self.sample.source.var_weights
        raw = self._raw_weights
        return raw if given is None else tuple(given.of_weights(each) for each in raw)

    @property
    def _weights(self) -> Weights:
        return self._working.weights[0]

    @property
    def _k_lags(self) -> int:
        """How many spatial parameters shape the mean of y. The errors' own follows them."""
        return self.k_spatial

    @property
    def _has_process(self) -> bool:
        """Whether the model says how y arises at any place. An eigenvector filter does not."""
        return self._process_class is not None or bool(self.k_spatial)

    @property
    def _layout(self) -> ParameterLayout:
        """Where each parameter lies in ``params``. It is derived, and so never saved."""
        counts = None
        if (sample := self._sample) is not None:
            counts = RegressorCounts(sample.k_formula, len(sample.lags), len(self._controls))
        return ParameterLayout(tuple(self.exog_names), self.k_spatial, self._k_lags, counts)

    @property
    def _operator(self) -> LagOperator:
        return self._weights.operator

    @property
    def _regressors(self) -> Block:
        return Block.join(self._working.regressors, self._controls)

    def _process(self, params: Any, weights: Sequence[Weights] | None = None) -> Process:
        """The filter S at ``params`` or at theta alone, on the model's weights or on others."""
        if self._process_class is None:
            raise NotImplementedError(
                f"{type(self).__name__} has no _process_class, which impacts and predictions need."
            )
        weights = weights or self._all_weights
        theta = self._layout.theta(params)
        if isinstance(weights[0], PartialWeights):
            return CompletedProcess(self._process_class, weights, theta)
        return self._process_class([w.operator for w in weights], theta)

    def _vector(self, params: Any, extra: int = 0) -> Array:
        """``params`` as floats in the model's order; up to ``extra`` more may follow."""
        names = self.exog_names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        vector = np.asarray(params, dtype=float)
        if vector.ndim != 1 or not 0 <= len(vector) - len(names) <= extra:
            raise OptionError(f"params must hold {len(names)} values: {', '.join(names)}.")
        return vector

    def _errors(self, params: Array) -> Array:
        """S y - X beta, less the absorbed effects that fit it best."""
        return self._demeaned(self._errors_with_effects(params))

    def _disturbances(self, params: Array) -> Array:
        """The errors before any filter of their own, which only the error models have."""
        return self._errors(params)

    def _without_effects(self, params: Array, values: Array) -> Array:
        """``values``, less the absorbed effects that fit them best at ``params``."""
        return self._demeaned(values)

    def _demeaned(self, values: Array) -> Array:
        return self._working.projection.residual(values)

    def _errors_with_effects(self, params: Array) -> Array:
        y = self._working.y
        filtered = self._process(params).filter(y) if self.k_spatial else y
        return filtered - self._wexog @ params[self._layout.regressors]

    def _read_covariance(self, cov_type: Any, debiased: Any = False) -> Covariance:
        """The covariance that ``cov_type`` names, if the model's table allows these options."""
        return self._covariances.read(type(self).__name__, cov_type, debiased)

    def _with_options(self, covariance: Covariance, **options: Any) -> tuple[Covariance, Self]:
        """The covariance with its ``options``, and the model on the rows that it has them for."""
        advice = self._for_few_clusters
        errors, sample = read_options(self.sample, covariance, advice=advice, **options)
        return errors, self if sample is self.sample else self._on_fewer_rows(sample)

    def _with_one_clustering(
        self, covariance: Covariance, why_not_two: str, **options: Any
    ) -> tuple[Covariance, Self]:
        """The same for a model whose only such ``options`` are ``groups`` and ``cov_kwds``.

        A covariance without clusters comes back as it is. ``why_not_two`` follows the model's name
        in the error for two-way clusters.
        """
        if not covariance.correlated and all(value is None for value in options.values()):
            return covariance, self
        clustered, model = self._with_options(covariance, **options)
        if len(clustered.clusterings) > 1:
            raise OptionError(f"{type(self).__name__} {why_not_two}")
        return clustered, model

    def _on_fewer_rows(self, sample: Sample) -> Self:
        """The same model on ``sample``, which is this one's without some rows."""
        return type(self).__new__(type(self))._start(sample, self._options)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """The reduced form at ``params``, from a full design matrix; in ESF, X beta alone.

        Absorbed effects are those that fit best at ``params``. ``results.predict`` takes the
        data's own columns, and new places.
        """
        vector = self._vector(params)
        design = self._raw_regressors.values
        if exog is not None:
            names = self.exog_names[: design.shape[1]]
            shape = design.shape
            if isinstance(exog, pd.DataFrame):
                exog = along_rows(exog, self.sample.index, self.sample.source.rows.labelled, "exog")
                design = ArrayDesign({}).regressors(exog, names).values
            elif (design := np.asarray(exog, dtype=float)).shape != shape:
                raise DataError(
                    f"exog has shape {design.shape}. It needs all {shape[0]} rows, and the "
                    f"columns {listing(names, 20)}. For other data use results.predict."
                )
        trend = design @ vector[: design.shape[1]]
        if self.sample.projection.rank:
            effects = self._errors_with_effects(vector) - self._disturbances(vector)
            trend += self._working.projection.unscale_rows(effects)
        return self._raw_process(vector).unfilter(trend) if self.k_spatial else trend

    def _without_data(self) -> Self:
        """A copy that keeps only names and settings; this model is left as it is."""
        model = copy.copy(self)
        model.data = copy.copy(self.data)
        model.data.endog = model.data.exog = model.data.orig_endog = model.data.orig_exog = None
        keep = {"data", "formula", "nobs", "terms", "notes", "k_spatial", "k_constant"}
        keep |= {"_endogenous"}
        for name, value in vars(self).items():
            if name not in keep and not isinstance(value, str | int | float):
                setattr(model, name, None)
        return model

    def _attach_saved_data(self, y_name: str, names: list[str]) -> None:
        """Give a loaded model statsmodels' arrays and data object, which a file leaves out."""
        constant = bool(self.k_constant)
        if self._sample is not None:
            attach_data(self, self._sample.y, self._raw_regressors.values, y_name, names, constant)
        else:
            attach_data(self, np.zeros(1), np.empty((1, 0)), y_name, names, constant)
            for owner in (self, self.data):
                for name in ("endog", "exog"):
                    setattr(owner, name, None)
            self.data.orig_endog = None


def _holds_terms(value: Any) -> bool:
    return np.ndim(value) < 2 and all(isinstance(term, str) for term in np.atleast_1d(value))


def _namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names that a formula may use. As in statsmodels, depth 1 is the caller and -1 none."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, patsy.EvalEnvironment):
        return ChainMap(*eval_env._namespaces)
    if eval_env is not None and not isinstance(eval_env, int):
        raise OptionError("eval_env must be a dict, a patsy EvalEnvironment or a stack depth.")
    if eval_env == -1:
        return {}
    frame = user_frame()[0]
    for _ in range((eval_env or 1) - 1):
        frame = frame.f_back or frame
    return ChainMap(frame.f_locals, frame.f_globals)
