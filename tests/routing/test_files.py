import networkx as nx
import numpy as np
import pytest

from cobeam_hil import TraceError, load_topology
from cobeam_hil.traces.formats import topology
from support import cli, cli_json

EDGES = "source,destination,capacity\ncore,Zürich,2.5\ncore,b,1\nb,Zürich,4\ncore,b,0.5\n"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (EDGES, "utf-8"),
        (EDGES.replace("\n", "\r\n"), "utf-16"),
        ("Links\n\n" + EDGES.replace(",", ";").replace(".", ",") + ";;\n", "cp1252"),
        (EDGES.replace("source,destination,capacity", "From, To, Capacity (Mbit/s)"), "utf-8-sig"),
        (EDGES.replace(",", "\t").replace("ü", "u\u0308"), "utf-8"),
    ],
)
def test_an_edge_list_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "net.csv").write_bytes(text.encode(encoding))
    edges = sorted(load_topology(tmp_path / "net.csv").edges(data="capacity"))
    assert edges == [
        ("b", "Zürich", 4),
        ("core", "Zürich", 2.5),
        ("core", "b", 0.5),
        ("core", "b", 1),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,1\n", "header row"),
        ("source,destination,capacity\n", "no links"),
        (EDGES.replace("core,b,1", "Core,b,1"), "'core' and 'Core' look alike"),
        (EDGES.replace("2.5", "n/a"), "line 2: expected a capacity"),
        (EDGES.replace("2.5", "2,5"), "line 2 has more cells"),
        (EDGES.replace("2.5", "fast"), "line 2: expected a number"),
        (EDGES.replace("core,b,1", "core,,1"), "line 3 has no destination"),
    ],
)
def test_a_bad_edge_list_is_named(tmp_path, text, message):
    (tmp_path / "net.csv").write_text(text)
    with pytest.raises(TraceError, match=message):
        load_topology(tmp_path / "net.csv")


def test_a_name_or_zone_is_one_however_it_was_saved(tmp_path):
    mixed = EDGES.encode().replace("ü".encode(), "ü".encode("cp1252"), 1)
    (tmp_path / "net.csv").write_bytes(b"```csv\n" + mixed + b"```\n")
    graph = load_topology(tmp_path / "net.csv")
    assert sorted(graph) == ["Zürich", "b", "core"]
    (tmp_path / "zones.csv").write_text("node,zone\ncore,1\nb,1.0\nZürich,1E+00\n")
    assert set(topology.zones(str(tmp_path / "zones.csv"), graph).values()) == {"1"}


def test_the_command_routes_an_edge_list_and_draws_it(tmp_path):
    (tmp_path / "net.csv").write_text(EDGES)
    options = "--commodities", "core:Zürich", "--method", "lp", "--draw", "net.png", "-o", "out.npz"
    result = cli_json("solve", "net.csv", *options, cwd=tmp_path)
    assert result["min_rate"] == pytest.approx(4)
    assert result["commodities"][0]["paths"][0]["nodes"] == ["core", "Zürich"]
    assert np.load(tmp_path / "out.npz")["flows"].sum() == pytest.approx(5.5)
    assert (tmp_path / "net.png").read_bytes().startswith(b"\x89PNG")
    for words, message in (
        ([], "needs --commodities"),
        (["--commodities", "core:x"], "unknown node 'x'"),
    ):
        failed = cli("solve", "net.csv", *words, cwd=tmp_path)
        assert failed.returncode == 2 and message in failed.stderr


def test_zones_of_a_graphml_file_run_from_a_bundle(tmp_path):
    graph = nx.cycle_graph("abcd")
    nx.set_edge_attributes(graph, 3.0, "capacity")
    nx.set_node_attributes(graph, dict(zip("abcd", "xxyz", strict=True)), "site")
    nx.write_graphml(graph, tmp_path / "net.graphml")
    (tmp_path / "flows.csv").write_text("from;to\na;c\nb;c\n")
    given = "net.graphml", "--commodities", "flows.csv", "--zones", "site"
    assert len(cli_json("codegen", *given, "-o", "solvers", cwd=tmp_path)["solvers"]) == 1
    result = cli_json(
        "solve", *given, "--method", "semi-async", "--bundle", "solvers", cwd=tmp_path, CC="none"
    )
    assert result["min_rate"] == pytest.approx(3, rel=5e-3) and result["messages"] > 0
