"""The service and its radio, and several servers, all on this host."""

import json
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import cobeam
from cobeam.edge import Client
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.bench.memory import resident
from cobeam_hil.replay import cluster
from cobeam_hil.replay.engine import replay
from cobeam_hil.replay.settings import Settings
from cobeam_hil.scenarios import synthesize
from cobeam_hil.traces.trace import network_of

_LOOPBACK = "tcp://127.0.0.1:*"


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


def transports(plan: Plan) -> Iterator[Figure]:
    trace, ratios = synthesize("cell-free", slots=plan.size(4000, 8)), []
    with service("cell-free", None, "--slot", "1s", "--option", "max_iterations=1") as (address, _):
        for _ in range(plan.size(7, 1)):
            here, there = (
                replay(
                    trace,
                    Settings(slots=plan.size(150, 8), iterations=1, baseline=False, connect=where),
                )["latency_us"]["p50"]
                for where in (None, address)
            )
            ratios.append(there / here)
    yield Figure(
        "cell-free over shared memory: time over in-process", float(np.median(ratios)), at_most=1.25
    )
    with service("cell-free", None) as (address, _):
        report = replay(trace, Settings(connect=address))
    yield Figure("cell-free over shared memory, 500 us: share late", _late(report), at_most=0.01)
    yield Figure("... and share of subbands with earlier beams", report["stale_subband_share"])
    yield Figure("... and rate over untimed RZF's", report["sum_rate"] / report["rzf_sum_rate"])
    with service("small-cell", _LOOPBACK) as (address, _):
        report = replay(
            synthesize("small-cell", slots=plan.size(10_000, 8), slot=1e-3),
            Settings(connect=address),
        )
    yield Figure("small-cell over ZeroMQ, 1 ms: share late", _late(report), at_most=0.01)


def servers(plan: Plan) -> Iterator[Figure]:
    traces = [synthesize("small-cell", seed=seed) for seed in range(plan.size(10, 1))]
    apart, central = (
        sum(cobeam.solve(network_of(trace), trace[0], None, method).objective for trace in traces)
        for method in ("distributed-pricing", "pricing")
    )
    yield Figure("3 servers in step: share of the centralised rate", apart / central, at_least=0.98)
    for loss, target in [(0, 0.98), (0.05, 0.95)][: plan.size(2, 1)]:
        reports = [cluster.live(trace, 3, plan.size(400, 5), 5e-3, loss) for trace in traces[:5]]
        apart, central = (
            sum(report[key] for report in reports) for key in ("sum_rate", "centralized_sum_rate")
        )
        yield Figure(
            f"3 live servers, {loss:.0%} lost: that share", apart / central, at_least=target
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
