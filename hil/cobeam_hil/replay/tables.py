"""What a replay's report shows in tables."""

from typing import NamedTuple

import numpy as np

from cobeam.beamforming.methods import SELECTING
from cobeam_hil.common.wording import Report, Table

_USAGE_ROWS = 10


class Measure(NamedTuple):
    """What a report compares methods by. The first four are keys."""

    key: str
    delivered: str
    per_user: str
    of_baseline: str
    """In a point of a profile's sweep."""
    name: str
    unit: str
    baseline: str


_RATE = Measure(
    *("sum_rate", "delivered_sum_rate", "delivered_user_rates", "rzf_delivered_sum_rate"),
    *("rate", "bit/s/Hz", "RZF on the latest sounding"),
)
_THROUGHPUT = Measure(
    *("mbit_s", "mbit_s", "user_mbit_s", "baseline_mbit_s"),
    *("throughput", "Mbit/s", "conventional scheduler"),
)


def measure_of(report: Report) -> Measure:
    return _THROUGHPUT if "schedule" in report else _RATE


def of_replay(report: Report) -> list[Table]:
    is_fair = "schedule" in report or report["settings"]["fair_window"]
    return [
        *[_users_table(report)] * bool(is_fair),
        *_usage_tables(report),
        *methods_tables(report),
    ]


def methods_tables(report: Report) -> list[Table]:
    """What each method delivered beside the baseline, and how long it took."""
    methods, baseline, untimed = report["methods"], report["baseline"], [""] * 4
    timing = ("median", "p99", "max", "late slots")

    def times(own: Report) -> list[str]:
        share = own["deadline_misses"] / max(own["downlink_slots"], 1)
        latencies = (f"{own['latency_us'][name]:.0f}" for name in ("p50", "p99", "max"))
        return [*latencies, f"{own['deadline_misses']} ({share:.2%})"]

    def beside_the_baseline(own: Report, key: str) -> list[str]:
        return [f"{own[key]:.2f}", f"{own[key] / baseline[key]:.3f}" if baseline[key] else ""]

    def rates(own: Report) -> list[str]:
        return [*beside_the_baseline(own, "delivered_sum_rate"), f"{own['delivered_fairness']:.2f}"]

    def throughputs(own: Report) -> list[str]:
        return [
            f"{own['mbit_s']:.2f}",
            *beside_the_baseline(own, "geometric_mean_mbit_s"),
            f"{own['fifth_percentile_mbit_s']:.2f}",
            f"{own['block_errors']:.1%}",
            f"{own['longest_wait_ms']:g}",
            f"{own['layers_per_slot']:.1f}",
        ]

    if "schedule" not in report:
        rows = [[own["method"], *rates(own), *times(own)] for own in methods]
        rows.append(["RZF, with no deadline", *rates(baseline), *untimed])
        columns = ("method", "sum rate", "over RZF", "fairness", *timing)
        return [Table("Delivered rate in bit/s/Hz, and latency in us", columns, rows)]
    rows = [[own["method"], *throughputs(own)] for own in methods]
    rows.append(["conventional, with no deadline", *throughputs(baseline)])
    perfect = beside_the_baseline(
        baseline | {"geometric_mean_mbit_s": baseline["perfect_rate_geometric_mean_mbit_s"]},
        "geometric_mean_mbit_s",
    )
    rows.append(
        [
            "the same with a perfect MCS",
            f"{baseline['perfect_rate_mbit_s']:.2f}",
            *perfect,
            *untimed,
        ]
    )
    names = ("in all", "geometric mean", "over conventional", "5th percentile", "blocks lost")
    return [
        Table("Throughput in Mbit/s", ("method", *names, "longest wait, ms", "layers"), rows),
        Table(
            "Latency in us", ("method", *timing), [[own["method"], *times(own)] for own in methods]
        ),
    ]


def _usage_tables(report: Report) -> list[Table]:
    """Where stations are selected: that method over time, and then each method's means."""
    over_time = [m["timeline"] for m in report["methods"] if m["method"].startswith(SELECTING)]
    if not over_time:
        return []
    keys = ("sum_rate", "active_stations", "total_power", "fronthaul_load")
    line, edges, rows = over_time[0], [*over_time[0]["slot"], report["slots"]], []
    for windows in np.array_split(np.arange(len(edges) - 1), min(_USAGE_ROWS, len(edges) - 1)):
        slots = np.diff(edges)[windows]
        means = (np.average(np.take(line[key], windows), weights=slots) for key in keys)
        covered = f"slots {edges[windows[0]]} to {edges[windows[-1] + 1] - 1}"
        rows.append([covered, *(f"{mean:.4g}" for mean in means)])
    rows += [
        [f"{m['method']}, mean", *(f"{m[key]:.4g}" for key in keys)] for m in report["methods"]
    ]
    columns = ("", "sum rate", "active stations", "watts", "fronthaul")
    return [Table("Stations in use; rate and fronthaul load in bit/s/Hz", columns, rows)]


def _users_table(report: Report) -> Table:
    methods, measure = [*report["methods"], report["baseline"]], measure_of(report)
    columns = {own["method"]: [f"{rate:.2f}" for rate in own[measure.per_user]] for own in methods}
    if "schedule" in report:
        columns["longest wait, ms"] = [f"{wait:g}" for wait in report["user_longest_wait_ms"]]
    rows = list(zip(report["trace"]["user_names"], *columns.values(), strict=True))
    return Table(f"Each user's {measure.name} in {measure.unit}", ["user", *columns], rows)
