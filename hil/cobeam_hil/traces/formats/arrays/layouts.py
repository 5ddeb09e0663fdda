"""Which axis is which: the orders of known tools, and what a file's names and shape suggest."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from cobeam.arrays import counted
from cobeam.network import MAX_ANTENNAS
from cobeam.problem import MAX_RX, MAX_USERS
from cobeam_hil.traces.formats.arrays.axes import NAMES, NATIVE, Axes, axis_name, parse_axes, sizes
from cobeam_hil.traces.formats.request import UnreadRecordingError
from cobeam_hil.traces.formats.stored import Container, Stored

_SIONNA_RT = "user,rx,station,antenna,slot,subband"
# A tool's orders differ in their number of axes.
PRESETS = {
    "sionna": (f"slot,{_SIONNA_RT}", _SIONNA_RT),  # batches follow each other in time
    "sionna-rt": (_SIONNA_RT,),
    "quadriga": (
        "rx,antenna,subband,slot",
        "user,rx,antenna,subband,slot",
        "user,station,rx,antenna,subband,slot",
    ),
    "agora": ("slot,subband,antenna,user",),
    "deepmimo": (
        "user,rx,antenna,subband",
        "user,rx,antenna,subband,slot",
        "station,user,rx,antenna,subband",  # MATLAB's DeepMIMO_dataset{station}.user{user}.channel
    ),
}
_USUAL = {
    1: ["antenna"],
    2: ["user,antenna", "slot,antenna", "antenna,user", "antenna,slot"],
    3: [
        "slot,user,antenna",
        "subband,user,antenna",
        "slot,subband,antenna",
        "user,rx,antenna",
        "antenna,user,slot",
        "antenna,subband,slot",
        "slot,antenna,subband",
    ],
    4: [",".join(NATIVE), "quadriga", "agora", "deepmimo", "antenna,user,subband,slot"],
    5: [
        "slot,subband,user,rx,antenna",
        "slot,subband,user,station,antenna",
        "quadriga",
        "deepmimo",
    ],
    6: ["sionna-rt", "slot,subband,user,rx,station,antenna", "quadriga"],
    7: ["sionna"],
}
_USUAL_IN_CELLS = {
    3: ["user,rx,antenna", "user,antenna,rx", "user,subband,antenna", "slot,user,antenna"],
    4: [
        "user,rx,antenna,subband",
        "user,rx,antenna,slot",
        "user,station,rx,antenna",
        "slot,subband,user,antenna",
    ],
    5: ["quadriga", "user,station,rx,antenna,subband", "slot,user,rx,antenna,subband"],
}
_MOST_ADVISED = 4
_DIMENSION_NAMES = {
    **dict.fromkeys(("frame", "frames", "packet", "packets", "timestamp"), "slot"),
    **dict.fromkeys(("freq", "frequency", "frequencies"), "subband"),
    **dict.fromkeys(("ue", "ues"), "user"),
    **dict.fromkeys(("ueant", "ueantenna", "ueantennas"), "rx"),
    **dict.fromkeys(("bs", "ap", "aps"), "station"),
    **dict.fromkeys(("ant", "bsant", "bsantenna", "bsantennas"), "antenna"),
}


class Guess(NamedTuple):
    axes: Axes
    reason: str
    is_sure: bool


def orders_of(text: str) -> list[Axes]:
    """What `axes` may mean: one order, or those of a preset."""
    if isinstance(text, str) and (orders := PRESETS.get(text.strip().lower().replace("_", "-"))):
        return [tuple(order.split(",")) for order in orders]
    return [parse_axes(text, PRESETS)]


def order_for(orders: Sequence[Axes], rank: int, cell_axes: int) -> Axes:
    """Which of a preset's orders is for an array of that many axes. Empty if none is."""
    if cell_axes:  # they come first, and MATLAB drops last axes of length 1
        fitting = (o for o in orders if o.index("rx") == cell_axes and len(o) >= rank)
    else:
        fitting = (order for order in orders if len(order) == rank)
    return next(fitting, ())


def guess(container: Container, label: str, array: Stored) -> Guess:
    """For a complex array, of which `label` says where it was found. Raises if it is ambiguous."""
    named, shape = _named(array), array.shape
    if shape and None not in named and len(set(named)) == len(named):
        return Guess(tuple(filter(None, named)), "named in the file", True)
    if found := _by_label(container, label, array) or _by_shape(container, label, array):
        return found
    options = advice(array)
    how = f"{options}, or another order of" if options else f"--axes with {len(shape)} names from"
    raise UnreadRecordingError(
        f"the axes of shape {shape} are ambiguous: pass {how} {', '.join(NAMES)}"
    )


