"""One JSON object per line."""

import json
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, TextIO

_RARELY = 1.0  # seconds between two lines of one kind


class Log:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._written: dict[tuple[str, str], float] = {}

    def write(self, event: str, level: str = "info", **fields: Any) -> None:
        line = {
            "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
            "level": level,
            "event": event,
        }
        with suppress(OSError):  # a full disk or a closed pipe must not stop the slots
            print(json.dumps(line | fields, default=str), file=self._stream, flush=True)

    def rarely(self, event: str, reason: str, level: str = "warning", **fields: Any) -> None:
        """For what a sender can cause at will. The metrics count every case."""
        if time.monotonic() - self._written.get((event, reason), -_RARELY) >= _RARELY:
            self._written[event, reason] = time.monotonic()
            self.write(event, level, reason=reason, **fields)
