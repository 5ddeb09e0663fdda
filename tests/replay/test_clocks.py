"""Simulated oscillators, and what recordings say of real ones."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cobeam import Network
from cobeam_hil import evaluate, load_trace, synthesize
from cobeam_hil.radio.clocks import StationClocks
from cobeam_hil.radio.sounder import Sounder
from cobeam_hil.sources.repeats import phase_error
from cobeam_hil.traces.radio_model import RadioModel
from cobeam_hil.traces.trace import Provenance, copy_with, in_memory, network_of
from support import cli, cli_json, data, gaussian
from traces.formats import writers

SMALL = {"stations": 6, "users": 8, "subbands": 2, "slots": 400, "speed": 0.3}
UNTIMED = {"iterations": 2}


def flat(stations, slots=1):
    """Slots of 1 ms, and two subbands whose middles are 1 MHz from the carrier's."""
    trace = in_memory(np.ones((slots, 2, 1, stations), np.complex64), Provenance("test"), 1e-3)
    return copy_with(trace, network=Network([1] * stations, 1, 1), bandwidth=4e6)


def test_the_clocks_have_the_stated_statistics():
    def clocks(**radio):
        return StationClocks(flat(2000), RadioModel(**radio), 0)

    walk = clocks(phase_walk=20)
    late = walk.phases(3999, 1)
    assert np.degrees([late.std(), walk.phases(999, 1).std()]) == pytest.approx([40, 20], rel=0.05)
    assert_allclose(walk.phases(3990, 10)[-1:], late)
    cycles = clocks(clock_offset=2).phases(1000, 1) / (2 * np.pi)
    assert cycles.std() == pytest.approx(7, rel=0.05)  # 2 ppb of 3.5 GHz, for a second
    turned = clocks(timing_offset=5e-9).downlink(0, flat(2000).read(0, 1), np.ones(2, int))
    seconds = np.angle(turned[0, 1] / turned[0, 0]) / (2 * np.pi * 2e6)
    assert seconds.std() == pytest.approx(5e-9, rel=0.05)
    lost = clocks(lock_loss=(3, 0.1, 0.2)).phases(0, 300)
    assert np.flatnonzero(lost.any(axis=0)).tolist() == [3]
    assert not lost[:99].any() and np.diff(lost[100:200, 3]).all() and not np.ptp(lost[200:, 3])


@pytest.mark.parametrize("fault", ["phase_drift", "phase_walk", "clock_offset"])
def test_soundings_turn_against_the_downlink_and_a_calibration_holds_their_ratio(fault):
    trace = flat(400, 31)
    sounder = Sounder(trace, RadioModel(**{fault: 90}, calibration_period=10e-3), 0)
    uplink = sounder.advance(0, trace.read(0, 31))[30][0].h[:, 0]
    downlink = sounder.clocks.downlink(30, trace.read(30, 31), np.ones(2, int))[0, :, 0]
    assert_allclose(uplink, downlink.conj(), atol=1e-5)
    assert np.angle(uplink).std() > 0.2
    calibrations = sounder.calibrations(0, 31)
    assert [own.slot for own in calibrations] == [0, 10, 20, 30]
    missed = np.angle(calibrations[-1].factors * uplink / downlink, deg=True)
    assert missed.std() == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("layers", [None, 6])
def test_following_the_clocks_beats_applying_the_latest_calibration(layers):
    flags = {"clock_offset": "1ppb", "timing_offset": "5ns", "calibration_period": "20ms"}
    flags |= {"baseline_layers": 2, "baseline_correlation": 0.5} if layers else {}
    followed, applied = (
        evaluate(synthesize("street", **SMALL), layers=layers, follow_clocks=f, **flags | UNTIMED)
        for f in (True, False)
    )
    measure = "mbit_s" if layers else "delivered_sum_rate"
    assert followed[measure] > 1.03 * applied[measure]
    assert len(followed["phase_error_degrees"]) == 6 and "phase_error_degrees" not in applied


def test_a_replay_names_the_station_that_has_lost_its_lock():
    trace, flags = synthesize("street", **SMALL), UNTIMED | {"calibration_period": "10ms"}
    errors = np.array(evaluate(trace, lock_loss="2,100ms", **flags)["phase_error_degrees"])
    assert np.flatnonzero(errors > 45).tolist() == [2]
    for bad, cause in (("6", "only 6 stations"), ("1,2ms,1ms", "end after"), ("a", "STATION,FROM")):
        with pytest.raises(ValueError, match=f"lock_loss .*{cause}"):
            evaluate(trace, lock_loss=bad, **flags)


