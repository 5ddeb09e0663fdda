"""Backhaul networks from GraphML or a CSV edge list, and their commodities and zones."""

import math
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

from cobeam.extras import need
from cobeam.text.decoding import read_text
from cobeam_hil.traces.formats.csv_cells import Numbers
from cobeam_hil.traces.formats.csv_table import read_columns
from cobeam_hil.traces.formats.request import naming_errors
from cobeam_hil.traces.trace import TraceError

_PAIR = {
    "source": ("source", "from", "src", "tail"),
    "destination": ("destination", "to", "dst", "target", "head"),
}
_LINK = _PAIR | {"capacity": ("capacity", "cap", "bandwidth")}
_GRAPHML = (".graphml", ".xml")


def is_topology(path: Path) -> bool:
    if path.suffix.lower() not in (".csv", ".tsv", ".txt") or not path.is_file():
        return path.suffix.lower() in _GRAPHML
    with path.open("rb") as file:
        return b"capacity" in file.read(4096).replace(b"\0", b"").lower()


def load_topology(path: str | os.PathLike[str]) -> Any:
    """Opens GraphML, or a CSV with a row per directed link, as a NetworkX graph.

    Nodes are named by text, and every edge has a ``capacity``. Pass the graph to
    `cobeam.routing.max_min_flow` as its links.

    Raises:
        TraceError: if the file is missing, corrupt or ambiguous.
    """
    file, networkx = Path(path), need("networkx", "graphs", "reading a topology")
    with naming_errors(file):
        if file.suffix.lower() in _GRAPHML:
            text = re.sub(r"^\s*<\?xml.*?\?>", "", read_text(file))
            try:
                graph, numbers = networkx.parse_graphml(text), Numbers("")
            except (SyntaxError, networkx.NetworkXError) as error:
                raise TraceError(f"not valid GraphML: {error}") from None
            default = graph.graph.get("edge_default", {}).get("capacity")
            for tail, head, data in graph.edges(data=True):
                if (value := data.get("capacity", default)) is None:
                    raise TraceError(f"the edge from {tail!r} to {head!r} has no capacity")
                data["capacity"] = _number(
                    numbers, str(value), f"the edge from {tail!r} to {head!r}"
                )
        else:
            graph, (delimiter, rows) = networkx.MultiDiGraph(), read_columns(file, _LINK)
            numbers = Numbers(delimiter)
            for line, (tail, head, value) in rows:
                graph.add_edge(tail, head, capacity=_number(numbers, value, f"line {line}"))
        numbers.check_consistent()
        _check_names(graph)
    return graph


def _check_names(graph: Any) -> None:
    """A slip in one name would quietly split a node in two."""
    if not graph.number_of_edges():
        raise TraceError("it has no links")
    seen: dict[str, str] = {}
    for name in graph:
        plain = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", name))).casefold()
        if (other := seen.setdefault(plain.rstrip(". "), name)) != name:
            raise TraceError(
                f"nodes {other!r} and {name!r} look alike; spell them the same, or tell them apart"
            )


def _number(numbers: Numbers, cell: str, where: str) -> float:
    try:
        if math.isnan(value := numbers.real(cell)):
            raise ValueError(f"expected a capacity, got {cell!r}")
    except ValueError as error:
        raise TraceError(f"{where}: {error}") from None
    return value


def commodities(given: str) -> list[tuple[str, ...]]:
    """From a CSV file, or from pairs as in a:b,c:d."""
    path = Path(given)
    if ":" in given and not os.path.exists(given):  # noqa: PTH110  (too long a name is no error)
        pairs = [tuple(name.strip() for name in pair.split(":")) for pair in given.split(",")]
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError(f"commodities must be a file, or pairs as in a:b,c:d, got {given!r}")
        return pairs
    with naming_errors(path):
        return [tuple(cells) for _, cells in read_columns(path, _PAIR)[1]]


def _one_spelling(zone: str) -> str:
    """So that 1, 1.0 and 1E+00 are one zone."""
    try:
        number = float(zone)
    except ValueError:
        return zone
    return str(int(number)) if number.is_integer() else zone


def zones(given: str, graph: Any) -> dict[str, Any]:
    """From an attribute of the nodes, or from a CSV file."""
    if found := {node: zone for node, zone in graph.nodes(data=given) if zone is not None}:
        return found
    with naming_errors(Path(given)):
        _, rows = read_columns(Path(given), {"node": ("node", "name"), "zone": ("zone",)})
        for line, (node, cell) in rows:
            zone = _one_spelling(cell)
            if found.setdefault(node, zone) != zone:
                raise TraceError(f"line {line}: node {node!r} is already in zone {found[node]!r}")
    return found
