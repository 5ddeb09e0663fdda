"""Several servers on one slot over MPI, or live over ZeroMQ, set beside one server."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import cobeam
from cobeam import clock
from cobeam.arrays import ComplexArray, choice, count
from cobeam.beamforming.distributed_pricing import assign, part_of
from cobeam.cluster import mpi
from cobeam.edge.server.peers import LiveServer, PeerLink
from cobeam.edge.wire import Bytes
from cobeam.extras import need
from cobeam.problem import shape_of
from cobeam_hil.traces.radio_model import IDEAL
from cobeam_hil.traces.summary import summarise
from cobeam_hil.traces.trace import Trace, labels_of, network_of, read_looped

REPORT_VERSION = 1
# Each distributed method, and the one that does the same on one server.
METHODS = {"distributed-pricing": "pricing", "inap-admm": "inap", "primal-decomposition": "gp-socp"}
_MOST_LIVE_BYTES = 1 << 28


def launch(ranks: int, words: list[str]) -> int:
    """Runs `cobeam WORDS` on that many local ranks, and returns its exit status."""
    need("mpi4py", "mpi", "running on several ranks")
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    if (mpiexec := shutil.which("mpiexec", path=search)) is None:
        raise ValueError("there is no mpiexec; install an MPI library, as with pip install mpich")
    command = [
        mpiexec,
        "-n",
        str(count("servers", ranks, most=256)),
        sys.executable,
        "-m",
        "cobeam_cli",
    ]
    return subprocess.run([*command, *words], stdin=subprocess.DEVNULL, check=False).returncode


@contextmanager
def together() -> Iterator[Any]:
    """The ranks. One that fails alone ends them all, which would otherwise wait for it for ever."""
    world = mpi.world()
    try:
        yield world
    except (ValueError, OSError, ImportError) as error:
        print(f"error: {error}", file=sys.stderr, flush=True)
        world.Abort(2)
    except Exception:
        traceback.print_exc()
        world.Abort(1)


def checked_options(trace: Trace, method: str, servers: int) -> dict[str, Any]:
    """Refuses what a rank would, before any is launched."""
    from cobeam.beamforming.methods import set_up

    if replace(labels_of(trace).radio, tones=1) != IDEAL:
        raise ValueError(
            f"{trace.provenance.source} comes with soundings or limits, which a cluster "
            "does not simulate; drop them with --ideal"
        )
    options = (
        {} if choice("method", method, METHODS) == "primal-decomposition" else {"servers": servers}
    )
    set_up(method, network_of(trace), shape_of(trace.shape), options)
    return options


def _report(
    trace: Trace, method: str, transport: str, servers: int, rates: tuple[float, float], **more: Any
) -> dict[str, Any]:
    return {
        "format_version": REPORT_VERSION,
        "method": method,
        "transport": transport,
        "servers": servers,
        "sum_rate": rates[0],
        "centralized_sum_rate": rates[1],
        "share_of_centralized": rates[0] / rates[1] if rates[1] else 1.0,
        **more,
        "trace": summarise(trace),
    }


def on_ranks(trace: Trace, method: str, slots: int, world: Any) -> dict[str, Any] | None:
    """Solves slots from all over the trace. Only rank 0 gets the report."""
    net, options = network_of(trace), checked_options(trace, method, world.size)
    channels = [trace[k * len(trace) // slots] for k in range(slots)]
    with cobeam.on_mpi():
        found = [cobeam.solve(net, h, None, method, **options) for h in channels]
    if world.rank:
        return None
    central = [cobeam.solve(net, h, None, METHODS[method]).objective for h in channels]
    rates = float(np.mean([solution.objective for solution in found])), float(np.mean(central))
    traffic = {
        name: sum(getattr(solution, name) for solution in found)
        for name in ("messages", "bytes_sent")
    }
    return _report(trace, method, "mpi", world.size, rates, slots=slots, **traffic)


class _Lossy(PeerLink):
    """Loses each message that reaches it with the same chance."""

    lost: Callable[[], bool]

    def receive(self, until: int) -> list[tuple[int, Bytes]]:
        while arrived := super().receive(until):
            if kept := [message for message in arrived if not self.lost()]:
                return kept
        return []


def _live_server(
    net: cobeam.Network,
    channels: ComplexArray,
    addresses: list[str],
    number: int,
    period: int,
    loss: float,
    start: Any,
) -> tuple[ComplexArray, int, int, int]:
    shape, random = shape_of(channels.shape[1:]), np.random.default_rng(number)
    others = addresses[:number] + addresses[number + 1 :]
    with closing(_Lossy(addresses[number], others, shape, None, False)) as peers:
        peers.lost = lambda: random.random() < loss
        server, weights = LiveServer(net, shape, peers), np.ones(shape.users)
        precoders, late = np.zeros((len(channels), *shape.precoder), np.complex64), 0
        start.wait(120)
        first = (clock.now() // period + 1 + 50_000_000 // period) * period
        for slot, h in enumerate(channels):
            clock.sleep_until(first + slot * period, period)
            server.step(h, weights, precoders[slot], first + slot * period + period * 4 // 5)
            if clock.now() > first + (slot + 1) * period:
                late += 1
                precoders[slot] = precoders[slot - 1] if slot else 0
    return precoders, late, server.messages, server.bytes_sent


def live(trace: Trace, servers: int, slots: int, period: float, loss: float) -> dict[str, Any]:
    """A process per server plays the trace, a slot every `period` seconds."""
    net, shape = network_of(trace), shape_of(trace.shape)
    checked_options(trace, "distributed-pricing", servers)
    if not 0 <= loss <= 1:
        raise ValueError(f"loss must be from 0 to 1, got {loss}")
    count("slots", slots, most=max(_MOST_LIVE_BYTES // (8 * int(np.prod(trace.shape))), 1))
    server, channels = assign(net, servers), read_looped(trace, 0, slots).astype(np.complex64)
    if not np.isfinite(channels).all():
        raise ValueError("the trace's slots must be finite for a cluster")
    columns = [(server == d).repeat(net.antennas) for d in range(servers)]
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        context.Manager() as manager,
        ProcessPoolExecutor(servers, context) as pool,
    ):
        addresses, start = [f"ipc://{folder}/{d}" for d in range(servers)], manager.Barrier(servers)
        jobs = [
            pool.submit(
                _live_server,
                part_of(net, server == d, shape.users),
                channels.compress(own, axis=3),
                addresses,
                d,
                round(period * 1e9),
                loss,
                start,
            )
            for d, own in enumerate(columns)
        ]
        parts, late, messages, size = zip(*(job.result() for job in jobs), strict=True)
    precoders = np.zeros((slots, *shape.precoder), np.complex64)
    for own, part in zip(columns, parts, strict=True):
        precoders[:, :, own] = part
    central = cobeam.Controller(net, shape.users, shape.subbands, None)
    rates = np.mean(
        [
            (cobeam.rates(net, h, v).sum(), central.step(h).objective)
            for h, v in zip(channels, precoders, strict=True)
        ],
        axis=0,
    )
    more = {
        "slots": slots,
        "loss": loss,
        "deadline_misses": sum(late),
        "messages": sum(messages),
        "bytes_sent": sum(size),
    }
    return _report(trace, "distributed-pricing", "zeromq", servers, tuple(rates.tolist()), **more)
