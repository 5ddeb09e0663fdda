"""Which files a command may replace: never its input, a read-only file or a user's recording."""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from cobeam.extras import MissingExtraError
from cobeam.text.decoding import lines_of
from cobeam.text.inputs import OverlapError, announce, reserved
from cobeam_hil.common.atomic import check_writable
from cobeam_hil.traces.formats import load_trace, reader_of
from cobeam_hil.traces.formats.arrays import long_csv, native
from cobeam_hil.traces.formats.arrays.complex_arrays import may_hold_channel
from cobeam_hil.traces.formats.arrays.containers import NoContainerError, open_container
from cobeam_hil.traces.formats.datasets import folders
from cobeam_hil.traces.formats.request import UnreadRecordingError, naming_errors
from cobeam_hil.traces.formats.stored import Container
from cobeam_hil.traces.trace import TraceError

TRACE, PRECODERS = "trace", "precoders"
_MEASURED, _FOREIGN = "a measured recording", "a recording that cobeam did not write"
_READ_IN_FOLDERS = ("*.key", "*.key_secret", "*/solver.*")  # of keys, and of bundles
_ALWAYS_MEASURED = ("dichasus", "picoscenes")  # no output is named or begins like these
_PRECODER_RANKS = (4, 5)
_FIRST_LINES, _TABLE_ROWS, _TABLE_COLUMNS = 100, 8, 3  # fewer rows or columns are a note
_NUMBER = re.compile(r"\d+(?:\.\d*)?")


class Output(NamedTuple):
    path: Path
    holds: str
    """What will be written. TRACE and PRECODERS may replace an earlier file of their own kind."""


@contextmanager
def protecting(outputs: Sequence[Output], inputs: Sequence[Path]) -> Iterator[None]:
    """Checks the outputs, and refuses any that the block goes on to read.

    `inputs` are the files and folders that the command line names.
    """
    check_outputs(outputs, inputs)
    with reserved(output.path for output in outputs):
        yield


def check_outputs(outputs: Sequence[Output], inputs: Sequence[Path] = ()) -> None:
    paths = [output.path for output in outputs]
    for index, path in enumerate(paths):
        check_writable(path)
        if path.resolve() in (other.resolve() for other in paths[:index]):
            raise OverlapError(path)
    if not (taken := [output for output in outputs if output.path.exists()]):
        return
    with reserved(paths):
        announce(*inputs)
        announce(*(f for path in inputs for name in _READ_IN_FOLDERS for f in path.glob(name)))
    for output in taken:
        if kind := _recording_in(output, inputs):
            raise ValueError(f"{output.path} holds {kind}; choose another name, or delete it first")


def _recording_in(output: Output, inputs: Sequence[Path]) -> str | None:
    """What would be lost with the file, or None if that is only an earlier output."""
    path, reader = output.path, None
    try:
        with naming_errors(path):
            reader = reader_of(path)
            if reader == "arrays":
                return _recording_in_arrays(output, inputs)
            if reader == "long_csv":
                return _recording_in_text(path)
            if reader in _ALWAYS_MEASURED:
                return _MEASURED
            return _MEASURED if load_trace(path).provenance.origin == "measured" else _FOREIGN
    except NoContainerError:
        return None
    except UnreadRecordingError:
        return _FOREIGN
    except (TraceError, MissingExtraError) as error:
        may_be_one = reader == "arrays" or isinstance(error, MissingExtraError)
        return "what may be a recording, though it cannot be read here" if may_be_one else None


def _recording_in_text(path: Path) -> str | None:
    """With a key and axes, any table of numbers may be read as a channel."""
    if long_csv.has_header(path):
        return _FOREIGN
    lines = list(itertools.islice(lines_of(path), _FIRST_LINES))
    rows = sum(len(_NUMBER.findall(line)) >= _TABLE_COLUMNS for line in lines)
    is_foreign = rows >= _TABLE_ROWS and not any("format_version" in line for line in lines)
    return "a table of numbers that cobeam did not write" if is_foreign else None


def _recording_in_arrays(output: Output, inputs: Sequence[Path]) -> str | None:
    container = open_container(output.path)
    if native.recognises(container):
        origin, is_trace = load_trace(output.path).provenance.origin, output.holds == TRACE
        if origin == "measured":
            return None if is_trace and native.is_from(container, inputs) else _MEASURED
        return None if is_trace or origin == "synthetic" else "a converted recording"
    if folders.is_published_sample(output.path):
        return _MEASURED
    is_recording = may_hold_channel(container.arrays) or container.objects
    return _FOREIGN if is_recording and not _is_ours(container, output.holds) else None


def _is_ours(container: Container, holds: str) -> bool:
    """Whether it is a result or precoders that cobeam wrote.

    A .npy file cannot say so. One that could be precoders passes here, and `refuse_channels` looks
    at its shape once that of the new precoders is known.
    """
    if container.format == "npy":
        (array,) = container.arrays.values()
        fits = array.dtype.kind == "c" and len(array.shape) in _PRECODER_RANKS
        return fits and holds == PRECODERS
    is_result = {"format_version", "objective"} <= container.arrays.keys()
    return is_result or str(container.attributes.get("format")) == "cobeam-precoders"
