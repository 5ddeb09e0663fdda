"""Pickles a trace for another process. One that reads a file takes along only the way to it."""

import io
from typing import Any

import cloudpickle


def dumps(trace: object, base: type) -> bytes:
    """Readers are closures, which plain pickle refuses, and they hold further traces of `base`."""

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, base):
                return _blank, (type(item),), vars(item)
            return super().reducer_override(item)

    stream = io.BytesIO()
    Pickler(stream).dump(trace)
    return stream.getvalue()


def _blank(kind: type) -> Any:
    return object.__new__(kind)
