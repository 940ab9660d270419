"""Direct, indirect and total effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicHermiteSpline

from spatialendog._typing import Array, Seed
from spatialendog.checks import check_choice, check_count, check_level
from spatialendog.estimation.process import Process
from spatialendog.exceptions import InferenceWarning, NotApplicableError, Note, issue
from spatialendog.inference.draws import generator
from spatialendog.inference.effect_noise import short_hac_notes
from spatialendog.inference.estimates import DerivedEstimates
from spatialendog.inference.impacts.targets import Targets, read_targets
from spatialendog.inference.impacts.variation import Variation, interpolation_nodes
from spatialendog.report import plots, tables
from spatialendog.report.row_names import Patterns

KINDS = ("direct", "indirect", "total")
_FROM_DIRECT_AND_TOTAL = np.array([[1, 0], [-1, 1], [0, 1]])
# Multipliers are mean row sums of S⁻¹: under a row-standardised W, these are rho = 0.6, 0.8, 0.9.
_STRONG = 2.5
_VERY_STRONG = 5
_NEAR_ROOT = 10
_NOISY = 0.18  # the multiplier's standard error, as a share of it
_CURVED = 0.2  # how far the multiplier's slope may change, as a share, over one standard error


class Effects(DerivedEstimates):
    """One kind of effect for every regressor. It goes into tables like a fitted model."""

    def __init__(
        self, results: Any, kind: str, names: list[str], values: Array, cov: Array, draws: Any
    ) -> None:
        super().__init__(results, kind.capitalize(), names, values, cov)
        self._draws = draws

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Delta-method intervals, or percentile intervals if the effects were simulated."""
        if self._draws is None:
            return super().conf_int(alpha, cols)
        shares = [check_level(alpha) / 2, 1 - alpha / 2]
        limits = pd.DataFrame(np.quantile(self._draws, shares, axis=0).T, self.params.index)
        return limits if cols is None else limits.iloc[self._positions(cols)]

    def __repr__(self) -> str:
        return f"{self.model.endog_names} effects\n{self.summary_frame()}"


