"""A user's own precoder, predictor and scheduler, set beside cobeam's own in their place."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

import cobeam
from cobeam_hil import evaluate, synthesize
from cobeam_hil.radio.sounder import LatestSounding
from support import ROOT, cli, cli_json

SIZE = {"stations": 4, "users": 6, "subbands": 2, "slots": 40}
SCHEDULED = {"layers": 3, "baseline_layers": 3, "baseline_correlation": 0.4}
WORDS = [
    "replay",
    "street",
    "--stations",
    "4",
    "--users",
    "6",
    "--subbands",
    "2",
    "--slots",
    "40",
    "--iterations",
    "2",
]


def street():
    return synthesize("street", **SIZE)


def rzf(h, weights, net):
    return cobeam.solve(net, h, weights, "rzf").precoder


@pytest.mark.parametrize(
    "flags",
    [
        {},
        {"ideal": True},
        {"forecast": False, "fair": True},
        SCHEDULED,
        SCHEDULED | {"serving": "strongest:2", "noise": [1e-12, 2e-12] * 3},
    ],
    ids=str,
)
def test_a_precoder_is_scored_as_the_same_method_of_cobeams_is(flags):
    own, theirs = evaluate(street(), [rzf, "rzf"], **flags)["methods"]
    assert (own["method"], theirs["method"]) == ("rzf 1", "rzf")
    assert own["delivered_sum_rate"] == pytest.approx(theirs["delivered_sum_rate"], rel=0.02)
    assert own["delivered_sum_rate"] > 1


def test_a_precoder_may_ask_for_the_tones_the_error_and_options_of_its_own():
    def robust(h, weights, net, tones, error, scale):
        solution = cobeam.solve(net, cobeam.Forecast(h, error), weights, tones=tones, starts=1)
        return solution.precoder * scale

    own, theirs = evaluate(street(), [robust, "pricing"], option={"scale": 1}, max_rate="off")[
        "methods"
    ]
    assert own["sum_rate"] == pytest.approx(theirs["sum_rate"], rel=0.06)
    assert evaluate(street(), [robust], option="scale=0")["sum_rate"] == 0


@pytest.mark.parametrize("flags", [{}, {"hops": 2}, {"ideal": True}], ids=str)
def test_the_tracker_as_a_predictor_gives_what_the_tracker_does(flags):
    report = evaluate(street(), ["pricing", "rzf"], cobeam.ChannelTracker, **flags)
    names = [method["method"] for method in report["methods"]]
    assert names == ["pricing with ChannelTracker", "rzf with ChannelTracker", "pricing", "rzf"]
    for own, theirs in zip(report["methods"][:2], report["methods"][2:], strict=True):
        assert own["user_rates"] == pytest.approx(theirs["user_rates"], rel=1e-3)
        assert own["forecast_nmse_db"] == pytest.approx(theirs["forecast_nmse_db"])


def test_a_predictor_works_with_users_of_several_antennas_and_with_a_scheduler(tmp_path):
    np.save(
        tmp_path / "h.npy", np.tile(np.exp(1j * np.arange(16).reshape(2, 2, 4) ** 2), (9, 1, 1, 1))
    )
    report = evaluate(
        tmp_path / "h.npy", predictor=LatestSounding, axes="slot,user,rx,antenna", snr=10
    )
    plain = evaluate(tmp_path / "h.npy", axes="slot,user,rx,antenna", snr=10)
    assert report["sum_rate"] == pytest.approx(plain["sum_rate"], rel=1e-3)
    own, theirs = evaluate(street(), predictor=cobeam.ChannelTracker, **SCHEDULED)["methods"]
    assert own["mbit_s"] == pytest.approx(theirs["mbit_s"], rel=0.15)


@pytest.mark.parametrize(
    "flags", [{}, {"tdd": "DDSU", "load": 3, "priorities": [1, 2] * 3, "loss": 0.1}], ids=str
)
def test_the_scheduler_as_a_plugin_gives_what_the_scheduler_does(flags):
    own, theirs = evaluate(street(), scheduler=cobeam.Scheduler, **SCHEDULED, **flags)["methods"]
    assert (own["method"], theirs["method"]) == ("Scheduler", "scheduler")
    assert own["user_mbit_s"] == theirs["user_mbit_s"] and own["mbit_s"] > 0


def changed(change):
    """cobeam's scheduler, with fields of its grants replaced from slot 7 on."""

    class Mine(cobeam.Scheduler):
        def step(self, slot):
            grant = super().step(slot)
            fields = {"users": grant.users, "precoder": grant.precoder, "mcs": grant.mcs}
            return SimpleNamespace(**fields | (change(grant) if slot >= 7 else {}))

    return Mine


def test_a_scheduler_may_name_efficiencies_or_leave_the_schemes_open():
    def played(change):
        return evaluate(street(), scheduler=changed(change), **SCHEDULED)

    named = played(lambda grant: {})
    assert (
        played(lambda grant: {"mcs": None, "efficiency": grant.efficiency + 0.01})["mbit_s"]
        == named["mbit_s"]
    )
    left_open = played(lambda grant: {"mcs": None})
    assert left_open["is_given_perfect_rates"] and left_open["mbit_s"] > named["mbit_s"]


