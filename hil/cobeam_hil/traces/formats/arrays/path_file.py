"""Propagation paths in an array file, as Sionna RT gives them or as a table of rays."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cobeam.arrays import require
from cobeam.problem import checked_shape
from cobeam_hil.traces.formats.request import Request, as_trace_errors
from cobeam_hil.traces.formats.stored import Container
from cobeam_hil.traces.paths import (
    CARRIER_FREQUENCY,
    LIGHT_SPEED,
    Paths,
    PathTrace,
    Sampling,
    from_first_arrival,
)
from cobeam_hil.traces.trace import Provenance, Trace

_RAY_GAIN_UNIT, _RAY_SPEED = 1e-6, 30 / 3.6
_SIONNA_AXES = "rx, rx antennas, tx, tx antennas, paths"


def recognises(container: Container) -> bool:
    """By the names of gains and delays, where the gains have too many axes to be a mere label."""
    arrays = container.arrays
    return any(
        gain in arrays and delay in arrays and len(arrays[gain].shape) >= 4
        for gain, delay in (("gain", "delay"), ("a", "tau"))
    )


def read(request: Request, container: Container) -> Trace:
    notes: list[str] = []
    with as_trace_errors():
        paths = _sionna(container, notes) if "tau" in container.arrays else _rays(container)
        paths = paths._replace(
            delay=from_first_arrival(paths.delay, paths.gain),
            span=_number(container, "span", math.inf),
            carrier=_number(container, "frequency", math.inf),
        )
        if paths.carrier == math.inf:
            notes.append("its delays do not drift, since it has no array frequency")
        _, stations, rx, antennas, _ = paths.gain.shape
        checked_shape(1, 1, stations * antennas, rx)
    provenance = Provenance(request.path.name, "synthetic", simultaneous=True, notes=tuple(notes))
    return PathTrace(paths, provenance, Sampling())


def _array(container: Container, name: str, kinds: str = "iuf") -> NDArray[Any]:
    if name not in container.arrays:
        raise ValueError(f"a file of paths needs the array {name}")
    array = container.arrays[name].whole()
    if array.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise ValueError(f"{name} must hold {wanted}, got {array.dtype}")
    if not array.size:
        raise ValueError(f"it holds no paths: {name} has shape {array.shape}")
    return array


def _finite(container: Container, name: str, kinds: str = "iuf") -> NDArray[Any]:
    array = _array(container, name, kinds)
    require(name, array, np.isfinite(array), "finite")
    return array


def _number(container: Container, name: str, default: float) -> float:
    if name not in container.arrays:
        return default
    array = _array(container, name)
    if array.size != 1 or not (array.item() > 0 and (name == "span" or np.isfinite(array).all())):
        raise ValueError(f"{name} must be one positive number, got {array.ravel()[:4]}")
    return float(array.item())


def _rays(container: Container) -> Paths:
    pairs = _finite(container, "gain", "iufc")
    if pairs.ndim != 5 or pairs.shape[-1] != 2 or pairs.dtype.kind == "c":
        raise ValueError(
            "gain must be real, of shape (users, stations, antennas, paths, 2), "
            f"got {pairs.dtype} of shape {pairs.shape}"
        )
    gain = np.ascontiguousarray(pairs, np.float32).view(np.complex64)[:, :, None, :, :, 0]
    users, stations, _, _, paths = gain.shape

    def per_link(name: str) -> NDArray[Any]:
        array = _finite(container, name)
        if array.shape != (users, stations, paths):
            raise ValueError(
                f"{name} must have shape {(users, stations, paths)} (users, stations, paths), "
                f"got {array.shape}"
            )
        return array.astype(float)[:, :, None, None]

    speed = _number(container, "speed", _RAY_SPEED)
    return Paths(gain * np.float32(_RAY_GAIN_UNIT), per_link("delay"), per_link("doppler"), speed)


def _sionna(container: Container, notes: list[str]) -> Paths:
    """`Paths.a` is at passband and has no axis of time; `Paths.cir` is at baseband and has one."""
    a = given = _finite(container, "a", "iufc")
    if a.dtype.kind != "c" and len(a) == 2:
        a = a[0] + 1j * a[1]
    if a.dtype.kind != "c" or a.ndim not in (5, 6):
        raise ValueError(
            f"a must be complex, or its two parts stacked, with the axes ({_SIONNA_AXES}) and "
            f"perhaps time; got {given.dtype} of shape {given.shape}"
        )
    is_baseband = a.ndim == 6
    a = a[..., 0] if is_baseband else a

    def like_gain(name: str) -> NDArray[Any]:
        array, per_link = _finite(container, name).astype(float), a.shape[::2]
        if array.shape not in (a.shape, per_link):
            raise ValueError(
                f"{name} must have shape {per_link} or {a.shape} ({_SIONNA_AXES}), "
                f"got {array.shape}"
            )
        return array[:, :, None, None] if array.ndim == 3 else array.swapaxes(1, 2)

    delay, doppler = np.broadcast_arrays(like_gain("tau"), like_gain("doppler"))
    gain = a.swapaxes(1, 2) * (delay >= 0)  # Sionna pads with paths of delay -1
    frequency = _number(container, "frequency", CARRIER_FREQUENCY)
    if not is_baseband:
        gain = gain * np.exp(-2j * np.pi * frequency * delay)
    fastest = np.abs(doppler * (delay >= 0)).max() * LIGHT_SPEED / frequency
    assumed = "" if "frequency" in container.arrays else ", since it has no array frequency"
    notes.append(
        f"Sionna RT's {'cir()' if is_baseband else 'paths.a'}, "
        f"taken at {frequency / 1e9:g} GHz{assumed}"
    )
    if "speed" not in container.arrays:
        notes.append("it has no array speed, so its largest Doppler shift gives that")
    first = np.where(delay >= 0, delay, np.inf).min(axis=(2, 3, 4))
    if first.shape[1] > 1 and not first[np.isfinite(first)].any():
        notes.append("times of flight are missing, which flatters: pass normalize_delays=False")
    return Paths(gain, delay, doppler, _number(container, "speed", float(fastest)))
