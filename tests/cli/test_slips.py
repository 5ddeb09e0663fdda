"""Slips on the command line are refused or pointed out, and a flag beats a file."""

from pathlib import Path

import numpy as np
import pytest

from cobeam.text import units
from cobeam_cli.options import parsed
from cobeam_hil.problems import choose
from cobeam_hil.problems.task import Task
from cobeam_hil.sources.source import Source
from support import gaussian

H = gaussian(0, 8, 12, 1, 4)


def site(tmp_path, top, recording="", **flags):
    np.save(tmp_path / "roof.npy", H)
    (tmp_path / "site.toml").write_text(f'{top}\n[[recording]]\nfile = "roof.npy"\n{recording}\n')
    return Source(path=Path(tmp_path / "site.toml"), **flags).with_network()


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("30,30,30dBm", "W"),
        ("0, 10 dBm", "W"),
        ("1,250mW", "W"),
        ("1,2ms", "s"),
        ("3,9km/h", "m/s"),
    ],
)
def test_a_unit_on_only_some_values_is_refused(text, plain):
    with pytest.raises(ValueError, match="gives a unit to only some"):
        units.listed("power", text, plain)


@pytest.mark.parametrize(
    ("text", "watts"),
    [("1,2,3W", [1, 2, 3]), ("30dBm,2W,100mW", [1, 2, 0.1]), ("0,1mW,2mW", [0, 1e-3, 2e-3])],
)
def test_a_list_that_is_clear_is_kept(text, watts):
    network = Source(scenario="multicell", power=text).with_network().network
    assert network.power == pytest.approx(watts)


def test_an_option_is_false_in_either_spelling():
    assert parsed(["a=False", "b=false", "c=Text"]) == {"a": False, "b": False, "c": "Text"}


def test_users_keeps_a_few_from_a_grid_of_too_many(tmp_path):
    grid = gaussian(1, 300, 1, 4, 2)
    np.save(tmp_path / "grid.npy", grid)
    source = Source(path=tmp_path / "grid.npy", axes="deepmimo", users=3)
    assert source.with_network()[0].tolist() == grid[::100, 0].transpose(2, 0, 1).tolist()
    assert "--axes deepmimo" in Source(path=source.path).open().provenance.warnings[0]


@pytest.mark.parametrize("top", ["", "snr = 3", "noise = 7", "snr = 3\npower = 5"])
def test_the_noise_flags_replace_whatever_the_file_says(tmp_path, top):
    assert site(tmp_path, top, noise="2W").network.noise == 2
    trace = site(tmp_path, top, snr="20", power="1W")
    assert trace.network.noise == pytest.approx(4 * np.mean(abs(H) ** 2) / 12 / 100)
    assert [note for note in trace.provenance.notes if "SNR" in note] == [
        "noise set for a mean SNR of 20 dB before beamforming"
    ]


def test_a_flag_acts_as_if_it_stood_in_the_file(tmp_path):
    flagged = site(tmp_path, "snr = 9\nsubbands = 2", "users = 4", subbands=6, users=2, power="5")
    written = site(tmp_path, "snr = 9\nsubbands = 6\npower = 5", "users = 2")
    assert flagged.shape == (6, 2, 4)
    assert np.array_equal(flagged.read(0, 8), written.read(0, 8))
    assert flagged.network.noise == pytest.approx(written.network.noise)
    turned = site(tmp_path, "snr = 9", 'axes = "quadriga"', axes="subband,slot,user,antenna")
    assert np.array_equal(turned[3], H[:, 3])


def test_users_made_from_one_user_get_its_noise_and_its_stations(tmp_path):
    network = site(tmp_path, "noise = 7\nuser = [{served_by = [1]}]", users=2).network
    assert network.noise.tolist() == [7, 7]
    assert network.serving.tolist() == [[False, True, False, False]] * 2


def is_hinted(trace):
    return any("every rate will be about zero" in text for text in trace.provenance.warnings)


def test_noise_that_drowns_everyone_gets_a_hint(tmp_path):
    for drowned in (site(tmp_path, "noise = '94dBm'"), site(tmp_path, "", snr="-60")):
        assert is_hinted(drowned)
    assert not is_hinted(site(tmp_path, "noise = '94dBm'", snr="-10"))
    assert is_hinted(Source(scenario="small-cell", noise="94").with_network())
    assert not Source(scenario="small-cell", noise="-94dBm").with_network().provenance.warnings


@pytest.mark.parametrize(
    ("flags", "options", "message"),
    [
        ({"scenario": "swpt"}, {}, "street, swipt, backhaul, backhaul-radio, got"),
        ({"scenario": "multicell", "antennas": "2"}, {}, "makes 6 stations.*give --power too"),
        ({"scenario": "multicell"}, {"h": 1}, "there are: max_iterations.*max_rate$"),
    ],
)
def test_a_refusal_says_what_would_do(flags, options, message):
    with pytest.raises(ValueError, match=message):
        choose.solve(Source(**flags), choose.Goal(), Task(None, None, options))
