"""A method's controller under a replay's tones, rate cap and forecasts."""

import warnings
from dataclasses import dataclass
from typing import Any

from cobeam import ChannelTracker, Controller, Network
from cobeam.beamforming.methods import look_up
from cobeam.problem import Shape
from cobeam_hil.traces.radio_model import RadioModel


@dataclass
class Tracking:
    """A tracker, and how far it has come."""

    tracker: ChannelTracker
    slots: int = 0
    observing: int = 0
    """Nanoseconds, over those slots."""


def tones_for(method: str, radio: RadioModel, is_forecast: bool) -> int:
    """Most methods use only the middle tone, but a forecast comes with them all."""
    return radio.tones if look_up(method).takes_forecasts or is_forecast else 1


def new_controller(
    network: Network,
    shape: Shape,
    method: str,
    radio: RadioModel,
    is_forecast: bool,
    **options: Any,
) -> Controller:
    if look_up(method).takes_forecasts and radio.max_rate is not None:
        options["max_rate"] = radio.max_rate
    options |= {"rx": shape.rx, "streams": shape.streams}
    tones = tones_for(method, radio, is_forecast)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*middle tone", UserWarning)  # the report says so
        return Controller(
            network, shape.users, shape.subbands, method=method, tones=tones, **options
        )
