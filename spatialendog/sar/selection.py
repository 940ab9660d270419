"""Candidate instrument sets, and the record of a choice among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import IdentificationError, OptionError, listing
from spatialendog.inputs.instruments import Instruments
from spatialendog.linalg.basis import independent_columns
from spatialendog.report import plots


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

    def plot(self, ax: Any = None) -> Any:
        """Draw each candidate's criterion, less the smallest; returns the figure."""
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
        return ax.figure

    def __repr__(self) -> str:
        return f"{self.line()}\n{self.table}"


def identified_candidates(
    instruments: Instruments, z: Array, given: Sequence[Any] | None = None
) -> dict[int, Candidate]:
    """The sets that identify the coefficients of ``z``, by their place in ``given`` or the grid."""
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
