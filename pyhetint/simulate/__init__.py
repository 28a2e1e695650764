"""Simulated data with known effects, and Monte Carlo studies of estimators on it."""

from pyhetint.simulate._households import households
from pyhetint.simulate._monte_carlo import MonteCarloResults, monte_carlo
from pyhetint.simulate._network import network
from pyhetint.simulate._paper import paper
from pyhetint.simulate._saturation import saturation
from pyhetint.simulate._simulation import Simulation
from pyhetint.simulate._villages import villages

__all__ = [
    "MonteCarloResults",
    "Simulation",
    "households",
    "monte_carlo",
    "network",
    "paper",
    "saturation",
    "villages",
]
