"""The papers' simulation designs, and a Monte Carlo runner for them and for your own."""

from spatialendog.simulate.outcomes import MonteCarloResults
from spatialendog.simulate.runner import Draw, monte_carlo

__all__ = ["Draw", "MonteCarloResults", "monte_carlo"]
