"""Puts the core's slot engine together from its stages, for every front that runs slots."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from cobeam import _core
from cobeam.arrays import count, nanoseconds, quantity
from cobeam.beamforming.methods import driver_arguments, look_up, rate_cap
from cobeam.driver import Driver
from cobeam.network import Network, is_out_of_phase
from cobeam.problem import DEFAULT_SLOT, MAX_ITERATIONS, MAX_THREADS, Shape, checked_shape, describe
from cobeam.realtime.link_adaptation import Scheduling
from cobeam.realtime.rescoring import RescoringDriver
from cobeam.realtime.serving_classes import serving_classes

# The margin adapts between these nanoseconds, but takes no more than this share of the deadline.
_LEAST_MARGIN, _MOST_MARGIN, _MARGIN_SHARE = 5e3, 250e3, 0.25
_ITERATIONS, _TOLERANCE = 100, 1e-4
# A scheduler's users change too soon for more to be worth its time.
_SCHEDULED_ITERATIONS, _SCHEDULED_TOLERANCE = 8, 0.01
LIMITS = ("max_rate", "max_iterations", "tolerance", "margin")
"""The options that every method has."""


@dataclass(frozen=True, kw_only=True)
class EngineSettings:
    """The arguments of `Controller` and `Scheduler` that have these names."""

    deadline: float | None = DEFAULT_SLOT
    method: str = "pricing"
    threads: int = 1
    max_rate: float | None = None
    max_iterations: int | None = None
    tolerance: float | None = None
    margin: float | None = None
    clock: Callable[[], int] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    scheduling: Scheduling | None = None

    def __post_init__(self) -> None:
        look_up(self.method)
        count("threads", self.threads, most=MAX_THREADS)
        if self.clock is not None and not callable(self.clock):
            raise ValueError(
                f"clock must be a function that returns nanoseconds, got {self.clock!r}"
            )

    def with_options(self, options: dict[str, Any]) -> Self:
        """`options` are the method's own, and any of `LIMITS`."""
        own = {name: value for name, value in options.items() if name not in LIMITS}
        return replace(self, options=own, **{n: options[n] for n in LIMITS if n in options})

    @property
    def allowed(self) -> int | None:
        """The nanoseconds of the deadline."""
        unlimited = self.deadline is None or self.deadline == math.inf
        return None if unlimited else nanoseconds("deadline", self.deadline)

    @property
    def is_real_time(self) -> bool:
        """Whether slots race the true clock, so that slow work belongs on another thread."""
        return self.allowed is not None and self.clock is None

    @property
    def margins(self) -> tuple[float, float]:
        """The least and the most nanoseconds to keep free. Python's slots always need the most."""
        if self.margin is not None:
            return (nanoseconds("margin", self.margin),) * 2
        allowed = math.inf if self.allowed is None else self.allowed
        most = min(_MOST_MARGIN, _MARGIN_SHARE * allowed)
        return most if look_up(self.method).python else min(_LEAST_MARGIN, most), most

    @property
    def limits(self) -> tuple[int, float]:
        """The most iterations, and the tolerance."""
        method, iterations, tolerance = look_up(self.method), _ITERATIONS, _TOLERANCE
        if self.scheduling:
            iterations, tolerance = _SCHEDULED_ITERATIONS, _SCHEDULED_TOLERANCE
        if self.max_iterations is not None:
            iterations = count("max_iterations", self.max_iterations, most=MAX_ITERATIONS)
        if self.tolerance is not None:
            return iterations, quantity("tolerance", self.tolerance)
        return iterations, method.tolerance if method.python else tolerance


class Precoding(NamedTuple):
    """The precoder stage."""

    driver: Driver
    shape: Shape
    """Of the channel that it takes. With one tone, it gets the middle one of a forecast."""
    findings: dict[str, Any]
    """Further fields of its last solution."""


def method_stage(net: Network, shape: Shape, settings: EngineSettings) -> Precoding:
    """The stage of one of `cobeam.METHODS`."""
    name, options, findings = settings.method, dict(settings.options), dict[str, Any]()
    shape = shape if look_up(name).takes_forecasts else shape._replace(tones=1)
    cap = {} if settings.scheduling else rate_cap(name, settings.max_rate)
    if look_up(name).python:
        from cobeam.realtime import planned, planner

        bundle = options.pop("bundle", None)
        recipe = planner.Recipe(name, net, shape, bundle, options)
        room = None if settings.allowed is None else settings.allowed - settings.margins[1]
        now = settings.clock or _core.now
        driver = planned.PlannedDriver(
            recipe, room, now, settings.threads, settings.limits, findings
        )
        return Precoding(driver, shape, findings)
    options = driver_arguments(name, net, options) | cap
    problem = describe(net, shape, with_phase_error=look_up(name).takes_forecasts)
    compiled = _core.Driver(
        problem, name, threads=settings.threads, clock=settings.clock, **options
    )
    compiled.set_limits(*settings.limits, stops_early=settings.tolerance is None)
    return Precoding(compiled, shape, findings)


class Engine:
    """A compiled engine for channels of `shape`. Only one thread at a time may use it.

    Args:
        forecaster: a compiled tracker, or an object as `PythonForecaster` in csrc/bindings takes
            it. Without one, each slot is given its channel.
        encoder: the stage of a packer.
        precoding: makes the precoder stage, for a network that has a user for each of its layers.
        reports_rates: its rates are shown, so they must count even a phase error that it ignores.
    """

    def __init__(
        self,
        net: Network,
        shape: Shape,
        settings: EngineSettings,
        forecaster: object = None,
        encoder: _core.Encoder | None = None,
        precoding: Callable[[Network, Shape, EngineSettings], Precoding] = method_stage,
        reports_rates: bool = False,
    ) -> None:
        self.shape, self.settings = shape, settings
        self.tracker = forecaster if isinstance(forecaster, _core.Tracker) else None
        layered, layers, scheduling = net, shape, None
        if wanted := settings.scheduling:
            if shape.rx:
                raise ValueError("a scheduler serves users of one antenna; keep one of each user's")
            links = wanted.link_settings(shape, settings.max_rate)
            layered, of_user, of_layer = serving_classes(net, shape.users, wanted.layers)
            layers, window = shape._replace(users=len(of_layer)), wanted.fairness_window
            checked_shape(*layers)
            scheduling = _core.Scheduling(of_user, of_layer, float(layered.noise), links, window)
        self.precoding = stage = precoding(layered, layers, settings)
        problem = describe(net, shape, with_phase_error=True)
        ignores_phase = is_out_of_phase(net) and not look_up(settings.method).takes_forecasts
        if forecaster is None and (stage.shape != shape or (reports_rates and ignores_phase)):
            driver = RescoringDriver(stage.driver, problem, shape)
            self.precoding = stage = stage._replace(driver=driver, shape=shape)
        self.compiled = _core.Engine(
            problem,
            describe(layered, stage.shape),
            shape.rx is not None,
            stage.driver,
            forecaster,
            scheduling,
            encoder,
            settings.margins,
            settings.clock,
        )

    @property
    def has_helpers(self) -> bool:
        """Whether it has threads or a planning loop, which stay with the parent at a fork."""
        method = look_up(self.settings.method)
        return bool(self.settings.threads > 1 or method.python or method.selection)
