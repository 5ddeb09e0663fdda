"""Keeps a command from replacing a file that it reads.

What a command reads is known only as its readers follow names from file to file. So it reserves
its outputs first, and each reader announces a file before it opens it.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_reserved: ContextVar[tuple[Path, ...]] = ContextVar("reserved", default=())


class OverlapError(ValueError):
    def __init__(self, output: Path) -> None:
        super().__init__(f"{output} is also the input or another output; choose another name")


@contextmanager
def reserved(outputs: Iterable[Path]) -> Iterator[None]:
    """Inside the block, `announce` refuses these files, under any name or link."""
    token = _reserved.set((*_reserved.get(), *(path for path in outputs if path.exists())))
    try:
        yield
    finally:
        _reserved.reset(token)


def announce(*inputs: Path) -> None:
    for output in _reserved.get():
        if any(path.exists() and path.samefile(output) for path in inputs):
            raise OverlapError(output)
