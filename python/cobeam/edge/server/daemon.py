"""Sets the service up from its settings, runs it until a signal, and takes it down."""

import gc
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cobeam import _core
from cobeam.arrays import count, nanoseconds
from cobeam.beamforming.methods import look_up
from cobeam.edge import wire
from cobeam.edge.server import engines, host, metrics
from cobeam.edge.server.engines import Tracking
from cobeam.edge.server.logs import Log
from cobeam.edge.server.service import Service
from cobeam.edge.server.watch import Watch
from cobeam.edge.transport import addresses, links, security
from cobeam.edge.transport.shared_memory import ServiceEnd
from cobeam.edge.transport.zeromq import ZeroMq
from cobeam.edge.wire import Description
from cobeam.network import Network
from cobeam.problem import MAX_THREADS, MAX_TONES, Shape
from cobeam.ran.packer import Packer
from cobeam.realtime.engine import Engine, EngineSettings, Precoding

_BURST = 50_000_000  # nanoseconds of slots between two looks at logs, links and signals
_LOOK_EVERY = 0.1  # seconds, where the slot loop runs apart
_NEVER = 2**63 - 1
# Arguments of a controller that cannot be among `options`: the service has settings of its own for
# the first, and passes the second itself or not at all.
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
    tracking: Tracking = field(default_factory=Tracking)
    warnings: tuple[str, ...] = ()
    """About options that were given and have no effect."""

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

    def description(self) -> Description:
        """What the service tells its radios. Refuses tones and layers that it could not serve."""
        scheduling = self.tracking.scheduling
        if self.share_on:
            if scheduling is not None:
                raise ValueError("layers needs one server, without peers")
            return Description(self.shape)
        layers = scheduling.layers if scheduling else 0
        tones = count("tones", self.tracking.tones, most=MAX_TONES)
        description = Description(self.shape, tones, min(layers, self.shape.users))
        if description.sounding_size(self.shape.subbands) > description.batch_size:
            raise ValueError(
                f"a sounding of {tones} tones is larger than a report; give at least {tones} users"
            )
        return description

    def without_effect(self) -> Iterator[str]:
        """A warning for each setting that this service cannot use."""
        tracking, usual = vars(self.tracking), vars(Tracking())
        if self.share_on:
            for name in (name for name in usual if tracking[name] != usual[name]):
                yield f"{name} has no effect: servers with peers take no soundings"
        elif not look_up(self.method).takes_forecasts:
            if self.tracking.max_rate is not None and not self.tracking.scheduling:
                yield f"max_rate has no effect: pricing caps rates, and {self.method} does not"
            if self.tracking.tones > 1:
                yield f"of the {self.tracking.tones} tones, {self.method} uses only the middle one"
        if self.insecure and self.shares_memory and not (self.metrics or self.share_on):
            yield "insecure has no effect: nothing listens on the network"

    @property
    def shares_memory(self) -> bool:
        return self.listen.startswith(links.SHARED)


def _engines(
    settings: Settings, description: Description, counts: metrics.Counts, stack: ExitStack
) -> tuple[Engine, Engine | None, list[links.Tended]]:
    """Those of the reports and the requests, and what must be tended for them between slots."""
    net, shape, packer = settings.net, settings.shape, settings.packer
    encoder = packer.stage(shape, description.most_layers) if packer else None
    if not settings.share_on:
        own = EngineSettings(
            deadline=settings.deadline, method=settings.method, threads=settings.threads
        )
        reports = engines.for_reports(net, shape, own.with_options(settings.options), encoder)
        return reports, engines.for_requests(net, reports, settings.tracking, encoder), []
    from cobeam.edge.server.peers import LiveServer, PeerLink

    peers = PeerLink(
        settings.share_on, settings.peers, settings.shape, settings.keys, settings.insecure
    )
    stack.callback(peers.close)
    server = LiveServer(settings.net, settings.shape, peers, settings.threads, counts=counts)
    counts.peers = lambda: dict(zip(settings.peers, server.peers_up, strict=True))
    own = EngineSettings(margin=0)  # the server keeps time free for its next round
    reports = Engine(net, shape, own, None, encoder, lambda *_: Precoding(server, shape, {}))
    return reports, None, [peers, server]


