"""Where each byte goes in the O-RAN control-plane frames of one layer at one radio unit."""

import struct
from typing import NamedTuple

from cobeam.ran import messages

ADDRESSES, TAG = 12, 4  # bytes
# From the Ethertype on: eCPRI's version, message type and length; the eAxC, sequence number and
# last-fragment flag; direction and version, frame, subframe and slot; the count and the type of
# the sections; and two bytes on the user plane's compression.
_HEAD = struct.Struct(">HBBH HBB BBH BB 2x")
_ETHERTYPE, _ECPRI_1, _CONTROL, _LAST_FRAGMENT, _DOWNLINK_1 = 0xAEFE, 0x10, 2, 0x80, 0x90
_BEFORE_PAYLOAD = 6  # bytes of the head that eCPRI's length does not count
_LEAST_FRAME = 60
# A section: its identifier and resource blocks; its resource elements and symbols; its beam.
_SECTION = struct.Struct(">IHH")
_WHOLE_SLOT = 0xFFFE  # all 12 resource elements, and 14 symbols
_EXTENSION_FOLLOWS = 0x8000
_BLOCK_FLOATING_POINT = 1
_MOST_IN_A_BYTE = 255  # resource blocks of a section, sections of a frame, words of extension 1


class Form(NamedTuple):
    """All that the layout depends on."""

    extension: int
    antennas: int
    bits: int
    prbs: int
    carrier: int
    mtu: int
    is_tagged: bool


class Layout(NamedTuple):
    """A bundle is the `prbs` resource blocks that share a beam. The last is cut to the carrier."""

    template: bytes
    """The frames, each with its label as in a fronthaul answer."""
    labels: list[int]
    """Per frame, where its label is."""
    bundles: list[int]
    """Per bundle, where its fields begin: the beam in extension 1, and the exponent in 11."""


def weight_bytes(antennas: int, bits: int) -> int:
    return -(-2 * antennas * bits // 8)


def lay_out(form: Form) -> Layout:
    ethernet = ADDRESSES + TAG * form.is_tagged
    size = weight_bytes(form.antennas, form.bits)
    template = bytearray()
    labels, places = [], []
    for frame in _split(form, form.mtu - ethernet - _HEAD.size):
        sections = bytearray()
        first_section = len(template) + messages.LABEL.size + ethernet + _HEAD.size
        for bundles in frame:
            at = first_section + len(sections)
            sections += _section(form, bundles)
            if form.extension == 1:
                places.append(at + _SECTION.size - 2)
            else:
                places += [at + _SECTION.size + 6 + n * (3 + size) for n in range(len(bundles))]
        length = _HEAD.size - _BEFORE_PAYLOAD + len(sections)
        head = _HEAD.pack(
            *(_ETHERTYPE, _ECPRI_1, _CONTROL, length),
            *(0, 0, _LAST_FRAGMENT, _DOWNLINK_1, 0, 0, len(frame), 1),
        )
        data = (bytes(ethernet) + head + sections).ljust(_LEAST_FRAME, b"\0")
        labels.append(len(template))
        template += messages.labelled(0, 0, data)
    return Layout(bytes(template), labels, places)


def _section_size(form: Form, bundles: int) -> int:
    """Extension 1 has 4 bytes before the weights; 11 has 6, and 3 more before each bundle's."""
    size = weight_bytes(form.antennas, form.bits)
    extension = 4 + size if form.extension == 1 else 6 + bundles * (3 + size)
    return _SECTION.size + -(-(extension) // 4) * 4


def _split(form: Form, room: int) -> list[list[range]]:
    """The bundles of each section of each frame, with `room` bytes for a frame's sections."""
    what = f"the weights of {form.antennas} antennas at {form.bits} bits"
    least = _section_size(form, 1)
    if form.extension == 1 and least - _SECTION.size > 4 * _MOST_IN_A_BYTE:
        raise ValueError(f"{what} do not fit extension 1; use oran-11")
    if least > room:
        raise ValueError(f"{what} need an mtu of {form.mtu - room + least}, not {form.mtu}")
    most = 1 if form.extension == 1 else _MOST_IN_A_BYTE // form.prbs
    frames: list[list[range]] = []
    first, end, left = 0, -(-form.carrier // form.prbs), 0
    while first < end:
        if left < least or len(frames[-1]) == _MOST_IN_A_BYTE:
            frames.append([])
            left = room
        bundles = min(most, end - first)
        while _section_size(form, bundles) > left:
            bundles -= 1
        frames[-1].append(range(first, first + bundles))
        first, left = first + bundles, left - _section_size(form, bundles)
    return frames


def _section(form: Form, bundles: range) -> bytes:
    """With zeros for the exponents, the beams and the weights."""
    size, start = _section_size(form, len(bundles)), bundles.start * form.prbs
    blocks = min(bundles.stop * form.prbs, form.carrier) - start
    place = (1 + bundles.start) << 20 | start << 8 | blocks
    words, compression = (size - _SECTION.size) // 4, (form.bits % 16) << 4 | _BLOCK_FLOATING_POINT
    extension = (
        struct.pack(">BBB", 1, words, compression)
        if form.extension == 1
        else struct.pack(">BHxBB", 11, words, form.prbs, compression)
    )
    return (_SECTION.pack(place, _WHOLE_SLOT, _EXTENSION_FOLLOWS) + extension).ljust(size, b"\0")
