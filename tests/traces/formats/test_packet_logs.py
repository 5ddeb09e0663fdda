import json
import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cobeam_hil import TraceError, load_trace
from cobeam_hil.traces.formats.datasets import dichasus
from cobeam_hil.traces.trace import labels_of
from support import data, gaussian
from traces.formats import writers

CSI = np.round(20 * gaussian(0, 4, 64, 3, 2))
TONES = gaussian(1, 4, 4, 8)
LOGS = {
    "intel.dat": b"".join(writers.intel(csi[:30], 1000 * i) for i, csi in enumerate(CSI)),
    "wsr.dat": b"".join(writers.intel(csi[:30], 1000 * i, frame=i) for i, csi in enumerate(CSI)),
    "atheros.dat": b"".join(writers.atheros(csi[:56], 1000 * i) for i, csi in enumerate(CSI)),
    "big.dat": b"\xff"
    + b"".join(writers.atheros(c[:56], 1000 * i, ">") for i, c in enumerate(CSI)),
    "a.pcap": writers.PCAP
    + b"".join(
        writers.nexmon(c[:, core, 0], i, core) for i, c in enumerate(CSI) for core in (0, 1)
    ),
    "a.csi": b"".join(
        writers.picoscenes(0x9300, (56, 2, 3), writers.atheros_values(c[:56]), 1000 * i)
        for i, c in enumerate(CSI)
    ),
    "ax200.csi": b"".join(
        writers.picoscenes(
            0x2000, (56, 2, 2), writers.int16_pairs(c[:56, :2].transpose(1, 2, 0)), 1000 * i
        )
        for i, c in enumerate(CSI)
    ),
    "a.tfrecords": b"".join(
        writers.tfrecord(writers.dichasus_example(t, i / 1000)) for i, t in enumerate(TONES)
    ),
}
EXPECTED = {
    "intel.dat": CSI[:, :30].mT,
    "wsr.dat": CSI[:, :30].mT,
    "atheros.dat": CSI[:, :56].mT,
    "big.dat": CSI[:, :56].mT,
    "a.pcap": CSI[:, [*range(-28, 0), *range(1, 29)], :2, :1].mT,
    "a.csi": CSI[:, :56].mT,
    "ax200.csi": np.delete(CSI[:, :56, :2], [7, 21, 34, 48], 1).mT,
    "a.tfrecords": np.roll(TONES, 4, 2).mT[:, :, None],
}


def opened(tmp_path, name, content, **options):
    (tmp_path / name).write_bytes(content)
    trace = load_trace(tmp_path / name, **options)
    return trace, trace.read(0, len(trace))


@pytest.mark.parametrize("name", LOGS)
def test_values_and_clock(tmp_path, name):
    trace, h = opened(tmp_path, name, LOGS[name])
    assert_allclose(h, EXPECTED[name], rtol=1e-6)
    assert_array_equal(trace[2], h[2])
    assert trace.slot == pytest.approx(1e-3, rel=1e-3)
    assert (trace.provenance.origin, trace.provenance.warnings) == ("measured", ())


@pytest.mark.parametrize("name", LOGS)
def test_a_truncated_last_record_is_counted(tmp_path, name):
    trace, h = opened(tmp_path, name, LOGS[name][:-9])
    assert_allclose(h, EXPECTED[name][:3], rtol=1e-6)
    assert "truncated last records: 1" in trace.provenance.warnings


