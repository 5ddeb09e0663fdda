"""Files that a format's own library wrote or reads, so that no test shares the reader's view."""

import csiread
import h5py
import hdf5storage
import netCDF4
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from cobeam_hil import TraceError, load_trace
from cobeam_hil.traces.formats.arrays import matlab
from support import data, gaussian
from traces.formats import writers

H = gaussian(0, 4, 2, 8)
OCCUPIED = [*range(-122, -1), *range(2, 123)]


def whole(path, *options):
    trace = load_trace(path, *options)
    return trace.read(0, len(trace))


def parsed(log):
    log.read()
    return log


@pytest.mark.parametrize(("name", "streams"), [("sample_0x1_ap", 2), ("sample_0x5_64_3000", 1)])
def test_measured_intel_logs_agree_with_csiread(name, streams):
    path = data(f"traces/csiread-samples/{name}.dat")
    assert_array_equal(whole(path), parsed(csiread.Intel(str(path), 3, streams, 0, False)).csi.mT)


def test_a_measured_atheros_log_has_csireads_values_in_the_tools_order():
    path = data("traces/csiread-samples/ath_csi_1.dat")
    values = parsed(csiread.Atheros(str(path), 3, 2, if_report=False)).csi
    assert_array_equal(whole(path), values.reshape(-1, 56, 2, 3))


def test_picoscenes_agrees_with_csiread(tmp_path):
    def by_csiread(path, size):
        return parsed(csiread.Picoscenes(str(path), {"CSI": size}, False)).raw["CSI"]["CSI"].mT

    csi, path = np.round(90 * gaussian(1, 242, 2, 2)), tmp_path / "a.csi"
    # Its reader of this card has the order of the Atheros tool.
    path.write_bytes(writers.picoscenes(0x9300, (56, 2, 2), writers.atheros_values(csi[:56])))
    assert_array_equal(whole(path), by_csiread(path, (56, 2, 2)))
    assert_array_equal(whole(path)[0], csi[:56].mT)
    for tones, kind in ((56, (1, 20)), (114, (1, 40)), (242, (2, 80)), (242, (3, 20))):
        ramp = writers.int16_pairs(np.arange(1, tones + 1) * (1 + 2j))
        path.write_bytes(writers.picoscenes(0x2000, (tones, 1, 1), ramp, kind=kind))
        pilots = np.setdiff1d(np.arange(tones), whole(path).real.ravel() - 1)
        # csiread counts its pilots among the tones that it has kept, so each is one further on.
        skipped = np.setdiff1d(np.arange(tones), by_csiread(path, (tones, 1, 1)).real.ravel() - 1)
        assert_array_equal(pilots[: len(skipped)], skipped - np.arange(len(skipped)))
    measured = data("traces/csiread-samples/rx_by_qca9300.csi")
    assert_array_equal(whole(measured), by_csiread(measured, (56, 3, 1)))


def test_measured_nexmon_packets_keep_their_exponents():
    """NexmonPull46 does not rescale, but for one factor. Its 32 bits overflow on weak tones."""
    path = data("traces/csiread-samples/example.pcap")
    values = parsed(csiread.NexmonPull46(str(path), "4358", 80, False)).csi[:, OCCUPIED]
    assert_array_equal(2**26 * whole(path)[0], values.reshape(2, 2, -1).T)
    path = data("traces/nexmon-samples/4366c0.pcap")
    tones = [tone for tone in range(-122, -69) if tone != -96]
    rescaled = parsed(csiread.Nexmon(str(path), "4366c0", 80, False)).csi[:, tones]
    h = whole(path)[:, :, 0, 0]
    factor = 2 ** np.round(np.log2(np.abs(rescaled).sum(1) / np.abs(h).sum(1)))
    assert_allclose(h * factor[:, None], rescaled, atol=1.5)  # it rounds to whole numbers


@pytest.mark.parametrize(
    ("chip", "words", "values"),
    [
        (
            0xDEAD,
            ["0 00000011 1 00000101 00010", "1 00000011 0 00000101 11111"],
            [12 - 20j, -1.5 + 2.5j],
        ),
        (
            0x6A,
            ["0 10000000000 0 00000000001 000000", "0 10000000000 1 00000000100 110110"],
            [1024 + 1j, 1 - 2**-8 * 1j],
        ),
    ],
)
def test_nexmon_floats_by_hand(tmp_path, chip, words, values):
    packets = (int(word.replace(" ", ""), 2).to_bytes(4, "little") * 64 for word in words)
    log = b"".join(writers.nexmon(packet, 0, core, chip) for core, packet in enumerate(packets))
    (tmp_path / "a.pcap").write_bytes(writers.PCAP + log)
    assert whole(tmp_path / "a.pcap")[0, 5, 0].tolist() == values


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4"])
@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("f4", {}),
        ("f8", {"valid_max": 90.0}),
        ("i2", {"scale_factor": 0.5, "add_offset": 1.0}),
        ("i4", {"missing_value": np.array([7, 8], "i4")}),
    ],
)
def test_what_netcdf_masks_is_missing(tmp_path, kind, dtype, attributes):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=kind) as file:
        names = {"time": 5, "complex": 2, "ue": 2, "antenna": 8}
        for name, length in names.items():
            file.createDimension(name, length)
        variable = file.createVariable("h", dtype, tuple(names))
        variable.setncatts(attributes)
        variable[:3] = np.arange(96).reshape(3, 2, 2, 8)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        parts = file["h"][:].astype(float).filled(np.nan)
    trace = load_trace(tmp_path / "a.nc")
    assert_array_equal(trace.read(0, 5)[:, 0], parts[:, 0] + 1j * parts[:, 1])
    assert np.isnan(trace[4]).all()
    assert "named in the file" in trace.provenance.notes[0]
    assert "missing values" in trace.provenance.warnings[0]


