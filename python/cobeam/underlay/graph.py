"""Which stations talk to each other, and the weights with which they average."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cobeam.arrays import BoolArray, RealArray, as_array, count, require


def nearest_neighbours(positions: ArrayLike, neighbours: int) -> BoolArray:
    """The adjacency matrix that links each station to those nearest to it, in both directions.

    `positions` has a row of coordinates per station.
    """
    places = as_array("positions", positions, "iuf").astype(float)
    if places.ndim != 2 or len(places) < 2:
        raise ValueError(
            f"positions must have a row for each of two or more stations, got shape {places.shape}"
        )
    require("positions", places, np.isfinite(places), "finite")
    distance = np.linalg.norm(places[:, None] - places, axis=-1)
    distance = (distance / (distance.max() or 1)).round(12)  # so that ties go by number
    np.fill_diagonal(distance, np.inf)
    rank = distance.argsort(axis=1, kind="stable").argsort(axis=1)
    near = rank < count("neighbours", neighbours, most=len(places) - 1)
    linked: BoolArray = near | near.T
    return linked


def adjacency(graph: Any, stations: int) -> BoolArray:
    """From None or "full", an adjacency matrix, pairs of stations, or a NetworkX graph."""
    linked = np.zeros((stations, stations), bool)
    if graph is None or (isinstance(graph, str) and graph == "full"):
        return ~np.eye(stations, dtype=bool)
    given = as_array("graph", list(graph.edges()) if hasattr(graph, "edges") else graph, "biuf")
    if given.shape == linked.shape:
        require("graph", given, (given == 0) | (given == 1), "0 or 1 as an adjacency matrix")
        linked = given.astype(bool)
    elif given.size and given.shape[1:] != (2,):
        raise ValueError(
            f"graph must be a ({stations}, {stations}) adjacency matrix or pairs of stations, "
            f"got shape {given.shape}"
        )
    else:
        require(
            "graph", given, np.isin(given, range(stations)), f"stations from 0 to {stations - 1}"
        )
        linked[tuple(given.reshape(-1, 2).astype(int).T)] = True
    linked = (linked | linked.T) & ~np.eye(stations, dtype=bool)
    if len(parts := _parts(linked)) > 1:
        raise ValueError(
            f"graph must be connected, got {len(parts)} parts: {' and '.join(map(str, parts))}"
        )
    return linked


def _parts(linked: BoolArray) -> list[list[int]]:
    label, reach = np.arange(len(linked)), linked | np.eye(len(linked), dtype=bool)
    while not np.array_equal(label, lower := np.where(reach, label, len(label)).min(axis=1)):
        label = lower
    return [np.flatnonzero(label == part).tolist() for part in np.unique(label)]


def metropolis(linked: BoolArray) -> RealArray:
    """The weights of neighbours. With the rest on the diagonal they are doubly stochastic."""
    degree = linked.sum(axis=1)
    weights: RealArray = linked / (1 + np.maximum.outer(degree, degree))
    return weights
