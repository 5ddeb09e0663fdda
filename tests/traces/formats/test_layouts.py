"""Axes that must be guessed, presets, and files that cobeam does not read."""

import gzip
import pickle
import re
import struct
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from cobeam_hil import TraceError, load_trace
from cobeam_hil.traces.formats.arrays import matlab
from support import gaussian
from traces.formats import writers

H = gaussian(0, 5, 6, 3, 8)


def opened(tmp_path, array, axes=None):
    np.save(tmp_path / "h.npy", array)
    trace = load_trace(tmp_path / "h.npy", axes=axes)
    return trace.read(0, len(trace)), trace.provenance.warnings


def hdf5(tmp_path, labels=(), **arrays):
    (tmp_path / "a.h5").unlink(missing_ok=True)  # an earlier trace may hold it open
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, array in arrays.items():
            file[name] = array
            for axis, label in zip(file[name].dims, labels, strict=False):
                axis.label = label
    return load_trace(tmp_path / "a.h5")


def test_a_guess_is_a_warning_that_the_option_silences(tmp_path):
    h, (warning,) = opened(tmp_path, H)
    assert_array_equal(h, H)
    assert "(5, 6, 3, 8)" in warning and "5 slots, 6 subbands, 3 users and 8 ant" in warning
    h, warnings = opened(tmp_path, H, re.search(r"--axes ([\w,]+)", warning)[1])
    assert (h.shape, warnings) == (H.shape, ())


def test_only_known_dimension_names_count_as_named(tmp_path):
    trace = hdf5(tmp_path, ("dim_0", "dim_1", "dim_2", "dim_3"), h=H)
    assert "named" not in trace.provenance.notes[0] and "a guess" in trace.provenance.warnings[0]
    trace = hdf5(tmp_path, ("num_ues", "bs_ant", "Frequency", "frame"), h=H.transpose(2, 3, 1, 0))
    assert_array_equal(trace.read(0, 5), H)
    assert not trace.provenance.warnings
    with pytest.raises(TraceError, match="pass --axes antenna,user,subband,slot"):
        hdf5(tmp_path, ("antenna", "a", "b", "time"), h=H.T)


@pytest.mark.parametrize(
    ("preset", "array", "expected"),
    [
        ("agora", H.mT, H),
        ("deepmimo", H[0].transpose(1, 2, 0)[:, None], H[:1]),
        ("deepmimo", H.transpose(2, 3, 1, 0)[:, None], H),
        ("sionna-rt", H.transpose(2, 3, 0, 1).reshape(3, 1, 2, 4, 5, 6), H),
        ("sionna", H.transpose(2, 3, 0, 1).reshape(3, 1, 2, 4, 5, 6), H),
        (None, H.transpose(2, 3, 0, 1).reshape(3, 1, 2, 4, 5, 6), H),
        (None, H.transpose(2, 3, 0, 1).reshape(1, 3, 1, 2, 4, 5, 6), H),
    ],
)
def test_presets(tmp_path, preset, array, expected):
    h, warnings = opened(tmp_path, array, preset)
    assert_array_equal(h, expected)
    assert len(warnings) == (preset is None)


def test_tools_are_recognised_by_their_names(tmp_path):
    assert_array_equal(hdf5(tmp_path, H_r=H.mT.real, H_i=H.mT.imag).read(0, 5), H)
    assert_array_equal(hdf5(tmp_path, H_r=H.real, H_i=H.imag).read(0, 5), H)  # not Agora's shape
    assert_array_equal(hdf5(tmp_path, DeepMIMO=H[0].transpose(1, 2, 0)[:, None])[0], H[0])


@pytest.mark.parametrize(
    "shape",
    [(7,), (300, 4), (2, 300, 4), (4, 5000, 3), (3, 2, 4, 6, 5), (5, 2, 3, 4), (3, 4, 5, 6, 2)],
)
@pytest.mark.parametrize("is_real", [False, True])
def test_every_option_that_is_advised_works(tmp_path, shape, is_real):
    array = gaussian(1, *shape).real if is_real else gaussian(1, *shape)
    try:
        said = opened(tmp_path, array)[1][-1]
    except TraceError as error:
        said = str(error)
    options = re.findall(r"--axes ([\w-]+(?:,\w+)*)", said)
    assert options
    for option in options:
        h, _ = opened(tmp_path, array, option)
        assert h.shape[2] <= 256 and h.shape[-1] <= 4096


