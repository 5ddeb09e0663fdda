"""Every flag of `cobeam replay`, on every path: it takes effect, or says why it cannot."""

import warnings
from contextlib import ExitStack
from unittest.mock import Mock

import numpy as np
import pytest
import typer

from cobeam import ChannelTracker, Scheduler
from cobeam_cli.app import app
from cobeam_hil import evaluate
from cobeam_hil.replay import engine, entrants
from services import serving
from support import gaussian

pytestmark = pytest.mark.filterwarnings("ignore:--iterations lifts")
NETWORK = {"stations": 2, "users": 3, "subbands": 2, "slots": 24, "snr": 20}
SCHEDULER = {"layers": 2, "baseline_layers": 2, "baseline_correlation": 0.9}
PATHS = {"ideal": {"ideal": True, "tones": 1}, "sounded": {}, "scheduled": SCHEDULER}
# A value that differs from the default, and from what the paths have.
VALUES = {
    **{"key": "h", "axes": "slot,user,antenna", "offsets": "o.json", "rx": 0, "origin": "measured"},
    **{"scenario": "multicell", "users": 2, "subbands": 1, "stations": 1, "positions": "0,0;50,0"},
    **{"speed": 1, "bandwidth": "10MHz", "ideal": True, "seed": 1, "slot": "1ms", "slots": 20},
    **{"antennas": [2, 6], "power": [1, 0.1], "noise": 1e-10, "snr": 10},
    **{"cooperation": "noncoherent", "serving": "strongest"},
    **{"method": "rzf", "option": "max_rate=1", "predictor": ChannelTracker, "iterations": 1},
    **{"threads": 2, "margin": "1us", "sleep": True, "cpu": 0, "csi_delay": 3, "csi_error": -5},
    **{"fair": True, "fair_window": 2, "streams": 2, "active": 1, "penalty": 20},
    **{"clustering": 9, "replan_every": 3, "bundle": "bundle"},
    **{"tones": 3, "max_rate": 1, "sounding_period": "2ms", "sounding_delay": "1ms"},
    **{"sounding_noise": 20, "stagger": False, "hops": 2, "phase_jumps": False},
    **{"timing_drift": "200ns", "forecast": False, "phase_drift": 90},
    **{"phase_walk": 2000, "clock_offset": "20ppb", "timing_offset": "200ns", "lock_loss": "1,1ms"},
    **{"calibration_period": "2ms", "follow_clocks": False, "phase_error": "40deg"},
    **{"schedule": True, "layers": 1, "tdd": "DSU", "load": 1, "priorities": [1, 0, 1]},
    **{"mcs_table": "64qam", "block_errors": "40%", "ack_delay": 0, "resource_blocks": 20},
    **{"scheduler": Scheduler, "baseline_layers": 1, "baseline_correlation": 0.01},
    **{"keys": "keys", "loss": 0.3, "delay": "2s", "jitter": "2s", "reorder": 0.5, "srs": "int8"},
    **{"encoding": "oran-1", "bits": 3, "prbs": 1, "seeds": 2, "sweep": "snr=1,2", "ranks": 2},
    **{"csv": "a.csv", "precoders": "a.h5", "pcap": "a.pcap", "plot": "a.svg"},
}
# These are the paths themselves, or no matter of the replay.
UNTRIED = {"connect", "json", "path"}
# These are not deterministic in their effect, so the test only sees that they arrive.
OF_TIMING = {"threads": "EngineSettings", "margin": "EngineSettings", "sleep": "SlotLoop"}
# What is refused in this process, each with a word of its message.
REFUSED = {
    **dict.fromkeys(("key", "axes", "offsets", "rx", "origin"), "does not apply to a scenario"),
    **{"noise": "--noise or --snr", "streams": "streams must be", "pcap": "needs --encoding"},
    **dict.fromkeys(("csi_delay", "csi_error"), "do not apply to soundings"),
    **{"srs": "needs soundings", "replan_every": "stations or penalty"},
}


def test_the_table_has_every_flag():
    command = typer.main.get_command(app).commands["replay"]
    assert {parameter.name for parameter in command.params} == VALUES.keys() | UNTRIED


