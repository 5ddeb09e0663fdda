"""Benchmarks. Each section runs in a process of its own, with BLAS on one thread."""

import importlib
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

from cobeam_hil.bench.figure import Figure, Plan

T = TypeVar("T")
SECTIONS = {
    "quality": "quality.measure",
    "speed": "speed.against_numpy",
    "street": "street.delivered_rates",
    "moving": "moving.gains",
    "on-air": "on_air.gains",
    "clocks": "clocks.rate_and_time",
    "tracker": "tracker.time_and_memory",
    "scheduling": "scheduling.throughput",
    "scheduler": "scheduler_cost.time_and_memory",
    "sionna": "sionna_check.compare",
    "hurried": "speed.hurried",
    "receivers": "speed.several_antennas",
    "kernels": "tuning.kernels",
    "networks": "tuning.networks",
    "tracking": "tuning.tracking",
    "sizes": "tuning.sizes",
    "release": "release.against",
    "deadline": "speed.default_replay",
    "scaling": "speed.scaling",
    "profiling": "speed.profiling_overhead",
    "memory": "memory.million_slots",
    "large-trace": "memory.large_trace",
    "optimum": "papers.against_global",
    "distributed": "papers.distributed",
    "generated": "papers.generated",
    "least-power": "activation.least_power",
    "sparse": "activation.sparse",
    "underlay": "activation.underlay",
    "underlay-fronthaul": "activation.underlay_fronthaul",
    "swipt": "multicast.measure",
    "routing": "routing.against_highs",
    "n-maxmin": "routing.joint",
    "zones": "routing.semi_asynchronous",
    "transports": "edge.transports",
    "encoding": "encoding.measure",
    "servers": "edge.servers",
    "soak": "edge.soak",
}
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_SLOW_NUMPY = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


def run_section(name: str, plan: Plan) -> list[Figure]:
    return in_a_process(_run, name, plan)


def in_a_process(function: Callable[..., T], *arguments: object) -> T:
    from unittest.mock import patch  # slow to import

    environment = {k: v for k, v in os.environ.items() if k not in _SLOW_NUMPY} | _ONE_THREAD
    with (
        patch.dict(os.environ, environment, clear=True),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
    ):
        return process.submit(function, *arguments).result()


def _run(name: str, plan: Plan) -> list[Figure]:
    module, function = SECTIONS[name].split(".")
    return list(getattr(importlib.import_module(f"{__name__}.{module}"), function)(plan))
