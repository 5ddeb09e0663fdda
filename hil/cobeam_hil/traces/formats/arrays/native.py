"""cobeam's own trace format: chunked HDF5 with the network and the provenance."""

import hashlib
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from cobeam import Network
from cobeam.extras import need
from cobeam_hil.common.atomic import replacing
from cobeam_hil.traces.formats.arrays.axes import NATIVE, arrange
from cobeam_hil.traces.formats.request import Request
from cobeam_hil.traces.formats.stored import Container
from cobeam_hil.traces.trace import Provenance, Trace, TraceError, copy_with, labels_of, read_chunks

FORMAT, VERSION = "cobeam-trace", 1
_WITH_RX = ("slot", "subband", "user", "rx", "antenna")
_FINGERPRINT_BYTES = 1 << 20
_UNUSABLE = "slots that are not finite"


def recognises(container: Container) -> bool:
    return str(container.attributes.get("format")) == FORMAT


def read(request: Request, container: Container) -> Trace:
    if request.key != "h":
        request.refuse("key")
    version = container.attributes["version"]
    if version != VERSION:
        raise TraceError(
            f"it is trace format {version}; this cobeam reads {VERSION}, so upgrade it"
        )
    described = json.loads(container.attributes["description"])
    recorded = described["provenance"]
    provenance = Provenance(
        **recorded | {key: tuple(recorded[key]) for key in ("notes", "warnings")}
    )
    array = container.arrays["h"]
    network = described["network"] and Network(**described["network"])
    if network and network.antennas.sum() != array.shape[-1]:
        raise TraceError(f"its network does not have the {array.shape[-1]} antennas of its channel")
    axes = _WITH_RX if len(array.shape) == 5 else NATIVE
    return copy_with(
        arrange(request.path, array, axes, provenance),
        network=network,
        slot=described["slot"],
        bandwidth=described.get("bandwidth"),
        stations=described["stations"] and tuple(described["stations"]),
        station_names=tuple(described["station_names"]),
        user_names=tuple(described["user_names"]),
    )


def network_fields(network: Network | None) -> dict[str, Any] | None:
    """The arguments of `Network`, as JSON holds them."""
    if network is None:
        return None
    fields = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(network).items()}
    return {k: v for k, v in fields.items() if k != "phase_error" or any(v)}


def slot_dataset(file: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
    """An empty, checksummed dataset that grows by slots, in chunks of about 256 KB."""
    rows = max(1, (256 << 10) // (math.prod(shape) * np.dtype(dtype).itemsize))
    return file.create_dataset(
        name, (0, *shape), dtype, chunks=(rows, *shape), maxshape=(None, *shape), fletcher32=True
    )


def append(dataset: Any, slots: Any) -> None:
    dataset.resize(len(dataset) + len(slots), axis=0)
    dataset[-len(slots) :] = slots


def is_from(container: Container, sources: Sequence[Path]) -> bool:
    """Whether it was converted from one of these, so that converting again loses nothing."""
    if (known := container.attributes.get("made_from")) is not None:
        return any(_fingerprint(source) == known for source in sources if source.exists())
    name = json.loads(container.attributes["description"])["provenance"]["source"]
    return any(source.resolve().name == name for source in sources)


def _fingerprint(source: Path) -> str:
    """A recording is known by its size and ends, and a folder or scenario file by its place."""
    if source.is_dir() or source.suffix.lower() == ".toml":
        return hashlib.sha256(bytes(source.resolve())).hexdigest()
    size = source.stat().st_size
    with source.open("rb") as file:
        beginning = file.read(_FINGERPRINT_BYTES)
        file.seek(max(size - _FINGERPRINT_BYTES, 0))
        return hashlib.sha256(b"%d %b%b" % (size, beginning, file.read())).hexdigest()


def check_output(path: Path) -> None:
    if path.suffix.lower() not in (".h5", ".hdf5"):
        raise ValueError(f"the output must end in .h5 or .hdf5, got {path}")


def write(
    trace: Trace,
    path: Path,
    slots: int | None = None,
    advance: Callable[[int], None] | None = None,
    made_from: Path | None = None,
) -> int:
    """Writes the first `slots` slots, or all, and returns how many that was."""
    check_output(path)
    h5py = need("h5py", "traces", "writing a trace")
    slots = min(len(trace), slots or len(trace))
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        dataset = slot_dataset(file, "h", trace.shape, trace.dtype)
        for axis, label in zip(
            dataset.dims, _WITH_RX if dataset.ndim == 5 else NATIVE, strict=True
        ):
            axis.label = label
        unusable = 0
        for chunk in read_chunks(trace, 0, slots):
            append(dataset, chunk)
            unusable += int((~np.isfinite(chunk).reshape(len(chunk), -1).all(axis=1)).sum())
            if advance:
                advance(len(chunk))
        fresh = not any(w.startswith(_UNUSABLE) for w in trace.provenance.warnings)
        described = {
            "provenance": asdict(trace.provenance.counting({_UNUSABLE: unusable * fresh})),
            "network": network_fields(trace.network),
            "slot": trace.slot,
            "bandwidth": labels_of(trace).bandwidth,
            "stations": labels_of(trace).stations,
            "station_names": labels_of(trace).station_names,
            "user_names": labels_of(trace).user_names,
        }
        file.attrs.update(format=FORMAT, version=VERSION, description=json.dumps(described))
        if made_from is not None and made_from.exists():
            file.attrs["made_from"] = _fingerprint(made_from)
    return slots