@dataclass(frozen=True, repr=False)
class Impacts:
    """Average effects, each with ``params``, ``bse``, ``pvalues`` and ``conf_int()``."""

    direct: Effects
    indirect: Effects
    total: Effects
    notes: tuple[Note, ...]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """All three effects, indexed by effect and regressor."""
        frames = {kind: getattr(self, kind).summary_frame(alpha) for kind in KINDS}
        return pd.concat(frames, names=["effect", "regressor"])

    def summary(self, alpha: float = 0.05) -> tables.Summary:
        """The table, with ``as_text()``, ``as_html()`` and ``as_latex()``."""
        frame = self.summary_frame(alpha)
        frame.index = [f"{kind}: {name}" for kind, name in frame.index]
        notes = [note.text for note in self.notes]
        title = f"{self.direct.model_name} Impacts"
        return tables.Summary(title, [tables.estimates_table(frame, alpha)], notes)

    def plot(
        self,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        terms: Patterns | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Draw the effects, or those of ``terms``, with their intervals; returns the figure.

        ``labels`` gives new texts for regressors and kinds of effect, as in ``summary_col``.
        """
        fits = [getattr(self, kind) for kind in KINDS]
        figure = plots.plot_coefficients(
            fits, model_names=KINDS, params=terms, labels=labels, alpha=alpha, ax=ax
        )
        (ax or figure.axes[0]).set_xlabel(f"effect, with {100 * (1 - alpha):g}% interval")
        return figure

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def compute_impacts(
    results: Any,
    method: str,
    draws: int,
    rng: Seed,
    notes: Sequence[Note],
    by: str = "column",
    terms: Patterns | None = None,
) -> Impacts:
    """The direct, indirect and total effects of a fit, with their covariances.

    Parameters
    ----------
    results : SpatialResults
    method, draws, rng, by, terms
        As in ``SpatialResults.impacts``.
    notes : sequence of Note
        The model's own remarks on its impacts.
    """
    method = check_choice("method", method, ["delta", "simulation"])
    targets = read_targets(results, check_choice("by", by, ["column", "variable"]), terms)
    return impacts_of(results, targets, method, draws, rng, notes)


def impacts_of(
    results: Any, targets: Targets, method: str, draws: int, rng: Seed, notes: Sequence[Note]
) -> Impacts:
    """The same for given ``targets``."""
    model = results.model
    params = results.params.to_numpy()
    cov = results.cov_params().to_numpy()
    names = targets.names
    selector = targets.selector
    process = admissible_process(results)
    averages, slopes = process.averages()
    short = short_interval_notes(results, method, averages[1, 0], slopes[1, 0])
    averages = _FROM_DIRECT_AND_TOTAL @ averages
    # An effect is linear in the coefficients: kinds x regressors x parameters.
    gradient = np.einsum("km,jmp->kjp", averages, selector)
    values = gradient @ params
    gradient[:, :, model._layout.spatial] = np.einsum(
        "ka,ams,jm->kjs", _FROM_DIRECT_AND_TOTAL, slopes, selector @ params
    )
    variation = Variation(model, targets.parts, len(names)) if targets.parts else None
    if variation:
        added, added_gradient = variation.expand(params, results.bse.to_numpy())
        values += _FROM_DIRECT_AND_TOTAL @ added
        gradient += np.tensordot(_FROM_DIRECT_AND_TOTAL, added_gradient, 1)
    simulated: Any = [None] * 3
    notes = [Note("Standard errors are by the delta method."), *targets.notes, *notes, *short]
    notes += short_hac_notes(results)
    if method == "simulation":
        draws = check_count("draws", draws, 2)
        simulated, note = _simulate(model, params, cov, selector, variation, draws, rng)
        notes.append(note)
    issue(notes)
    effects = [
        Effects(results, kind, names, value, slope @ cov @ slope.T, sample)
        for kind, value, slope, sample in zip(KINDS, values, gradient, simulated, strict=True)
    ]
    results._release()
    return Impacts(effects[0], effects[1], effects[2], tuple(notes))


def admissible_process(results: Any) -> Process:
    """The fitted process, if it has impacts."""
    process = results._fitted_process()
    if not process.admissible:
        raise NotApplicableError(
            "The spatial estimate is outside its admissible range, where effects do not converge "
            "and impacts have no meaning. Use stronger instruments or the likelihood model."
        )
    return process


def short_interval_notes(results: Any, method: str, multiplier: float, slope: Array) -> list[Note]:
    """A note that names a better call, where a large and noisy multiplier spoils the intervals.

    The multiplier is convex in rho, so an estimate that falls short has too small a standard
    error as well. The QMLE's bias towards zero adds to that.

    Parameters
    ----------
    results : SpatialResults
    method : {"delta", "simulation"}
    multiplier : float
        The mean row sum of S⁻¹.
    slope : array of shape (spatial parameters,)
        Its gradient.
    """
    if not multiplier > 1:
        return []
    spatial = results.model._layout.spatial
    cov = results.cov_params().to_numpy()[spatial, spatial]
    noise = np.sqrt(max(slope @ cov @ slope, 0)) / multiplier
    # The second derivative over the first is twice as large for 1/(1 - rho) as for exp(-alpha).
    curvature = 2 * noise if results._fitted_process().has_pole else noise
    # The intervals that miss are those of low estimates, so a noisy one counts at its upper end.
    upper = multiplier * np.exp(2 * min(noise, 1)) if noise > _NOISY else multiplier
    if not (curvature > _CURVED and upper > _STRONG):
        return []
    adjustable = results._has_adjusted_fit()
    call = 'fit(method="adjusted").' * adjustable + 'impacts("simulation")'
    if method == "simulation" and not (adjustable and multiplier > _NEAR_ROOT):
        return []
    text = (
        f"The spatial multiplier is {multiplier:.3g}, give or take {noise:.0%}, so the indirect "
        f"and total intervals tend to lie too low. {call} covers better."
    )
    serious = method == "delta" and multiplier > _VERY_STRONG
    return [Note(text, InferenceWarning if serious else None)]


def _simulate(
    model: Any,
    params: Array,
    cov: Array,
    selector: Array,
    variation: Variation | None,
    draws: int,
    rng: Seed,
) -> tuple[Array, Note]:
    """Effects at parameters drawn from their normal distribution.

    Parameters
    ----------
    model : SpatialModel
    params : array of shape (p,)
    cov : array of shape (p, p)
    selector : array of shape (regressors, 1 + number of W, p)
        Picks each regressor's own coefficient, and those of its lags, from ``params``.
    variation : Variation or None
        The part of the effects that comes from slopes that differ between units.
    draws, rng
        The number of draws and their seed.

    Returns
    -------
    effects : array of shape (3, admissible draws, regressors)
        The direct, indirect and total effects.
    note : Note
        How many draws were used.
    """
    drawn, note = draw_parameters(model, params, cov, draws, rng)
    spatial = model._layout.spatial
    others = params[spatial][1:]
    if not model._k_lags:  # S is the identity at every draw
        averages = np.tile(model._raw_process(params).averages()[0], (len(drawn), 1, 1))
    elif model._k_lags == 1 and np.ptp(first := drawn[:, spatial.start]) > 0:
        # The averages are smooth in one parameter, so a few evaluations serve every draw.
        nodes = interpolation_nodes(first)
        processes = (model._raw_process([node, *others]) for node in nodes)
        heights, slopes = zip(*(process.averages(len(nodes)) for process in processes), strict=True)
        averages = CubicHermiteSpline(nodes, heights, np.array(slopes)[..., 0])(first)
    else:
        averages = np.array([model._raw_process(row).averages()[0] for row in drawn])
    coefficients = np.einsum("jmp,dp->djm", selector, drawn)
    effects = np.einsum("ka,dam,djm->kdj", _FROM_DIRECT_AND_TOTAL, averages, coefficients)
    if variation:
        effects += np.tensordot(_FROM_DIRECT_AND_TOTAL, variation.at(drawn), 1)
    return effects, note


def draw_parameters(
    model: Any, params: Array, cov: Array, draws: int, rng: Seed
) -> tuple[Array, Note]:
    """The admissible ones among normal ``draws`` of the parameters, and a note of their number."""
    sd = np.sqrt(np.diag(cov))
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(unit, unit))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    drawn = params + generator(rng).standard_normal((draws, len(params))) @ root * sd
    drawn = drawn[[model._raw_process(row).admissible for row in drawn]]
    if len(drawn) < 2:
        raise NotApplicableError("Almost no draw was admissible. Raise draws.")
    text = f"Intervals are percentiles of {len(drawn)} simulated effects."
    lost = draws - len(drawn)
    text += f" {lost} further draws fell outside the admissible range." if lost else ""
    return drawn, Note(text, InferenceWarning if lost > 0.025 * draws else None)