@pytest.mark.parametrize(
    ("name", "odd"),
    [
        ("intel.dat", writers.intel(CSI[0, :30, :2, :1])),
        ("atheros.dat", writers.atheros(CSI[0, :56, :2])),
        ("a.pcap", writers.nexmon(CSI[0, :, 0, 0], 9)),
        ("a.tfrecords", writers.tfrecord(writers.dichasus_example(TONES[0, :3], 0))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_antenna_count_that_changes_is_counted(tmp_path, name, odd):
    again = LOGS[name].removeprefix(writers.PCAP)
    trace, h = opened(tmp_path, name, LOGS[name] + odd + again)
    twice = np.concatenate([EXPECTED[name]] * 2)
    is_sorted = name == "a.tfrecords"
    assert_allclose(h, EXPECTED[name].repeat(2, axis=0) if is_sorted else twice, rtol=1e-6)
    assert trace.provenance.warnings == ("records left out for another antenna or tone count: 1",)


def test_intel_chains_return_to_their_antennas(tmp_path):
    other = b"\0\3\xc1ab"
    _, h = opened(tmp_path, "a.dat", other + writers.intel(CSI[0, :30], ports=(2, 0, 1)))
    assert_array_equal(h[0], CSI[0, :30][:, [1, 2, 0]].mT)
    _, h = opened(tmp_path, "b.dat", writers.intel(CSI[0, :30, :2], ports=(2, 0, 1)))
    assert_array_equal(h[0], CSI[0, :30][:, [1, 0]].mT)


def test_intel_chains_that_name_no_antennas_keep_their_order(tmp_path):
    trace, h = opened(tmp_path, "a.dat", writers.intel(CSI[0, :30], ports=(0, 0, 0)))
    assert_array_equal(h[0], CSI[0, :30].mT)
    assert "do not say which antenna" in trace.provenance.warnings[0]


def test_an_unknown_nexmon_chip_must_be_named(tmp_path):
    log = writers.PCAP + writers.nexmon(CSI[0, :, 0, 0], 0, chip=7)
    with pytest.raises(TraceError, match="pass --key with one of 4339"):
        opened(tmp_path, "a.pcap", log)
    assert opened(tmp_path, "a.pcap", log, key="43455c0")[1][0, 28, 0, 0] == CSI[0, 1, 0, 0]


def test_dichasus_calibration_and_arrays(tmp_path):
    assert writers.crc32c(b"123456789") == 0xE3069283  # the published check value
    offsets = {"sto": [0, 1, 0.5, 2], "cpo": [0.1, 0, np.pi, 1]}
    (tmp_path / "reftx-offsets-a.json").write_text(json.dumps(offsets), encoding="utf-16")
    spec = {"antennas": [{"assignments": [[2], [0]]}, {"assignments": [[3, 1]]}]}
    (tmp_path / "spec.json").write_text(json.dumps(spec))
    trace, h = opened(tmp_path, "a.tfrecords", LOGS["a.tfrecords"])
    assert labels_of(trace).stations == (2, 2)
    turn = np.exp(1j * (2 * np.pi * 0.5 * 3 / 8 + np.pi))
    assert h[1, 3, 0, 0] == pytest.approx(TONES[1, 2, 7] * turn)
    (tmp_path / "short.json").write_text('{"sto": [0], "cpo": [0]}')
    with pytest.raises(TraceError, match="each of 4 antennas"):
        load_trace(tmp_path / "a.tfrecords", offsets=tmp_path / "short.json")


@pytest.mark.parametrize("checked", [0, 1 << 20])
def test_dichasus_is_sorted_and_takes_the_offsets_of_its_set(tmp_path, monkeypatch, checked):
    monkeypatch.setattr(dichasus, "_CHECK_FIRST", checked)
    log = b"".join(
        writers.tfrecord(writers.dichasus_example(TONES[i], i / 8)) for i in (2, 0, 3, 1)
    )
    for name, phase in (("015x", np.pi), ("005x", 1), ("0153", 2)):
        offsets = json.dumps({"sto": [0] * 4, "cpo": [phase] * 4})
        (tmp_path / f"reftx-offsets-dichasus-{name}.json").write_text(offsets)
    trace, h = opened(tmp_path, "dichasus-0152.tfrecords", log)
    assert_allclose(h, -EXPECTED["a.tfrecords"], rtol=1e-5)
    assert trace.slot == 1 / 8
    _, h = opened(tmp_path, "dichasus-0153.tfrecords", log)
    assert_allclose(h, np.exp(2j) * EXPECTED["a.tfrecords"], rtol=1e-5)
    trace, _ = opened(tmp_path, "dichasus-cf02.tfrecords", log)
    assert "not calibrated" in trace.provenance.notes[0]


def test_a_corrupt_dichasus_record_is_never_used(tmp_path, monkeypatch):
    damaged = bytearray(LOGS["a.tfrecords"])
    damaged[-20] ^= 1
    trace, _ = opened(tmp_path, "a.tfrecords", damaged)
    assert (len(trace), trace.provenance.warnings) == (3, ("corrupt records left out: 1",))
    monkeypatch.setattr(dichasus, "_CHECK_FIRST", 0)  # as in a file too large to check up front
    _, h = opened(tmp_path, "a.tfrecords", damaged)
    assert np.isnan(h).all(axis=(1, 2, 3)).tolist() == [False, False, False, True]


def mutated(content, random):
    content = bytearray(content)
    for _ in range(random.integers(1, 6)):
        # Half of the damage goes to the first header, which decides how the rest is read.
        at = random.integers(min(len(content), random.choice([100, 10**6])) + 1)
        replacement = random.choice([b"\xff" * 8, b"\0" * 4, random.bytes(1), random.bytes(9), b""])
        content[at : at + random.choice([0, 1, len(replacement), 50])] = bytes(replacement)
    return bytes(content[: random.choice([len(content), random.integers(len(content) + 1)])])


@pytest.mark.parametrize("name", [*LOGS, "inner.tfrecords"])
def test_fuzzed_logs_are_read_or_refused(tmp_path, name):
    """COBEAM_FUZZ_RUNS lengthens the run. `inner` damages a record under a good checksum."""
    random, outcomes = np.random.default_rng(0), set()
    for _ in range(int(os.environ.get("COBEAM_FUZZ_RUNS", "250"))):
        if name in LOGS:
            content = mutated(LOGS[name], random)
        else:
            example = writers.dichasus_example(TONES[0], 0)
            content = writers.tfrecord(
                mutated(example, random) if random.random() < 0.9 else example
            )
        try:
            trace, h = opened(tmp_path, name, content)
            assert h.shape == (len(trace), *trace.shape)
            outcomes.add("read")
        except TraceError as error:
            assert error.__cause__ is None, "refused by accident, not by a check"
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def test_damaged_picoscenes_logs_are_read_or_refused(tmp_path):
    log = data("traces/csiread-samples/rx_by_qca9300.csi").read_bytes()[: 3 * 730 + 9]
    trace, h = opened(tmp_path, "a.csi", log)
    assert (len(trace), trace.provenance.warnings) == (3, ("truncated last records: 1",))
    random = np.random.default_rng(0)
    for _ in range(100):
        try:
            _, h = opened(tmp_path, "a.csi", log[:11] + mutated(log[11:], random))
            assert h.ndim == 4
        except TraceError as error:
            assert "a.csi" in str(error)
