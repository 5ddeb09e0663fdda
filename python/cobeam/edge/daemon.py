"""Sets the service up from its settings, runs it until a signal, and takes it down."""

import gc
import signal
import sys
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cobeam import _core
from cobeam.arrays import nanoseconds
from cobeam.driver import Driver
from cobeam.edge import addresses, host, links, metrics
from cobeam.edge.logs import Log
from cobeam.edge.service import Service
from cobeam.network import Network
from cobeam.problem import Shape
from cobeam.realtime.controller import Controller, parts_of


@dataclass(frozen=True, kw_only=True)
class Settings:
    net: Network
    shape: Shape
    deadline: float
    method: str = "pricing"
    threads: int = 1
    options: dict[str, Any] = field(default_factory=dict)
    listen: str = addresses.DEFAULT_ADDRESS
    keys: Path | None = None
    insecure: bool = False
    metrics: str | None = None
    cpu: int | None = None
    lock_memory: bool = False
    spin: bool = True
    share_on: str | None = None
    peers: tuple[str, ...] = ()


def _controller(settings: Settings) -> Controller:
    """It has run on a made-up channel, so that the first report meets no page fault."""
    subbands, users, _, rx, streams, _ = shape = settings.shape
    controller = Controller(
        settings.net,
        users,
        subbands,
        settings.deadline,
        settings.method,
        settings.threads,
        rx=rx,
        streams=streams,
        **settings.options,
    )
    parts = np.random.default_rng(0).standard_normal((*shape.channel, 2), np.float32)
    level = np.sqrt(settings.net.noise.mean() / (settings.net.power.max() or 1))
    for _ in range(3):
        controller.step(parts.view(np.complex64)[..., 0] * np.float32(level))
    controller.reset()
    return controller


def serve(settings: Settings) -> dict[str, Any]:
    """Returns the final counts after SIGTERM or SIGINT."""
    log, counts = Log(sys.stderr), metrics.Counts()
    deadline = nanoseconds("deadline", settings.deadline)
    if bool(settings.peers) != bool(settings.share_on):
        raise ValueError("give both share_on and peers, or neither")
    if (
        settings.keys is not None
        and settings.listen.startswith(links.SHARED)
        and not settings.peers
    ):
        raise ValueError("keys do not apply to shared memory, which its file's permissions guard")
    with ExitStack() as stack:
        driver: Driver
        if settings.share_on:
            from cobeam.edge.peers import LiveServer, PeerLink

            if settings.method != "pricing" or settings.options:
                raise ValueError(
                    f"method must be pricing, without options, among peers; got {settings.method}"
                )
            peers = PeerLink(
                settings.share_on, settings.peers, settings.shape, settings.keys, settings.insecure
            )
            stack.callback(peers.close)
            driver = server = LiveServer(
                settings.net, settings.shape, peers, settings.threads, log=log, counts=counts
            )
            counts.peers = lambda: dict(zip(settings.peers, server.peers_up, strict=True))
        else:
            driver = parts_of(_controller(settings)).driver
        pages = None
        if settings.metrics is not None:
            pages = stack.enter_context(
                metrics.serve_pages(settings.metrics, counts, settings.insecure)
            )
            stack.callback(pages.shutdown)
        link = addresses.listen(
            settings.listen, settings.shape, settings.keys, settings.insecure, settings.spin
        )
        stack.enter_context(closing(link))
        service = Service(
            driver,
            settings.shape,
            deadline,
            link,
            settings.listen.startswith(links.SHARED),
            log,
            counts=counts,
        )
        for number in (signal.SIGTERM, signal.SIGINT):
            before = signal.signal(number, lambda *_: setattr(service, "stopping", True))
            stack.callback(signal.signal, number, before)
        # Last, so that the threads of ZeroMQ and of the pages do not inherit the CPU.
        if settings.cpu is not None:
            host.pin(settings.cpu, log)
        if settings.lock_memory:
            host.lock_memory(log)
        gc.collect()
        gc.freeze()  # a full collection would take many slots
        log.write(
            "ready",
            address=getattr(link, "address", settings.listen),
            metrics_port=pages and pages.server_port,
            shape=settings.shape.channel,
            method=settings.method,
            instruction_set=_core.INSTRUCTION_SET,
        )
        host.tell_systemd("READY=1")
        service.run()
        host.tell_systemd("STOPPING=1")
    log.write("stopped", **counts.summary())
    return counts.summary()
