"""What the service counts, and its Prometheus and health pages."""

import itertools
import socket
import threading
from collections.abc import Callable, Iterable, Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from cobeam import _core
from cobeam.edge.transport.addresses import LARGEST_PORT, is_local, is_port
from cobeam.edge.wire import Rejected
from cobeam.extras import need
from cobeam.solution import STATUSES

_SILENT_FOR = 2 * 10**9  # nanoseconds without a turn of the loop, after which it is unhealthy


class Counts:
    """What the slot loop counts, without a lock, and what is found out between its slots."""

    def __init__(self) -> None:
        self.of_slots = _core.ServiceCounts()
        self.refused = dict.fromkeys(("key", "handshake", "second-radio"), 0)
        self.trouble: str | None = None  # why the service cannot serve
        self.peers: Callable[[], dict[str, bool]] = dict
        self.learning: Callable[[], dict[str, int]] = dict
        self.phase_error: Callable[[], Iterable[float]] = tuple

    @property
    def answered(self) -> int:
        return sum(self.of_slots.statuses)

    @property
    def stale(self) -> int:
        return sum(self.of_slots.stale_by.values())

    def reject(self, error: Rejected) -> None:
        """Only for the thread of the slot loop."""
        self.of_slots.reject(error.reason, str(error))

    def summary(self) -> dict[str, Any]:
        slots = self.of_slots
        statuses = dict(zip(map(str, STATUSES), slots.statuses, strict=True))
        return {
            "answered": sum(statuses.values()),
            "statuses": statuses,
            "stale": self.stale,
            "rejected": slots.rejected,
            "refused": self.refused,
            "left_out": slots.left_out,
            "soundings": slots.soundings,
            "calibrations": slots.calibrations,
            "acknowledgements": slots.acknowledgements,
        }

    def health(self) -> str | None:
        """What is wrong, if anything."""
        is_stuck = _core.now() - self.of_slots.last_turn >= _SILENT_FOR
        return "the slot loop is stuck" if is_stuck else self.trouble

    def collect(self) -> Iterator[Any]:
        """For Prometheus's registry."""
        core = need("prometheus_client.core", "edge", "metrics")
        counter, gauge, slots = core.CounterMetricFamily, core.GaugeMetricFamily, self.of_slots
        errors = {str(station): error for station, error in enumerate(self.phase_error())}
        for kind, name, text, label, values in (
            (counter, "precoders", "Precoders sent.", "status", self.summary()["statuses"]),
            (counter, "rejected", "Messages refused.", "reason", slots.rejected),
            (counter, "refused", "Connections refused.", "reason", self.refused),
            (gauge, "peer_up", "Whether a peer is heard.", "peer", self.peers()),
            (
                gauge,
                "phase_error_radians",
                "What following a clock leaves, rms.",
                "station",
                errors,
            ),
        ):
            family = kind(f"cobeam_{name}", text, labels=[label])
            for key, value in values.items():
                family.add_metric([key], value)
            yield family
        yield counter("cobeam_stale_reports", "Messages dropped as outdated.", self.stale)
        yield counter(
            "cobeam_stale_subbands", "Subbands that kept earlier beams.", slots.stale_subbands
        )
        yield counter("cobeam_left_out_users", "Users not served in a slot.", slots.left_out)
        yield counter("cobeam_soundings", "Soundings taken in.", slots.soundings)
        yield counter("cobeam_calibrations", "Calibrations taken in.", slots.calibrations)
        yield counter(
            "cobeam_acknowledgements", "Acknowledgements taken in.", slots.acknowledgements
        )
        learning = self.learning()
        for name, key, text in (
            ("soundings_set_aside", "set_aside", "Soundings that were not credible."),
            ("soundings_dropped", "dropped", "Soundings that found learning too far behind."),
            ("fits_put_off", "fits_put_off", "Fits that were put off because learning was behind."),
        ):
            yield counter(f"cobeam_{name}", text, learning.get(key, 0))
        yield gauge("cobeam_users", "Users of the last report with a weight.", slots.users)
        bounds = [*(str(limit / 1e6) for limit in slots.bucket_bounds), "+Inf"]
        buckets = list(zip(bounds, itertools.accumulate(slots.buckets), strict=True))
        yield core.HistogramMetricFamily(
            "cobeam_slot_seconds",
            "From a report to its precoder.",
            buckets,
            slots.nanoseconds / 1e9,
        )


def serve_pages(address: str, counts: Counts, insecure: bool) -> ThreadingHTTPServer:
    """/metrics and /healthz, on a thread of their own."""
    host, _, port = address.rpartition(":")
    host = host or "127.0.0.1"
    if not is_port(port) or "/" in host:
        raise ValueError(
            f"metrics must be PORT or HOST:PORT, with a port up to {LARGEST_PORT}, got {address!r}"
        )
    if not (insecure or is_local(f"tcp://{host}:{port}")):
        raise ValueError(
            f"metrics on {host} would be open to anyone who can reach it: add --insecure"
        )
    prometheus = need("prometheus_client", "edge", "metrics")
    registry = prometheus.CollectorRegistry()
    registry.register(counts)
    prometheus.ProcessCollector(registry=registry)

    class Pages(BaseHTTPRequestHandler):
        timeout = 5

        def do_GET(self) -> None:
            code, kind, body = 404, "text/plain", b"there are /metrics and /healthz\n"
            if (page := self.path.partition("?")[0]) == "/metrics":
                code, kind, body = (
                    200,
                    prometheus.CONTENT_TYPE_LATEST,
                    prometheus.generate_latest(registry),
                )
            elif page == "/healthz":
                trouble = counts.health()
                code, body = (503, f"{trouble}\n".encode()) if trouble else (200, b"ok\n")
            self.send_response(code)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            """A scrape is not worth a line."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if "[" in host else socket.AF_INET

        def handle_error(self, *_: Any) -> None:
            """Nor is a client that hangs up."""

    try:
        server = Server((host.strip("[]"), int(port)), Pages)
    except OSError as error:
        raise ValueError(f"cannot serve metrics on {host}:{port}: {error.strerror}") from None
    threading.Thread(target=server.serve_forever, args=[0.2], daemon=True).start()
    return server
