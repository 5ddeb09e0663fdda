"""Broadcast and multicast over a wireless fronthaul, with power transfer to harvesters."""

from cobeam.swipt.harvester import Harvester
from cobeam.swipt.solver import SwiptSolution, solve

__all__ = ["Harvester", "SwiptSolution", "solve"]
