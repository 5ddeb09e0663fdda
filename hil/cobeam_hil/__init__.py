"""What stands in for the radio: recordings, synthetic scenarios and their replay.

The names in ``__all__`` are the public interface. The modules behind them are internal to the
project, and may change in any release.
"""

from cobeam_hil.evaluation.evaluate import evaluate
from cobeam_hil.scenarios import SCENARIOS, synthesize
from cobeam_hil.traces.formats import load_trace
from cobeam_hil.traces.formats.topology import load_topology
from cobeam_hil.traces.trace import Trace, TraceError

__all__ = [
    "SCENARIOS",
    "Trace",
    "TraceError",
    "evaluate",
    "load_topology",
    "load_trace",
    "synthesize",
]
