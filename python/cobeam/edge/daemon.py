"""Sets the service up from its settings, runs it until a signal, and takes it down."""

import gc
import signal
import sys
import threading
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cobeam import _core
from cobeam.arrays import count, nanoseconds
from cobeam.driver import Driver
from cobeam.edge import addresses, host, links, metrics, protocol, security
from cobeam.edge.logs import Log
from cobeam.edge.packer import Packer
from cobeam.edge.service import Service
from cobeam.edge.shared_memory import ServiceEnd
from cobeam.edge.watch import Watch
from cobeam.edge.zeromq import ZeroMq
from cobeam.network import Network
from cobeam.problem import MAX_THREADS, Shape
from cobeam.realtime.controller import Controller, parts_of

_BURST = 50_000_000  # nanoseconds of slots between two looks at logs, links and signals
# Arguments of a controller that the service sets, and that therefore are no method's options.
_OWN_SETTINGS = ("users", "subbands", "rx", "streams", "deadline", "method", "threads")
_NO_OPTIONS = ("self", "net", "tones", "clock")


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
    packer: Packer | None = None
    """For radios that ask for the fronthaul's messages."""

    def __post_init__(self) -> None:
        addresses.check("listen", self.listen, listening=True)
        security.check_exposure(self.listen, self.keys, self.insecure)
        count("threads", self.threads, most=MAX_THREADS)
        for name in self.options:
            if name in _OWN_SETTINGS:
                raise ValueError(
                    f"{name} is a setting of the service, not an option of the method; "
                    "give it as a key of the network file, or by its own flag"
                )
            if name in _NO_OPTIONS:
                raise ValueError(f"{name} is not an option that a service takes")
        if self.share_on or self.peers:
            self._check_peers()
        elif self.keys is not None and self.shares_memory:
            raise ValueError(
                "keys do not apply to shared memory, which its file's permissions guard"
            )

    def _check_peers(self) -> None:
        if not (self.share_on and self.peers):
            raise ValueError("give both share_on and peers, or neither")
        addresses.check("share_on", self.share_on, listening=True, shared=False)
        for peer in self.peers:
            addresses.check("each of peers", peer, listening=False, shared=False)
        named = [self.listen, self.share_on, *self.peers]
        for address in named:
            if named.count(address) > 1 and not address.endswith(("*", ":0")):
                raise ValueError(f"listen, share_on and peers must all differ; {address} repeats")
        if self.method != "pricing":
            raise ValueError(f"method must be pricing among peers, got {self.method}")
        if self.options:
            raise ValueError(f"pricing takes no options among peers, got {', '.join(self.options)}")

    @property
    def shares_memory(self) -> bool:
        return self.listen.startswith(links.SHARED)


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


def _driver(
    settings: Settings, counts: metrics.Counts, stack: ExitStack
) -> tuple[Driver, list[links.Tended]]:
    """With what must be tended for it."""
    if not settings.share_on:
        return parts_of(_controller(settings)).driver, []
    from cobeam.edge.peers import LiveServer, PeerLink

    peers = PeerLink(
        settings.share_on, settings.peers, settings.shape, settings.keys, settings.insecure
    )
    stack.callback(peers.close)
    server = LiveServer(settings.net, settings.shape, peers, settings.threads, counts=counts)
    counts.peers = lambda: dict(zip(settings.peers, server.peers_up, strict=True))
    return server, [peers, server]


def _link(settings: Settings) -> links.Link:
    address, shape, packer = settings.listen, settings.shape, settings.packer
    largest = protocol.HEADER + (packer.largest_payload(shape) if packer else 0)
    if settings.shares_memory:
        return ServiceEnd(address, shape, settings.spin, largest)
    return ZeroMq.listening(address, shape, settings.keys, settings.insecure, settings.spin)


def serve(settings: Settings) -> dict[str, Any]:
    """Returns the final counts after SIGTERM or SIGINT."""
    log, counts, stopping = Log(sys.stderr), metrics.Counts(), threading.Event()
    deadline = nanoseconds("deadline", settings.deadline)
    with ExitStack() as stack:
        driver, tended = _driver(settings, counts, stack)
        pages = None
        if settings.metrics is not None:
            pages = stack.enter_context(
                metrics.serve_pages(settings.metrics, counts, settings.insecure)
            )
            stack.callback(pages.shutdown)
        link = stack.enter_context(closing(_link(settings)))
        service = Service(
            driver,
            settings.shape,
            deadline,
            link,
            settings.shares_memory,
            counts=counts,
            pack=settings.packer.pack if settings.packer else None,
        )
        watch = Watch(counts, log, [link, *tended], service.forget_sessions, settings.shares_memory)
        for number in (signal.SIGTERM, signal.SIGINT):
            before = signal.signal(number, lambda *_: stopping.set())
            stack.callback(signal.signal, number, before)
        # Last, so that the threads of ZeroMQ and of the pages do not inherit the CPU.
        if settings.cpu is not None:
            host.pin(settings.cpu, log)
        if settings.lock_memory:
            host.lock_memory(log)
        gc.collect()
        gc.freeze()  # a full collection would take many slots
        counts.heartbeat = time.monotonic()
        log.write(
            "ready",
            address=link.address,
            metrics_port=pages and pages.server_port,
            shape=settings.shape.channel,
            method=settings.method,
            instruction_set=_core.INSTRUCTION_SET,
        )
        host.tell_systemd("READY=1")
        while not stopping.is_set():
            service.serve_until(_core.now() + _BURST)
            watch.look()
        host.tell_systemd("STOPPING=1")
    log.write("stopped", **counts.summary())
    return counts.summary()
