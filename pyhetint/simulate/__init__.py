"""Simulated data with known effects, and Monte Carlo studies of estimators on it."""

from pyhetint.simulate._households import households
from pyhetint.simulate._paper import paper
from pyhetint.simulate._simulation import Simulation

__all__ = ["Simulation", "households", "paper"]
