"""A log may hold several senders, bands, antennas and frame widths. A trace is one channel."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cobeam_hil import TraceError, load_trace
from support import gaussian
from traces.formats import writers

CSI = np.round(20 * gaussian(0, 6, 64, 2, 1))
SECOND = "02:00:00:00:00:02"


def opened(tmp_path, name, records, key=None):
    head = writers.PCAP if name.endswith(".pcap") else b""
    (tmp_path / name).write_bytes(head + b"".join(records))
    trace = load_trace(tmp_path / name, key)
    return trace.read(0, len(trace)), " | ".join(trace.provenance.warnings)


def intel_with_frame(csi, k, sender):
    frame = writers.data_frame(sender)
    return struct.pack(">HB", len(frame) + 1, 0xC1) + frame + writers.intel(csi[:30], 1000 * k)


RECORD = {
    "intel.dat": intel_with_frame,
    "atheros.dat": lambda csi, k, n: writers.atheros(csi[:56], k, frame=writers.data_frame(n)),
    "a.pcap": lambda csi, k, n: writers.nexmon(csi[:, 0, 0], k, sender=n),
    "a.csi": lambda csi, k, n: writers.picoscenes(
        0x9300, (56, 1, 2), writers.atheros_values(csi[:56]), k, n
    ),
    "new.csi": lambda csi, k, n: writers.picoscenes(
        0x9300, (56, 1, 2), writers.atheros_values(csi[:56]), k, n, versions=(2, 4)
    ),
}


@pytest.mark.parametrize("name", RECORD)
def test_a_trace_is_of_one_sender(tmp_path, name):
    records = [RECORD[name](CSI[k], k, sender) for k, sender in enumerate((2, 1, 1, 2, 1, 1))]
    h, warnings = opened(tmp_path, name, records)
    assert_array_equal(h, opened(tmp_path, name, [records[k] for k in (1, 2, 4, 5)])[0])
    assert f"{SECOND} has 2" in warnings
    h, warnings = opened(tmp_path, name, records, SECOND)
    assert_array_equal(h, opened(tmp_path, name, records[::3])[0])
    assert not warnings
    with pytest.raises(TraceError, match="key must be a sender"):
        opened(tmp_path, name, records, "02:00:00:00:00:03")


@pytest.mark.parametrize(
    ("name", "record"),
    [
        ("a.dat", lambda csi, odd: writers.intel(csi[:30], rate=0x800 * odd)),
        ("a.dat", lambda csi, odd: writers.atheros(csi[:56], channel=2412 + 25 * odd)),
        ("a.pcap", lambda csi, odd: writers.nexmon(csi[:, 0, 0], 0, band=0xD024 + 4 * odd)),
    ],
)
def test_a_trace_is_of_one_band(tmp_path, name, record):
    h, warnings = opened(tmp_path, name, [record(csi, k == 0) for k, csi in enumerate(CSI)])
    assert (len(h), warnings) == (5, "records left out for another frequency or bandwidth: 1")


def test_a_column_is_one_antenna_of_the_card(tmp_path):
    def record(ports):
        return writers.intel(np.tile(10.0 * np.add(ports[:2], 1)[:, None], (30, 1, 1)), ports=ports)

    used = [(2, 0, 1), (0, 1, 2), (0, 2, 1), (1, 2, 0), (2, 0, 1)]
    h, warnings = opened(tmp_path, "a.dat", map(record, used))
    assert h[:, 0, 0].tolist() == [[10, 30]] * 3
    assert "other antennas of the card: 2" in warnings
    in_picoscenes = [
        writers.picoscenes(0x5300, (30, 1, 2), record(p)[23:], selection=record(p)[18])
        for p in used
    ]
    assert_array_equal(opened(tmp_path, "a.csi", in_picoscenes)[0], h)


def test_an_ax200_at_160_mhz_with_its_chains_swapped(tmp_path):
    half = np.arange(242) + 1.0
    chain = np.concatenate([half, np.zeros(14), 1000 + half])
    values = writers.int16_pairs(np.stack([chain, 1j * chain]))
    log = writers.picoscenes(0x2100, (498, 1, 2), values, selection=1, kind=(2, 160))
    h, _ = opened(tmp_path, "a.csi", [log])
    data = np.delete(half, [19, 47, 83, 111, 130, 158, 194, 222])
    assert_array_equal(h[0, :, 0], np.concatenate([data, 1000 + data])[:, None] * [1j, 1])


@pytest.mark.parametrize(("order", "majority"), [("C", b"R"), ("F", b"C")])
def test_a_software_radios_array_says_its_order(tmp_path, order, majority):
    csi = gaussian(1, 52, 2, 3)
    array = b"BBv2\3" + struct.pack("<3Q", *csi.shape) + b"CD\x40" + majority + csi.tobytes(order)
    h, _ = opened(tmp_path, "a.csi", [writers.picoscenes(0x1234, csi.shape, bytes(104) + array)])
    assert_array_equal(h[0], csi.astype("F"))


def legacy(*middles):
    return [middle + tone for middle in middles for tone in range(-26, 27) if tone]


def frame(bins, live, k, noise):
    """Two paths, under a random phase, with noise on every bin."""
    tones = np.array(live)
    values = noise * gaussian(k, bins)
    values[tones] += 900 * np.exp(1j * (k + 0.2 * tones)) * (1 + 0.5 * np.exp(0.13j * tones))
    return np.round(values)


@pytest.mark.parametrize("noise", [3, 90])
@pytest.mark.parametrize(
    ("bins", "live"),
    [
        (64, legacy(0)),
        (128, legacy(32)),
        (128, legacy(-32, 32)),
        (256, legacy(32, 96)),
        (256, legacy(-96, -32, 32, 96)),
        (256, [tone - 32 for tone in range(-28, 29) if tone]),
        (256, [tone + 64 for tone in range(-58, 59) if abs(tone) > 1]),
        (256, [tone for tone in range(-122, 123) if abs(tone) > 1]),
    ],
)
def test_nexmon_keeps_the_tones_that_the_frames_fill(tmp_path, bins, live, noise):
    frames = np.array([frame(bins, live, k, noise) for k in range(12)])
    h, _ = opened(tmp_path, "a.pcap", [writers.nexmon(f, k) for k, f in enumerate(frames)])
    assert_array_equal(h[:, :, 0, 0], frames[:, live])


def test_nexmon_frames_of_another_width_are_left_out(tmp_path):
    wide = [tone for tone in range(-122, 123) if abs(tone) > 1]
    frames = np.array([frame(256, wide if k % 3 else legacy(-96), k, 3) for k in range(9)])
    h, warnings = opened(tmp_path, "a.pcap", [writers.nexmon(f, k) for k, f in enumerate(frames)])
    assert_array_equal(h[:, :, 0, 0], frames[[1, 2, 4, 5, 7, 8]][:, wide])
    assert warnings == "frames left out for filling other tones than most: 3"


@pytest.mark.parametrize("junk", [128, 20_000 + 300j])
def test_nexmon_drops_a_constant_tone_and_a_copied_stream(tmp_path, junk):
    live = [tone for tone in range(-28, 29) if tone]
    frames = np.array([frame(64, live, k, 3) for k in range(12)])
    frames[:, 28] = junk
    records = [writers.nexmon(f, k, stream=s) for k, f in enumerate(frames) for s in (0, 1)]
    h, warnings = opened(tmp_path, "a.pcap", records)
    assert_array_equal(h[..., 0], frames[:, live[:-1], None])
    assert "not a channel: 1" in warnings and "copies of another: 1" in warnings