def _link(settings: Settings, description: Description, payload: int) -> links.Link | ServiceEnd:
    address, shape = settings.listen, settings.shape
    if not settings.shares_memory:
        return ZeroMq.listening(address, shape, settings.keys, settings.insecure, settings.spin)
    # The file comes before the service, so this is a bound on `Service::largest_answer`. The core
    # checks it. Radios see the size of a cell, which docs/protocol.md specifies.
    precoder = wire.header_for(wire.Kind.PRECODER, shape).size - wire.HEADER
    entries = description.layers * wire.GRANT_ENTRY.itemsize
    return ServiceEnd(
        address, description, settings.spin, wire.HEADER + max(precoder, payload) + entries
    )


def _run_apart(
    service: Service, link: ServiceEnd, watch: Watch, stopping: threading.Event, apart: Executor
) -> None:
    """The slot loop has a thread of its own, which never has to wait for this one or the GIL."""

    def loop() -> None:
        while not stopping.is_set():
            service.serve_until(_NEVER)

    running = apart.submit(loop)
    try:
        while not (stopping.is_set() or wait([running], _LOOK_EVERY).done):
            watch.look()
    finally:
        stopping.set()
        link.ring.stop()
    running.result()


def serve(settings: Settings) -> dict[str, Any]:
    """Returns the final counts after SIGTERM or SIGINT."""
    log, counts, stopping = Log(sys.stderr), metrics.Counts(), threading.Event()
    deadline, description = nanoseconds("deadline", settings.deadline), settings.description()
    with ExitStack() as stack:
        reports, requests, tended = _engines(settings, description, counts, stack)
        packer = settings.packer
        payload = packer.largest_payload(settings.shape, description.most_layers) if packer else 0
        pages = None
        if settings.metrics is not None:
            pages = stack.enter_context(
                metrics.serve_pages(settings.metrics, counts, settings.insecure)
            )
            stack.callback(pages.shutdown)
        link = stack.enter_context(closing(_link(settings, description, payload)))
        service = Service(
            reports,
            requests,
            description,
            deadline,
            link,
            settings.shares_memory,
            counts=counts,
            payload=payload,
        )
        watch = Watch(counts, log, [link, *tended], service.forget_sessions, settings.shares_memory)
        for number in (signal.SIGTERM, signal.SIGINT):
            before = signal.signal(number, lambda *_: stopping.set())
            stack.callback(signal.signal, number, before)
        # Sockets, to a radio or to peers, must be tended by the thread that uses them.
        apart = (
            stack.enter_context(ThreadPoolExecutor(1))
            if settings.shares_memory and not tended
            else None
        )
        # Last, so that the threads of ZeroMQ and of the pages do not inherit the CPU.
        if settings.cpu is not None:
            if apart is None:
                host.pin(settings.cpu, log)
            else:
                apart.submit(host.pin, settings.cpu, log).result()
        if settings.lock_memory:
            host.lock_memory(log)
        gc.collect()
        gc.freeze()  # a full collection would take many slots
        service.serve([])  # a first turn, for the health check
        log.write(
            "ready",
            address=link.address,
            metrics_port=pages and pages.server_port,
            shape=settings.shape.channel,
            tones=description.tones,
            layers=description.layers,
            method=settings.method,
            instruction_set=_core.INSTRUCTION_SET,
        )
        for warning in (*settings.warnings, *settings.without_effect()):
            log.write("setting", level="warning", detail=warning)
        host.tell_systemd("READY=1")
        if apart is not None and isinstance(link, ServiceEnd):
            _run_apart(service, link, watch, stopping, apart)
        while not stopping.is_set():
            service.serve_until(_core.now() + _BURST)
            watch.look()
        host.tell_systemd("STOPPING=1")
    log.write("stopped", **counts.summary())
    return counts.summary()
