"""The instrument set [C, WC, ..., W^lags C], reduced to full rank."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialendog._typing import Array
from spatialendog.exceptions import IdentificationError, listing
from spatialendog.inputs.columns.blocks import Block
from spatialendog.inputs.regressors import named_columns, weight_names
from spatialendog.inputs.weights.arranged import Weights
from spatialendog.linalg.basis import Basis, orthonormal_basis
from spatialendog.linalg.projection import NO_EFFECTS, Projection
from spatialendog.memory import check_array

# With this share of n, the first stage fits almost exactly and 2SLS is least squares in disguise.
_MOST_OF_THE_ROWS = 0.9


@dataclass(frozen=True, eq=False, repr=False)
class Instruments:
    """Candidate instruments and an orthonormal basis of their span.

    The included exogenous regressors come first, so they span the basis's first columns.

    Attributes
    ----------
    labels, power, origin
        For each candidate column: its name, its order of lag, and which excluded instrument
        it is a lag of (1, 2, ...; 0 for an included regressor).
    coordinates : array
        Every candidate column in the basis, those dropped as dependent too.
    """

    basis: Basis
    labels: tuple[str, ...]
    power: Array
    origin: Array
    coordinates: Array

    @property
    def names(self) -> list[str]:
        """The names of the independent columns."""
        return [self.labels[j] for j in self.basis.kept]

    @property
    def k_included(self) -> int:
        """The number of included exogenous regressors."""
        return int(np.sum((self.power == 0) & (self.origin == 0)))

    def subspace(self, chosen: Array) -> Basis:
        """A basis of the ``chosen`` columns (a mask), in the coordinates of the whole basis."""
        return orthonormal_basis(self.coordinates[:, chosen])

    def take(self, chosen: Array) -> "Instruments":
        """The set made of the ``chosen`` columns."""
        part = self.subspace(chosen)
        return Instruments(
            Basis(self.basis.q @ part.q, part.r, part.kept, self.basis.effects),
            tuple(label for label, take in zip(self.labels, chosen, strict=True) if take),
            self.power[chosen],
            self.origin[chosen],
            part.q.T @ self.coordinates[:, chosen],
        )


def spatial_instruments(
    included: Block,
    excluded: Block,
    weights: Sequence[Weights],
    lags: int,
    of_errors: Weights | None = None,
    *,
    effects: Projection = NO_EFFECTS,
    terms: Any = None,
    unlagged: Sequence[int] = (),
) -> Instruments:
    """Lag C = [included, excluded] by every product of up to ``lags`` of the weights.

    Parameters
    ----------
    included, excluded : Block
        The exogenous regressors, and the instruments that are no regressors.
    weights : sequence of Weights
    lags : int
        The highest order of the products.
    of_errors : Weights, optional
        The errors' own weights M. M times each lagged column is added.
    effects : Projection
        The absorbed effects, which are removed last. The columns and W are those of the raw
        sample, and the instruments are scaled as these effects are.
    terms : list of str, optional
        The terms to lag; all by default.
    unlagged : sequence of int
        The positions in C of columns that are never lagged.
    """
    base = Block.join(included, excluded)
    n, k = base.values.shape
    origin = np.append(np.zeros(len(included), dtype=int), np.arange(len(excluded)) + 1)
    # The effects absorb the intercept, but not its lags where W's row sums differ.
    intercept = Block.named(np.ones((n, 1)), ["Intercept"]).take([bool(effects.rank)])
    candidates = Block.join(intercept, base)
    chosen = _columns_to_lag(candidates, terms)
    chosen[len(intercept) + np.array(unlagged, dtype=int)] = False
    part = candidates.take(chosen)
    part_origin = np.append(np.zeros(len(intercept), dtype=int), origin)[chosen]
    count = len(weights)
    products = sum(count**power for power in range(lags + 1)) * (1 if of_errors is None else 2)
    width = k + len(part) * (products - 1)
    check_array(n, width, "The instrument set", "Lower lags or use fewer terms.", copies=3)
    values = np.empty((n, width), order="F")
    values[:, :k] = base.values
    labels = list(base.names)
    powers = [0] * k
    for prefix, power, block in _lags(part.values, weights, lags, of_errors):
        values[:, len(labels) : len(labels) + len(part)] = block
        labels += [f"{prefix}_{name}" for name in part.names]
        powers += [power] * len(part)
    values = effects.residual(effects.scale_rows(values))
    basis = replace(orthonormal_basis(values), effects=effects)
    coordinates = np.empty((basis.rank, width))
    dropped = np.setdiff1d(np.arange(width), basis.kept)
    coordinates[:, basis.kept] = basis.r
    coordinates[:, dropped] = basis.q.T @ values[:, dropped]
    origin = np.append(origin, np.tile(part_origin, products - 1))
    return Instruments(basis, tuple(labels), np.array(powers, dtype=int), origin, coordinates)


def _lags(
    values: Array, weights: Sequence[Weights], lags: int, of_errors: Weights | None
) -> Iterator[tuple[str, int, Array]]:
    """The spatial lags of some columns, under every product of the weights.

    Each is yielded as (the prefix of its names, its order, an (n, k) array).

    Parameters
    ----------
    values : array of shape (n, k)
    weights : sequence of Weights
    lags : int
        The highest order.
    of_errors : Weights or None
        M, the errors' weights. If given, M times the columns and times each lag follows.
    """
    level = [("", values)]
    count = len(weights)
    done = [("", 0, values)]
    for power in range(1, lags + 1):
        level = [
            (name + prefix if count > 1 else f"W{power if power > 1 else ''}", w.lag(block))
            for name, w in zip(weight_names(count), weights, strict=True)
            for prefix, block in level
        ]
        for prefix, block in level:
            done += [(prefix, power, block)] * (of_errors is not None)
            yield prefix, power, block
    if of_errors is not None:
        yield from (
            (f"M{prefix}", power + 1, of_errors.lag(block)) for prefix, power, block in done
        )


def _columns_to_lag(base: Block, terms: Any) -> Array:
    """The mask of C that ``lag_instruments`` names. A term's Durbin lags go with it."""
    if terms is None:
        return np.ones(len(base), dtype=bool)
    names = {base.names[j] for j in named_columns(base, terms, "lag_instruments")}
    return np.array([bool({name, _unlagged(name)} & names) for name in base.names])


