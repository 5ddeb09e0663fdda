"""What a reader is asked for, and how its failures are reported."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from cobeam.extras import MissingExtraError
from cobeam.text.decoding import TextError
from cobeam.text.inputs import OverlapError
from cobeam_hil.traces.trace import TraceError


class UnreadRecordingError(TraceError):
    """The file is sound, but of a kind that cobeam does not read, or not without being told how."""


@dataclass(frozen=True)
class Request:
    path: Path
    key: str | None = None
    axes: str | None = None
    offsets: Path | None = None
    rescale: bool = False
    """Whether to scale Intel's values by the RSSI."""

    def refuse(self, *options: str) -> None:
        for option in options:
            if getattr(self, option) not in (None, False):
                raise TraceError(f"{option} does not apply to this format")


@contextmanager
def as_trace_errors() -> Iterator[None]:
    """Inside, a ValueError is a file's bad value, which `naming_errors` must not call corrupt."""
    try:
        yield
    except OverlapError:
        raise
    except ValueError as error:
        raise TraceError(str(error)) from None


@contextmanager
def naming_errors(path: Path) -> Iterator[None]:
    """Turns whatever a format's library raises on a bad file into an error that names the file."""
    try:
        yield
    except (MissingExtraError, OverlapError):
        raise
    except TraceError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise type(error)(f"{path}: {error}") from error.__cause__
    except TextError as error:
        raise TraceError(f"{path}: {error}") from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise TraceError(f"{path}: it cannot be read ({error.strerror})") from error
    except MemoryError as error:
        raise TraceError(f"{path}: there is not enough memory to read it") from error
    except Exception as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise TraceError(
            f"{path}: corrupt or unreadable ({type(error).__name__}: {cause})"
        ) from error
