"""Sets up all that a replay plays to: methods, plugins, a service and the baselines."""

import warnings
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from cobeam.beamforming.methods import look_up, options_of, refuse_options
from cobeam.edge.client.connection import Connection
from cobeam.problem import shape_of
from cobeam.ran.packer import Packer
from cobeam.realtime.engine import LIMITS, Engine, EngineSettings, method_stage
from cobeam.realtime.slot_loop import SlotLoop, period_of
from cobeam.realtime.tracker import new_tracker
from cobeam_hil.radio.faults import FaultyLink
from cobeam_hil.radio.schedule import air_time
from cobeam_hil.radio.sounder import LatestSounding, sounding_variance
from cobeam_hil.replay.conventional import Conventional
from cobeam_hil.replay.players import EnginePlayer, SchedulerPlayer
from cobeam_hil.replay.plugins import OwnPredictor, PythonScheduler, keywords_of, own_stage
from cobeam_hil.replay.run import Entrant
from cobeam_hil.replay.service_player import ServicePlayer
from cobeam_hil.replay.settings import Plugin, Settings
from cobeam_hil.traces.trace import Trace, network_of

CONVENTIONAL = "conventional"
_HOLDING = Plugin("that holds the latest sounding", LatestSounding)


def _options_of(method: str | Plugin) -> tuple[str, ...]:
    if isinstance(method, Plugin):
        return tuple(name for name, is_rest in keywords_of(method.call).items() if not is_rest)
    return (*options_of(method), *LIMITS)