@pytest.fixture(scope="module", params=[f"{p}{c}" for p in PATHS for c in ("", " connect")])
def path(request, tmp_path_factory):
    name, _, connect = request.param.partition(" ")
    flags = NETWORK | PATHS[name]
    with ExitStack() as stack:
        if connect:
            folder = tmp_path_factory.mktemp("service")
            toml = (
                "antennas = [4, 4]\npower = 1\nnoise = 1e-13\nusers = 3\nsubbands = 2\ntones = 2\n"
            )
            toml += 'deadline = "10s"\noptions = {max_iterations = 2}\n' + "layers = 2" * (
                name == "scheduled"
            )
            flags |= {
                "connect": stack.enter_context(
                    serving(folder, f"shm://{folder}/m", toml=toml)
                ).address
            }
        yield flags, outcome(evaluate("street", **flags))


def outcome(report):
    """All that does not depend on the clock, or merely repeat what was asked for."""
    if "points" in report:
        return report["points"]
    kept = ("method", "user_rates", "user_mbit_s")
    return [{key: own.get(key) for key in kept} for own in (*report["methods"], report["baseline"])]


@pytest.mark.parametrize("name", VALUES)
def test_a_flag_takes_effect_or_says_why_not(name, path, tmp_path, monkeypatch):
    (flags, usual), value = path, VALUES[name]
    monkeypatch.chdir(tmp_path)
    if name in ("stagger", "phase_jumps") and flags.get("ideal"):
        value = True
    if flags.get(name) == value or (name == "schedule" and "layers" in flags):
        return
    if name in ("delay", "jitter") and "connect" in flags:
        value = "3ms"  # which is really waited for
    module, target = (
        (engine, "pinned") if name == "cpu" else (entrants, OF_TIMING.get(name, "SlotLoop"))
    )
    if name == "sleep" and "connect" in flags:
        module, target = engine, "Connection"
    monkeypatch.setattr(module, target, spy := Mock(wraps=getattr(module, target)))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            report = evaluate("street", **flags | {name: value})
        except ValueError as error:
            assert REFUSED.get(name, "\0") in str(error) or (
                "connect" in flags and "service" in str(error)
            )
            return
    if any(name.replace("_", "-") in str(warning.message) for warning in said):
        return
    if name == "cpu":
        assert spy.call_args.args == (0,)
    elif name in OF_TIMING:
        passed = {"threads": ("threads", 2), "margin": ("margin", 1e-6), "sleep": ("spin", False)}[
            name
        ]
        assert passed in spy.call_args_list[0].kwargs.items()
    elif name in ("csv", "precoders", "plot"):
        assert (tmp_path / value).stat().st_size > 500
    elif name in ("delay", "jitter", "reorder"):
        assert report["deadline_misses"] > 0 and report["latency_us"]["max"] > 750
    else:
        assert outcome(report) != usual


def test_what_needs_another_flag_takes_effect_with_it(tmp_path):
    def outcome_of(**flags):
        return outcome(evaluate("street", **NETWORK | flags))

    for scheduler in ({}, SCHEDULER):
        for needed, more in (
            ({"encoding": "oran-11"}, {"bits": 3}),
            ({"fair": not scheduler or None}, {"fair_window": 2}),
            ({"ideal": True}, {"csi_delay": 3}),
            ({"ideal": True}, {"csi_error": -5}),
            ({"active": 1, "speed": 100}, {"replan_every": 2}),
        ):
            assert outcome_of(**scheduler | needed | more) != outcome_of(**scheduler | needed), more


def test_a_recording_says_what_has_no_effect_on_it(tmp_path):
    np.save(tmp_path / "h.npy", gaussian(0, 4, 2, 2, 3))
    flags = {"axes": "slot,subband,user,antenna", "seed": 1, "bandwidth": "5MHz"}
    with pytest.warns(UserWarning) as said:
        report = evaluate(tmp_path / "h.npy", **flags)
    assert [str(warning.message) for warning in said] == report["warnings"]
    assert sorted(text.split()[0] for text in report["warnings"]) == ["--bandwidth", "--seed"]
