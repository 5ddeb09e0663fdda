"""Cooperative beamforming under per-transmitter power limits, on time.

The names in ``__all__`` are the public interface, as are those of its packages that are listed
there. The modules behind them are internal to the project, and may change in any release:
`cobeam_hil` and `cobeam_cli` use those of their names that have no leading underscore.
"""

from cobeam import edge, routing, swipt, underlay
from cobeam._core import INSTRUCTION_SET
from cobeam.activation.power import minimize_power
from cobeam.beamforming.methods import METHODS
from cobeam.beamforming.solve import solve
from cobeam.cluster.mpi import on_mpi
from cobeam.errors import InfeasibleError
from cobeam.forecast import Forecast
from cobeam.network import Network
from cobeam.realtime.controller import Controller
from cobeam.realtime.scheduler import Grant, Scheduler
from cobeam.realtime.tracker import ChannelTracker
from cobeam.scoring import rates
from cobeam.solution import Solution, Status

__version__ = "0.1.0"

__all__ = [
    "INSTRUCTION_SET",
    "METHODS",
    "ChannelTracker",
    "Controller",
    "Forecast",
    "Grant",
    "InfeasibleError",
    "Network",
    "Scheduler",
    "Solution",
    "Status",
    "edge",
    "minimize_power",
    "on_mpi",
    "rates",
    "routing",
    "solve",
    "swipt",
    "underlay",
]