def test_cdf5_is_named(tmp_path):
    netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_64BIT_DATA").close()
    with pytest.raises(TraceError, match=r"CDF-5.*nccopy"):
        load_trace(tmp_path / "a.nc")


def cells(arrays, *shape):
    filled = np.empty(len(arrays), object)
    for i, array in enumerate(arrays):
        filled[i] = array
    return filled.reshape(shape)


def structs(arrays):
    filled = np.empty((1, len(arrays)), [("H", object), ("id", object)])
    for i, array in enumerate(arrays):
        filled[0, i] = (array, np.array([[float(i)]]))
    return filled


def save_v73(path, variables):
    hdf5storage.savemat(str(path), variables, store_python_metadata=False)
    assert h5py.is_hdf5(path)


@pytest.fixture(params=[scipy.io.savemat, save_v73], ids=["v5", "v7.3"])
def mat(request, tmp_path, monkeypatch):
    # These files are sound, so the parser needs no process of its own.
    monkeypatch.setattr(matlab, "call_isolated", lambda parse, path: parse(path))

    def save(**variables):
        request.param(tmp_path / "a.mat", variables)
        return tmp_path / "a.mat"

    return save


def test_cells_and_structs_of_users(mat):
    path = mat(
        column=cells([H[0].real, *H[1:]], 4, 1),
        grid=cells(list(H.reshape(8, 1, 8)), 4, 2),
        ue=structs(H),
        run={"inner": {"h": H}, "label": "text"},
        uneven=cells([H[0], H[1, :1]], 1, 2),
    )
    with_real = np.concatenate([H[:1].real, H[1:]])
    assert_array_equal(whole(path, "column", "rx,antenna")[0, 0], with_real)
    assert_array_equal(whole(path, "grid", "user,station,antenna")[0, 0], H.reshape(4, 16))
    assert_array_equal(whole(path, "ue.H", "user,rx,antenna")[0, 0], H)
    assert_array_equal(whole(path, "run.inner.h", "slot,user,antenna")[:, 0], H)
    with pytest.raises(TraceError, match=r"differ in shape.*uneven\{2\} \(1, 8\)"):
        load_trace(path, "uneven", "user,rx,antenna")


def test_a_cell_of_quadriga_responses(mat):
    responses = gaussian(2, 3, 2, 4, 6, 5)  # user, rx, antenna, tone, snapshot
    path = mat(H=cells(list(responses), 1, 3), title="drive")
    assert_array_equal(whole(path, None, "quadriga"), responses.transpose(4, 3, 0, 1, 2))


def test_a_cell_of_one_user_and_deepmimos_cells_of_stations(mat):
    h = gaussian(3, 2, 4, 1, 8, 6)  # station, user, rx, antenna, tone
    stations = [{"user": cells([{"channel": user} for user in own], 1, 4)} for own in h]
    path = mat(DeepMIMO_dataset=cells(stations, 1, 2), one=cells([H[0]], 1, 1), pilot=H[0, :1])
    assert_array_equal(whole(path, "one", "user,rx,antenna")[0, 0], H[:1])
    expected = np.concatenate(h[:, :, 0], axis=1).transpose(2, 0, 1)
    assert_array_equal(whole(path, "DeepMIMO_dataset.user.channel")[0], expected)


def test_cells_that_lose_to_a_plain_array_are_named(mat):
    path = mat(H=cells(list(H), 1, 4), pilot=H[0])
    assert "--key H" in load_trace(path, None, "user,antenna").provenance.warnings[0]


def test_a_key_may_name_an_hdf5_link(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a/h"] = H
        file.update(soft=h5py.SoftLink("/a/h"), hard=file["a/h"], lost=h5py.SoftLink("/none"))
    for key in (None, "soft", "/hard"):
        assert_array_equal(whole(tmp_path / "a.h5", key, "slot,user,antenna")[:, 0], H)
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["h"] = h5py.ExternalLink("a.h5", "/a/h")
    with pytest.raises(TraceError, match=r"open a\.h5 with --key /a/h"):
        load_trace(tmp_path / "b.h5")


def test_dimensions_named_rx_and_tx_open_in_the_native_order_as_a_guess(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", auto_complex=True) as file:
        names = {"time": 4, "freq": 1, "rx": 2, "tx": 8}
        for name, length in names.items():
            file.createDimension(name, length)
        file.createVariable("h", "c16", tuple(names))[:] = H[:, None]
    assert_array_equal(whole(tmp_path / "a.nc")[:, 0], H)
    assert "are a guess" in load_trace(tmp_path / "a.nc").provenance.warnings[0]


def test_mat_v4(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"H": H[0]}, format="4")
    assert_array_equal(whole(tmp_path / "a.mat", None, "user,antenna")[0, 0], H[0])
