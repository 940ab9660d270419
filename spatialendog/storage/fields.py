"""What format 3 stores of each class: a tag, and the names of its fields.

Files hold the tags and the fields, which therefore never change. All else may:

- A class that moves or is renamed gets its new path here.
- An attribute that is renamed is written ``field:attribute``.
- A new attribute is added to its class's fields, and needs a class-level default for earlier files.
- A new model needs a line, and another if it has its own class of results.

Cached properties are never stored. The classes are named by path and imported on first use,
since most of them lie in the layers above this one.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from pkgutil import resolve_name


@dataclass(frozen=True)
class Layout:
    """How the objects of one class are stored.

    Attributes
    ----------
    path : str
        Where the class is now, within the package.
    fields : str
        The fields, apart by spaces. An object need not have them all.
    rebuilt : str
        The attributes that are left out on purpose.
    constructed : bool
        Whether the fields are the constructor's arguments, and all else is worked out from them.
    """

    path: str
    fields: str
    rebuilt: str = ""
    constructed: bool = False

    @cached_property
    def cls(self) -> type:
        """The class itself."""
        return resolve_name(f"spatialendog.{self.path}")

    @cached_property
    def attributes(self) -> dict[str, str]:
        """The attribute that each field holds."""
        return {word.split(":")[0]: word.split(":")[-1] for word in self.fields.split()}


def _model(path: str, *own: str) -> Layout:
    shared = (
        "_sample _options _controls formula notes nobs terms k_spatial k_constant names:data.names"
    )
    # These are statsmodels' own. Its GMM methods leave the last three behind, and set them anew.
    rebuilt = "endog exog data _data_attr _init_keys _weights_cu k_moms nobs_moms"
    return Layout(path, " ".join([shared, *own]), rebuilt)


def _results(path: str, *own: str) -> Layout:
    shared = (
        "model params cov_params_default normalized_cov_params scale resid fittedvalues prsquared "
        "nobs df_model df_resid df_resid_inference k_constant absorbed notes use_t:_use_t "
        "method _estimator cov_type _covariance _call _fitted_use_t "
        "_frozen_details _frozen_diagnostics _frozen_description _clusters"
    )
    rebuilt = "_data_attr _data_in_cache format_version _loading"
    return Layout(path, " ".join([shared, *own]), rebuilt)


_IV_MODEL = "lags _instruments _endogenous k_params nmoms epsilon_iter"
_IV = "_instruments instrument_names"
_SAR = "_llf _joint scale_bse _logdet logdet_method"
_SARIV = f"{_IV} selection _included"
_SEM = "_llf scale_bse _point logdet_method"
_COPULA = "_dependent _names _naive _variables copula_params identification"
_FILTER = (
    "selected _projected eigenvector_params eigenvalues spatial_filter moran_z moran_z_after "
    "rsquared rsquared_adj"
)
_COVARIANCE = (
    "label debiased is_sandwich is_bootstrap is_observed is_paper notes absorbed singletons"
)
_WEIGHTS = "operator ids matched transform divisor rounding counted_from"

LAYOUTS = {
    # Models. A subclass of the user's is stored as the nearest of these, with its class.
    "model": _model("base.model.SpatialModel"),
    "IV model": _model("base.iv.SpatialIVModel", _IV_MODEL),
    "SLX": _model("SLX"),
    "SLXIV": _model("SLXIV", _IV_MODEL),
    "SAR": _model("SAR"),
    "SARIV": _model("SARIV", _IV_MODEL),
    "SEM": _model("SEM"),
    "SEMIV": _model("SEMIV", _IV_MODEL),
    "SARAR": _model("SARAR", "_own_error_weights"),
    "SARARIV": _model("SARARIV", _IV_MODEL, "_own_error_weights _first_step_rank"),
    "MESS": _model("MESS"),
    "MESSIV": _model("MESSIV", _IV_MODEL),
    "CopulaSAR": _model("CopulaSAR", "_stages"),
    "CopulaSARIV": _model("CopulaSARIV", _IV_MODEL, "_stages"),
    "ESF": _model("ESF", "_ends"),
    "ESFIV": _model("ESFIV", _IV_MODEL, "_ends"),
    # Results
    "results": _results("base.results.SpatialResults"),
    "likelihood results": _results("base.likelihood.LikelihoodResults", "_llf"),
    "IV results": _results("base.iv.IVResults", _IV),
    "SLX results": _results("slx.likelihood_model.SLXResults", "_llf"),
    "SLXIV results": _results("slx.iv_model.SLXIVResults", _IV),
    "SAR results": _results("sar.likelihood_model.SARResults", _SAR),
    "SARIV results": _results("sar.iv_model.SARIVResults", _SARIV),
    "SEM results": _results("error.likelihood_results.SEMResults", _SEM),
    "SEMIV results": _results("error.iv_model.SEMIVResults", _IV, "_criterion"),
    "SARAR results": _results("error.likelihood_results.SARARResults", _SEM, "peaks"),
    "SARARIV results": _results("error.iv_model.SARARIVResults", _IV, "_criterion"),
    "MESS results": _results("mess.likelihood_model.MESSResults", "_llf scale_bse minima"),
    "MESSIV results": _results(
        "mess.iv_results.MESSIVResults", _IV, "_solution _restriction criterion minima penalty"
    ),
    "CopulaSAR results": _results("copula.results.CopulaSARResults", _SAR, _COPULA),
    "CopulaSARIV results": _results("copula.results.CopulaSARIVResults", _SARIV, _COPULA),
    "ESF results": _results("esf.results.ESFResults", _FILTER, "penalty cv_errors"),
    "ESFIV results": _results(
        "esf.results.ESFIVResults", _FILTER, _IV, "stages _rows _first_errors"
    ),
    # The data
    "sample": Layout(
        "inputs.sample.Sample",
        "y y_name index regressors endogenous lags blocks weights notes source projection islands "
        "left_out left_out_terms spatial other_weights",
    ),
    "source": Layout(
        "inputs.source.Source",
        "design variables rows durbin missing ids frame factors absent islands var_weights history",
    ),
    "formula": Layout(
        "inputs.formula.design.Design",
        "formula _extra instrumented _running _stored _rows _bar_notes "
        "_rewritten time_lags lags_the_weights other_weights",
    ),
    "array names": Layout("inputs.formula.arrays.ArrayDesign", "names"),
    "block": Layout("inputs.columns.blocks.Block", "values names terms"),
    "lag": Layout("inputs.regressors.Lag", "column weights left_out"),
    "spatial column": Layout(
        "inputs.formula.spatial_terms.SpatialColumn", "name unlagged weights inner outer"
    ),
    "history": Layout("inputs.rows.history.History", "panel values places order"),
    "rows": Layout(
        "inputs.rows.matching.Rows", "index labelled keep labels source by_position confirmed panel"
    ),
    "panel": Layout(
        "inputs.rows.panel.Panel", "units periods unit_labels period_labels time listed"
    ),
    "factor": Layout("inputs.rows.effects.Factor", "name columns levels codes slopes slope_values"),
    "effects": Layout("linalg.projection.Projection", "codes slopes scale", constructed=True),
    "weights": Layout("inputs.weights.arranged.Weights", _WEIGHTS),
    "W": Layout("linalg.operator.LagOperator", "matrix units", constructed=True),
    "variance weights": Layout("inputs.variance_weights.VarianceWeights", "values column"),
    "partial weights": Layout(
        "inputs.rows.unobserved.PartialWeights", f"{_WEIGHTS} with_unobserved imputation"
    ),
    "imputation": Layout(
        "inputs.rows.imputation.Imputation", "effects exogenous observed unobserved"
    ),
    "fitted effects": Layout(
        "inputs.rows.imputation.FittedEffects", "projection levels fallback slopes"
    ),
    # The instruments are stored as the fit had them. MESSIV's criterion is in the coordinates of
    # their basis, and a later release may choose other instruments from the same data.
    "instruments": Layout(
        "inputs.instruments.Instruments", "basis labels power origin coordinates"
    ),
    "basis": Layout("linalg.basis.Basis", "q r kept effects"),
    # What the fit assumed and said
    "estimator": Layout(
        "estimation.estimators.Estimator",
        "label uncentred adjusted linearized pseudo "
        "plain_2sls best_instruments corrected corrected_covariance at_root",
    ),
    "independent": Layout("covariance.uncorrelated.Independent", _COVARIANCE),
    "heteroskedastic": Layout("covariance.uncorrelated.Heteroskedastic", _COVARIANCE),
    "clustered": Layout(
        "covariance.clustered.Clustered", f"{_COVARIANCE} groups crossed cells nested"
    ),
    "kernel": Layout("covariance.kernel.Kernel", f"{_COVARIANCE} kernel units"),
    "note": Layout("exceptions.Note", "text category"),
    # What the estimators found
    "log-determinant": Layout(
        "linalg.trace.logdet.LogDet", "rho value trace trace_square method error exact from_slabs"
    ),
    "likelihood point": Layout("error.qmle.Point", "at signal centres"),
    "instrument selection": Layout(
        "sar.selection.Selection", "lags n_instruments instruments table criterion"
    ),
    "N2SLS solution": Layout("mess.n2sls.Solution", "params free minima criterion"),
    "N2SLS criterion": Layout("mess.n2sls.Criterion", "moments design white meat repaired"),
    "N2SLS restriction": Layout(
        "mess.restriction.Restriction", "solution irregular lagged_trend difference"
    ),
    "minima": Layout("mess.search.Minima", "alphas values bounds"),
    "curve": Layout("linalg.exponential.Curve", "bounds panels"),
    "controls": Layout(
        "copula.controls.Controls",
        "block basis scored scores loadings dependent identification notes row_sd shifted",
    ),
    "identification": Layout("copula.controls.Identification", "statistic status"),
}


def tag_of(cls: type) -> str | None:
    """The tag of a class, or else of its nearest ancestor that has one."""
    tags = _tags()
    return next((tags[each] for each in cls.__mro__ if each in tags), None)


@cache
def _tags() -> dict[type, str]:
    return {layout.cls: tag for tag, layout in LAYOUTS.items()}
