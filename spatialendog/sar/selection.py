"""The choice of instruments: the candidate sets, their criteria, and the record of a choice.

The criteria are estimates of the higher-order mean squared errors of 2SLS and C2SLS.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import IdentificationError, OptionError, listing
from spatialendog.inputs.instruments import Instruments
from spatialendog.linalg.basis import independent_columns, orthonormal_basis
from spatialendog.linalg.trace.residual_traces import ResidualTraces
from spatialendog.report import plots
from spatialendog.sar.corrections import Compression, Problem


@dataclass(frozen=True)
class Candidate:
    """Some of the model's instruments."""

    columns: Array  #: a mask on all of them
    part: Array  #: an orthonormal basis of their span, in the coordinates of the whole basis
    lags: int
    n_instruments: int


@dataclass(frozen=True, repr=False)
class Selection:
    """Which instruments a criterion chose, and why.

    Attributes
    ----------
    lags, n_instruments : int
        The highest lag, and the number of excluded instruments kept.
    instruments : list of str
    table : DataFrame
        One row for each identified candidate: ``lags``, ``n_instruments``, its rank ``K``, the
        ``bias`` and ``variance`` terms, and their sum, the ``criterion``. The variance term holds
        a constant that all candidates share, so only differences matter.
    criterion : str
    """

    lags: int
    n_instruments: int
    instruments: list[str]
    table: pd.DataFrame
    criterion: str

    def line(self) -> str:
        """The choice in one line."""
        return (
            f"Instruments chosen by {self.criterion} among {len(self.table)} sets: lags = "
            f"{self.lags}, excluded instruments = {self.n_instruments}, "
            f"K = {len(self.instruments)}."
        )

    def plot(self, ax: Any = None, *, labels: Mapping[str, str] | None = None) -> Any:
        """Draw each candidate's criterion, less the smallest; returns the figure.

        ``labels`` maps the texts on the axes and in the legend to new ones.
        """
        ax = plots.axes(ax)
        table = self.table
        excess = table["criterion"] - table["criterion"].min()
        across = "n_instruments"
        within = "lags"
        if table["n_instruments"].nunique() == 1:
            across, within = within, across
        for value, rows in table.sort_values(across).groupby(within):
            ax.plot(rows[across], excess[rows.index], "o-", ms=4, label=f"{within} = {value}")
        best = table.loc[excess.idxmin(), across]
        ax.plot(best, 0, "o", ms=12, mfc="none", color="black", label="chosen")
        ax.set_xticks(sorted(set(table[across])))
        ax.set_xlabel("lags" if across == "lags" else "excluded instruments kept")
        ax.set_ylabel("criterion less its minimum")
        ax.legend(frameon=False)
        return plots.relabelled(ax, labels)

    def __repr__(self) -> str:
        return f"{self.line()}\n{self.table}"


def identified_candidates(
    instruments: Instruments, z: Array, given: Sequence[Any] | None = None
) -> dict[int, Candidate]:
    """The sets that identify the coefficients of ``z``, by their place in ``given`` or the grid.

    Parameters
    ----------
    instruments : Instruments
        All of the model's.
    z : array of shape (n, k + 1)
        The regressors and Wy.
    given : list, optional
        The user's ``candidates``. By default, every pair of a highest lag and a number of excluded
        instruments.
    """
    lags = instruments.power.max()
    excluded = instruments.origin.max()
    grid = [
        (p, q) for p in range(min(lags, 1), lags + 1) for q in range(min(excluded, 1), excluded + 1)
    ]
    if given is not None and (isinstance(given, str) or not np.iterable(given) or not len(given)):
        raise OptionError("candidates must be a list of sets, such as [(1, 2), ['z1', 'W_z1']].")
    coordinates = instruments.basis.q.T @ z
    found = {}
    for number, wanted in enumerate(grid if given is None else given):
        columns = _columns(instruments, wanted)
        part = instruments.subspace(columns).q
        if len(independent_columns(part.T @ coordinates)) == z.shape[1]:
            count = len(set(instruments.origin[columns]) - {0})
            found[number] = Candidate(columns, part, int(instruments.power[columns].max()), count)
        elif given is not None:
            raise IdentificationError(
                f"The candidate {wanted!r} has too few instruments ({part.shape[1]}) to identify "
                f"{z.shape[1]} parameters. Enlarge or remove it."
            )
    if not found:
        raise IdentificationError("No set of these instruments identifies the model. Add some.")
    return found if given is not None else dict(enumerate(found.values()))


