"""The messages for the stations, and how a fronthaul answer lays them out."""

import struct
from typing import NamedTuple


class Message(NamedTuple):
    """An Ethernet frame for a radio unit, or a FAPI matrix for a cell."""

    station: int
    layer: int
    """The layer whose weights it carries: user x streams + stream. Of a matrix, its first."""
    data: bytes


# What precedes each message in a fronthaul answer: its station, its layer and its length.
LABEL = struct.Struct("<HHI")
_ALIGNMENT = 4


def labelled_size(length: int) -> int:
    """Of a message with its label, and with the zeros that align the next one."""
    return LABEL.size + -(-length // _ALIGNMENT) * _ALIGNMENT


def labelled(station: int, layer: int, data: bytes) -> bytes:
    return (LABEL.pack(station, layer, len(data)) + data).ljust(labelled_size(len(data)), b"\0")


def messages_in(payload: bytes) -> list[Message]:
    """Those of a fronthaul answer."""
    found, at = [], 0
    while at + LABEL.size <= len(payload):
        station, layer, length = LABEL.unpack_from(payload, at)
        found.append(Message(station, layer, payload[at + LABEL.size : at + LABEL.size + length]))
        at += labelled_size(length)
    if at != len(payload):
        raise ValueError("a fronthaul answer ends within a message")
    return found
