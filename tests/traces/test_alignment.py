"""Logs of several receivers. A synthetic value is its packet's number, so the truth is in view."""

from collections import Counter

import numpy as np
import pytest

from cobeam_hil import load_trace
from cobeam_hil.traces.align import align
from cobeam_hil.traces.trace import Clock, Provenance, copy_with, in_memory, labels_of
from support import data
from traces.formats import writers


def joined(tmp_path, logs, role="station"):
    """`logs` has each file's (packet number, microseconds)."""
    tables = 'snr = 20\ncooperation = "noncoherent"\n'
    for name, records in logs.items():
        values = ((np.full((30, 1, 1), complex(*divmod(k, 100))), t % 2**32) for k, t in records)
        (tmp_path / f"{name}.dat").write_bytes(b"".join(writers.intel(*pair) for pair in values))
        tables += f'[[recording]]\nfile = "{name}.dat"\n{role} = "{name}"\n'
    (tmp_path / "all.toml").write_text(tables)
    trace = load_trace(tmp_path / "all.toml")
    h = trace.read(0, len(trace))[:, 0].reshape(len(trace), -1)
    return trace, (100 * h.real + h.imag).astype(int)


def test_lost_packets_and_a_counter_that_wraps_do_not_shift_a_log(tmp_path):
    logs = {
        "a": [(k, 5000 + 1000 * k) for k in range(200) if k % 7 != 3],
        "b": [(k, 2**32 - 50_000 + 1000 * k) for k in range(200) if k % 10 != 5],
    }
    trace, packets = joined(tmp_path, logs)
    sent = np.array([k for k in range(199) if k % 7 != 3 or k % 10 != 5])
    assert packets[:, 0].tolist() == (sent - (sent % 7 == 3)).tolist()
    assert packets[:, 1].tolist() == (sent - (sent % 10 == 5)).tolist()
    assert "first packets" in " ".join(trace.provenance.notes)


def test_a_late_start_is_found_from_the_spacing_and_named(tmp_path):
    times = np.cumsum(np.random.default_rng(0).integers(900, 1100, 300)).tolist()
    logs = {"a": list(enumerate(times)), "b": [(k, times[k] + 7_000_000) for k in range(60, 250)]}
    trace, packets = joined(tmp_path, logs)
    assert packets.T.tolist() == [list(range(60, 250))] * 2
    warnings = " ".join(trace.provenance.warnings)
    assert "b.dat starts late" in warnings and "b.dat ends early" in warnings


def test_a_shorter_log_of_an_even_sender_may_have_begun_late(tmp_path):
    logs = {"a": [(k, 1000 * k) for k in range(90)], "b": [(k, 1000 * k) for k in range(30, 90)]}
    warning = joined(tmp_path, logs)[0].provenance.warnings
    assert any("when b.dat began" in text and text.endswith(": 30") for text in warning)


def test_users_of_different_packet_rates_keep_their_speed(tmp_path):
    logs = {"a": [(k, 1000 * k) for k in range(40)], "b": [(k, 4000 * k) for k in range(20)]}
    trace, packets = joined(tmp_path, logs, "user")
    assert packets.T.tolist() == [list(range(40)), [k // 4 for k in range(40)]]
    assert trace.slot == pytest.approx(1e-3)
    assert "the 40 slots of a.dat" in trace.provenance.warnings[-1]


def test_a_log_whose_clock_is_set_back_is_joined_with_a_warning(tmp_path):
    logs = {"a": [(k, 1000 * k) for k in range(20)], "b": [(k, 1000 * (k % 10)) for k in range(20)]}
    assert "joined by record number" in joined(tmp_path, logs)[0].provenance.warnings[-1]


def test_crystals_that_drift_apart_are_followed():
    seconds = np.arange(100_000) * 1e-3
    blank = in_memory(np.ones((len(seconds), 1, 1, 1), complex), Provenance("log"))
    clocks = Clock(seconds, "a"), Clock(9 + seconds * (1 + 40e-6), "b")
    first, second = align([copy_with(blank, clock=clock) for clock in clocks], Counter()).slots
    assert first.tolist() == second.tolist() == list(range(100_000))


def test_measured_logs_are_lined_up_as_their_frame_counts_say():
    """The nodes' wall clocks disagree, and one log is made to start 200 packets late."""
    traces = [load_trace(data(f"traces/wsr-moving-robot/L1/csi_tx{n}*")) for n in (2, 3)]
    early, late = (labels_of(trace) for trace in traces)
    clocks = early.clock, late.clock._replace(seconds=late.clock.seconds[200:])
    blind = [copy_with(t, frames=None, clock=c) for t, c in zip(traces, clocks, strict=True)]
    first, second = align(blind, Counter()).slots
    assert len(first) > 1350
    assert np.mean(early.frames[first] == late.frames[200 + second]) > 0.95
