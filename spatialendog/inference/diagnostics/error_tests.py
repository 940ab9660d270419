"""Tests for serial correlation, common shocks and unequal variances.

Each sums a score over the units of a panel and takes its variance from those sums. So none assumes
normal errors, and each allows for what demeaning does within a unit.
"""

import numpy as np
from scipy import special

from spatialendog._typing import Array
from spatialendog.covariance.centres import FITTED_EXACTLY
from spatialendog.exceptions import NotApplicableError
from spatialendog.inference.diagnostics.incidental import dummy_columns
from spatialendog.inference.diagnostics.linearised import LinearisedFit, successive_rows
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.inputs.rows.panel import Panel
from spatialendog.linalg.basis import Basis, orthonormal_basis, stack_columns
from spatialendog.linalg.iv import group_sums
from spatialendog.linalg.projection import Projection

_FEWEST_UNITS = 5
_LARGE_GROUP = 10  # rows; from here on, demeaning hardly changes the residuals' distribution
_MOST_DUMMIES = 10  # more are taken for fixed effects
_WIDTH = 16  # dense columns at a time
_ROUNDING = 1e-9  # beside residuals whose mean square is 1


def serial_correlation_test(fit: LinearisedFit) -> HypothesisTest:
    """The t test that the products of a unit's successive residuals have their null mean."""
    panel = _panel(fit, "serial correlation")
    units = panel.units
    count = len(panel.unit_labels)
    sizes = np.bincount(units)
    fewest_rows = 3 if fit.has_unit_effects else 2
    used = sizes >= fewest_rows
    if used.sum() < _FEWEST_UNITS:
        why = "With unit effects, two residuals of a unit are opposite whatever the errors are. "
        raise NotApplicableError(
            f"{why * fit.has_unit_effects}The test for serial correlation needs {_FEWEST_UNITS} "
            f"units with {fewest_rows} periods or more, and the panel has {used.sum()}."
        )
    resid, basis = fit.net_of_periods
    earlier, later = successive_rows(units, panel.periods)
    weights = _demeaning_weights(units, earlier, later) if fit.has_unit_effects else 0.0

    # Regressors and further effects correlate the residuals too, by the entries of M.
    between, diagonal = _residual_maker(basis, panel, earlier, later)
    unit_df = np.bincount(units, diagonal)
    used &= unit_df > FITTED_EXACTLY
    variances = np.bincount(units, resid**2) / np.where(used, unit_df, np.inf)
    of_pairs = units[later]
    products = resid[earlier] * resid[later] - variances[of_pairs] * between
    squares = resid**2 - variances[units] * diagonal
    scores = (np.bincount(of_pairs, products, count) + np.bincount(units, weights * squares))[used]
    if len(scores) < _FEWEST_UNITS or scores.std() < _ROUNDING:
        raise NotApplicableError(
            "The fixed effects leave nothing from which to judge serial correlation."
        )
    scores *= _noise_weights(variances[used])
    # Effects that several units share correlate their scores, by about the share that they take.
    own_rank = count * fit.has_unit_effects
    inflation = (len(units) - own_rank) / (len(units) - max(basis.effects.rank, own_rank))
    statistic = float(scores.sum() / np.sqrt(inflation * len(scores) * scores.var(ddof=1)))
    df = len(scores) - 1
    pvalue = float(2 * special.stdtr(df, -abs(statistic)))
    null = "a unit's errors are uncorrelated over time"
    name = "Test for serial correlation"
    return HypothesisTest(name, null, statistic, pvalue, df, f"t({df}), two-sided")


