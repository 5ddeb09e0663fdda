"""The stations' phase error, from a route that was recorded twice."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from cobeam.arrays import ComplexArray
from cobeam_hil.traces.formats import load_trace
from cobeam_hil.traces.formats.arrays.techtile import PAIRED_ROUTE

_ROUND = re.compile(r"round\d+_phase_data\.npy")  # Techtile's, as (stations, stops)
_MOST_SKIPPED = 3  # stops that one round may have more than the other
_SAME_PLACE, _LEAST_STOPS = 0.7, 10  # the coherence of two stops, and how many must reach it


def phase_error_beside(path: Path) -> dict[str, Any] | None:
    """For a round of Techtile's, their paired route or their folder. None without two rounds."""
    if not (path.is_dir() or _ROUND.fullmatch(path.name) or path.stem == PAIRED_ROUTE):
        return None
    folder = path if path.is_dir() else path.parent
    rounds = sorted(own for own in folder.iterdir() if _ROUND.fullmatch(own.name))[:2]
    routes = [load_trace(own, axes="antenna,slot") for own in rounds]
    if len(routes) < 2 or routes[0].shape != routes[1].shape:
        return None
    found = phase_error(*(route.read(0, len(route))[:, 0, 0] for route in routes))
    return found and found | {"rounds": [own.name for own in rounds]}


def phase_error(first: ComplexArray, second: ComplexArray) -> dict[str, Any] | None:
    """Each station's degrees rms in one round, from two of (stops, stations).

    A stop is compared with its likest neighbour in the other round, less their common phase. Both
    rounds have the error, so their difference has twice its variance.
    """
    first, second = (np.nan_to_num(np.exp(1j * np.angle(route))) for route in (first, second))
    near = np.arange(len(first))[:, None] + np.arange(-_MOST_SKIPPED, _MOST_SKIPPED + 1)
    products = first[:, None] * second[np.clip(near, 0, len(second) - 1)].conj()
    best = products[np.arange(len(first)), np.abs(products.mean(axis=2)).argmax(axis=1)]
    best = best[(np.abs(best.mean(axis=1)) > _SAME_PLACE) & best.all(axis=1)]
    if len(best) < _LEAST_STOPS or best.shape[1] < 2:
        return None
    differences, stations = np.angle(best * best.mean(axis=1, keepdims=True).conj()), best.shape[1]
    variance = (differences**2).mean(axis=0) / 2 * stations / (stations - 1)
    return {
        "degrees": float(np.degrees(np.sqrt(variance.mean()))),
        "degrees_by_station": np.degrees(np.sqrt(variance)).tolist(),
        "stops": len(best),
    }
