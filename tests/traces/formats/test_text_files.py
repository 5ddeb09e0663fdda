import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cobeam import Network
from cobeam_hil import TraceError, load_trace
from cobeam_hil.traces.trace import labels_of
from support import gaussian
from traces.formats import writers

H = np.array([[[[1.5 + 2j, -0.25j]]], [[[3, -1e-7 - 1.125j]]]])
CLEAN = "slot,antenna,real,imag\n0,0,1.5,2\n0,1,0,-0.25\n1,0,3,0\n1,1,-1e-7,-1.125\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def from_text(tmp_path, text, name="a.csv", encoding="utf-8", **options):
    (tmp_path / name).write_bytes(text.encode(encoding))
    trace = load_trace(tmp_path / name, **options)
    return trace, trace.read(0, len(trace))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        GERMAN,
        "Messung März, Halle 2;;;\r\n;;;\r\n" + GERMAN.replace("\n", "\r\n") + ";;;\r\n",
        "sep=;\n" + GERMAN,
        CLEAN.replace(",", "\t").upper(),
        CLEAN.replace(",", " , ").rstrip(),
        '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
        "h,Antenna,Slot,note\n-1e-7 - 1.125i,10,2,x\n3,9,2\n-0.25j,10,1\n(1.5+2j),9,01\n",
        "slot;antenna;h\n1;1;1,5+2i\n1;2;0+-0,25i\n2;1;3\n2;2;-1E-07-1,125i\n",
    ],
)
def test_csv_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    assert_array_equal(from_text(tmp_path, text, encoding=encoding)[1], H)


@pytest.mark.parametrize("text", ["antenna;h\n0;1.000\n1;0.250\n", "antenna;h\n0;1,000\n1;0,25\n"])
def test_three_decimals_are_read_where_another_cell_settles_them(tmp_path, text):
    assert from_text(tmp_path, text)[1].ravel().tolist() == [1, 0.25]


def test_key_and_axes_name_other_columns(tmp_path):
    text = CLEAN.replace("slot,antenna,real,imag", "t,port,x,y")
    assert_array_equal(from_text(tmp_path, text, key="x,y", axes="slot,antenna")[1], H)


@pytest.mark.parametrize(
    ("tail", "warning"),
    [("2,0,1,1\n", "missing coefficients: 1"), ("2,0,1", "truncated last rows: 1")],
)
def test_an_incomplete_last_slot_is_counted(tmp_path, tail, warning):
    trace, h = from_text(tmp_path, CLEAN + tail)
    assert_array_equal(h, H)
    assert warning in trace.provenance.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1.5", "abc"), "line 2: expected a number, got 'abc'"),
        (CLEAN.replace("1.5", "1,5"), "line 2: 5 cells under 4 columns; decimal commas"),
        (CLEAN + "0,1,7,7\n", "line 6 repeats the slot, antenna of line 3"),
        (GERMAN.replace("1;0;3", "1;0;3.000"), "mixes decimal marks"),
        ("antenna;real;imag\n0;1.000;2\n1;3;4\n", "'1.000' is ambiguous"),
        ("antenna\treal\timag\n0\t1,000\t2\n1\t3\t4\n", "'1,000' is ambiguous"),
        ("antenna;h\n0;1.000-2.500i\n1;3\n", "'1.000-2.500i' is ambiguous"),
        ("slot;h\n999;1\n1.000;2\n", "'1.000' is ambiguous"),
        ("antenna,real,imag\n0,1,1\n1000000000000,1,\n", "missing is antenna 1000000000000"),
        (CLEAN.replace("1,0,3", "#REF!,0,3"), "line 4: the slot column mixes numbers and text"),
        ("1,2\n3,4\n", "no header row"),
        (CLEAN.splitlines()[0], "no rows"),
    ],
)
def test_a_bad_csv_names_the_line_and_the_cause(tmp_path, text, message):
    with pytest.raises(TraceError, match=message):
        from_text(tmp_path, text)


SCENARIO = """version = 1
slot = "0,25 ms"
noise = "-90 dBm"
origin = "synthetic"
station = [{name = "Süd", power = "40 dBm", group = 1}, {name = "b", power = "500 mW"}]
user = [{name = "u"}, {name = "v", served_by = ["b"], noise = 2e-12}]
recording = [
  {file = 'data\\a.npy', axes = "slot,user,antenna", station = "Süd"},
  {file = "data/b.npy", axes = "antenna,slot", station = "b", user = "v", antennas = [1]},
]
"""
A, B = gaussian(0, 4, 2, 3), gaussian(1, 2, 5)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "data").mkdir()
    np.save(tmp_path / "data/a.npy", A)
    np.save(tmp_path / "data/b.npy", B)
    return tmp_path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_file_composes_recordings(folder, encoding):
    trace, h = from_text(folder, SCENARIO.replace("\n", "\r\n"), "a.toml", encoding)
    mask = [[True, True], [False, True]]
    assert trace.network == Network([3, 1], [10, 0.5], [1e-12, 2e-12], "noncoherent", mask)
    assert (trace.slot, labels_of(trace).station_names) == (250e-6, ("Süd", "b"))
    assert_array_equal(h[:, 0, :, :3], A)
    assert_array_equal(h[:, 0, :, 3], np.stack([np.zeros(4), B[1, :4]], 1))
    assert len(trace.provenance.warnings) == 2  # the link without a recording, and the cut


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "version must be 1"),
        ("slot =", "slots =", "unknown key 'slots'; did you mean slot"),
        ('"40 dBm"', "40 dBm", "not valid TOML.*line 5"),
        ('"40 dBm"', '"40 dB"', "power must be in dBm"),
        ('"40 dBm"', '"1,000 W"', "ambiguous"),
        ('"40 dBm"', "true", "power must be a finite number"),
        ('noise = "-90 dBm"', "", "either snr, or noise"),
        ('station = "b"', 'station = "c"', "names station 'c'"),
        ('["b"]', '["c"]', "unknown station 'c'"),
        (', user = "v"', "", "has 1 user, but user u, v should have 2"),
        ("data/b.npy", "none.npy", "none.npy: no such file"),
        ("data/b.npy", "a.toml", "cannot be a scenario file"),
    ],
)
def test_a_bad_scenario_file_names_the_cause(folder, old, new, message):
    with pytest.raises(TraceError, match=message):
        from_text(folder, SCENARIO.replace(old, new), "a.toml")


def test_wsr_logs_line_up_on_their_frame_counts_and_follow_the_rssi(tmp_path):
    for name, frames in (("a", (1, 2, 3, 5)), ("b", (2, 3, 4, 5, 6))):
        csi = np.full((30, 1, 1), 9 + 0j)
        log = b"".join(writers.intel(csi, 1000 * n, frame=n, rssi=10 * n, agc=6) for n in frames)
        (tmp_path / f"{name}.dat").write_bytes(log)
    tables = "".join(
        f'[[recording]]\nfile = "{n}.dat"\nstation = "{n}"\nrescale = true\n' for n in "ab"
    )
    _, h = from_text(tmp_path, "snr = 10\nsubbands = 1\n" + tables, "a.toml")
    assert_allclose(
        20 * np.log10(np.abs(h[:, 0, 0])) + 50, [[20, 20], [30, 30], [30, 40], [50, 50]], atol=1e-4
    )


def test_an_unknown_code_page_is_named(tmp_path):
    with pytest.raises(TraceError, match=r"byte 2 is neither .* save the file as UTF-8"):
        from_text(tmp_path, "# 西\nversion = 1\n", "a.toml", "cp932")
