"""Opens a recording in whichever format it is."""

import importlib
import os
from pathlib import Path

from cobeam.text.inputs import announce
from cobeam_hil.traces import checks
from cobeam_hil.traces.formats import foreign
from cobeam_hil.traces.formats.request import Request, naming_errors
from cobeam_hil.traces.paths import PathTrace
from cobeam_hil.traces.trace import Trace, TraceError

_READERS = {
    "arrays": "arrays.reader",
    "long_csv": "arrays.long_csv",
    **{name: f"wifi.{name}" for name in ("csi_tool", "nexmon", "picoscenes")},
    **{name: f"datasets.{name}" for name in ("dichasus", "folders")},
    "scenario_file": "scenario_file",
}
_BY_CONTENT = {
    b"\x93NUMPY": "arrays",
    b"PK\x03\x04": "arrays",
    b"MATLAB": "arrays",
    b"\x89HDF": "arrays",
    b"CDF": "arrays",
    b"\xd4\xc3\xb2\xa1": "nexmon",
    b"\xa1\xb2\xc3\xd4": "nexmon",
    b"\x4d\x3c\xb2\xa1": "nexmon",
    b"\xa1\xb2\x3c\x4d": "nexmon",
}
_PICOSCENES_MAGIC = b"\x15\x03\x15\x20"  # after the first frame's length
_BY_SUFFIX = {
    **dict.fromkeys((".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc"), "arrays"),
    **dict.fromkeys((".csv", ".tsv", ".txt"), "long_csv"),
    **dict.fromkeys((".tfrecords", ".tfrecord"), "dichasus"),
    ".dat": "csi_tool",
    ".pcap": "nexmon",
    ".csi": "picoscenes",
    ".toml": "scenario_file",
}


def load_trace(
    path: str | os.PathLike[str],
    key: str | None = None,
    axes: str | None = None,
    *,
    offsets: str | os.PathLike[str] | None = None,
) -> Trace:
    """Opens a recording, a folder of samples or a scenario file.

    Args:
        path: the file or folder.
        key: the array to read, or ``"real,imag"`` for two; or a log's sender. See docs/traces.md.
        axes: the array's axes, such as ``"slot,user,antenna"``, or a preset such as ``"sionna"``.
        offsets: a DICHASUS calibration file, if it is not beside the recording.

    Raises:
        TraceError: if the file is missing, corrupt or ambiguous.
    """
    return read(Request(Path(path), key, axes, None if offsets is None else Path(offsets)))


def read(request: Request) -> Trace:
    """Every recording is opened here, and passes the same checks."""
    with naming_errors(request.path):
        module = reader_of(request.path)
        if module not in ("dichasus", "scenario_file"):
            request.refuse("offsets")
        if module != "csi_tool" and request.rescale:
            raise TraceError("rescale applies only to Intel 5300 logs")
        trace: Trace = importlib.import_module(f"{__name__}.{_READERS[module]}").read(request)
        if isinstance(trace, PathTrace):
            return trace.warning(*checks.screened(trace).provenance.warnings)
        # A scenario file's recordings have each been here.
        return trace if module == "scenario_file" else checks.screened(trace)


def reader_of(path: Path) -> str:
    """The name of the reader of `path`."""
    if path.is_dir():
        return "folders"
    if not path.is_file():
        raise TraceError("it is not a regular file" if path.exists() else "no such file")
    announce(path)
    with path.open("rb") as file:
        head = file.read(foreign.HEAD_BYTES)
    if not head:
        raise TraceError("the file is empty")
    by_suffix = _BY_SUFFIX.get(path.suffix.lower())
    foreign.refuse_known(path, head)
    if by_suffix in ("long_csv", "scenario_file") and head[:8].decode("latin-1").isprintable():
        return by_suffix  # a title may begin with MATLAB
    for magic, module in _BY_CONTENT.items():
        if head.startswith(magic):
            return module
    if head[4:8] == _PICOSCENES_MAGIC:
        return "picoscenes"
    if by_suffix is None:
        raise TraceError(
            f"unknown format; cobeam reads {', '.join(_BY_SUFFIX)}. Open it with the tool that "
            "wrote it, and save the channel as .npy or .mat"
        )
    return by_suffix
