import json

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cobeam import Network
from cobeam_hil import TraceError, load_trace, synthesize
from cobeam_hil.traces.formats.arrays import native
from cobeam_hil.traces.trace import copy_with
from support import gaussian


def test_a_written_trace_opens_whole(tmp_path):
    trace = copy_with(
        synthesize("multicell", slots=7, slot=125e-6), user_names=tuple("abcdefghijkl")
    )
    native.write(trace, tmp_path / "a.h5")
    again = load_trace(tmp_path / "a.h5")
    assert_array_equal(list(again), list(trace))
    for name in ("network", "provenance", "slot", "dtype", "_labels"):
        assert getattr(again, name) == getattr(trace, name)


def test_version_1_as_released_still_opens(tmp_path):
    """Written out field by field, so that a change to the writer cannot move this test."""
    h = gaussian(0, 2, 1, 1, 3)
    description = """{"provenance": {"source": "lab", "origin": "measured", "simultaneous": true,
        "recorded_clock": true, "notes": ["n"], "warnings": ["w: 1"]}, "network": {"antennas":
        [2, 1], "power": [1.0, 2.0], "noise": 0.5, "cooperation": ["a", "b"], "serving": [1]},
        "slot": 0.001, "stations": null, "station_names": ["x", "y"], "user_names": []}"""
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["h"] = h
        file.attrs.update(format="cobeam-trace", version=1, description=description)
    trace = load_trace(tmp_path / "a.h5")
    assert_array_equal(list(trace), h)
    assert trace.network == Network([2, 1], [1, 2], 0.5, "noncoherent", [1])
    assert trace.provenance.origin == json.loads(description)["provenance"]["origin"]
    del trace
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.attrs.update(format="cobeam-trace", version=2)
    with pytest.raises(TraceError, match="format 2; this cobeam reads 1"):
        load_trace(tmp_path / "b.h5")


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.h5"
    path.write_text("old")

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        native.write(synthesize("multicell"), path, advance=interrupt)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_damaged_data_is_noticed(tmp_path):
    trace, path = synthesize("multicell", slots=3), tmp_path / "a.h5"
    native.write(trace, path)
    path.write_bytes(
        path.read_bytes().replace(trace[1].tobytes(), np.ones_like(trace[1]).tobytes())
    )
    with pytest.raises(TraceError, match="corrupt"):
        load_trace(path)
