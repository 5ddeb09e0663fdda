"""A service's engines, warmed up so that no slot has a page fault."""

from dataclasses import dataclass, replace

import numpy as np

from cobeam import _core
from cobeam.beamforming.methods import look_up
from cobeam.network import Network
from cobeam.problem import Shape
from cobeam.realtime.engine import Engine, EngineSettings, method_stage
from cobeam.realtime.link_adaptation import Scheduling
from cobeam.realtime.slot_loop import Requests, SlotLoop
from cobeam.realtime.tracker import Sounding, new_tracker

_WARM_UP_SLOTS = range(-3, 0)  # no radio can name these


@dataclass(frozen=True, kw_only=True)
class Tracking:
    """How a service takes soundings."""

    tones: int = 1
    sounding_noise: float | list[float] | None = None
    max_rate: float | None = None
    scheduling: Scheduling | None = None
    """None to serve everybody in every slot."""


def _warmed_up(engine: Engine, net: Network, forecasts: bool) -> Engine:
    """On a made-up channel, which it then forgets."""
    shape = engine.shape
    parts = np.random.default_rng(0).standard_normal((*shape.channel, 2), np.float32)
    level = np.sqrt(shape.subbands * net.noise.mean() / (net.power.max() or 1))
    h = parts.view(np.complex64)[..., 0] * np.float32(level)
    precoders = np.zeros((1, *engine.precoding.shape.precoder), np.complex64)
    for slot in _WARM_UP_SLOTS:
        given = (
            Requests(slot, [[Sounding(slot, h)]]) if forecasts else Requests(slot, [[]], h[None])
        )
        SlotLoop(engine, 1, spin=False).play(given, precoders)
    engine.compiled.restart()
    return engine


def for_reports(
    net: Network, shape: Shape, settings: EngineSettings, encoder: _core.Encoder | None
) -> Engine:
    engine = Engine(net, shape, settings, encoder=encoder)
    # A plan that was made on the made-up channel would outlast the restart.
    return _warmed_up(engine, net, False) if look_up(settings.method).restartable else engine


def for_requests(
    net: Network, reports: Engine, tracking: Tracking, encoder: _core.Encoder | None
) -> Engine:
    """It has the method of the reports, and shares their precoder if that would be the same."""
    shape, settings = reports.shape._replace(tones=tracking.tones), reports.settings
    method = look_up(settings.method)
    if settings.max_rate is None and (method.takes_forecasts or tracking.scheduling):
        settings = replace(settings, max_rate=tracking.max_rate)
    settings = replace(settings, scheduling=tracking.scheduling)
    is_same = settings == reports.settings and (shape.tones == 1 or not method.takes_forecasts)
    precoding = (lambda *_: reports.precoding) if is_same else method_stage
    tracker = new_tracker(net, shape, tracking.sounding_noise, settings.is_real_time)
    engine = Engine(net, shape, settings, tracker, encoder, precoding)
    return _warmed_up(engine, net, True) if method.restartable else engine
