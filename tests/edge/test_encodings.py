import shutil
import struct
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cobeam
from cobeam import Network
from cobeam.edge import Encoder
from cobeam_hil import synthesize
from support import assert_feasible, cli_json, gaussian, true_rates

FORMATS = ["oran-11", "oran-1", "fapi-q15", "fapi-fp16"]
NET = Network([4, 4], [1, 4], 0.1)


def precoder(subbands):
    return cobeam.solve(NET, gaussian(0, subbands, 3, 8), starts=1).precoder


def tshark(path, *fields):
    if not shutil.which("tshark"):
        pytest.skip("tshark is not installed")
    command = [
        "tshark",
        "-n",
        "-r",
        path,
        "-o",
        "oran_fh_cus.oran.num_weights_per_bundle:4",
        "-T",
        "fields",
    ]
    command += [word for field in fields for word in ("-e", field)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [dict(zip(fields, line.split("\t"), strict=True)) for line in lines]


@pytest.mark.parametrize(
    ("form", "bits"),
    [("oran-11", 9), ("oran-11", 14), ("oran-11", 16), ("oran-1", 8), ("oran-1", 12)],
)
def test_tshark_reads_the_weights_that_are_transmitted(tmp_path, form, bits):
    encoder, v = Encoder(NET, form, bits), precoder(68)
    (tmp_path / "c.pcap").write_bytes(encoder.pcap_header() + encoder.pcap(v, 47))
    names = "bfwI", "bfwQ", "frameId", "subframe_id", "slotId", "startPrbc", "numPrbc", "ru_port_id"
    frames = tshark(
        tmp_path / "c.pcap", "eth.dst", "_ws.malformed", *(f"oran_fh_cus.{name}" for name in names)
    )
    expected = encoder.quantise(v) / np.repeat([1, 2], 4)[:, None]
    assert len(frames) == 2 * 3
    for frame in frames:
        real, imaginary, *numbers, layer = (
            np.array(frame[f"oran_fh_cus.{n}"].split(","), float) for n in names
        )
        assert not frame["_ws.malformed"] and [n[0] for n in numbers[:3]] == [2, 3, 1]
        assert (np.cumsum(numbers[4]) == np.append(numbers[3][1:], 272)).all()
        # tshark's full scale is that of the mantissa, and it may read padding as a further weight.
        weights = (real + 1j * imaginary[: len(real)]) * 2.0 ** (bits - 16)
        weights = weights[: len(weights) // 68 * 68].reshape(68, -1)[:, :4]
        station = int(frame["eth.dst"][-2:], 16)
        np.testing.assert_allclose(
            weights, expected[:, 4 * station : 4 * station + 4, int(layer[0])], rtol=1e-5
        )


@pytest.mark.parametrize(
    ("form", "kind", "unit"), [("fapi-q15", "<i2", 2**-15), ("fapi-fp16", "<f2", 1)]
)
def test_a_fapi_matrix_is_layer_major(form, kind, unit):
    encoder, v = Encoder(NET, form), precoder(2)
    for subband, message in enumerate(encoder.messages(v)):
        assert struct.unpack_from("<3H", message) == (subband + 1, 3, 8)
        weights = (
            (np.frombuffer(message, kind, offset=6).astype(float) * unit)
            .view(complex)
            .reshape(3, 8)
        )
        np.testing.assert_array_equal(
            weights.T * np.repeat([1, 2], 4)[:, None], encoder.quantise(v)[subband]
        )
        np.testing.assert_allclose(encoder.quantise(v), v, atol=1e-3)


@given(
    st.sampled_from(FORMATS),
    st.integers(2, 16),
    st.integers(1, 3),
    st.integers(0, 99),
    st.floats(0, 6),
)
def test_rounding_never_breaks_a_budget(form, bits, users, seed, spread):
    net = Network([1, 3, 2], [0.3, 7, 0], 1)
    v = gaussian(seed, 1, 6, users) * 10 ** (spread * gaussian(seed + 1, 6, users).real)
    for part, watts in zip(np.split(v, [1, 4], axis=1), net.power, strict=True):
        part *= np.sqrt(watts) / np.linalg.norm(part)
    rounded = Encoder(net, form, bits).quantise(v)
    assert_feasible(net, rounded)
    assert bits < 9 or np.abs(rounded - v).max() < 0.06


def test_a_replay_scores_the_rounded_weights_and_reports_the_loss(tmp_path):
    options = "--scenario", "overloaded", "--slots", 3, "--iterations", 5
    options += "--encoding", "oran-11", "--bits", 4
    report = cli_json("replay", *options, "--pcap", "c.pcap", "--precoders", "v.npy", cwd=tmp_path)
    trace, plain = synthesize("overloaded", slots=3), cli_json("replay", *options[:6])
    rates = [
        true_rates(trace.network, h, v).sum()
        for h, v in zip(trace, np.load(tmp_path / "v.npy"), strict=True)
    ]
    assert report["sum_rate"] == pytest.approx(np.mean(rates))
    assert report["quantisation_loss"] == pytest.approx(1 - np.mean(rates) / plain["sum_rate"])
    assert report["quantisation_loss"] > 0.01
    assert len(tshark(tmp_path / "c.pcap", "frame.time_epoch")) == 3 * 4 * 16
