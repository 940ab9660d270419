"""The instrument set [C, WC, ..., W^lags C], reduced to full rank."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spatialendog import options
from spatialendog._typing import Array
from spatialendog.exceptions import IdentificationError, listing
from spatialendog.inputs.columns import Block
from spatialendog.inputs.regressors import weight_names
from spatialendog.inputs.weights import Weights
from spatialendog.linalg.basis import Basis, orthonormal_basis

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
            Basis(self.basis.q @ part.q, part.r, part.kept),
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
) -> Instruments:
    """Lag C = [included, excluded] by every product of up to ``lags`` of the weights.

    Where the errors have weights M of their own, M times each of those columns is added.
    """
    base = Block.join(included, excluded)
    (n, k), count = base.values.shape, len(weights)
    products = sum(count**power for power in range(lags + 1)) * (1 if of_errors is None else 2)
    options.check_size(n, k * products, "The instrument set", "Lower lags or use fewer terms.")
    values = np.empty((n, k * products), order="F")
    values[:, :k] = base.values
    prefixes, powers, level = [""], [0], [("", base.values)]
    for power in range(1, lags + 1):
        level = [
            (name + prefix if count > 1 else f"W{power if power > 1 else ''}", w.lag(block))
            for name, w in zip(weight_names(count), weights, strict=True)
            for prefix, block in level
        ]
        for prefix, block in level:
            values[:, k * len(powers) : k * (len(powers) + 1)] = block
            prefixes.append(f"{prefix}_")
            powers.append(power)
    if of_errors is not None:
        values[:, k * len(powers) :] = of_errors.lag(values[:, : k * len(powers)])
        prefixes += [f"M{prefix or '_'}" for prefix in prefixes]
        powers += [power + 1 for power in powers]
    basis = orthonormal_basis(values)
    coordinates = np.empty((basis.rank, values.shape[1]))
    dropped = np.setdiff1d(np.arange(values.shape[1]), basis.kept)
    coordinates[:, basis.kept], coordinates[:, dropped] = basis.r, basis.q.T @ values[:, dropped]
    origin = np.append(np.zeros(len(included), dtype=int), np.arange(len(excluded)) + 1)
    labels = tuple(prefix + name for prefix in prefixes for name in base.names)
    return Instruments(basis, labels, np.repeat(powers, k), np.tile(origin, products), coordinates)


def check_instruments(instruments: Instruments, endogenous: Block, k_params: int) -> None:
    """Refuse a set that is too small, too large, or holds an endogenous regressor."""
    n, rank = instruments.basis.q.shape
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
