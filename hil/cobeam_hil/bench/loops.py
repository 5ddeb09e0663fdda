"""Plays a few channels to an engine, without a replay's reading and scoring."""

from collections.abc import Callable

from cobeam.arrays import ComplexArray
from cobeam.problem import shape_of
from cobeam.realtime.engine import Engine, EngineSettings
from cobeam.realtime.slot_loop import Records, Requests, SlotLoop
from cobeam_hil.traces.trace import Trace, network_of


def engine_for(trace: Trace, deadline: float | None = None) -> Engine:
    """Without a deadline, it has one iteration in each slot."""
    settings = EngineSettings(deadline=deadline, max_iterations=None if deadline else 1)
    return Engine(network_of(trace), shape_of(trace.shape), settings)


def loop_for(
    engine: Engine, profile: bool = False
) -> Callable[[ComplexArray, ComplexArray], Records]:
    """It takes channels and room for their precoders. A slot is as long as the deadline."""
    loop = SlotLoop(engine, engine.settings.deadline or 1e-9, profile=profile)
    return lambda channels, out: loop.play(Requests(0, [[]] * len(channels), channels), out)
