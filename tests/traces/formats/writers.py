"""Builds packet logs from the formats' descriptions, sharing no code with the readers."""

import struct

import numpy as np


def intel(csi, micro=0, ports=(0, 1, 2), frame=None, rssi=40, agc=30):
    """`csi` is (30, chains, streams) of whole numbers. A `frame` makes it a WSR record."""
    _, chains, streams = csi.shape
    bits = at = 0
    for tone in csi:
        at += 3
        for value in tone.ravel():
            bits |= (int(value.real) & 255 | (int(value.imag) & 255) << 8) << at
            at += 16
    payload = bits.to_bytes(60 * chains * streams + 12, "little")
    selection = sum(port << 2 * chain for chain, port in enumerate(ports))
    fields = (micro, 0, 0, chains, streams, rssi, 0, 0, -90, agc, selection, len(payload), 0)
    header = struct.pack("<IHHBBBBBbBBHH", *fields)
    if frame is not None:
        header += struct.pack("<II6sI", 1_600_000_000, micro, b"sender", frame)
    return struct.pack(">HB", 1 + len(header + payload), 0xBB) + header + payload


def atheros(csi, micro=0, order="<"):
    """`csi` is (56, chains, streams), in ten bits."""
    bits = 0
    for i, value in enumerate(csi.ravel()):
        bits |= (int(value.imag) & 1023 | (int(value.real) & 1023) << 10) << 20 * i
    payload = bits.to_bytes(csi.size * 20 // 8, "little")
    header = struct.pack(order + "QHH4xBBB4xH", micro, len(payload), 2437, *csi.shape, 0)
    return struct.pack(order + "H", len(header + payload)) + header + payload


PCAP = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 16, 1)


def nexmon(csi, sequence, core=0, chip=0x65):
    """`csi` is 64 tones in FFT order, in the 16 bits of a 43455c0."""
    header = struct.pack("<I6sHHHH", 0x11111111, b"sender", sequence, core, 0, chip)
    values = np.stack([csi.real, csi.imag], -1).astype("<i2").tobytes()
    packet = (b"\xff" * 6 + b"NEXMON").ljust(42, b"\0") + header + values
    return struct.pack("<IIII", 0, 1000 * sequence, len(packet), len(packet)) + packet


def _varint(n):
    return bytes([n]) if n < 128 else bytes([n & 127 | 128]) + _varint(n >> 7)


def _field(number, content):
    if isinstance(content, int):
        return _varint(number << 3) + _varint(content)
    return _varint(number << 3 | 2) + _varint(len(content)) + content


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc ^ 0xFFFFFFFF


def _masked(data):
    crc = crc32c(data)
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) % 2**32)


def tfrecord(data):
    length = struct.pack("<Q", len(data))
    return length + _masked(length) + data + _masked(data)


def dichasus_example(csi, seconds):
    pairs = np.stack([csi.real, csi.imag], -1).astype("<f4")
    shape = b"".join(_field(2, _field(1, length)) for length in pairs.shape)
    tensor = _field(1, 1) + _field(2, shape) + _field(4, pairs.tobytes())
    features = {
        b"time": _field(2, _field(1, struct.pack("<f", seconds))),
        b"csi": _field(1, _field(1, tensor)),
    }
    return _field(1, b"".join(_field(1, _field(1, k) + _field(2, v)) for k, v in features.items()))
