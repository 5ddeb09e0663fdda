"""Which family a file or a scenario belongs to, and its arguments."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cobeam.arrays import choice
from cobeam.text import units
from cobeam_hil.problems import backhaul, multicast, one_slot
from cobeam_hil.problems.task import Outcome, Task
from cobeam_hil.scenarios import SCENARIOS, power_transfer
from cobeam_hil.scenarios import backhaul as backhauls
from cobeam_hil.sources.source import Source
from cobeam_hil.traces.formats import multicast_file, topology

_OTHER_SCENARIOS = ("swipt", "backhaul", "backhaul-radio")  # which are not traces
_SYNTHETIC = "a synthetic network; flows and capacities are in bit/s."


@dataclass(frozen=True, kw_only=True)
class Goal:
    """What only some families take, as typed on a command line."""

    index: int = 0
    sinr: str | None = None
    select: bool = False
    leakage: str | None = None
    commodities: str | None = None
    zones: str | None = None
    draw: Path | None = None

    def allow(self, kind: str, *names: str) -> None:
        for name, value in vars(self).items():
            if name not in names and value != getattr(Goal, name):
                raise ValueError(f"--{name} does not apply to {kind}")


def solve(source: Source, goal: Goal, task: Task) -> Outcome:
    if source.path is None and source.scenario:
        choice("scenario", source.scenario, (*SCENARIOS, *_OTHER_SCENARIOS))
    if (found := routing_arguments(source, goal, task.method)) is not None:
        return backhaul.solve(*found, task, goal.draw)
    if _scenario(source) == "swipt":
        goal.allow("swipt")
        given = _given(source, "swipt", stations="heads", users="users")
        return multicast.solve(
            power_transfer.power_transfer(**given),
            f"swipt: synthetic channels. {power_transfer.MODEL}",
            task,
        )
    if source.path is not None and multicast_file.describes_multicast(source.path):
        goal.allow("swipt")
        source.only("this scenario file", "path", "power", "noise", "origin")
        flags: dict[str, Any] = {} if source.origin is None else {"origin": source.origin}
        for name in ("power", "noise"):
            if (text := getattr(source, name)) is not None:
                flags[name] = units.listed(name, text, "W") if "," in text else text
        return multicast.solve(*multicast_file.read(source.path, flags), task)
    goal.allow("channels", "index", "sinr", "select", "leakage")
    return one_slot.solve(
        source.with_network(), goal.index, task, goal.sinr, goal.select, goal.leakage
    )


def routing_arguments(
    source: Source, goal: Goal, method: str | None
) -> tuple[dict[str, Any], str] | None:
    """The arguments and a description, if this is a routing problem."""
    scenario, path = _scenario(source), source.path
    if scenario == "backhaul-radio":
        goal.allow(scenario, "draw")
        given = _given(source, scenario, stations="stations", users="users")
        return backhauls.with_radio(**given), f"{scenario}: {_SYNTHETIC}"
    if scenario == "backhaul":
        goal.allow(scenario, "draw", "commodities")
        given = _given(source, scenario)
        if goal.commodities is not None:
            if not goal.commodities.isdecimal():
                raise ValueError(
                    f"commodities must be a count for a scenario, got {goal.commodities!r}"
                )
            given["commodities"] = int(goal.commodities)
        unzoned = {} if method in ("bsum-m", "semi-async") else {"zones": None}
        return backhauls.zoned(**given) | unzoned, f"{scenario}: {_SYNTHETIC}"
    if path is None or (goal.commodities is None and not topology.is_topology(path)):
        return None
    goal.allow("a topology", "commodities", "zones", "draw")
    _given(source, "a topology", path="path")
    graph = topology.load_topology(path)
    if goal.commodities is None:
        raise ValueError("a topology needs --commodities: a CSV file, or pairs as in a:b,c:d")
    zones = None if goal.zones is None else topology.zones(goal.zones, graph)
    arguments = {
        "links": graph,
        "capacity": None,
        "commodities": topology.commodities(goal.commodities),
        "zones": zones,
    }
    return arguments, f"{path.name}: {len(graph)} nodes; flows are in the unit of its capacities."


def _scenario(source: Source) -> str | None:
    if source.path is None:
        return source.scenario
    return None if source.path.exists() else str(source.path)


def _given(source: Source, kind: str, **names: str) -> dict[str, Any]:
    """The seed, and those of `names` that the source gives, renamed. It must give no others."""
    source.only(kind, *names, *(() if "path" in names else ("scenario", "path")))
    values = {new: getattr(source, name) for name, new in names.items()}
    return {"seed": source.seed} | {
        name: value for name, value in values.items() if value is not None
    }