def _unlagged(name: str) -> str:
    """The column of which ``W_x``, ``slag(x)`` or ``slag(x, other)`` is the lag."""
    if name.startswith("slag("):
        return re.sub(r"^slag\((.*?)(?:, [^(),]+)?\)(\[.*\])?$", r"\1\2", name)
    return re.sub(r"^W\d*_", "", name)


def check_instruments(instruments: Instruments, endogenous: Block, k_params: int) -> None:
    """Refuse a set that is too small, too large, or holds an endogenous regressor.

    Parameters
    ----------
    instruments : Instruments
    endogenous : Block
        The endogenous regressors.
    k_params : int
        The number of parameters that the instruments must identify.
    """
    rank = instruments.basis.rank
    n = len(instruments.basis.q) - instruments.basis.effects.rank
    if rank < k_params:
        raise IdentificationError(
            f"Too few instruments: {rank} independent ones ({listing(instruments.names)}) for "
            f"{k_params} parameters. Add excluded instruments or exogenous regressors that vary, "
            "or raise lags."
        )
    if rank >= _MOST_OF_THE_ROWS * n:
        raise IdentificationError(
            f"Too many instruments: {rank} for {n} rows, so they would reproduce the endogenous "
            "terms almost exactly. Lower lags or use fewer instruments."
        )
    left = np.linalg.norm(instruments.basis.residual(endogenous.values), axis=0)
    if (spanned := left < 1e-11 * np.linalg.norm(endogenous.values, axis=0)).any():
        raise IdentificationError(
            f"{listing(endogenous.take(spanned).names)} is endogenous, yet the instruments contain "
            "it or a linear combination equal to it. Remove it from the instruments."
        )
