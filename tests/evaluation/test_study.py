import csv

import numpy as np
import pytest
from scipy import stats

from cobeam_hil import evaluate
from support import cli, cli_json

SIZE = {"stations": 4, "users": 4, "subbands": 1, "slots": 30}
WORDS = [
    "replay",
    "street",
    "--stations",
    "4",
    "--users",
    "4",
    "--subbands",
    "1",
    "--slots",
    "30",
    "--iterations",
    "2",
]


def test_the_intervals_are_students_over_single_runs():
    (point,) = evaluate("street", ["pricing", "mrt"], seed=3, seeds=4, **SIZE)["points"]
    runs = [evaluate("street", ["pricing", "mrt"], seed=seed, **SIZE) for seed in range(3, 7)]
    pricing, mrt = ([run["methods"][i]["delivered_sum_rate"] for run in runs] for i in (0, 1))
    assert [method["method"] for method in point["methods"]] == ["pricing", "mrt", "RZF"]
    assert (point["differences"][0]["method"], point["differences"][0]["minus"]) == (
        "pricing",
        "mrt",
    )
    for found, test in (
        (point["methods"][0], stats.ttest_1samp(pricing, 0)),
        (point["differences"][0], stats.ttest_rel(pricing, mrt)),
    ):
        figure = found["delivered_sum_rate"]
        assert (figure["low"], figure["high"]) == pytest.approx(test.confidence_interval(0.95))
    assert point["methods"][1]["delivered_sum_rate"]["mean"] == pytest.approx(np.mean(mrt))


@pytest.mark.parametrize(
    ("sweep", "flags", "key"),
    [
        ("load=1,20", [{"load": 1}, {"load": 20}], "mbit_s"),
        (
            "sounding-period=1ms, 4ms",
            [{"sounding_period": p} for p in (1e-3, 4e-3)],
            "delivered_sum_rate",
        ),
        ({"snr": [0, 12.5]}, [{"snr": 0}, {"snr": 12.5}], "delivered_sum_rate"),
        ("max_iterations=1,3", [{"iterations": 1}, {"iterations": 3}], "delivered_sum_rate"),
    ],
)
def test_a_sweep_is_a_run_at_each_value(sweep, flags, key):
    found = [
        point["methods"][0][key] for point in evaluate("street", sweep=sweep, **SIZE)["points"]
    ]
    expected = [evaluate("street", **SIZE | own)[key] for own in flags]
    assert [figure["mean"] for figure in found] == expected and expected[0] != expected[1]
    assert found[0]["low"] is None


def test_the_command_writes_a_table_and_a_plot_and_ranks_give_the_same(tmp_path):
    words = *WORDS, "--sweep", "speed=3km/h,30km/h", "--seeds", 3
    result = cli(*words, cwd=tmp_path)
    assert result.returncode == 0 and "pricing - RZF" in result.stdout
    assert (tmp_path / "cobeam-sweep.png").read_bytes().startswith(b"\x89PNG")
    alone = (tmp_path / "cobeam-sweep.csv").read_text()
    report = cli_json(*words, "--ranks", 2, cwd=tmp_path)
    assert (tmp_path / "cobeam-sweep.csv").read_text() == alone
    rows = list(csv.DictReader(alone.splitlines()))
    assert float(rows[0]["mean"]) == report["points"][0]["methods"][0]["delivered_sum_rate"]["mean"]
    assert {(row["value"], row["seeds"]) for row in rows} == {("3km/h", "3"), ("30km/h", "3")}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"sweep": "load"}, "NAME=a,b,c"),
        ({"sweep": "seed=1,2"}, "use --seeds"),
        ({"sweep": "speed=3,30km/h"}, "a unit to only some"),
        ({"sweep": "users=2,0"}, "users must be"),
        ({"sweep": "laod=1,2"}, "laod is not an option"),
        ({"seeds": 0}, "seeds must be"),
    ],
)
def test_slips_are_refused(flags, message):
    with pytest.raises(ValueError, match=message):
        evaluate("street", **SIZE | flags)
