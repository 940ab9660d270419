"""The eigenvectors at the two ends of a sparse symmetric matrix's spectrum."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from spatialendog._typing import Array, Sparse
from spatialendog.exceptions import TooLargeError
from spatialendog.linalg import cost, spectrum
from spatialendog.linalg.dense import fastest_form
from spatialendog.linalg.exact import Factors, fits
from spatialendog.progress import long_job

TIE = 1e-9  #: eigenvalues that differ by less than this share of the largest are equal
_SOLVES, _PRODUCTS = 6, 45  # that each eigenvector takes, by inversion and without
_QUICK_SECONDS = 0.2


def spectrum_ends(matrix: Sparse, ends: tuple[int, int]) -> tuple[Array, Array]:
    """One more eigenvalue than each of ``ends`` counts, and their vectors, in no order.

    The matrix is connected, and has no diagonal.
    """
    n, found = matrix.shape[0], []
    filled = matrix.nnz > cost.DENSE_SHARE * n**2
    factors = Factors(matrix, (matrix, np.ones(n)), np.arange(n), filled)
    kind = factors.kind(True)
    with long_job(0.0, "Finding eigenvectors") as tick:
        lanczos = _Lanczos(matrix, tick)
        for count, which in zip(ends, ("largest", "smallest"), strict=True):
            if not count:
                continue
            inverting = kind.seconds + _SOLVES * count * kind.solve
            step = cost.product_seconds(n, matrix.nnz, 1) + 7e-10 * n * _room(count)
            dear = not fits(kind) or inverting > max(_PRODUCTS * count * step, _QUICK_SECONDS)
            pairs = lanczos.by_products(count + 1, which) if dear else None
            if pairs is None and not fits(kind):
                raise TooLargeError(
                    f"W has repeated eigenvalues among its {count} {which}. Finding all their "
                    f"vectors takes a factorisation of about {kind.bytes / 2**30:.3g} GiB. Lower "
                    "n_vectors, or raise spatialendog.options.max_array_bytes to a quarter of that."
                )
            found.append(pairs or lanczos.by_inversion(count + 1, which, factors))
    values, vectors = (np.hstack(each) for each in zip(*found, strict=True))
    return values, vectors


class _Lanczos:
    """ARPACK on one matrix. ``tick`` is called at each of its steps."""

    def __init__(self, matrix: Sparse, tick: Callable[[], None]) -> None:
        self._matrix, self._tick = matrix, tick
        self._start = np.random.default_rng(0).uniform(0.5, 1.5, matrix.shape[0])

    def by_inversion(self, count: int, which: str, factors: Factors) -> tuple[Array, Array]:
        """Inverting just beyond an end of the spectrum spreads the eigenvalues near it."""
        shift = 1.001 * spectrum.extreme_eigenvalue(self._matrix, which, True)
        inverse = self._counted(
            lambda vector: factors.solve(1 / shift, True, vector.reshape(-1, 1), False) / -shift
        )
        return eigsh(self._matrix, count, sigma=shift, v0=self._start, OPinv=inverse)

    def by_products(self, count: int, which: str) -> tuple[Array, Array] | None:
        """One end without a factorisation; None if a repeated eigenvalue was missed."""
        sign, radius = 1 if which == "largest" else -1, spectrum.radius_bound(self._matrix)
        applied, start = fastest_form(self._matrix), self._start
        signed = self._counted(lambda vector: sign * (applied @ vector))
        room = min(_room(count), len(start))
        values, vectors = eigsh(signed, count, which="LA", v0=start, ncv=room)
        rest = LinearOperator(
            signed.shape,
            lambda vector: signed @ vector - vectors @ ((values + radius) * (vector @ vectors)),
            dtype=float,
        )
        following = eigsh(rest, 1, which="LA", v0=start[::-1].copy(), ncv=40, tol=1e-10)[0][0]
        return (sign * values, vectors) if following <= values.min() + TIE * radius else None

    def _counted(self, product: Callable[[Array], Array]) -> LinearOperator:
        def step(vector: Array) -> Array:
            self._tick()
            return product(vector)

        return LinearOperator(self._matrix.shape, step, dtype=float)


def _room(count: int) -> int:
    """The length of Lanczos's basis."""
    return 2 * count + 40
