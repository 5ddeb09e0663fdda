"""SRS.indication, packed here from packed C structures with the stacks' fields."""

import ctypes as c
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cobeam
from cobeam.edge import SrsDecoder
from cobeam.ran.srs.encoder import SrsEncoder
from support import gaussian

NET = cobeam.Network([2, 3], 1, 0.1)
CELLS = slice(0, 2), slice(2, 5)
U8, U16, U32 = c.c_uint8, c.c_uint16, c.c_uint32


def structure(**fields):
    return type("Packed", (c.LittleEndianStructure,), {"_pack_": 1, "_fields_": [*fields.items()]})


BODY = structure(sfn=U16, slot=U16, control_length=U16, num_pdus=U8)
PDU = structure(handle=U32, rnti=U16, ta=U16, ta_ns=c.c_int16, usage=U8, report_type=U8)
TLV = structure(tag=U16, length=U32)
MATRIX = structure(representation=U8, antennas=U16, ports=U16, prg_size=U16, prgs=U16)
TYPES = [(c.c_int8, 128), (c.c_int16, 32768), (c.c_float, 1)]


def matrix(uplink, representation=2, prg_size=4):
    """`uplink` is (groups, station antennas, user ports)."""
    (prgs, antennas, ports), (kind, one) = uplink.shape, TYPES[representation]
    array = (kind * (2 * uplink.size))()
    for (p, g, u), value in np.ndenumerate(uplink * one):
        at, parts = 2 * (u * antennas * prgs + g * prgs + p), (value.real, value.imag)
        array[at : at + 2] = parts if kind is c.c_float else [round(part) for part in parts]
    return bytes(MATRIX(representation, antennas, ports, prg_size, prgs)) + bytes(array)


def indication(frame, slot, reports, tag=0, usage=1):
    message, buffer = bytes(BODY(frame, slot, 0, len(reports))), b"unused"
    for rnti, report in reports.items():
        message += bytes(PDU(77, rnti, 31, -5, usage, bool(report))) + bytes(TLV(tag, len(report)))
        message += bytes(U32(len(buffer))) if tag else report + bytes(-len(report) % 4)
        buffer += report
    return message, buffer if tag else None


def sound(decoder, time, *rntis, cells=(0, 1)):
    """Each user's channel is its RNTI."""
    found = []
    for cell in cells:
        reports = {rnti: matrix(np.full((1, NET.antennas[cell], 1), rnti + 0j)) for rnti in rntis}
        found += decoder.decode(cell, *indication(*divmod(time, 20), reports))
    return found


@pytest.mark.parametrize("tag", [0, 1])
@pytest.mark.parametrize(("representation", "error"), [(0, 4e-2), (1, 2e-4), (2, 1e-5)])
def test_reports_of_two_cells_become_each_users_downlink(tag, representation, error):
    h, calibration = gaussian(0, 6, 2, 2, 5), np.exp(1j * np.arange(5)) * [1, 0.8, 1.2, 1, 0.9]
    h[:, 1] *= 1e-5
    decoder = SrsDecoder(NET, 4, 3, 2, rx=2, calibration=calibration)
    for cell in 1, 0:
        uplinks = [(h[:, k] / calibration)[..., CELLS[cell]].mT for k in range(2)]
        gains = [1.01 * np.abs(uplink).max() for uplink in uplinks]
        first, second = (
            matrix(u / gain, representation, 2) for u, gain in zip(uplinks, gains, strict=True)
        )
        packed = indication(3, 7, {0x4601: first, 5: b"", 0xFFEF: second}, tag)
        found = decoder.decode(cell, *packed, [gains[0], 0, gains[1]])
        assert len(found) == 2 * (cell == 0)
    for k, (sounding, rnti) in enumerate(zip(found, (0x4601, 0xFFEF), strict=True)):
        assert (sounding.slot, *sounding[2:]) == (67, (k,), rnti, True, ())
        np.testing.assert_allclose(sounding.h, h[:, [k]], atol=error * 1e-5**k)
    assert decoder.dropped == {"no-seat": 0, "late": 0, "no-matrix": 2}