def test_a_stated_phase_error_is_simulated_and_priced():
    trace = synthesize("street", **SMALL | {"slots": 100})
    loose = copy_with(trace, network=replace(network_of(trace), phase_error=np.radians(30)))
    exact, priced, flagged = (
        evaluate(own, **UNTIMED | flags)["delivered_sum_rate"]
        for own, flags in ((trace, {}), (loose, {}), (trace, {"phase_error": "30deg"}))
    )
    assert priced == pytest.approx(flagged) and priced < 0.97 * exact


def test_a_profile_sets_three_kinds_of_beams_against_the_clocks(tmp_path):
    flags = "--stations 6 --users 8 --subbands 2 --slots 300 --speed 0.3"
    flags += " --phase-walks 0,5000 --clock-offsets 1"
    none = [part for name in ("speeds", "periods", "deadlines") for part in (f"--{name}", "")]
    report = cli_json("profile", "street", *flags.split(), *none, "--plot", "a.png", cwd=tmp_path)
    (good, bad), (offset,) = report["phase_walk_sweep"], report["clock_offset_sweep"]
    assert min(good["coherent"], good["priced"]) > 1.05 * good["noncoherent"]
    assert bad["priced"] > 0.95 * bad["noncoherent"] > bad["coherent"]
    assert offset["priced"] > offset["coherent"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def scenario(tmp_path, top="", second=""):
    for name in "ab":
        records = (writers.intel(np.full((30, 1, 1), 9 + 0j), 1000 * k) for k in range(20))
        (tmp_path / f"{name}.dat").write_bytes(b"".join(records))
    stations = f'[[station]]\nname = "a"\n[[station]]\nname = "b"\n{second}\n'
    logs = "".join(f'[[recording]]\nfile = "{name}.dat"\nstation = "{name}"\n' for name in "ab")
    (tmp_path / "site.toml").write_text(f"snr = 20\n{top}\n{stations}{logs}")
    return load_trace(tmp_path / "site.toml")


def test_a_scenario_file_takes_degrees_only_with_their_unit(tmp_path):
    net = network_of(scenario(tmp_path, 'phase_error = "10deg"', 'phase_error = "20 degrees"'))
    assert np.degrees(net.phase_error) == pytest.approx([10, 20])
    for bad in ("10", '"10"', '"0.2rad"'):
        with pytest.raises(ValueError, match="phase_error must be in degrees with the unit"):
            scenario(tmp_path, f"phase_error = {bad}")


@pytest.mark.parametrize(
    ("top", "warns"),
    [("", True), ('cooperation = "noncoherent"', False), ('phase_error = "180deg"', False)],
)
def test_separate_wifi_cards_do_not_pass_for_coherent(tmp_path, top, warns):
    warnings = " ".join(scenario(tmp_path, top).provenance.warnings)
    assert ("each has its own oscillator" in warnings) == warns


@pytest.mark.parametrize(("step", "warns"), [(np.pi / 2, True), (0.7, False), (0, False)])
def test_an_intel_cards_quarter_turns_are_named(tmp_path, step, warns):
    turns = np.exp(1j * step * np.random.default_rng(0).integers(0, 4, (100, 1, 3, 1)))
    records = enumerate(np.round(turns * np.linspace(30, 60, 30)[:, None, None]))
    (tmp_path / "a.dat").write_bytes(b"".join(writers.intel(h, 1000 * k) for k, h in records))
    warnings = " ".join(load_trace(tmp_path / "a.dat").provenance.warnings)
    assert ("quarter turns" in warnings) == warns


def test_two_rounds_give_each_stations_error_though_one_skips_a_stop():
    route, random, degrees = gaussian(0, 601, 30), np.random.default_rng(0), np.linspace(4, 10, 30)
    first, second = (
        own
        * np.exp(1j * (random.normal(0, np.radians(degrees), own.shape) + random.random((600, 1))))
        for own in (route[:600], np.delete(route, 200, 0))
    )
    assert phase_error(first, second)["degrees_by_station"] == pytest.approx(degrees, rel=0.15)
    assert phase_error(first, gaussian(1, 600, 30)) is None


def test_inspect_estimates_the_error_of_techtiles_measured_rounds():
    result = cli("inspect", data("traces/**/round1_phase_data.npy"), "--axes", "antenna,slot")
    assert "at most 6.1 degrees rms" in " ".join(result.stdout.split())
