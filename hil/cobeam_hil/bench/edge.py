"""The service and its radio, and several servers, all on this host."""

import json
import signal
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import cobeam
from cobeam.arrays import RealArray
from cobeam.edge import Client, wire
from cobeam.edge.transport.links import SPIN_FOR
from cobeam.problem import shape_of
from cobeam_hil.bench import echo
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.bench.memory import resident
from cobeam_hil.replay import cluster
from cobeam_hil.replay.engine import replay
from cobeam_hil.replay.settings import Settings
from cobeam_hil.scenarios import synthesize
from cobeam_hil.traces.trace import network_of

_LOOPBACK = "tcp://127.0.0.1:*"
_TURNS, _SLOTS_A_TURN = 9, 1000
_ONE_POINT = 0.01


@contextmanager
def service(scenario: str, address: str | None, *options: str) -> Iterator[tuple[str, int]]:
    """Its address and its process. No address means shared memory."""
    with tempfile.TemporaryDirectory(
        dir="/dev/shm" if Path("/dev/shm").is_dir() else None
    ) as folder:
        listen = address or f"shm://{folder}/memory"
        command = [
            sys.executable,
            "-m",
            "cobeam_cli",
            "serve",
            "--scenario",
            scenario,
            "--listen",
            listen,
            *options,
        ]
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as process:
            try:
                assert process.stderr is not None
                if not (line := process.stderr.readline()).startswith("{"):
                    raise ValueError(f"the service did not start: {line}")
                yield json.loads(line)["address"], process.pid
            finally:
                process.send_signal(signal.SIGTERM)


def _late(report: dict[str, Any]) -> float:
    return float(report["deadline_misses"] / report["slots"])


def _in_turns(plan: Plan, *runs: Callable[[], float]) -> RealArray:
    """(turns, runs)."""

    def after_a_pause(run: Callable[[], float]) -> float:
        """A service that is still spinning from its last turn would take a core from the next."""
        time.sleep(0 if plan.quick else SPIN_FOR * 1e-9)
        return run()

    return np.array([list(map(after_a_pause, runs)) for _ in range(plan.size(_TURNS, 1))])


def _at(address: str | None) -> dict[str, Any]:
    """The settings that play to a service alone, or for None in this process."""
    return {"connect": address, "methods": ()} if address else {}


def _over_shared_memory(scenario: str, plan: Plan) -> Iterator[Figure]:
    trace = synthesize(scenario, slots=plan.size(_SLOTS_A_TURN, 8))

    def latency(address: str | None) -> float:
        settings = Settings(slots=plan.size(200, 8), iterations=1, baseline=False, **_at(address))
        return float(replay(trace, settings)["latency_us"]["p50"])

    with service(scenario, None, "--slot", "1s", "--option", "max_iterations=1") as (address, _):
        here, there = _in_turns(plan, partial(latency, None), partial(latency, address)).T
    case = f"{scenario} over shared memory"
    yield Figure(f"{case}: us in process", float(np.median(here)))
    yield Figure(f"{case}: time over that", float(np.median(there / here)), at_most=1.1)

    reports: dict[str | None, list[dict[str, Any]]] = defaultdict(list)

    def late(address: str | None) -> float:
        reports[address].append(replay(trace, Settings(**_at(address), baseline=False)))
        return _late(reports[address][-1])

    with service(scenario, None) as (address, _):
        ours, served = _in_turns(plan, partial(late, None), partial(late, address)).mean(axis=0)
    yield Figure(f"{case}, 500 us: fraction late in process", ours)
    yield Figure(f"{case}, 500 us: fraction late beyond that", served - ours, at_most=_ONE_POINT)
    rates = [sum(report["sum_rate"] for report in reports[where]) for where in (None, address)]
    yield Figure(f"{case}, 500 us: rate over that in process", rates[1] / (rates[0] or 1))


def _over_zeromq(scenario: str, period: float, plan: Plan) -> Iterator[Figure]:
    """The echo is as large as a report, which in `street` is larger than a slot's soundings."""
    trace = synthesize(scenario, slots=plan.size(_SLOTS_A_TURN, 8), slot=period)
    size = wire.header_for(wire.Kind.REPORT, shape_of(trace.shape)).size
    with (
        echo.running() as bare,
        service(scenario, _LOOPBACK, "--slot", str(period)) as (address, _),
    ):
        floor, served = _in_turns(
            plan,
            partial(echo.late_fraction, bare, size, period, len(trace)),
            lambda: _late(replay(trace, Settings(**_at(address), baseline=False))),
        ).mean(axis=0)
    case = f"{scenario} over ZeroMQ, {period * 1e6:g} us"
    yield Figure(f"{case}: fraction late of a bare echo", floor)
    yield Figure(f"{case}: fraction late beyond that", served - floor, at_most=_ONE_POINT)


def transports(plan: Plan) -> Iterator[Figure]:
    """The service and its peer take turns. `street` sends soundings, and the others reports."""
    for scenario in ("cell-free", "street")[-plan.size(2, 1) :]:
        yield from _over_shared_memory(scenario, plan)
    for case in [("small-cell", 1e-3), ("street", 1e-3), ("street", 500e-6)][: plan.size(3, 1)]:
        yield from _over_zeromq(*case, plan)


def servers(plan: Plan) -> Iterator[Figure]:
    traces = [synthesize("small-cell", seed=seed) for seed in range(plan.size(10, 1))]
    apart, central = (
        sum(cobeam.solve(network_of(trace), trace[0], None, method).objective for trace in traces)
        for method in ("distributed-pricing", "pricing")
    )
    yield Figure(
        "3 servers in step: fraction of the centralised rate", apart / central, at_least=0.98
    )
    for loss, target in [(0, 0.98), (0.05, 0.95)][: plan.size(2, 1)]:
        reports = [cluster.live(trace, 3, plan.size(400, 5), 5e-3, loss) for trace in traces[:5]]
        apart, central = (
            sum(report[key] for report in reports) for key in ("sum_rate", "centralized_sum_rate")
        )
        yield Figure(
            f"3 live servers, {loss:.0%} lost: that fraction", apart / central, at_least=target
        )


def soak(plan: Plan) -> Iterator[Figure]:
    seconds, channels = 0.2 if plan.quick else 600, synthesize("small-cell").read(0, 1000)
    with service("small-cell", _LOOPBACK) as (address, process), Client(address) as client:
        began, slot, settled = time.monotonic(), 0, None
        while (elapsed := time.monotonic() - began) < seconds or settled is None:
            client.send(slot := slot + 1, channels[slot % len(channels)])
            client.receive(1)
            if settled is None and elapsed > seconds / 10:
                settled = resident("VmRSS", process)
        growth = resident("VmRSS", process) - settled
    yield Figure(
        f"{seconds} s of {slot} reports: MB gained after the first tenth", growth, at_most=2
    )
