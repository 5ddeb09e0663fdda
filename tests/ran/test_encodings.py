import shutil
import struct
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cobeam
from cobeam import Network
from cobeam.edge import Encoder, RadioUnit
from cobeam_hil import synthesize
from support import assert_feasible, cli_json, gaussian, true_rates

FORMATS = ["oran-11", "oran-1", "fapi-q15", "fapi-fp16"]
NET = Network([4, 4], [1, 4], 0.1)
UNITS = [
    RadioUnit(
        "6C:AD:AD:00:04:6C",
        "02:00:00:00:00:07",
        vlan=2,
        mtu=400,
        eaxc=[0, 8, 1, 9],
        beam_ids=[16528, 17027],
        carrier=273,
        full_scale=16384,
    ),
    RadioUnit("6c:ad:ad:00:04:6d", eaxc=[5, 3, 4], carrier=273),
]
ORAN = "bfwI", "bfwQ", "frameId", "subframe_id", "slotId", "startPrbc", "numPrbc", "beamId"


def precoder(subbands):
    return cobeam.solve(NET, gaussian(0, subbands, 3, 8), starts=1).precoder


def tshark(path, *fields):
    if not shutil.which("tshark"):
        pytest.skip("tshark is not installed")
    command = ["tshark", "-n", "-r", path, "-T", "fields"]
    command += ["-o", "oran_fh_cus.oran.num_weights_per_bundle:4"]
    command += [word for field in fields for word in ("-e", field)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [dict(zip(fields, line.split("\t"), strict=True)) for line in lines]


def dissected(tmp_path, encoder, bits, *slots):
    """tshark's frames, with the integers that a radio unit gets as (bundles, antennas)."""
    records = b"".join(encoder.pcap(v, slot) for slot, v in slots)
    (tmp_path / "c.pcap").write_bytes(encoder.pcap_header() + records)
    plain = "eth.dst", "eth.src", "vlan.id", "vlan.priority", "frame.len", "_ws.malformed"
    names = [f"oran_fh_cus.{name}" for name in (*ORAN, "ru_port_id", "sequence_id")]
    frames = tshark(tmp_path / "c.pcap", *plain, *names)
    for frame in frames:
        assert not frame["_ws.malformed"]
        for name in names:
            frame[name.partition(".")[2]] = np.array(frame[name].split(","), float)
        # It shows mantissa x 2^exponent / 2^(bits - 1), and may read padding as a further weight.
        bundles = int(np.ceil(frame["numPrbc"] / 4).sum())
        real, imaginary = (frame[part].reshape(bundles, -1)[:, :4] for part in ("bfwI", "bfwQ"))
        frame["integers"] = np.round((real + 1j * imaginary) * 2 ** (bits - 1))
    return frames


@pytest.mark.parametrize(
    ("form", "bits", "subbands"),
    [
        ("oran-11", 9, 68),
        ("oran-11", 14, 69),
        ("oran-11", 16, 68),
        ("oran-1", 8, 69),
        ("oran-1", 12, 68),
    ],
)
def test_tshark_reads_what_each_radio_unit_must_get(tmp_path, form, bits, subbands):
    encoder, v = Encoder(NET, form, bits, units=UNITS), precoder(subbands)
    v[:, :4, 1] = 0
    frames, rounded = dissected(tmp_path, encoder, bits, (47, v), (48, v)), encoder.quantise(v)
    for station, (unit, layers) in enumerate(zip(UNITS, ([0, 2], [0, 1, 2]), strict=True)):
        own = [frame for frame in frames if frame["eth.dst"] == unit.address]
        assert max(int(frame["frame.len"]) for frame in own) <= unit.mtu
        assert {(frame["eth.src"], frame["vlan.id"], frame["vlan.priority"]) for frame in own} == {
            (unit.source, *(("2", "7") if unit.vlan else ("", "")))
        }
        assert {frame["ru_port_id"][0] for frame in own} == set(unit.eaxc[: len(layers)])
        beams = np.concatenate([frame["beamId"] for frame in own])
        beams = beams[beams > 0]
        assert len(set(beams)) == 2 * 69 * len(layers)
        assert unit.beam_ids[0] <= beams.min() and beams.max() <= unit.beam_ids[1]
        load = 0
        for layer, eaxc in zip(layers, unit.eaxc, strict=False):
            both = [frame for frame in own if frame["ru_port_id"] == eaxc]
            assert [frame["sequence_id"][0] for frame in both] == list(range(len(both)))
            times = [tuple(frame[name][0] for name in ORAN[2:5]) for frame in both]
            assert times == [(2, 3, 1)] * (len(both) // 2) + [(2, 4, 0)] * (len(both) // 2)
            starts, widths, integers = (
                np.concatenate([frame[name] for frame in both[: len(both) // 2]])
                for name in ("startPrbc", "numPrbc", "integers")
            )
            assert [0, *np.cumsum(widths)] == [*starts, 273]
            weights, watts = integers / unit.full_scale, NET.power[station]
            sent = np.s_[np.minimum(np.arange(69), subbands - 1), 4 * station : 4 * station + 4]
            np.testing.assert_allclose(
                weights, rounded[sent][..., layer] * np.sqrt(subbands / watts), atol=1e-9
            )
            np.testing.assert_allclose(
                weights, v[sent][..., layer] * np.sqrt(subbands / watts), atol=0.012
            )
            load += np.sum(np.abs(weights.repeat(4, axis=0)[:273]) ** 2) / 273
        wanted = np.sum(np.abs(v[:, 4 * station : 4 * station + 4]) ** 2) / watts
        assert 0.98 * wanted < load <= 1


def test_a_budget_spread_evenly_is_half_of_full_scale_on_four_antennas(tmp_path):
    v = np.ones((68, 8, 1)) * np.sqrt(np.repeat([1, 4], 4) / (68 * 4))[:, None]
    frames = dissected(tmp_path, Encoder(NET, bits=16, units=UNITS), 16, (0, v))
    for frame in frames:
        half = 8192 if frame["eth.dst"] == UNITS[0].address else 16384
        np.testing.assert_allclose(frame["integers"], half, atol=1)
    assert sum(len(frame["integers"]) for frame in frames) == 2 * 69


def test_a_grant_may_change_its_size_and_beams_rotate(tmp_path):
    encoder, v = Encoder(NET, units=UNITS), precoder(68)
    grants = [v, v[..., :1], v[..., :0], v[..., 1:], v]
    frames = dissected(tmp_path, encoder, 9, *enumerate(grants))
    own = [frame for frame in frames if frame["eth.dst"] == UNITS[0].address]
    slots = [2 * frame["subframe_id"][0] + frame["slotId"][0] for frame in own]
    assert np.bincount(np.int64(slots)).tolist() == [3 * 3, 3, 0, 3 * 2, 3 * 3]
    beams = np.concatenate([frame["beamId"] for frame in own])
    assert beams[beams > 0].tolist() == [16528 + n % 500 for n in range(9 * 69)]


def test_without_units_a_layer_has_its_own_eaxc_and_a_label():
    v = precoder(2)
    v[:, 4:, 0] = 0
    messages = Encoder(NET).labelled(v)
    assert [message[:2] for message in messages] == [(0, 0), (0, 1), (0, 2), (1, 1), (1, 2)]
    for station, layer, data in messages:
        assert data[:14] == bytes([2, 0, 1, 0, 0, station, 2, 0, 0, 0, 0, 0, 0xAE, 0xFE])
        assert data[18:20] == bytes([0, layer])


@pytest.mark.parametrize("bits", range(2, 17))
def test_mantissas_of_any_width_are_packed_most_significant_bit_first(bits):
    net, v = Network([5], 1, 1), gaussian(bits, 1, 5, 1) / 4
    encoder = Encoder(net, "oran-1", bits)
    (frame,) = encoder.messages(v)
    digits = "".join(f"{byte:08b}" for byte in frame[42:])
    codes = np.array([int(digits[n * bits : (n + 1) * bits], 2) for n in range(10)])
    signed = np.where(codes >> bits - 1, codes - 2**bits, codes) * 2.0 ** (frame[41] - 15)
    assert signed.any() and signed.view(complex).tolist() == encoder.quantise(v).ravel().tolist()


@given(
    st.sampled_from([1, 11]),
    st.sampled_from([1, 3, 32, 64]),
    st.sampled_from([1, 2, 4, 16]),
    st.integers(1, 275),
    st.integers(330, 9000),
)
def test_frames_fit_the_mtu_and_cover_the_carrier(extension, antennas, prbs, carrier, mtu):
    unit = RadioUnit("02:00:00:00:00:01", vlan=1, mtu=mtu, carrier=carrier)
    encoder = Encoder(Network([antennas], 1, 1), f"oran-{extension}", 16, prbs, units=[unit])
    covered = 0
    for frame in encoder.messages(np.ones((-(-carrier // prbs), antennas, 1))):
        at = 34
        for _ in range(frame[30]):
            place = int.from_bytes(frame[at : at + 4])
            assert place >> 8 & 1023 == covered and place & 255 and frame[at + 8] == extension
            covered += place & 255
            at += 8 + 4 * int.from_bytes(frame[at + 9 : at + (10 if extension == 1 else 11)])
        assert at == 22 + int.from_bytes(frame[20:22]) and max(at, 60) == len(frame) <= mtu
    assert covered == carrier


@pytest.mark.parametrize(
    ("form", "antennas", "message"),
    [("oran-1", 512, "do not fit extension 1"), ("fapi-fp16", 33, "32 ports")],
)
def test_too_many_antennas_are_refused(form, antennas, message):
    with pytest.raises(ValueError, match=message):
        Encoder(Network([antennas], 1, 1), form).messages(np.ones((antennas, 1)))


def test_a_subband_beyond_full_scale_keeps_its_direction():
    v = gaussian(0, 68, 8, 2) * 1e-2
    v[5] *= 20
    rounded = Encoder(NET, bits=16).quantise(v)
    gain = np.vdot(v[5], rounded[5]).real / np.vdot(v[5], v[5]).real
    assert gain < 0.7 and np.abs(rounded[5, :4].view(float)).max() * np.sqrt(68) > 0.99
    v[5] *= gain
    np.testing.assert_allclose(rounded, v, atol=1e-5)


@pytest.mark.parametrize(
    ("form", "kind", "unit"), [("fapi-q15", "<i2", 2**-15), ("fapi-fp16", "<f2", 1)]
)
def test_a_fapi_matrix_holds_one_users_layers_at_one_station(form, kind, unit):
    net, v = Network([2, 4], [1, 4], 0.1), gaussian(0, 5, 6, 3, 2) / 10
    v[:, :2, 1] = 0
    messages = iter(Encoder(net, form).labelled(v))
    for station, antennas, users in (0, slice(0, 2), [0, 2]), (1, slice(2, 6), [0, 1, 2]):
        for user in users:
            for subband in range(5):
                *label, data = next(messages)
                assert label == [station, 2 * user]
                index, layers, ports = struct.unpack_from("<3H", data)
                assert (index, layers, ports) == (1 + 5 * user + subband, 2, net.antennas[station])
                weights = (np.frombuffer(data, kind, offset=6).astype(float) * unit).view(complex)
                expected = v[subband, antennas, user].T * np.sqrt(5 / net.power[station])
                np.testing.assert_allclose(weights, expected.ravel(), atol=4e-4)
    assert next(messages, None) is None


def changed(**fields):
    return {"units": [UNITS[0], replace(UNITS[1], **fields)]}


@pytest.mark.parametrize(
    ("options", "shape", "message"),
    [
        ({"slot": 300e-6}, (2, 8, 1), "NR to number it, got 300 us"),
        ({"slot": 2e-3}, (2, 8, 1), "NR to number it"),
        ({}, (100, 8, 1), "wider than the 275"),
        ({"units": UNITS}, (67, 8, 1), "carrier of 273 resource blocks, which 67"),
        ({"units": UNITS}, (70, 8, 1), "carrier of 273"),
        ({"units": UNITS}, (68, 8, 4), "station 1 has 4 layers to send.*only 3 in eaxc"),
        (changed(beam_ids=[1, 137]), (68, 8, 2), "station 1 has 138 beams.*only 137"),
        (changed(mtu=64) | {"bits": 16}, (68, 8, 1), "need an mtu of 66, not 64"),
        (changed(address=UNITS[0].address, vlan=2), (68, 8, 1), "share the address"),
        ({"units": UNITS[:1]}, (68, 8, 1), "each of 2 stations"),
        ({"format": "fapi-q15"}, (1, 8, 1, 5), "at most 4 layers"),
        ({"format": "fapi-q15"}, (512, 8, 128), "at most 65535 matrices"),
    ],
)
def test_what_cannot_be_numbered_or_does_not_fit_is_refused(options, shape, message):
    with pytest.raises(ValueError, match=message):
        Encoder(NET, **options).messages(np.ones(shape))


def test_a_refusal_uses_up_no_numbers():
    refused, fresh, v = Encoder(NET, units=UNITS), Encoder(NET, units=UNITS), precoder(68)
    for bad in np.ones((68, 8, 4)), v * np.nan:
        with pytest.raises(ValueError, match=r"eaxc|finite"):
            refused.messages(bad)
    assert refused.messages(v) == fresh.messages(v)


@given(
    st.sampled_from(FORMATS),
    st.integers(2, 16),
    st.integers(1, 3),
    st.integers(1, 4),
    st.integers(0, 99),
    st.floats(0, 6),
    st.sampled_from([1, 3, 1e30]),
)
def test_rounding_never_breaks_a_budget(form, bits, users, subbands, seed, spread, excess):
    net = Network([1, 3, 2], [0.3, 7, 0], 1)
    v = gaussian(seed, subbands, 6, users) * 10 ** (spread * gaussian(seed + 1, 6, users).real)
    for part, watts in zip(np.split(v, [1, 4], axis=1), net.power, strict=True):
        part *= np.sqrt(watts) / np.linalg.norm(part)
    rounded = Encoder(net, form, bits).quantise(v * excess)
    assert_feasible(net, rounded)
    assert bits < 9 or subbands > 1 or np.abs(rounded - v).max() < 0.06


def test_a_replay_scores_the_rounded_weights_and_reports_the_loss(tmp_path):
    options = "--scenario", "overloaded", "--slots", 3, "--iterations", 5
    options += "--encoding", "oran-11", "--bits", 4
    report = cli_json("replay", *options, "--pcap", "c.pcap", "--precoders", "v.npy", cwd=tmp_path)
    trace, plain = synthesize("overloaded", slots=3), cli_json("replay", *options[:6])
    sent = np.load(tmp_path / "v.npy")
    rates = [true_rates(trace.network, h, v).sum() for h, v in zip(trace, sent, strict=True)]
    assert report["sum_rate"] == pytest.approx(np.mean(rates))
    assert report["quantisation_loss"] == pytest.approx(1 - np.mean(rates) / plain["sum_rate"])
    assert report["quantisation_loss"] > 0.01
    layers = sum(part.any(axis=(1, 2)).sum() for part in np.split(sent, 4, axis=2))
    assert len(tshark(tmp_path / "c.pcap", "frame.time_epoch")) == layers
