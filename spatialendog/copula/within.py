"""What varies within fixed effects, which is all that the copula may rank.

Effects that shift a normal z make it a mixture, whose non-normality identifies nothing: the same
effects are in the regression. So z = effects + a remainder, and the copula is the remainder's.
"""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from spatialendog._typing import Array
from spatialendog.copula.scores import with_ties_restored
from spatialendog.exceptions import InferenceWarning, Note, WeakIdentificationWarning
from spatialendog.inputs.columns import Block
from spatialendog.linalg.basis import Basis

_HARMFUL_BIAS = 0.5  # in standard errors
_ROWS_TO_COMPARE_VARIANCES = 10  # for each effect; with fewer, a level's squares move together
_FEW_ROWS = 10  # for each effect
_NOTABLE_SHARE = 0.01  # of the variance of the squares


def residual_sd(effects: Basis) -> Array:
    """Each row's standard deviation after demeaning, as a share of what it was."""
    variance = 1 - effects.leverage
    return np.sqrt(np.where(variance > 1e-8, variance, 0))


def studentised(block: Block, effects: Basis, sd: Array) -> Block:
    """The columns less the effects, over ``sd``; zero in a row that its own effect fits.

    Without the division, levels of unequal size would make a normal variable look heavy-tailed.
    """
    values = effects.residual(block.values) / np.where(sd > 0, sd, np.inf)[:, None]
    size = np.abs(block.values).max(axis=0)
    values[:, np.ptp(values, axis=0) <= 1e-11 * size] = 0  # only rounding is left
    noise = np.minimum(1e-12 * size, 1e-9 * np.ptp(values, axis=0))
    return replace(block, values=with_ties_restored(values, noise))


def unequal_variance_notes(z: Block, effects: Basis, sd: Array) -> list[Note]:
    """A warning for each studentised z whose variance differs between levels, by a rank test."""
    live = sd > 0
    rows = int(live.sum())
    count = rows - effects.df
    if count < 2 or rows < _ROWS_TO_COMPARE_VARIANCES * count:
        return []
    notes = []
    for name, squares in zip(z.names, z.values.T**2, strict=True):
        within = np.sum(effects.residual(squares) ** 2) / effects.df
        total = np.var(squares[live], ddof=1)
        if within >= (1 - _NOTABLE_SHARE) * total:
            continue
        # The test takes ranks, since one outlier in a small level would decide it in the squares.
        ranks = np.zeros(len(squares))
        ranks[live] = stats.rankdata(squares[live])
        within = np.sum(effects.residual(ranks) ** 2) / effects.df
        total = np.var(ranks[live], ddof=1)
        between = (total * (rows - 1) - within * effects.df) / (count - 1)
        if within == 0 or special.fdtrc(count - 1, effects.df, between / within) < 0.001:
            text = (
                f"The variance of {name} differs between the levels of the fixed effects or "
                "dummies. The copula takes them to shift it only, and mistakes unequal variances "
                "for non-normality, so the identification strength is overstated and the slope "
                'may stay biased. Use control="linear" with instruments.'
            )
            notes.append(Note(text, WeakIdentificationWarning))
    return notes


def small_level_notes(rows_per_effect: float, control_t: Array | None) -> list[Note]:
    """A warning if the noise of the estimated effects blurs the ranks enough to bias a slope.

    In simulations with T rows for each effect, the slope of a skewed z of unit variance is off by
    about 1.5/T of the control's coefficient, and the two have about the same standard error.
    ``control_t`` is None if z only shapes W; the blur then harms only rho_vz.
    """
    notes = []
    if rows_per_effect < _FEW_ROWS:
        text = "With so few rows for each fixed effect, rho_vz is biased and covers too rarely."
        notes.append(Note(text))
    bias = 0.0 if control_t is None else 1.5 / max(rows_per_effect, 4) * np.abs(control_t).max()
    if not bias > _HARMFUL_BIAS:
        return notes
    text = (
        f"With {rows_per_effect:.1f} rows for each fixed effect, the effects' noise blurs the "
        f"ranks. That can bias the endogenous slopes by some {bias:.1f} standard errors, however "
        'large the sample. Use coarser effects, or control="linear" with instruments.'
    )
    return [*notes, Note(text, InferenceWarning)]
