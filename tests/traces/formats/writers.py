"""Builds synthetic packet logs. test_references.py holds these writers to the formats' tools."""

import struct

import numpy as np


def intel(csi, micro=0, ports=(0, 1, 2), frame=None, rssi=40, agc=30, rate=0):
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
    fields = (micro, 0, 0, chains, streams, rssi, 0, 0, -90, agc, selection, len(payload), rate)
    header = struct.pack("<IHHBBBBBbBBHH", *fields)
    if frame is not None:
        header += struct.pack("<II6sI", 1_600_000_000, micro, b"sender", frame)
    return struct.pack(">HB", 1 + len(header + payload), 0xBB) + header + payload


def data_frame(sender):
    """The header of an 802.11 data frame from 02:00:00:00:00:0N."""
    return b"\x08\0\0\0" + b"\xff" * 6 + bytes([2, 0, 0, 0, 0, sender]) + bytes(8)


def atheros_values(csi):
    """`csi` is (56, chains, streams), in ten bits. The tool's read_csi.c loops over chains last."""
    bits = 0
    for i, value in enumerate(csi.mT.ravel()):
        bits |= (int(value.imag) & 1023 | (int(value.real) & 1023) << 10) << 20 * i
    return bits.to_bytes(csi.size * 20 // 8, "little")


def atheros(csi, micro=0, order="<", frame=b"", channel=2437):
    values = atheros_values(csi)
    header = struct.pack(order + "QHH4xBBB4xH", micro, len(values), channel, *csi.shape, len(frame))
    return struct.pack(order + "H", len(header + values + frame)) + header + values + frame


def int16_pairs(csi):
    return np.stack([csi.real, csi.imag], -1).astype("<i2").tobytes()


def picoscenes(
    device, shape, values, micro=0, sender=1, selection=0, kind=(1, 20), versions=(1, 4)
):
    """`shape` is tones, streams and chains; `kind` is the packet format and the megahertz."""

    def segment(name, version, body):
        body = bytes([len(name) + 1]) + name + b"\0" + struct.pack("<H", version) + body
        return struct.pack("<I", len(body)) + body

    fields = (device, 67, *kind, 5_200_000_000, 20_000_000, 312_500, *shape, 0, 1, selection, 0)
    csi = struct.pack("<HBbHQQIHBBBHBhI", *fields, len(values)) + values
    segments = segment(b"RxSBasic", 3, struct.pack("<HQ", device, micro) + bytes(22))
    segments += segment(b"CSI", versions[1], csi)
    body = struct.pack("<IHB", 0x20150315, versions[0], 2)
    if versions[0] == 1:
        body += segments + data_frame(sender) + bytes(16)
    else:
        body += b"\1\0" + segments + struct.pack("<I", 24) + data_frame(sender)
    return struct.pack("<I", len(body)) + body


PCAP = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 16, 1)


def nexmon(csi, sequence, core=0, chip=0x65, sender=1, stream=0, band=0):
    """`csi` is the tones in FFT order, in the 16 bits of a 43455c0; or else their bytes."""
    address = bytes([2, 0, 0, 0, 0, sender])
    header = struct.pack("<I6sHHHH", 0x11111111, address, sequence, core | stream << 3, band, chip)
    values = csi if isinstance(csi, bytes) else int16_pairs(csi)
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
