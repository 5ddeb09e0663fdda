"""Files that cobeam does not read, named for what they are and with a way to export them."""

import re
import struct
from pathlib import Path
from typing import NamedTuple

from cobeam_hil.traces.formats.request import UnreadRecordingError
from cobeam_hil.traces.formats.stored import Container
from cobeam_hil.traces.trace import TraceError

HEAD_BYTES = 4096
_SAVE = "save the channel as .npy or .mat"
_OCTAVE = "load it in Octave, and write it with save -v7"
_ESTIMATE = f"estimate the channel from its samples, and {_SAVE}"
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".toml")
_LOG_SUFFIXES = (".dat", ".csi", ".tfrecords", ".tfrecord")  # these begin with any length
_RAW_SAMPLES = ("Pilot_Samples", "UplinkData", "DownlinkData", "Noise_Samples")
RAW_IQ = "raw IQ samples of an Argos or RENEW sounder, not a channel"
_MVM_HEADER = 272  # bytes that an AX200 or AX210 puts before its CSI


class _Kind(NamedTuple):
    name: str
    advice: str
    may_be_recording: bool = True


_BY_BEGINNING = {
    rb"# Created by Octave|# name: \w+\r?\n# type: ": _Kind("in Octave's text format", _OCTAVE),
    rb"Octave-1-[LB]": _Kind("in Octave's binary format", _OCTAVE),
    rb"CDF\x05": _Kind("NetCDF in the CDF-5 format", "convert it with nccopy -k nc4 IN OUT"),
    rb"\xcd[\xf2\xf3][\x00\x60][\x01\x02]": _Kind(
        "NASA's CDF", f"open it with cdflib, and {_SAVE}"
    ),
    rb"\x0e\x03\x13\x01": _Kind("HDF4", "convert it with h4toh5"),
    rb"\n\r\r\n.{4}(M<\+\x1a|\x1a\+<M)": _Kind("pcapng", "convert it with editcap -F pcap IN OUT"),
    rb"PAR1": _Kind("a Parquet table", f"open it with pandas, and {_SAVE}"),
    rb"ARROW1": _Kind("an Arrow table", f"open it with pandas, and {_SAVE}"),
    rb"SQLite format 3\0": _Kind("an SQLite database", f"query it, and {_SAVE}"),
    rb"TDSm": _Kind("a LabVIEW TDMS file", f"open it with npTDMS, and {_SAVE}"),
    rb"\xd0\xcf\x11\xe0": _Kind("an Excel workbook", "save the sheet as CSV"),
    rb"\x1f\x8b\x08": _Kind("compressed with gzip", "unpack it with gunzip"),
    rb"BZh\d1AY": _Kind("compressed with bzip2", "unpack it with bunzip2"),
    rb"\xfd7zXZ\0": _Kind("compressed with xz", "unpack it with unxz"),
    rb"\x28\xb5\x2f\xfd": _Kind("compressed with Zstandard", "unpack it with unzstd"),
    rb"7z\xbc\xaf|Rar!\x1a\x07|.{257}ustar[\0 ]": _Kind("an archive", "unpack it"),
    rb"version https://git-lfs": _Kind(
        "a Git LFS pointer", "fetch the data with git lfs pull", False
    ),
    rb"/annex/objects/": _Kind("a git-annex pointer", "fetch the data with git annex get", False),
    rb"(?i:\s*<(!doctype html|html))": _Kind("a web page", "download the raw file instead", False),
}
_BY_SUFFIX = {
    **dict.fromkeys(
        (".sigmf", ".sigmf-data", ".sigmf-meta"), _Kind("a SigMF recording of raw IQ", _ESTIMATE)
    ),
    **dict.fromkeys((".iq", ".cfile", ".cf32", ".fc32", ".sc16"), _Kind("raw IQ", _ESTIMATE)),
    ".safetensors": _Kind("a safetensors file", f"load it in Python, and {_SAVE}"),
}
_DEEPMIMO_RAYS = re.compile(
    r"(power|phase|delay|ao[ad]_(az|el))_t\d+_tx\d+_r\d+\.(npz|npy|mat)|.+\.\d+\.(CIR|DoD|DoA)\.mat"
)
_DEEPMIMO = _Kind(
    "a part of DeepMIMO's rays",
    "generate the channel with DeepMIMO, save it, and open that with --axes deepmimo",
)
_PICKLE = _Kind("a Python pickle", f"if you trust it, load it in Python, and {_SAVE}")
_ESP32 = _Kind(
    "an ESP32 CSI log (no header row of indices and values)",
    f"parse it with csiread.ESP32 or CSIKit, and {_SAVE}",
)
_IN_A_ZIP = {
    "data.pkl": _Kind("a PyTorch file", "load it with torch.load, and numpy.save the tensor"),
    "workbook.xml": _Kind("an Excel workbook", "save the sheet as CSV"),
    "content.xml": _Kind("an OpenDocument spreadsheet", "save the sheet as CSV"),
}


