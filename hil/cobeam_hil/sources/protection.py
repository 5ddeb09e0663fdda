"""Which files a command may replace: never its input, a read-only file or a user's recording."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from cobeam.extras import MissingExtraError
from cobeam_hil.common.atomic import check_writable
from cobeam_hil.common.inputs import OverlapError, announce, reserved
from cobeam_hil.traces.formats import folders, load_trace, long_csv, native, reader_of
from cobeam_hil.traces.formats.complex_arrays import may_hold_channel
from cobeam_hil.traces.formats.containers import NoContainerError, open_container
from cobeam_hil.traces.formats.request import UnreadRecordingError, naming_errors
from cobeam_hil.traces.formats.stored import Container
from cobeam_hil.traces.trace import TraceError

_READ_IN_FOLDERS = ("*.key", "*.key_secret", "*/solver.*")  # of keys, and of bundles
_ALWAYS_MEASURED = ("dichasus", "picoscenes")  # no output is named or begins like these
_PRECODER_RANKS = (4, 5)


@contextmanager
def protecting(outputs: Sequence[Path], inputs: Sequence[Path]) -> Iterator[None]:
    """Checks the outputs, and refuses any that the block goes on to read.

    `inputs` are the files and folders that the command line names.
    """
    check_outputs(outputs, inputs)
    with reserved(outputs):
        yield


def check_outputs(outputs: Sequence[Path], inputs: Sequence[Path] = ()) -> None:
    for index, path in enumerate(outputs):
        check_writable(path)
        if path.resolve() in (other.resolve() for other in outputs[:index]):
            raise OverlapError(path)
    if not any(path.exists() for path in outputs):
        return
    with reserved(outputs):
        announce(*inputs)
        announce(*(f for path in inputs for name in _READ_IN_FOLDERS for f in path.glob(name)))
    for path in outputs:
        if path.exists() and (kind := _recording_in(path, inputs)):
            raise ValueError(f"{path} holds {kind}; choose another name, or delete it first")


def _recording_in(path: Path, inputs: Sequence[Path]) -> str | None:
    """What would be lost with the file, or None if that is only an earlier output."""
    measured, foreign = "a measured recording", "a recording that cobeam did not write"
    try:
        with naming_errors(path):
            reader = reader_of(path)
            if reader == "long_csv":
                return foreign if long_csv.has_header(path) else None
            if reader in _ALWAYS_MEASURED:
                return measured
            if reader != "arrays":
                return measured if load_trace(path).provenance.origin == "measured" else foreign
    except UnreadRecordingError:
        return foreign
    except MissingExtraError:
        return "what may be a recording"
    except TraceError:
        return None
    try:
        with naming_errors(path):
            container = open_container(path)
            if native.recognises(container):
                is_measured = load_trace(path).provenance.origin == "measured"
                return measured if is_measured and not native.is_from(container, inputs) else None
    except NoContainerError:
        return None
    except (TraceError, MissingExtraError):
        return "what may be a recording, though it cannot be read here"
    if folders.is_published_sample(path):
        return measured
    is_recording = may_hold_channel(container.arrays) or container.objects
    return foreign if is_recording and not _ours(container) else None


def _ours(container: Container) -> bool:
    """Whether it is a result or precoders. A .npy file has no room to say so, but for its shape."""
    if container.format == "npy":
        (array,) = container.arrays.values()
        return array.dtype.kind == "c" and len(array.shape) in _PRECODER_RANKS
    is_result = {"format_version", "objective"} <= container.arrays.keys()
    return is_result or str(container.attributes.get("format")) == "cobeam-precoders"