@pytest.mark.parametrize("axis", range(5))
def test_the_parts_may_lie_on_any_axis(tmp_path, axis):
    names = ["slot", "subband", "user", "antenna"]
    parts = np.stack([H.real, H.imag], axis)
    assert_array_equal(opened(tmp_path, parts, ",".join(names))[0], H)
    names.insert(axis, "complex")
    two_users = np.stack([H.real[:, :, :2], H.imag[:, :, :2]], axis)
    h, warnings = opened(tmp_path, two_users, ",".join(names))
    assert_array_equal(h, H[:, :, :2])
    assert not warnings


def test_several_axes_of_two_are_not_guessed_in_silence(tmp_path):
    with pytest.raises(TraceError, match="put the name complex in --axes"):
        opened(tmp_path, H.real[:, :2, :2], "slot,user,antenna")
    (warning,) = opened(tmp_path, H.real[:, :2, :, :2], "slot,antenna,user")[1]
    assert "put the name complex" in warning


FEITCSI = struct.pack("<I42xBB4xI", 448, 2, 1, 56).ljust(272, b"\0") + bytes(448)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.dat", FEITCSI, "FeitCSI"),
        ("a.csi", FEITCSI, "FeitCSI"),
        ("a.txt", b"# Created by Octave 8.4.0\n# name: H\n", "Octave.*save -v7"),
        ("a.mat", b"Octave-1-L\0" + bytes(200), "Octave.*save -v7"),
        ("a.mat", b"   1.0000000e+00  -2.5000000e-01\n", "save -ascii"),
        ("a.mat", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.h5", b"\n<!DOCTYPE html>", "a web page"),
        ("a.h5", b"something else", "not a MAT, HDF5 or NetCDF"),
        ("a.npy", gzip.compress(b"x"), "gunzip"),
        ("a.pkl", pickle.dumps(H), "pickle"),
        ("a.pcap", b"\n\r\r\n\x1c\0\0\0M<+\x1a", "editcap"),
        ("a.pcap", writers.PCAP, "without Nexmon CSI"),
        ("a.pcap", writers.PCAP + writers.nexmon(np.ones(512), 0), "not 64, 128 or 256 tones"),
        ("a.csi", writers.picoscenes(0x2000, (56, 1, 1), bytes(224), versions=(1, 9)), "version 9"),
        ("a.dat", H.astype("F").tobytes(), "raw IQ"),
        ("a.sigmf-data", H.tobytes(), "SigMF"),
        ("power_t001_tx000_r000.mat", b"MATLAB", "DeepMIMO's rays"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_read_is_named(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(TraceError, match=words) as caught:
        load_trace(tmp_path / name)
    assert "corrupt" not in str(caught.value)


@pytest.mark.parametrize("name", ["a.csi", "a.bin"])
def test_an_unknown_file_is_not_called_corrupt(tmp_path, name):
    H.tofile(tmp_path / name)
    with pytest.raises(TraceError, match=r"save the channel as \.npy") as caught:
        load_trace(tmp_path / name)
    assert "corrupt" not in str(caught.value).replace(str(tmp_path), "")


def test_sound_containers_of_something_else_are_named(tmp_path, monkeypatch):
    monkeypatch.setattr(matlab, "call_isolated", lambda parse, path: parse(path))  # it is quicker
    with zipfile.ZipFile(tmp_path / "a.pt", "w") as archive:
        archive.writestr("a/data.pkl", b"")
    with pytest.raises(TraceError, match="PyTorch"):
        load_trace(tmp_path / "a.pt")
    scipy.io.savemat(tmp_path / "a.mat", {"H": scipy.sparse.eye_array(3).tocsc()})
    with pytest.raises(TraceError, match=r"sparse.*full\(H\)"):
        load_trace(tmp_path / "a.mat")
    with pytest.raises(TraceError, match="QuaDRiGa's paths"):
        hdf5(tmp_path, coeff=H, delay=H.real)
    with pytest.raises(TraceError, match="raw IQ"):
        hdf5(tmp_path, **{"Data/Pilot_Samples": np.ones((3, 1, 2, 4, 64), ">i2")})
    forced = load_trace(tmp_path / "a.h5", axes="slot,subband,user,rx,antenna")
    assert "raw IQ" in forced.provenance.warnings[0]
    with h5py.File(tmp_path / "b.h5", "w") as file:
        packed = file.create_dataset("h", H.shape, "F", compression=400, allow_unknown_filter=True)
        packed.id.write_direct_chunk((0, 0, 0, 0), b"packed")
    with pytest.raises(TraceError, match="compressed with the filter 400"):
        load_trace(tmp_path / "b.h5")