def refuse_known(path: Path, head: bytes) -> None:
    """`head` is the file's first HEAD_BYTES."""
    if _DEEPMIMO_RAYS.fullmatch(path.name):
        raise _refusal(_DEEPMIMO)
    if kind := _kind(path.suffix.lower(), head):
        raise _refusal(kind)


def is_raw(name: str) -> bool:
    return name.rpartition("/")[2] in _RAW_SAMPLES


def refuse_contents(container: Container) -> None:
    """Array files of known tools that look like a channel, and hold something else."""
    names = {re.split("[./]", name)[-1] for name in container.arrays}
    channels = {
        re.split("[./]", name)[-1]
        for name, array in container.arrays.items()
        if array.dtype.kind == "c" or array.dtype.names
    }
    if names & {*_RAW_SAMPLES} and channels <= {*_RAW_SAMPLES}:
        what = f"{RAW_IQ}: estimate the channel from the pilots"
    elif "delay" in names and names & {"coeff", "coeff_re"} and channels <= {"coeff"}:
        what = "QuaDRiGa's paths, not tones: compute the response, as in c.fr(bandwidth, tones)"
    else:
        return
    raise UnreadRecordingError(f"it holds {what}, and save that")


def refuse_zip(members: list[str]) -> None:
    """For one that holds no NumPy array."""
    known = (_IN_A_ZIP.get(member.rpartition("/")[2]) for member in members)
    raise _refusal(next(filter(None, known), _Kind("a zip archive without arrays", "unpack it")))


def _refusal(kind: _Kind) -> TraceError:
    error = UnreadRecordingError if kind.may_be_recording else TraceError
    return error(f"it is {kind.name}, which cobeam does not read: {kind.advice}")


def _kind(suffix: str, head: bytes) -> _Kind | None:
    for pattern, kind in _BY_BEGINNING.items():
        if re.match(pattern, head, re.DOTALL):
            return kind
    if suffix not in _LOG_SUFFIXES and re.match(rb"\x80[\x02-\x05]", head):
        return _PICKLE
    if re.search(rb"(?m)^CSI_DATA,", head):
        return _ESP32
    if suffix in _TEXT_SUFFIXES:
        return None
    if _is_mvm_header(head):
        return _Kind("a FeitCSI log", f"parse it with CSIKit or FeitCSI's own script, and {_SAVE}")
    if head.startswith(_MVM_HEADER.to_bytes(4, "big")) and _is_mvm_header(head[4:]):
        return _Kind("a log of the IAX CSI tool", f"parse it with that tool's reader, and {_SAVE}")
    if suffix in (".mat", ".dat") and re.fullmatch(rb"[-+.,;\deEijNaInf\s]{8,}", head):
        return _Kind(
            "a table of numbers as text, such as save -ascii writes",
            "write it with save -v7, which also keeps complex values",
        )
    return _BY_SUFFIX.get(suffix)


def _is_mvm_header(head: bytes) -> bool:
    """Whether its length of CSI is that of its chains, streams and tones."""
    if len(head) < _MVM_HEADER:
        return False
    length, chains, streams, tones = struct.unpack_from("<I42xBB4xI", head)
    return bool(
        chains in (1, 2) and streams in (1, 2) and length == 4 * chains * streams * tones > 0
    )
