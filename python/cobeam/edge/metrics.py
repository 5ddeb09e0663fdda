"""What the service counts, and its Prometheus and health pages."""

import bisect
import itertools
import socket
import threading
import time
from collections.abc import Callable, Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from cobeam.edge.addresses import LARGEST_PORT, is_local, is_port
from cobeam.edge.protocol import REASONS, Rejected
from cobeam.extras import need
from cobeam.solution import STATUSES

_BUCKETS = (25, 50, 100, 125, 250, 500, 1000, 2000, 5000, 20_000)  # microseconds
_SILENT_FOR = 2.0  # seconds without a turn of the loop, after which the service is unhealthy


class Counts:
    """Plain numbers, which cost the slot loop no lock."""

    def __init__(self) -> None:
        self.statuses = [0] * len(STATUSES)
        self.rejected = dict.fromkeys(REASONS, 0)
        self.details: dict[str, str] = {}  # of the last rejection for each reason
        self.stale_by = dict.fromkeys(("superseded", "order", "expired", "overwritten"), 0)
        self.refused = dict.fromkeys(("key", "handshake", "second-radio"), 0)
        self.stale_subbands = self.users = self.nanoseconds = 0
        self.left_out = 0  # users, summed over slots
        self.last_left_out: tuple[int, ...] = ()
        self.session = 0  # of the last report
        self.sessions = 0  # that have begun
        self.interleaved = 0  # reports of an earlier session that followed another's
        self.trouble: str | None = None  # why the service cannot serve
        self.buckets = [0] * (len(_BUCKETS) + 1)
        self.heartbeat = time.monotonic()
        self.peers: Callable[[], dict[str, bool]] = dict

    @property
    def stale(self) -> int:
        return sum(self.stale_by.values())

    def reject(self, error: Rejected) -> None:
        self.rejected[error.reason] += 1
        self.details[error.reason] = str(error)

    def answered(self, status: int, nanoseconds: int, stale_subbands: int) -> None:
        self.statuses[status] += 1
        self.buckets[bisect.bisect_left(_BUCKETS, nanoseconds / 1e3)] += 1
        self.nanoseconds += nanoseconds
        self.stale_subbands += stale_subbands

    def summary(self) -> dict[str, Any]:
        statuses = dict(zip(map(str, STATUSES), self.statuses, strict=True))
        return {
            "answered": sum(self.statuses),
            "statuses": statuses,
            "stale": self.stale,
            "rejected": self.rejected,
            "refused": self.refused,
            "left_out": self.left_out,
        }

    def health(self) -> str | None:
        """What is wrong, if anything."""
        is_stuck = time.monotonic() - self.heartbeat >= _SILENT_FOR
        return "the slot loop is stuck" if is_stuck else self.trouble

    def collect(self) -> Iterator[Any]:
        """For Prometheus's registry."""
        core = need("prometheus_client.core", "edge", "metrics")
        counter, gauge = core.CounterMetricFamily, core.GaugeMetricFamily
        for kind, name, text, label, values in (
            (counter, "precoders", "Precoders sent.", "status", self.summary()["statuses"]),
            (counter, "rejected", "Messages refused.", "reason", self.rejected),
            (counter, "refused", "Connections refused.", "reason", self.refused),
            (gauge, "peer_up", "Whether a peer is heard.", "peer", self.peers()),
        ):
            family = kind(f"cobeam_{name}", text, labels=[label])
            for key, value in values.items():
                family.add_metric([key], value)
            yield family
        yield counter("cobeam_stale_reports", "Reports dropped as outdated.", self.stale)
        yield counter(
            "cobeam_stale_subbands", "Subbands that kept earlier beams.", self.stale_subbands
        )
        yield counter("cobeam_left_out_users", "Users not served in a slot.", self.left_out)
        yield gauge("cobeam_users", "Users of the last report with a weight.", self.users)
        bounds = [*(str(limit / 1e6) for limit in _BUCKETS), "+Inf"]
        buckets = list(zip(bounds, itertools.accumulate(self.buckets), strict=True))
        yield core.HistogramMetricFamily(
            "cobeam_slot_seconds", "From a report to its precoder.", buckets, self.nanoseconds / 1e9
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