class Entrants:
    """`clock` has `now` and `wait`, and replaces the monotonic one in tests."""

    def __init__(self, trace: Trace, settings: Settings, clock: Any = None) -> None:
        self._trace, self._settings, self._clock = trace, settings, clock
        self._net, self._radio = network_of(trace), settings.radio_for(trace)
        self._shape = shape_of(trace.shape, settings.streams)._replace(tones=self._radio.tones)
        # Without simulated noise the tracker estimates it, since a recording has its own.
        self._noise = sounding_variance(trace, self._radio) or None
        self._period = period_of(settings.period_for(trace))

    def compared(self, connection: Connection | None) -> list[Entrant]:
        """The first is the one that a report is about. A plugin comes before cobeam's own."""
        settings, found = self._settings, []
        if takers := [*settings.methods, *filter(None, (settings.predictor, settings.scheduler))]:
            known = sorted({option for taker in takers for option in _options_of(taker)})
            refuse_options(" or ".join(map(str, takers)), settings.options, tuple(known))
        if connection:
            found.append(self._service(connection))
        if settings.scheduler:
            found.append(self._own_scheduler(settings.scheduler))
        for predictor in (settings.predictor, None)[settings.predictor is None :]:
            found += [self.method(method, predictor) for method in settings.methods]
        return found

    def method(
        self, method: str | Plugin, predictor: Plugin | None = None, learns_apart: bool = False
    ) -> Entrant:
        """`learns_apart` gives its tracker the CPU core that it would have under a deadline."""
        settings, shape, own = self._settings, self._shape, None
        name = "scheduler" if settings.schedule and method == "pricing" else str(method)
        takes_tones = (
            "tones" in _options_of(method)
            if isinstance(method, Plugin)
            else look_up(method).takes_forecasts
        )
        forecaster: object = None
        limits = self._engine_settings(method)
        if predictor or (settings.schedule and not self._radio.is_forecast):
            forecaster = own = OwnPredictor(
                predictor or _HOLDING,
                self._net,
                shape,
                self._noise,
                **self._options_for(predictor or _HOLDING),
            )
        elif self._radio.is_forecast:
            forecaster = new_tracker(
                self._net, shape, self._noise, learns_apart or limits.is_real_time
            )
        elif not takes_tones:
            shape = shape._replace(tones=1)
        stage = partial(own_stage, method) if isinstance(method, Plugin) else method_stage
        encoder, payload = self._encoder()
        engine = Engine(self._net, shape, limits, forecaster, encoder, stage)
        loop = SlotLoop(
            engine,
            self._period * 1e-9,
            spin=settings.spin,
            profile=settings.profile,
            wait=self._clock and self._clock.wait,
            payload=payload,
        )
        follows_clocks = self._radio.calibration_period and self._radio.follow_clocks
        return Entrant(
            f"{name} with {predictor}" if predictor else name,
            EnginePlayer(engine, loop, self._link()),
            None if forecaster else shape.tones,
            f"the precoder {method}" if isinstance(method, Plugin) else None,
            own,
            {"uses_middle_tone": not takes_tones and self._radio.tones > 1}
            | ({"predictor": predictor.name} if predictor else {}),
            None if isinstance(method, Plugin) or look_up(method).python else method,
            engine.tracker.counts if engine.tracker else None,
            engine.tracker.phase_error if engine.tracker and follows_clocks else None,
        )

    def conventional(self, layers: int, correlation: float) -> Entrant:
        schedule = self._settings.schedule
        assert schedule
        scheduler = Conventional(self._net, self._shape, schedule, layers, correlation)
        entrant = self._own_scheduler(Plugin(CONVENTIONAL, lambda _: scheduler))
        return replace(entrant, outsider=None, facts={"layers": layers, "correlation": correlation})

    def _options_for(self, method: str | Plugin) -> dict[str, Any]:
        return {k: value for k, value in self._settings.options.items() if k in _options_of(method)}

    def _link(self) -> FaultyLink:
        return FaultyLink(self._settings.faults, self._period, self._settings.seed)

    def _engine_settings(self, method: str | Plugin) -> EngineSettings:
        settings, schedule = self._settings, self._settings.schedule
        options = self._options_for(method)
        own = EngineSettings(
            deadline=None if settings.iterations else self._period * 1e-9,
            threads=settings.threads,
            max_iterations=settings.iterations,
            margin=settings.margin,
            clock=self._clock and self._clock.now,
            scheduling=schedule.scheduling() if schedule else None,
            max_rate=schedule.max_rate if schedule else None,
        )
        if isinstance(method, Plugin):
            return replace(own, options=options)
        entry = look_up(method)
        options = (
            {"bundle": settings.bundle} if settings.bundle and entry.python else {}
        ) | options
        options = (settings.selection if entry.selection else {}) | options
        if entry.takes_forecasts:
            own = replace(own, max_rate=self._radio.max_rate)
        return replace(own, method=method).with_options(options)

    def _encoder(self) -> tuple[Any, int | None]:
        """The stage that packs each slot's messages, and their most bytes."""
        settings, shape = self._settings, self._shape
        if settings.encoding is None:
            return None, None
        layers = settings.schedule.layers if settings.schedule else shape.users * shape.streams
        packer = Packer(
            self._net, settings.encoding, settings.bits, settings.prbs, air_time(self._trace)
        )
        try:
            return packer.stage(shape, layers), packer.largest_payload(shape, layers)
        except ValueError as error:
            warnings.warn(
                f"--encoding rounds the beams, but cannot pack them in the slot: {error}",
                stacklevel=2,
            )
            return None, None

    def _own_scheduler(self, plugin: Plugin) -> Entrant:
        settings, schedule = self._settings, self._settings.schedule
        assert schedule
        offered = asdict(schedule.scheduling()) | {"sounding_noise": self._noise}
        offered["deadline"] = None if settings.iterations else self._period * 1e-9
        if settings.iterations:
            offered["max_iterations"] = settings.iterations
        if schedule.max_rate:
            offered["max_rate"] = schedule.max_rate
        scheduler = PythonScheduler(
            plugin, self._net, self._shape, schedule.table(), **offered | self._options_for(plugin)
        )
        player = SchedulerPlayer(scheduler, self._link(), self._clock and self._clock.now)
        return Entrant(plugin.name, player, None, scheduler.who)

    def _service(self, connection: Connection) -> Entrant:
        settings = self._settings
        sends_soundings = bool(settings.schedule or self._radio.is_forecast)
        player = ServicePlayer(
            connection,
            self._shape if sends_soundings else self._shape._replace(tones=1),
            self._link(),
            self._period,
            has_deadline=settings.iterations is None,
            waits=bool(settings.iterations or settings.schedule or settings.fair_window),
            sends_soundings=sends_soundings,
            schedule=settings.schedule,
        )
        player.facts["uses_middle_tone"] = not sends_soundings and self._radio.tones > 1
        return Entrant(
            "service", player, None if sends_soundings else 1, "the service", None, player.facts
        )