def test_the_tracker_follows_soundings_across_the_wrap_of_frames():
    decoder, tracker = SrsDecoder(NET, 2, 3), cobeam.ChannelTracker(NET, 2, 3)
    h, slots = gaussian(1, 3, 1, 5), []
    for time in range(20_440, 20_520, 10):
        for cell in 0, 1:
            packed = indication(time // 20 % 1024, time % 20, {9: matrix(h[..., CELLS[cell]].mT)})
            for sounding in decoder.decode(cell, *packed):
                assert tracker.observe(*sounding[:3]) == ()
                slots.append(sounding.slot)
    assert slots == list(range(20_440, 20_520, 10))
    assert [decoder.unwrap(1023, 19), decoder.unwrap(900, 0)] == [20_479, 20_480 + 18_000]
    np.testing.assert_allclose(np.abs(tracker.forecast(20_512).h[:, :1]), np.abs(h), rtol=0.02)


@pytest.mark.parametrize(
    ("subbands", "tones", "groups", "size", "expected"),
    [
        (3, 1, 12, 1, [2, 6, 10]),
        (2, 2, 2, 4, [0, 0, 1, 1]),
        (4, 1, 2, 8, [0, 0, 1, 1]),
        (4, 1, 3, 4, [0, 1, 2, 2]),
    ],
)
def test_a_row_takes_the_group_that_holds_its_middle(subbands, tones, groups, size, expected):
    uplink = np.arange(groups)[:, None, None] + np.zeros((5, 1)) + [0j, 50]
    decoder = SrsDecoder(NET, 1, subbands, tones, cells=[5])
    (sounding,) = decoder.decode(0, *indication(0, 0, {1: matrix(uplink, prg_size=size)}))
    assert sounding.h[:, 0, 0].tolist() == expected


def test_users_come_and_go_and_seats_run_out():
    decoder = SrsDecoder(NET, 2, idle=0.05)

    def seated(time, *rntis):
        found = sound(decoder, time, *rntis)
        assert all((sounding.h == sounding.rnti).all() for sounding in found)
        return [(sounding.rnti, *sounding.users, sounding.is_new) for sounding in found]

    assert seated(0, 11, 12, 13) == [(11, 0, True), (12, 1, True)]
    assert seated(100, 12, 13) == [(12, 1, False)] and decoder.dropped["no-seat"] == 4
    assert seated(101, 13) == [(13, 0, True)] and decoder.seats == {12: 1, 13: 0}
    assert [decoder.release(12), decoder.release(12)] == [1, None]
    assert seated(102, 11, 13) == [(11, 1, True), (13, 0, False)]
    assert seated(300, 13) == [(13, 0, True)]


def test_a_missing_cell_is_waited_for_only_so_long():
    decoder = SrsDecoder(NET, 2)
    assert sound(decoder, 10, 7, cells=[1]) == decoder.overdue(14) == []
    (first,) = decoder.overdue(15)
    assert first.h.ravel().tolist() == [0, 0, 7, 7, 7] and first[4:] == (True, (0,))
    assert sound(decoder, 10, 7, cells=[0]) == [] and decoder.dropped["late"] == 1
    assert sound(decoder, 20, 7, cells=[0]) == []
    found = sound(decoder, 22, 7)
    assert [(s.slot, s.is_new, s.missing) for s in found] == [(20, False, (1,)), (22, False, ())]


GOOD = matrix(np.ones((1, 2, 1), complex))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((indication(0, 0, {1: GOOD, 2: GOOD})[0][:-9],), "truncated: PDU 1"),
        (indication(0, 0, {1: GOOD, 2: GOOD[:-1]}), "truncated: the report of PDU 1"),
        (indication(0, 0, {1: GOOD}, tag=3), "the tag 3"),
        (indication(0, 0, {1: GOOD}, tag=1)[:1], "separate buffer"),
        ((indication(0, 0, {1: GOOD}, tag=1)[0], b"short"), "the buffer of PDU 0"),
        (indication(0, 0, {1: b"\3" + GOOD[1:]}), "representation 3"),
        (indication(0, 0, {1: GOOD, 2: matrix(np.ones((1, 3, 1), complex))}), "has 2 antennas"),
        (indication(0, 0, {1: matrix(np.ones((9, 2, 1), complex))}), "whole carrier"),
        (indication(1024, 0, {1: GOOD}), "frame must be at most"),
        (indication(0, 20, {1: GOOD}), "slot must be at most"),
        ((*indication(0, 0, {1: GOOD}), [1, 2]), "each of 1 PDUs"),
        ((*indication(0, 0, {1: GOOD}), np.nan), "gains must be finite"),
    ],
)
def test_a_bad_message_is_named_and_changes_nothing(arguments, message):
    decoder = SrsDecoder(NET, 2)
    with pytest.raises(ValueError, match=message):
        decoder.decode(0, *arguments)
    assert decoder.seats == {} and decoder.overdue(10**6) == []


