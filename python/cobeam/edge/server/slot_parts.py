"""A service's controllers, tracker and scheduler, warmed up so that no slot has a page fault."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cobeam import _core
from cobeam.arrays import ComplexArray
from cobeam.driver import Driver
from cobeam.network import Network
from cobeam.problem import Shape
from cobeam.realtime.controller import Controller, parts_of
from cobeam.realtime.scheduler import Scheduler, compiled_parts
from cobeam.realtime.tracker import ChannelTracker, compiled_tracker

_WARM_UP_SLOTS = range(-3, 0)  # no radio can name these


@dataclass(frozen=True, kw_only=True)
class Tracking:
    """How a service takes soundings."""

    tones: int = 1
    sounding_noise: float | list[float] | None = None
    max_rate: float | None = None
    scheduling: dict[str, Any] | None = None
    """Arguments of `Scheduler`, with `layers` among them; None to serve everybody in every slot."""


def _made_up_channel(net: Network, shape: Shape) -> ComplexArray:
    parts = np.random.default_rng(0).standard_normal((*shape.channel, 2), np.float32)
    level = np.sqrt(shape.subbands * net.noise.mean() / (net.power.max() or 1))
    channel: ComplexArray = parts.view(np.complex64)[..., 0] * np.float32(level)
    return channel


def warm_driver(
    net: Network, shape: Shape, deadline: float, method: str, threads: int, options: dict[str, Any]
) -> Driver:
    axes: dict[str, Any] = {"rx": shape.rx, "streams": shape.streams, "tones": shape.tones}
    controller = Controller(
        net, shape.users, shape.subbands, deadline, method, threads, **axes | options
    )
    h = _made_up_channel(net, shape)
    for _ in _WARM_UP_SLOTS:
        controller.step(h)
    controller.reset()
    return parts_of(controller).driver


def sounded_slots(
    net: Network,
    shape: Shape,
    deadline: float,
    threads: int,
    options: dict[str, Any],
    tracking: Tracking,
    report_driver: Driver,
) -> _core.SoundedSlots:
    """`options` are those of the controller of `pricing`. That of the reports may do for both."""
    shape = shape._replace(tones=tracking.tones)
    size: dict[str, Any] = {
        "users": shape.users,
        "subbands": shape.subbands,
        "tones": shape.tones,
        "sounding_noise": tracking.sounding_noise,
    }
    if tracking.scheduling is None:
        tracker = ChannelTracker(net, **size, rx=shape.rx)
        own, capped = report_driver, {"max_rate": tracking.max_rate} | options
        if shape.tones > 1 or tracking.max_rate is not None:
            own = warm_driver(net, shape, deadline, "pricing", threads, capped)
        return _core.SoundedSlots(compiled_tracker(tracker), own, None)
    if shape.rx:
        raise ValueError("layers needs users of one antenna, so the shape must have no rx")
    limits = {name: options[name] for name in ("max_iterations", "margin") if name in options}
    scheduler = Scheduler(
        net, **size, deadline=deadline, threads=threads, **limits, **tracking.scheduling
    )
    h = _made_up_channel(net, shape)
    for slot in _WARM_UP_SLOTS:
        scheduler.observe(slot, h)
        scheduler.step(slot)
    scheduler.forget()
    compiled, driver, scheduling = compiled_parts(scheduler)
    driver.restart()
    return _core.SoundedSlots(compiled, driver, scheduling)