def _noise_weights(variances: Array) -> Array:
    """Weights that cap the variances of the noisiest units, which would else take all the power.

    Weights from a unit's own residuals bias its score if the variances differ between periods.
    Of N units only 3 sqrt(N), and at most half, are capped, so that this bias stays small.
    """
    count = len(variances)
    rank = count - 1 - min(int(3 * np.sqrt(count)), count // 2)
    cap = np.partition(variances, rank)[rank]
    return cap / np.maximum(variances, cap) if cap > _ROUNDING else np.ones(count)


def _demeaning_weights(units: Array, earlier: Array, later: Array) -> Array:
    """Weights c for which sum(e_t e_t-1) + sum(c_t e_t²) has mean zero in a demeaned unit.

    From four rows on, the form has no square of an error in it, and so this holds whatever the
    variances are. With three rows no such form exists, and c is that for equal variances.
    """
    sizes = np.bincount(units)
    at_ends = np.where(sizes > 3, 0, 1 / sizes)
    inside = np.where(sizes > 3, 1 / np.maximum(sizes - 2, 1), at_ends)
    weights = at_ends[units]
    middle = later[:-1][later[:-1] == earlier[1:]]  # rows with one before them and one after
    weights[middle] = inside[units[middle]]
    return weights


def _residual_maker(
    basis: Basis, panel: Panel, earlier: Array, later: Array
) -> tuple[Array, Array]:
    """The entries of M, which projects off the basis, at these pairs of rows and on its diagonal.

    Period effects beside unit effects are left out: with equal weights they only scale a unit's
    block of M. So are further factors too large for the direct solver.
    """
    effects = basis.effects
    between = np.zeros(len(later))
    for column in basis.q.T:
        between -= column[earlier] * column[later]
    diagonal = 1 - np.einsum("ij,ij->i", basis.q, basis.q)
    if not effects.codes:
        return between, diagonal
    of_units = [each for each in effects.columns if np.array_equal(each.codes, panel.units)]
    of_periods = any(np.array_equal(codes, panel.periods) for codes in effects.codes)
    two_way = bool(of_units) and of_periods and len(effects.codes) == 2
    exact = effects.direct and not (two_way and effects.scale is None)
    columns = of_units[0] if of_units and not exact else effects.largest_columns
    between -= columns.entries(earlier, later)
    diagonal -= columns.leverage
    for block in effects.other_basis(_WIDTH) if exact else ():
        between -= np.einsum("ij,ij->i", block[earlier], block[later])
        diagonal -= np.einsum("ij,ij->i", block, block)
    return between, diagonal


def common_shock_test(fit: LinearisedFit) -> HypothesisTest:
    """The F test of period effects, with Box's degrees of freedom for correlated errors."""
    panel = _panel(fit, "common shocks")
    if fit.has_period_effects:
        raise NotApplicableError(
            "The fit has period effects, which remove any shock common to a period, so none is "
            "left to test. Fit without them to test for one."
        )
    # The variance comes from residuals without the shocks, or large shocks would hide themselves.
    net, basis = fit.net_of_periods
    totals, scores = _period_scores(fit, panel, net)
    own = np.einsum("ij,ij->i", scores, scores)
    gram = scores.T @ scores if scores.shape[1] < len(scores) else scores @ scores.T
    # Half the variance of the numerator: the squared inner products of different units' scores.
    crossed = np.sum(gram**2) - own @ own
    count = np.sum(own > _ROUNDING)
    if count < _FEWEST_UNITS or crossed <= _ROUNDING * (own @ own):
        raise NotApplicableError(
            f"The test for common shocks needs {_FEWEST_UNITS} units or more that share periods "
            "and have residuals in them."
        )
    effects_df = len(net) - fit.sample.projection.rank
    added = basis.effects.rank - fit.sample.projection.rank
    statistic = float(totals @ totals / own.sum() * (1 - added / effects_df))
    df = own.sum() ** 2 / crossed
    pvalue = float(special.fdtrc(df, df * (count - 1), statistic))
    null = "the errors of a period share no shock"
    distribution = f"F({df:.2f}, {df * (count - 1):.1f})"
    return HypothesisTest("Test for common shocks", null, statistic, pvalue, None, distribution)


def _period_scores(fit: LinearisedFit, panel: Panel, net: Array) -> tuple[Array, Array]:
    """The sum of each period's residuals, and each unit's share in the noise of those sums.

    The shares, of shape (units, periods), come from the ``net`` residuals, and allow for the noise
    of the effects and of the estimates. Both are divided by the root of the period's size.
    """
    effects = fit.sample.projection
    periods = np.arange(len(panel.period_labels))
    scores = np.zeros((len(panel.unit_labels), len(periods)))
    scale = effects.scale_rows(np.ones(len(net)))  # a shock is shared before the rows are scaled
    if all(np.array_equal(codes, panel.units) for codes in effects.codes) and effects.is_plain:
        scores[panel.units, panel.periods] = net  # demeaning the dummies would change nothing
    else:
        for start in periods[::_WIDTH]:
            block = slice(start, start + _WIDTH)
            dummies = effects.residual(scale[:, None] * (panel.periods[:, None] == periods[block]))
            scores[:, block] = group_sums(dummies * net[:, None], panel.units)
    basis = fit.fitted
    slopes = (
        group_sums(effects.scale_rows(fit.slopes[:, basis.kept]), panel.periods) @ basis.r_inverse
    )
    scores -= group_sums(basis.q * net[:, None], panel.units) @ slopes.T
    totals = np.bincount(panel.periods, scale * fit.resid) - slopes @ (basis.q.T @ fit.resid)
    roots = np.sqrt(np.bincount(panel.periods, scale**2))
    return totals / roots, scores / roots


def heteroskedasticity_test(fit: LinearisedFit) -> HypothesisTest:
    """Glejser's test that the absolute residuals are unrelated to the exogenous variables."""
    resid, basis = fit.net_of_periods
    free = 1 - basis.leverage
    used = free > FITTED_EXACTLY
    if not used.any():
        raise NotApplicableError("The fit is exact, so it says nothing of the errors.")
    deviations = np.sqrt(np.where(used, free, np.inf))
    # The second term cancels the effect of the estimates, which skewed errors would bring.
    mean_sign = np.sign(resid[used]).mean()
    absolute = (np.abs(resid) - mean_sign * resid) / deviations
    levels = _variance_regressors(fit)
    effects = basis.effects
    centred = effects.unscale_rows(
        effects.residual(effects.scale_rows(levels - levels.mean(axis=0)))
    )
    distances = np.abs(centred) / deviations[:, None]
    # Bounded, since a few far rows would otherwise make up the variance and take the power.
    distances /= np.maximum(distances + distances.mean(axis=0), np.finfo(float).tiny)
    columns = np.asfortranarray(stack_columns(absolute, levels, distances))
    groups = _dependent_rows(fit)
    # Demeaning changes the shape of the errors' distribution by the size of the group. So only
    # groups of one size are compared, and rows without a residual are a class of their own.
    sizes = np.minimum(np.bincount(groups), _LARGE_GROUP)[groups] * used
    if sizes.min() == sizes.max():
        columns -= columns.mean(axis=0)
    else:
        classes = (np.cumsum(np.bincount(sizes) > 0) - 1)[sizes]
        columns = Projection([classes]).residual(columns)
    # A column that does not vary, such as a balanced dummy's distance, holds only rounding.
    varies = [np.ptp(column[used]) > _ROUNDING for column in distances.T]
    columns[:, 1 + levels.shape[1] :] *= varies
    products = columns[:, 1:] * columns[:, :1]
    count = np.count_nonzero(np.bincount(groups, used))
    scores = orthonormal_basis(products if count == len(groups) else group_sums(products, groups))
    if not scores.rank:
        raise NotApplicableError(
            "No exogenous variable is left that could explain the errors' variance. Add a "
            "regressor that varies."
        )
    if count < scores.rank + _FEWEST_UNITS:
        raise NotApplicableError(
            f"The test for unequal variances has only {count} independent rows or units, which is "
            "too few for its variables. Test a fit with fewer regressors."
        )
    statistic = float(np.sum(scores.q.sum(axis=0) ** 2))
    df = scores.rank
    pvalue = float(special.chdtrc(df, statistic))
    null = "the errors' variance is unrelated to the exogenous variables"
    name = "Glejser's test for heteroskedasticity"
    return HypothesisTest(name, null, statistic, pvalue, df, f"chi2({df})")


def _variance_regressors(fit: LinearisedFit) -> Array:
    """The exogenous regressors and the formula's instruments, without large sets of dummies.

    The log of any regression weight joins them, as the weights may not be inverse variances.
    """
    sample = fit.sample.raw
    values = stack_columns(fit.exogenous_regressors.values, sample.blocks["instruments"].values)
    if sample.source.var_weights is not None:
        values = stack_columns(values, np.log(sample.source.var_weights.values))
    values = np.asfortranarray(values)  # all that follows runs down the columns
    used = np.ptp(values, axis=0) > 0
    if used.sum() > _MOST_DUMMIES and (dummies := dummy_columns(values)).sum() > _MOST_DUMMIES:
        used &= ~dummies
    return values[:, used]


def _dependent_rows(fit: LinearisedFit) -> Array:
    """Codes of groups whose residuals are dependent: units, small absorbed groups, or rows."""
    sample = fit.sample
    effects = sample.projection
    n = len(fit.resid)
    if sample.panel is not None:
        return sample.panel.units
    if not effects.codes:
        return np.arange(n)
    small = np.bincount(effects.largest)[effects.largest] < _LARGE_GROUP
    return np.unique(np.where(small, effects.largest, n + np.arange(n)), return_inverse=True)[1]


def _panel(fit: LinearisedFit, fault: str) -> Panel:
    panel = fit.sample.panel
    if panel is None or len(panel.period_labels) < 2:
        raise NotApplicableError(
            f"The test for {fault} needs a panel of several periods. Build the model with ids= "
            "and time=, if it takes them."
        )
    return panel
