"""What a profile shows beyond a replay."""

from typing import NamedTuple

from cobeam_hil.common.wording import Report, Table
from cobeam_hil.profiling import clocks
from cobeam_hil.profiling.measure import held_fraction
from cobeam_hil.replay.tables import measure_of

_PERCENTILES = ("p50", "p99", "p99.9", "max")


class MobilitySweep(NamedTuple):
    field: str
    key: str
    name: str
    unit: str


MOBILITY_SWEEPS = (
    MobilitySweep("speed_sweep", "speed_kmh", "speed", "km/h"),
    MobilitySweep("period_sweep", "period_ms", "sounding period", "ms"),
)


def of_profile(report: Report) -> list[Table]:
    phases = [
        [name.replace("_", "-"), *(f"{times[p]:.1f}" for p in _PERCENTILES)]
        for name, times in report["phases_us"].items()
    ]
    return [
        Table("Time per slot in us, by phase", ("phase", *_PERCENTILES), phases),
        *[_deadline_table(report)] * bool(report["sweep"]),
        *(_mobility_table(report, sweep) for sweep in MOBILITY_SWEEPS if report[sweep.field]),
        *(_clock_table(report, own) for own in clocks.SWEEPS if report[f"{own.field}_sweep"]),
    ]


def _deadline_table(report: Report) -> Table:
    key, unit = measure_of(report).key, measure_of(report).unit
    rows = [
        [
            f"{point['slot_us']:g}",
            f"{point[key]:.2f}",
            f"{point[key] / (report[f'unhurried_{key}'] or 1):.3f}",
            f"{point['miss_share']:.2%}",
            f"{point['stale_subband_share']:.0%}",
            "yes" if point["held"] else "no",
        ]
        for point in report["sweep"]
    ]
    columns = ("deadline, us", unit, "over no deadline", "late slots", "stale subbands", "held")
    return Table("Deadline sweep", columns, rows)


def _mobility_table(report: Report, sweep: MobilitySweep) -> Table:
    rows, measure = [], measure_of(report)
    for point in report[sweep.field]:
        rate, baseline = point[measure.delivered], point[measure.of_baseline]
        errors = point["forecast_nmse_db"], point["holding_nmse_db"]
        rows.append(
            [
                f"{point[sweep.key]:.4g}",
                f"{rate:.2f}",
                f"{baseline:.2f}",
                f"{rate / baseline:.3f}" if baseline else "",
                *("" if error is None else f"{error:.1f}" for error in errors),
            ]
        )
    columns = (
        sweep.unit,
        measure.unit,
        report["baseline"]["method"],
        "over that",
        "forecast, dB",
        "sounding, dB",
    )
    return Table(f"Delivered {measure.name} and channel error against {sweep.name}", columns, rows)


def _clock_table(report: Report, sweep: clocks.ClockSweep) -> Table:
    rows = [
        [f"{point[sweep.field]:g}", *(f"{point[beams]:.2f}" for beams in clocks.BEAMS)]
        for point in report[f"{sweep.field}_sweep"]
    ]
    measure = measure_of(report)
    title = f"Delivered {measure.unit} against the clocks' {sweep.name}"
    return Table(title, (sweep.unit, *clocks.BEAMS), rows)


def verdict(report: Report) -> str:
    """The shortest slot that was held, and what that means."""
    kept = f"{held_fraction(report):.0%} of the {measure_of(report).name}"
    rule = f"under 1% of slots are late, and at least {kept} is kept"
    if report["shortest_slot_us"]:
        return f"This machine holds a slot of {report['shortest_slot_us']:g} us ({rule})."
    if not report["sweep"]:
        return "The deadline was not swept."
    return f"This machine holds no slot up to {report['sweep'][-1]['slot_us']:g} us ({rule})."
