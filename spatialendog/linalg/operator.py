"""A weights matrix as a linear operator: spectrum, log-determinant and solves."""

import numpy as np

from spatialendog._typing import Array
from spatialendog.exceptions import WeightsError
from spatialendog.linalg import cost
from spatialendog.linalg.solve import solves
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace.expansion import Function
from spatialendog.linalg.trace.logdet import LogDetOperator


class LagOperator(LogDetOperator):
    """A sparse W with what has been computed about it, each thing on first use.

    Parameters
    ----------
    matrix : csr_array
        Square, with sorted indices and no stored zeros.
    units : array, optional
        A permutation that gives each row its rank in an order independent of the data's.

    Examples
    --------
    >>> from scipy import sparse
    >>> pair = LagOperator(sparse.csr_array([[0.0, 2.0], [2.0, 0.0]]))
    >>> pair.bounds
    (-0.5, 0.5)
    >>> round(pair.logdet(0.25).value, 6)  # log(1 - 0.5**2)
    -0.287682
    """

    def __reduce__(self) -> tuple:
        return LagOperator, (self.matrix, self.units)

    @property
    def unscaled(self) -> "LagOperator":
        """W before any scaling of the rows. It has the same eigenvalues, and the same diag G."""
        return self

    def trace(self, function: Function, slack: float = 1.0) -> float:
        """tr f(W): from the eigenvalues of a small W, and otherwise from probes.

        Parameters
        ----------
        function : callable
            f, which has no singularity, as exp has none. It is applied to arrays, which may be
            complex.
        slack : float
            Multiplies the error that is allowed, which is ``effect_tolerance`` times f's typical
            size.
        """
        if self.block:
            copies = self.n // self.block.n
            return copies * self.block.trace(function, slack / copies**0.5)
        if self.acyclic or self.core:
            zeros = self.n - (self.core.n if self.core else 0)
            rest = self.core.trace(function, slack) if self.core else 0.0
            return rest + zeros * float(function(np.zeros(1))[0])
        if self.dense:
            return float(function(self.eigenvalues).sum().real)
        sampler = self.expansion.sampler
        size = slack * np.sqrt(np.abs(function(np.array([-self.growth, self.growth]))).prod())
        if self.cheap:  # as good as exact, if that is quick too
            budget = cost.Budget(wanted().exact_seconds / 3)
            allowed = wanted().nearly_exact_trace * self.n * size
            found = sampler.estimate([function], [allowed], budget)
            if found and found[0][0].error <= self.effect_tolerance * size:
                return found[0][0].value
        budget = cost.Budget(max(wanted().exact_seconds, 2000 * sampler.step_seconds))
        found = sampler.estimate([function], [self.effect_tolerance * size], budget)
        if found is None:
            raise WeightsError(
                'The series for a trace of W did not converge. Scale W with transform="r" or '
                '"spectral".'
            )
        return found[0][0].value

    def solve(
        self, rho: float, block: Array, transpose: bool = False, tolerance: float = 1e-14
    ) -> Array:
        """(I - rho W)⁻¹ @ block, by a series, by iteration or by a factor, whichever is cheapest.

        Parameters
        ----------
        rho : float
        block : array of shape (n,) or (n, m)
            The result has the same shape.
        transpose : bool
            Whether W' takes the place of W.
        tolerance : float
            The relative error at which a series or an iteration stops.
        """
        columns = np.asarray(block, dtype=float).reshape(self.n, -1)
        return solves.solve(self, rho, columns, transpose, tolerance).reshape(block.shape)

    def multiplier(
        self, rho: float, block: Array, transpose: bool = False, tolerance: float = 1e-14
    ) -> Array:
        """G @ block or G' @ block, where G = W (I - rho W)⁻¹. The arguments are as in ``solve``."""
        return self.product(self.solve(rho, block, transpose, tolerance), transpose)