def _by_label(container: Container, label: str, array: Stored) -> Guess | None:
    shape = array.shape
    if container.format == "npy":  # its label is only the file's name
        return None
    if label == "H_r + j H_i" and container.format == "HDF5" and len(shape) == 4:
        # Others use these names too, so the shape must agree.
        *_, antennas, users = shape
        found = Guess(_order("agora", 4), "as in Agora's files of these names", antennas > users)
        return found if antennas >= users else None
    for tool in ("deepmimo", "quadriga"):
        axes = order_for(orders_of(tool), len(shape), array.cell_axes)[: len(shape)]
        if tool in label.lower() and axes:
            return Guess(axes, f"of the preset {tool}, which the array's name suggests", False)
    return None


def _by_shape(container: Container, label: str, array: Stored) -> Guess | None:
    named, shape, is_matlab = _named(array), array.shape, container.format.startswith("MAT")
    if len(shape) == len(NATIVE) and not array.cell_axes and _agrees(NATIVE, named):
        # MATLAB code has other habits, so there the native order must at least be plausible.
        is_likely = not is_matlab or (shape[0] > 1 and _is_plausible(NATIVE, shape))
        return Guess(NATIVE, "by default", False) if is_likely else None
    # Sionna's impulse responses have as many axes as its frequency responses.
    if is_matlab or any(named) or re.match(r"(a|cir)\b", label, re.IGNORECASE):
        return None
    if (axes := _order("sionna", len(shape))) and _is_possible(axes, shape):
        return Guess(axes, "of the preset sionna, which has that many", False)
    return None


def doubt(array: Stored, axes: Axes) -> str:
    """The warning for axes that were guessed."""
    size = sizes(axes, array.shape)
    rx = f" of {size['rx']} antennas" if size["rx"] > 1 else ""
    unknown = f" ({', '.join(array.dimensions)} say too little)" if any(array.dimensions) else ""
    others = advice(array, besides=axes)
    same = next((p for p in PRESETS if axes != NATIVE and axes in orders_of(p)), ",".join(axes))
    return (
        f"the axes of shape {array.shape} are a guess{unknown}, and give "
        f"{counted(size['slot'], 'slot')}, "
        f"{counted(size['subband'], 'subband')}, {counted(size['user'], 'user')}{rx} and "
        f"{counted(size['station'] * size['antenna'], 'antenna')}. If that is right, "
        f"pass --axes {same}; if not, {others or 'give --axes the right order'}"
    )


def advice(array: Stored, besides: Axes = ()) -> str:
    """Options that fit the array, the likelier first. Empty if there is none."""
    shape, named = array.shape, _named(array)
    usual = _USUAL_IN_CELLS if array.cell_axes and len(shape) in _USUAL_IN_CELLS else _USUAL
    words = [*usual.get(len(shape), [])]
    if any(named) and len(shape) <= len(NAMES):
        unused = iter(name for name in (*NATIVE, "rx", "station") if name not in named)
        words.append(",".join(name or next(unused, "") for name in named))
    fitting = {
        word: axes
        for word in words
        if (axes := _order(word, len(shape))) not in ((), besides)
        and _agrees(axes, named)
        and _is_possible(axes, shape, is_grid=word == "deepmimo")
    }
    ranked = sorted(fitting, key=lambda word: not _is_plausible(fitting[word], shape))
    return " or ".join(f"--axes {word}" for word in ranked[:_MOST_ADVISED])


def _order(word: str, rank: int) -> Axes:
    """That of a preset or a list of names, if it has that many axes."""
    if word not in PRESETS and len(set(word.split(",")) & set(NAMES)) != rank:
        return ()
    return next((axes for axes in orders_of(word) if len(axes) == rank), ())


def _named(array: Stored) -> list[str | None]:
    """The axis that each of the file's dimension names means, if any."""

    def meaning(label: str) -> str | None:
        word = re.sub(r"^(n|num)_|_(id|idx|index)$", "", label.lower()).replace("_", "")
        return axis_name(word) or _DIMENSION_NAMES.get(word)

    named = [meaning(label) for label in array.dimensions or [""] * len(array.shape)]
    if None in named and "user" not in named:  # beside a name such as tx, rx may be the users
        return [None if name == "rx" else name for name in named]
    return named


def _agrees(axes: Axes, named: Sequence[str | None]) -> bool:
    return all(name in (None, axis) for axis, name in zip(axes, named, strict=True))


def _is_possible(axes: Axes, shape: tuple[int, ...], is_grid: bool = False) -> bool:
    """A grid may have any number of users, of which the user keeps a few."""
    size = sizes(axes, shape)
    return (
        (is_grid or size["user"] * size["rx"] <= MAX_USERS)
        and size["rx"] <= MAX_RX
        and size["station"] * size["antenna"] <= MAX_ANTENNAS
    )


def _is_plausible(axes: Axes, shape: tuple[int, ...]) -> bool:
    """Beamforming is usually done with no fewer antennas than the users have."""
    size = sizes(axes, shape)
    return size["user"] * size["rx"] <= size["station"] * size["antenna"]
