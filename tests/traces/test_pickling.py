import multiprocessing
import operator
import pickle

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from cobeam_hil import SCENARIOS, load_trace, synthesize
from cobeam_hil.traces.tones import every_tone
from support import gaussian
from traces.formats import writers

H = gaussian(0, 40, 30, 1, 32)


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_scenario(name):
    trace = synthesize(name, subbands=2)
    expected = every_tone(trace)[3]
    again = pickle.loads(pickle.dumps(trace))
    assert_array_equal(every_tone(again)[3], expected)
    assert (again.network, again.provenance) == (trace.network, trace.provenance)


def test_recordings_go_to_another_process_without_their_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", H)
    np.savez_compressed("a.npz", h=H)
    scipy.io.savemat("a.mat", {"h": H[:2]})
    with h5py.File("a.h5", "w") as file:
        file["h"] = H
    with scipy.io.netcdf_file("a.nc", "w") as file:
        for axis, length in zip("abcde", (*H.shape, 2), strict=True):
            file.createDimension(axis, length)
        file.createVariable("h", "d", tuple("abcde"))[:] = np.stack([H.real, H.imag], -1)
    whole = np.round(9 * H[:2, :, 0])
    (tmp_path / "a.dat").write_bytes(b"".join(writers.intel(h[:, :3, None]) for h in whole))
    (tmp_path / "a.pcap").write_bytes(writers.PCAP + writers.nexmon(whole.ravel()[:64], 0))
    (tmp_path / "a.tfrecords").write_bytes(writers.tfrecord(writers.dichasus_example(whole[0], 0)))
    (tmp_path / "a.toml").write_text("snr=9\nsubbands=3\nrecording=[{file='a.h5', users=2}]")
    traces = [load_trace(path.name) for path in sorted(tmp_path.iterdir())]
    expected = [trace[-1] for trace in traces]
    assert max(len(pickle.dumps(trace)) for trace in traces) < H.nbytes / 8
    monkeypatch.chdir("/")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        found = pool.map_async(operator.itemgetter(-1), traces).get(120)
    for slot, own in zip(found, expected, strict=True):
        assert_array_equal(slot, own)