def _columns(instruments: Instruments, wanted: Any) -> Array:
    """The mask for ``(lags, count)``, ``(lags, excluded names)`` or a list of column names."""
    labels = np.array(instruments.labels)
    power = instruments.power
    origin = instruments.origin
    wanted = [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else list(wanted)
    if len(wanted) != 2 or not isinstance(wanted[0], Integral):
        return _named(labels, wanted) | ((power == 0) & (origin == 0))
    lags, kept = wanted
    if not 0 <= int(lags) <= power.max():
        raise OptionError(f"A candidate has {lags} lags. Build the model with lags={lags} or more.")
    if not isinstance(kept, Integral):
        own = (power == 0) & (origin > 0)
        chosen = origin[own][_named(labels[own], [kept] if isinstance(kept, str) else kept)]
        return (power <= lags) & np.isin(origin, [0, *chosen])
    if not 0 <= int(kept) <= origin.max():
        raise OptionError(
            f"A candidate keeps {kept} excluded instruments. Keep 0 to {origin.max()}."
        )
    return (power <= lags) & (origin <= kept)


def _named(labels: Array, names: Sequence[Any]) -> Array:
    if unknown := [name for name in names if name not in list(labels)]:
        raise OptionError(
            f"candidates names {listing(unknown)}. Choose from {listing(labels, 20)}."
        )
    return np.isin(labels, list(names))


def read_xi(xi: Any, names: Sequence[str]) -> Array | None:
    """The weights of the combination of parameters whose mean squared error is minimised."""
    if xi is None:
        return None
    if isinstance(xi, pd.Series) and set(xi.index) == set(names):
        xi = xi[list(names)]
    try:
        vector = np.asarray([name == xi for name in names] if isinstance(xi, str) else xi, float)
    except (TypeError, ValueError):
        vector = np.zeros(0)
    if vector.shape != (len(names),) or not vector.any() or not np.isfinite(vector).all():
        raise OptionError(
            f"xi={xi!r} is not allowed. Give one of {listing(names, 20)}, or {len(names)} finite "
            "weights in that order, not all zero."
        )
    return vector


def criterion_terms(
    problem: Problem, basis: Array, parts: list[Array], kind: str, xi: Array | None
) -> tuple[Array, float]:
    """The estimated mean squared error of each candidate set of instruments.

    Parameters
    ----------
    problem : Problem
    basis : array of shape (n, K)
        An orthonormal basis of all the instruments. Everything unknown is estimated by 2SLS on it.
    parts : list of array
        For each candidate set, K rows of orthonormal columns, so that ``basis @ part`` spans it.
    kind : {"2sls", "c2sls", "donald-newey"}
        Liu and Lee's (5), their (6), or Donald and Newey's criterion.
    xi : array of shape (k + 1,) or None
        The combination of parameters whose error counts. Without it the criterion is tr(S H), which
        no change of units can move.

    Returns
    -------
    terms : array of shape (candidates, 2)
        The bias term and the variance term.
    rho : float
        The preliminary estimate.
    """
    z = problem.z
    operator = problem.operator
    n = problem.df
    start = problem.two_stage(basis)
    coordinates = basis.T @ z
    lag = problem.lag_position
    gamma = start.params[:lag]
    rho = start.params[lag]
    scale = start.resid @ start.resid / n
    first_stage_resid = z - basis @ coordinates
    covariance = first_stage_resid.T @ start.resid / n
    first_stage_cov = first_stage_resid.T @ first_stage_resid / n
    direction = None if xi is None else start.bread @ problem.back.T @ xi
    weight = start.bread if direction is None else n * np.outer(direction, direction)

    if kind != "donald-newey":
        compression = Compression.of(operator, rho, basis)
        # The noise in Wy is G(u gamma + e), so its moments come from those of u and e.
        su = covariance[:lag]
        uu = first_stage_cov[:lag, :lag]
        c = su @ gamma + scale
        h = uu @ gamma + su
        v = gamma @ h + c
        mean_g = _residual_trace(problem, compression, rho) / n if kind == "c2sls" else 0.0
    terms = []
    for part in parts:
        excluded = part[:, problem.included :]
        lost = coordinates - part @ (part.T @ coordinates)
        rank = excluded.shape[1]
        unexplained = n * first_stage_cov + lost.T @ lost  # Z'(I - P)Z
        if kind == "donald-newey":
            bias = rank**2 * np.outer(covariance, covariance)
            noise = rank * first_stage_cov
        else:
            m, mm, mtm, pgg = compression.traces(excluded)
            noise = _bordered(rank * uu, m * h, mtm * v)
            if kind == "2sls":
                shift = np.append(rank * su, m * c)
                bias = np.outer(shift, shift)
            else:
                corner = mm * c**2 + mtm * scale * v
                corner += 2 * scale * ((m * mean_g - mtm) * v + (m * mean_g - pgg) * c)
                edge = m * c * su + rank * mean_g * scale * h  # tr(M) s² h cancels in Pi_1 + Pi_2
                bias = _bordered(rank * (np.outer(su, su) + scale * uu), edge, corner)
        terms.append([np.sum(weight * bias), scale * np.sum(weight * (unexplained + noise))])
    return np.array(terms), float(rho)


def _residual_trace(problem: Problem, compression: Compression, rho: float) -> float:
    """tr G, less its part in the span of what is partialled out."""
    operator = problem.operator
    k = problem.included
    tolerance = 1e-2 * problem.df**0.5
    effects = orthonormal_basis(problem.z[:, :0], problem.effects)
    removed = ResidualTraces(operator, effects)(partial(operator.multiplier, rho), tolerance).first
    return operator.logdet(rho, tolerance).trace - np.trace(compression.first[:k, :k]) - removed


def _bordered(block: Array, edge: Array, corner: float) -> Array:
    return np.block([[block, edge[:, None]], [edge, corner]])