@pytest.mark.parametrize("usage", [0, 3])
def test_beam_management_and_antenna_switching_hold_no_matrix(usage):
    decoder = SrsDecoder(NET, 2)
    assert decoder.decode(0, *indication(0, 0, {1: b"12345"}, usage=usage)) == []
    assert decoder.dropped["no-matrix"] == 1


@settings(max_examples=200)
@given(st.dictionaries(st.integers(0, 52), st.integers(0, 255), max_size=4), st.integers(0, 200))
def test_no_mutation_does_more_than_raise_a_value_error(edits, length):
    decoder, message = SrsDecoder(NET, 3), bytearray(indication(0, 0, {1: GOOD, 2: GOOD})[0])
    for place, value in edits.items():
        message[place] = value
    with suppress(ValueError):
        decoder.decode(0, message[:length], bytes(64))
    assert 60_000 in [s.rnti for s in sound(decoder, 9000, 60_000)]


def test_each_tone_has_its_own_calibration_and_a_bad_one_leaves_the_last():
    uplink, factors = gaussian(2, 6, 2, 5), np.exp(1j * np.outer(range(6), range(5)))
    decoder = SrsDecoder(NET, 2, 3, 2)
    decoder.calibrate(factors)
    for bad, cause in ((factors[:3], r"shape .* \(6, 5\)"), (0 * factors, "finite and not zero")):
        with pytest.raises(ValueError, match=f"calibration must (have|be) {cause}"):
            decoder.calibrate(bad)
    downlink = uplink * factors[:, None]
    for slot, (h, calibration) in enumerate(((uplink, None), (downlink, factors))):
        encoder = SrsEncoder(NET, 2, representation=2, calibration=calibration)
        found = [s.h for sent in encoder.encode(slot, h, [8, 9]) for s in decoder.decode(*sent)]
        np.testing.assert_allclose(np.hstack(found), downlink, atol=1e-5)


@pytest.mark.parametrize("tag", [0, 1])
@pytest.mark.parametrize(("representation", "error"), [(0, 2e-2), (1, 1e-4), (2, 1e-6)])
def test_the_stand_ins_messages_decode_to_its_channel(tag, representation, error):
    h, shared = gaussian(2, 6, 2, 5) * 1e-6, {"calibration": np.exp(1j * np.arange(5))}
    encoder = SrsEncoder(NET, 2, representation=representation, tag=tag, **shared)
    decoder, messages = SrsDecoder(NET, 2, 3, 2, **shared), encoder.encode(20_480 + 47, h, [8, 9])
    body = BODY.from_buffer_copy(messages[0].message)
    assert (body.sfn, body.slot, body.num_pdus) == (2, 7, 2)
    found = [sounding for message in messages for sounding in decoder.decode(*message)]
    assert [sounding.rnti for sounding in found] == [8, 9]
    np.testing.assert_allclose(np.hstack([s.h for s in found]), h, atol=error * 1e-6)
