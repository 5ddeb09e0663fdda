"""Links, capacities and commodities between named nodes, checked and numbered."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cobeam import _core
from cobeam.arrays import IntArray, RealArray, as_array

Pair = tuple[Hashable, Hashable]
MAX_ENTRIES = 2**26  # max(links, nodes) x commodities


@dataclass(frozen=True, eq=False)
class Topology:
    nodes: tuple[Hashable, ...]
    links: IntArray
    """(links, 2): tail and head."""
    capacity: RealArray
    commodities: IntArray

    def __post_init__(self) -> None:
        if (size := max(len(self.links), len(self.nodes)) * len(self.commodities)) > MAX_ENTRIES:
            raise ValueError(
                f"links x commodities must be within the limit of {MAX_ENTRIES}, got {size}"
            )

    @cached_property
    def graph(self) -> _core.FlowGraph:
        return _core.FlowGraph(
            len(self.nodes), *self.links.T.tolist(), *self.commodities.T.tolist()
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "graph"}

    def named(self, pairs: IntArray) -> tuple[Pair, ...]:
        return tuple((self.nodes[a], self.nodes[b]) for a, b in pairs.tolist())

    def require_reachable(self) -> None:
        for hint, capacity in (
            ("", np.ones(len(self.links))),
            (" over links with capacity", self.capacity),
        ):
            cut = np.isinf(self.graph.distances(np.ones(len(capacity)), capacity))
            if cut.any():
                source, destination = self.named(self.commodities[cut])[0]
                raise ValueError(
                    f"commodity {cut.argmax()} cannot reach its destination {destination!r} from "
                    f"{source!r}{hint}"
                )

    def bound(self, prices: RealArray) -> float:
        """Under any prices, the commodities' cheapest paths cannot cost more than all capacity."""
        paid = self.graph.distances(prices, self.capacity).sum()
        return float(prices @ self.capacity / paid) if paid > 0 else np.inf


def name_of(node: Any) -> Hashable:
    """NumPy's scalars and whole floats name the same node as Python's own."""
    name = node.item() if isinstance(node, np.generic) else node
    if not isinstance(name, Hashable) or name is None or name != name:
        raise ValueError(f"a node must be a number or a name, got {node!r}")
    return int(name) if isinstance(name, float) and name.is_integer() else name


def _pairs(name: str, rows: Any) -> list[Pair]:
    pairs = []
    for row in rows if isinstance(rows, Iterable) and not isinstance(rows, str) else [rows]:
        if isinstance(row, str) or not isinstance(row, Sequence | np.ndarray) or len(row) != 2:
            raise ValueError(f"{name} must be rows of (source, destination), got {row!r}")
        pairs.append((name_of(row[0]), name_of(row[1])))
    return pairs


def _edges(graph: Any, attribute: str) -> tuple[list[Pair], list[Any]]:
    """An undirected edge is a link each way, each with the whole capacity."""
    pairs, capacity = [], []
    for tail, head, value in graph.edges(data=attribute):
        if value is None:
            raise ValueError(f"the edge from {tail!r} to {head!r} has no {attribute!r}")
        both = [(tail, head), (head, tail)][: 1 if graph.is_directed() else 2]
        pairs += both
        capacity += [value] * len(both)
    return pairs, capacity


def checked_topology(
    links: Any, capacity: Any, commodities: Any, more: Sequence[Hashable] = ()
) -> Topology:
    """`more` names nodes that need not be on a link."""
    known: list[Hashable] = []
    if hasattr(links, "is_directed"):
        if not isinstance(capacity, str | None):
            raise ValueError("capacity must name an attribute of the graph's edges, or be None")
        known = [name_of(node) for node in links.nodes]
        links, capacity = _edges(links, capacity or "capacity")
    pairs, wanted = _pairs("links", links), _pairs("commodities", commodities)
    limits = as_array("capacity", capacity, "iuf").astype(float)
    if limits.shape not in ((), (len(pairs),)):
        raise ValueError(
            f"capacity must be one number or one for each of {len(pairs)} links, "
            f"got shape {limits.shape}"
        )
    limits = np.full(len(pairs), limits)
    for link in np.flatnonzero(~((limits >= 0) & (limits < np.inf)))[:1]:
        raise ValueError(
            f"capacity must be finite and not negative, got {limits[link]} on link {link} from "
            f"{pairs[link][0]!r} to {pairs[link][1]!r}"
        )
    nodes: list[Any] = list(
        dict.fromkeys([*known, *(node for pair in pairs for node in pair), *more])
    )
    if not known and all(isinstance(node, int) for node in nodes):
        nodes.sort()
    number = {node: i for i, node in enumerate(nodes)}
    if not wanted:
        raise ValueError("commodities must have at least one row")
    for m, (source, destination) in enumerate(wanted):
        for node in {source, destination} - number.keys():
            raise ValueError(f"commodity {m} names the unknown node {node!r}")
        if source == destination:
            raise ValueError(f"commodity {m} has its source {source!r} as its own destination")
    numbered = [
        np.array([[number[a], number[b]] for a, b in rows], np.int64).reshape(-1, 2)
        for rows in (pairs, wanted)
    ]
    return Topology(tuple(nodes), numbered[0], limits, numbered[1])


def checked_zones(topology: Topology, zones: Any, graph: Any) -> IntArray:
    """The zone of each node, numbered from 0."""
    nodes: Any = topology.nodes
    if isinstance(zones, str) and hasattr(graph, "is_directed"):
        zones = {node: label for node, label in graph.nodes(data=zones) if label is not None}
    elif isinstance(zones, Sequence | np.ndarray) and not isinstance(zones, str):
        by_number = all(isinstance(node, int) and 0 <= node < len(zones) for node in nodes)
        if not by_number and len(zones) != len(nodes):
            raise ValueError(
                f"zones must have one for each of {len(nodes)} nodes, got {len(zones)}"
            )
        zones = dict(enumerate(zones)) if by_number else dict(zip(nodes, zones, strict=True))
    if not isinstance(zones, Mapping):
        raise ValueError(f"zones must map each node to a zone, or list one per node, got {zones!r}")
    numbers: dict[Hashable, int] = {}
    for node in nodes:
        if node not in zones:
            raise ValueError(f"zones gives node {node!r} no zone")
    return np.array([numbers.setdefault(name_of(zones[node]), len(numbers)) for node in nodes])
