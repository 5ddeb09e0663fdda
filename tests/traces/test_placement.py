import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cobeam_hil import SCENARIOS, synthesize
from cobeam_hil.scenarios.positions import parse_positions
from cobeam_hil.sources.source import Source
from support import cli_json

GRID = [(x, y) for y in (100, 300) for x in (100, 300)]


@pytest.mark.parametrize("scenario", ["cell-free", "street"])
@pytest.mark.parametrize("shift", [0, 5e6])
def test_the_usual_grid_gives_the_usual_channels_wherever_it_lies(scenario, shift):
    usual = synthesize(scenario, stations=4, subbands=2, slots=50)
    placed = synthesize(scenario, positions=np.add(GRID, shift), subbands=2, slots=50)
    assert_allclose(placed[49], usual[49], rtol=1e-3, atol=1e-11)


def test_a_high_station_has_the_path_gain_of_its_height():
    trace = synthesize(positions=[(0, 0, 1e4)], subbands=500, slots=1)
    assert 10 * np.log10(np.mean(np.abs(trace[0]) ** 2)) == pytest.approx(-30.5 - 36.7 * 4, abs=0.1)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_stations_on_one_spot_are_heard_alike(scenario):
    trace = synthesize(
        scenario, positions=[(0, 0), (0, 0), (9e3, 0)], users=3, subbands=300, slots=1
    )
    gains = np.add.reduceat(
        np.abs(trace[0]) ** 2, np.cumsum(trace.network.antennas) - trace.network.antennas, axis=2
    )
    first, second, far = (gains.mean(axis=0) / trace.network.antennas).T
    assert_allclose(first / second, 1, rtol=0.5 if scenario != "street" else 2)
    assert (np.abs(np.log10(far / first)) > np.abs(np.log10(second / first))).any()


@pytest.mark.parametrize(
    "text",
    ["x,y,z\n0,1.5,10\n-20,3,25\n", "Sites\nname;Height (m);Y;X\na;10;1,5;0\n\nb;25;3;-20"],
)
def test_positions_are_read_from_a_table_or_as_typed(text, tmp_path):
    (tmp_path / "sites.csv").write_text(text)
    for typed in (str(tmp_path / "sites.csv"), "0,1.5,10; -20,3,25"):
        assert parse_positions(typed).tolist() == [[0, 1.5, 10], [-20, 3, 25]]
    report = cli_json("solve", "street", "--positions", "sites.csv", cwd=tmp_path)
    assert report["trace"]["network"]["antennas"] == [4, 4]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"positions": "0,0;1"}, "x,y or x,y,height"),
        ({"positions": "absent.csv"}, "absent.csv: it cannot be read"),
        ({"positions": [(0, np.nan)]}, "finite"),
        ({"positions": [(0, 0, 0)]}, "height must be positive"),
        ({"positions": GRID, "stations": 3}, "stations is 3, but positions has 4"),
        ({"serving": "strongest:17"}, "serving must be"),
        ({"serving": "best"}, "strongest or strongest:N"),
    ],
)
def test_slips_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        Source(**given).with_network()


def test_the_strongest_stations_are_those_that_deliver_most_power(tmp_path):
    np.save(tmp_path / "h.npy", np.array([[[1, 3, 2], [5j, 1, 2]]] * 2, complex))
    source = {"path": tmp_path / "h.npy", "axes": "slot,user,antenna"}
    for given, expected in (
        ({"serving": "strongest"}, [[0, 1, 0], [1, 0, 0]]),
        ({"serving": "strongest:2"}, [[0, 1, 1], [1, 0, 1]]),
        ({"serving": "strongest", "power": "1,1,3"}, [[0, 0, 1], [1, 0, 0]]),
    ):
        assert_array_equal(Source(**source | given).with_network().network.serving, expected)
