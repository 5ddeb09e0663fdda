"""Real recordings against the check values that were published with them."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cobeam_hil import TraceError, load_trace
from cobeam_hil.traces.formats.arrays.complex_arrays import find_channel
from cobeam_hil.traces.formats.arrays.containers import open_container
from cobeam_hil.traces.trace import labels_of
from support import data, gaussian

SURVEY = "traces/techtile-elliit/*.nc"


def whole(pattern, *options):
    trace = load_trace(data(f"traces/{pattern}"), *options)
    return trace, trace.read(0, len(trace)).astype(complex)


def power(h):
    return np.nanmean(np.abs(h) ** 2)


def likeness(a, b):
    return np.abs((a.conj() * b).sum(-1)) / np.linalg.norm(a, axis=-1) / np.linalg.norm(b, axis=-1)


@pytest.mark.parametrize(
    ("pattern", "shape", "mean_power", "first", "step"),
    [
        ("csiread-samples/sample_0x5_64_3000.dat", (2998, 30, 1, 3), 360.71, [12 - 19j], 1e-3),
        ("csiread-samples/sample_0x1_ap.dat", (540, 30, 2, 3), 944.396, [13 - 10j], 0.1),
        ("csiread-samples/ath_csi_1.dat", (401, 56, 2, 3), 27680.7, [-177 + 84j], 2.1e-3),
        ("csiread-samples/rx_by_qca9300.csi", (1000, 56, 1, 3), 42758.5, [60 + 53j], None),
        (
            "wsr-moving-robot/L1/csi_tx2*",
            (1599, 30, 1, 3),
            319.324,
            [7 - 8j, -1 - 6j, -7 - 2j],
            8.2e-3,
        ),
        ("wsr-moving-robot/L1/csi_tx3*", (1617, 30, 1, 3), 332.35, [7 - 41j], 8.2e-3),
        ("wsr-moving-robot/L1/csi_tx4*", (1617, 30, 1, 3), 335.6, [-29 - 12j], 8.2e-3),
    ],
)
def test_wifi_logs(pattern, shape, mean_power, first, step):
    trace, h = whole(pattern)
    assert h.shape == shape
    assert power(h) == pytest.approx(mean_power, rel=2e-5)
    assert h[0, 0, 0, : len(first)].tolist() == first
    assert step is None or trace.slot == pytest.approx(step, rel=0.02)
    assert ("38-byte" in trace.provenance.notes[0]) == pattern.startswith("wsr")
    assert not pattern.startswith("wsr") or trace.provenance.warnings == (
        "truncated last records: 1",
    )


def test_nexmon():
    _, h = whole("csiread-samples/example.pcap")
    assert h.shape == (1, 242, 2, 2)
    assert 512 * h[0, 121 + 10 - 2, 0, 0] == -192 + 524j  # FFT bin 10, which csiread scales so


@pytest.mark.parametrize(("name", "tones"), [("43455c0", 104), ("4366c0", 52)])
def test_narrow_nexmon_frames_keep_only_their_own_tones(name, tones):
    trace, h = whole(f"nexmon-samples/{name}.pcap")
    assert h.shape == (100, tones, 1, 1)
    assert "only noise" in trace.provenance.warnings[0]
    # Noise would be unlike its neighbour.
    assert likeness(h[:, 1:, 0, 0], h[:, :-1, 0, 0]).min() > 0.8


def test_the_gain_of_an_atheros_chain_is_common_to_its_streams():
    _, h = whole("csiread-samples/ath_csi_1.dat")
    gains = np.log((np.abs(h) ** 2).mean(axis=1))
    for chain in range(3):
        assert np.corrcoef(gains[:, 0, chain], gains[:, 1, chain])[0, 1] > 0.98


def test_an_esp32_log_is_not_taken_for_long_form_csv():
    with pytest.raises(TraceError, match="an ESP32 CSI log"):
        whole("csiread-samples/example_csi.csv")


def test_wsr_runs_make_one_network():
    trace, h = whole("wsr-moving-robot")
    assert h.shape[1:] == (30, 5, 3)
    assert 1529 <= len(trace) <= 1617
    assert trace.slot == pytest.approx(8.2e-3, rel=0.01)
    assert trace.network.cooperation == "noncoherent"
    assert (trace.provenance.recorded_clock, trace.provenance.simultaneous) == (True, False)
    for station, node in enumerate(("tx2", "tx3", "tx4")):
        _, raw = whole(f"wsr-moving-robot/L1/csi_{node}*")
        assert likeness(h[0, :, 0, station], raw[0, :, 0, 0]) == pytest.approx(1)
    reverse, _ = whole("wsr-moving-robot/L1/csi_rx*")
    assert reverse.slot == pytest.approx(8.2e-3, rel=0.02)
    senders = re.findall(r"(?:\w\w:){5}\w\w", reverse.provenance.warnings[-1])
    every = np.concatenate([whole("wsr-moving-robot/L1/csi_rx*", key)[1] for key in senders])
    assert (len(every), power(every)) == (4816, pytest.approx(330.424, rel=2e-5))


def test_techtile_survey():
    _, stored = find_channel(open_container(data(SURVEY)).arrays, None, 3)
    everything = stored.whole()
    assert np.isfinite(everything).sum() == 95_291
    assert power(everything) == pytest.approx(2.6978838e-4, rel=1e-7)
    stops, complete, correlations = [], 0, []
    for experiment in ("EXP003", "EXP005", "EXP006", "EXP007", "EXP008", "EXP009"):
        trace = load_trace(data(SURVEY), experiment)
        route = trace.read(0, len(trace))[:, 0, 0]
        stops.append(len(trace) + sum(int(w.split()[-1]) for w in trace.provenance.warnings))
        complete += len(trace)
        correlations.append(np.median(likeness(route[1:], route[:-1])))
    assert (stops, complete) == ([529, 777, 238, 378, 201, 147], 2258)
    assert_allclose(correlations, [0.81, 0.70, 0.55, 0.54, 0.50, 0.49], atol=0.011)
    default = load_trace(data(SURVEY))
    assert default[0][0, 0, 0] == 0.009814160846667449 - 0.0018619430360124287j
    assert (labels_of(default).station_names[0], labels_of(default).station_names[41]) == (
        "A05",
        "G10",
    )


def test_techtile_paired_route():
    _, route = whole("techtile-33ap/combined_phase_data.npy")
    assert route.shape == (504, 1, 1, 33)
    assert power(route) == pytest.approx(2.93387e-4, rel=1e-5)
    assert route[0, 0, 0, 0] == 0.012105901943949168 - 0.03280880947433917j
    _, first = whole("techtile-33ap/round1_phase_data.npy", None, "antenna,slot")
    _, second = whole("techtile-33ap/round2_phase_data.npy", None, "antenna,slot")
    assert (len(first), len(second), np.isnan(second).sum()) == (505, 506, 1)
    assert first[0, 0, 0, 0] == 0.346169739039466 - 0.9381718988401582j
    assert_allclose(route / np.abs(route), first[:504], atol=1e-12)
    assert np.median(likeness(first, np.nan_to_num(second[:505]))) == pytest.approx(0.996, abs=2e-3)


def test_matlab_files():
    _, pairs = whole("louisville-pairs/pairs.mat", None, "antenna,slot")
    assert pairs.shape == (3600, 1, 1, 4)
    assert power(pairs) == pytest.approx(0.00991558, rel=1e-6)
    assert pairs[0, 0, 0, 0] == -0.038650529130787675 + 0.013842598405739466j
    assert len(np.unique(pairs.reshape(-1, 2), axis=0)) == 120
    with pytest.raises(TraceError, match="ambiguous"):
        whole("two-cell-miso/channel.mat")
    trace, _ = whole("two-cell-miso/channel.mat", None, "slot,antenna,user,station")
    assert (trace.shape, labels_of(trace).stations) == ((1, 4, 16), (8, 8))


def test_leuven_folders(tmp_path):
    h = gaussian(0, 4, 8, 5)
    (tmp_path / "samples").mkdir()
    for number, sample in zip((10000, 10001, 11000, 11001, 11002), [*h, h[0, :7]], strict=True):
        np.save(tmp_path / f"samples/channel_measurement_{number:06}.npy", sample)
    trace = load_trace(tmp_path)
    assert_allclose(trace.read(0, 4), h.mT[:, :, None])
    assert [w.split()[-1] for w in trace.provenance.warnings] == ["998", "1"]
    nomadic = load_trace(tmp_path, key="1")
    assert (len(nomadic), nomadic.shape) == (2, (5, 2, 8))
    assert_allclose(nomadic[1][:, 1], h[3].T)