def spoilt(change):
    calls = iter(range(100))

    def mine(h, weights, net):
        precoder = rzf(h, weights, net)
        return change(precoder) if next(calls) == 7 else precoder

    return {"methods": ["pricing", mine], "ideal": True}


def forecasting(change):
    class Mine(LatestSounding):
        def forecast(self, slot):
            return change(self.h) if slot == 7 else self.h

    return {"predictor": Mine}


@pytest.mark.parametrize("scheduled", [{}, SCHEDULED], ids=["everybody", "scheduled"])
@pytest.mark.parametrize(
    ("plugin", "message"),
    [
        (
            lambda: spoilt(lambda v: 1 / 0),
            r"precoder mine raised ZeroDivisionError.*test_plugins.py",
        ),
        (
            lambda: spoilt(lambda v: v.mT),
            r"precoder mine returned a precoder of shape \(2, ., 16\)",
        ),
        (lambda: spoilt(lambda v: None), "precoder mine returned NoneType"),
        (lambda: spoilt(lambda v: v * np.nan), "precoder mine .* not finite"),
        (lambda: spoilt(lambda v: v * 1.01), "precoder mine gave station . a power of 1.0201 W"),
        (lambda: spoilt(lambda v: v * 0.5 + 1e-3) | {"serving": "strongest"}, "does not serve it"),
        (lambda: forecasting(lambda h: h[0]), "predictor Mine returned a forecast of shape"),
        (lambda: forecasting(lambda h: h * np.nan), "predictor Mine .* not finite"),
        (
            lambda: forecasting(lambda h: cobeam.Forecast(h, [1])),
            "predictor Mine .* error of shape",
        ),
        (lambda: forecasting(lambda h: {}[0]), "predictor Mine raised KeyError"),
    ],
)
def test_a_bad_precoder_or_predictor_is_named_with_its_slot(plugin, message, scheduled, tmp_path):
    with pytest.raises(ValueError, match=f"in slot 7, .*{message}"):
        evaluate(street(), csv=tmp_path / "slots.csv", **plugin(), **scheduled)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda grant: 1 / 0, "raised ZeroDivisionError"),
        (lambda grant: {"precoder": grant.precoder * 2}, "gave station .* over its budget"),
        (lambda grant: {"precoder": grant.precoder[0]}, "returned a precoder of shape"),
        (lambda grant: {"users": [1, 1]}, "must name each user once"),
        (lambda grant: {"users": [6]}, "must name each user once, from 0 to 5"),
        (lambda grant: {"users": range(4)}, "served 4 users on 3 layers"),
        (lambda grant: {"mcs": grant.mcs + 28}, "must give schemes from 0 to 27"),
    ],
)
def test_a_bad_scheduler_is_named_with_its_slot(change, message):
    with pytest.raises(ValueError, match=f"in slot 7, the scheduler Mine {message}"):
        evaluate(street(), scheduler=changed(change), **SCHEDULED)


def test_the_command_prints_what_evaluate_returns():
    def without_times(report):
        timing = ("latency_us", "phases_us", "deadline_misses", "methods")
        return {key: value for key, value in report.items() if key not in timing}

    plugins = {
        "method": "own_precoder:mmse",
        "predictor": f"{ROOT}/examples/own_predictor.py:Fading",
    }
    typed = [word for name, value in plugins.items() for word in (f"--{name}", value)]
    printed = cli_json(*WORDS, *typed, cwd=ROOT / "examples")
    plugins["method"] = f"{ROOT}/examples/own_precoder.py:mmse"
    returned = evaluate("street", **SIZE, **plugins)
    assert without_times(printed) == without_times(returned)
    assert returned == json.loads(json.dumps(returned, allow_nan=False))
    assert printed["method"] == "own_precoder:mmse with own_predictor:Fading"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--method absent:f", "the method absent:f cannot be loaded: ModuleNotFoundError"),
        ("--scheduler mine:absent", "mine:absent cannot be loaded: AttributeError"),
        ("--predictor mine", "MODULE:NAME"),
        ("--predictor mine:f", "the predictor mine:f raised TypeError"),
        ("--method mine:f", "in slot 4, the precoder mine:f returned a precoder of shape"),
        ("--option absent=1", "absent is not an option of pricing"),
    ],
)
def test_the_command_names_a_bad_plugin_without_a_traceback(words, message, tmp_path):
    (tmp_path / "mine.py").write_text("def f(h, weights):\n    return h\n")
    result = cli(*WORDS, *words.split(), cwd=tmp_path)
    assert result.returncode == 2 and message in result.stderr and "Traceback" not in result.stderr


def test_an_unknown_flag_is_refused_with_the_nearest():
    with pytest.raises(ValueError, match=r"sounding_perod is not a flag .* mean sounding_period"):
        evaluate(street(), sounding_perod="1ms")
