"""Noncoherent joint transmission that maximises received power under a limit on leakage."""

from cobeam.underlay.graph import nearest_neighbours
from cobeam.underlay.solver import UnderlaySolution, solve

__all__ = ["UnderlaySolution", "nearest_neighbours", "solve"]
