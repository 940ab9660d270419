"""The papers' simulation designs, and a Monte Carlo runner for them and for your own."""

from spatialendog.simulate.designs import (
    cherodian,
    cherodian_iv,
    jin_lee,
    lee_yu,
    lin_song,
    liu_lee,
)
from spatialendog.simulate.graphs import lattice, random_graph
from spatialendog.simulate.outcomes import MonteCarloResults
from spatialendog.simulate.runner import Draw, monte_carlo

__all__ = [
    "Draw",
    "MonteCarloResults",
    "cherodian",
    "cherodian_iv",
    "jin_lee",
    "lattice",
    "lee_yu",
    "lin_song",
    "liu_lee",
    "monte_carlo",
    "random_graph",
]
