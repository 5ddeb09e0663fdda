"""The plots of a replay and of a profile."""

import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from cobeam.arrays import counted
from cobeam.extras import need
from cobeam_hil.common.wording import ORIGINS, printable
from cobeam_hil.profiling import clocks
from cobeam_hil.profiling.phases import PhaseRecorder
from cobeam_hil.profiling.tables import MOBILITY_SWEEPS, MobilitySweep
from cobeam_hil.replay.engine import Report
from cobeam_hil.replay.tables import measure_of

BLUE, RED, GREY = "#1f6fb2", "#c0392b", "#777777"
_OTHER_COLOURS = ("#e08214", "#2e8b57", "#8e44ad", "#17a2b8", "#8c564b")
Drawing = Callable[[Any], None]
"""Draws on Matplotlib's axes."""
_STYLE = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def require_matplotlib() -> Any:
    return need("matplotlib", "report", "drawing a plot")


def summary(report: Report) -> list[Drawing]:
    """Of a replay."""
    parts = (_distribution, _over_time, *[_block_errors] * ("schedule" in report))
    return [partial(draw, report) for draw in parts]


def sweeps(report: Report) -> dict[str, Drawing]:
    """Those of a profile, by their titles."""
    name = measure_of(report).name.capitalize()
    return {
        f"{name} against {sweep.name}": partial(_mobility, report, sweep)
        for sweep in MOBILITY_SWEEPS
        if report[sweep.field]
    } | {
        f"{name} against the clocks' {sweep.name}": partial(_clocks, report, sweep)
        for sweep in clocks.SWEEPS
        if report[f"{sweep.field}_sweep"]
    }


def of_profile(report: Report, recorder: PhaseRecorder) -> Iterator[tuple[str, bytes]]:
    """Each plot's title, and its picture as SVG."""
    name, is_scheduled = measure_of(report).name.capitalize(), "schedule" in report
    drawings: dict[str, Callable[[Report, Any], None] | None] = {
        "Latency tail": _tail,
        "Timeline": partial(_timeline, recorder),
        f"{name} against deadline": _deadlines if report["sweep"] else None,
        f"{name} per user": _users,
        "Power per station": _stations,
    }
    if is_scheduled:
        drawings |= {
            "Throughput of the users": _distribution,
            "Throughput over time": _over_time,
            "Block errors over time": _block_errors,
            "Schemes": _schemes,
        }
    own = {title: partial(draw, report) for title, draw in drawings.items() if draw}
    for title, drawing in (sweeps(report) | own).items():
        yield title, picture([drawing], "svg")


def title_of(report: Report) -> str:
    trace = report["trace"]
    sizes = ", ".join(counted(trace[f"{noun}s"], noun) for noun in ("antenna", "user", "subband"))
    return printable(f"{trace['source']}: {ORIGINS[trace['origin']]}; {sizes}")


def picture(drawings: list[Drawing], file_format: str, title: str = "") -> bytes:
    with require_matplotlib().rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figures = need("matplotlib.figure", "report", "drawing a plot")
        figure = figures.Figure((2.8 + 2.8 * len(drawings), 3.3), layout="constrained")
        row = figure.subplots(1, len(drawings), squeeze=False)[0]
        for draw, axes in zip(drawings, row, strict=True):
            draw(axes)
        # One legend serves all, below them, where it hides no curve.
        legend = {
            label: handle
            for axes in row
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        figure.legend(
            legend.values(),
            legend,
            loc="outside lower center",
            ncols=2 * len(row) + 1,
            frameon=False,
        )
        if title:
            figure.suptitle(title, size=9)
        drawn = io.BytesIO()
        metadata = {"Date": None} if file_format == "svg" else None
        figure.savefig(drawn, format=file_format, dpi=150, metadata=metadata)
    return drawn.getvalue()


def _each_method(report: Report) -> Iterator[tuple[Report, dict[str, str]]]:
    colours = (BLUE, *_OTHER_COLOURS * len(report["methods"]))
    for found, colour in (
        *zip(report["methods"], colours, strict=False),
        (report["baseline"], GREY),
    ):
        yield found, {"color": colour, "label": printable(found["method"])}


def _mobility(report: Report, sweep: MobilitySweep, axes: Any) -> None:
    points, measure = report[sweep.field], measure_of(report)
    ours, theirs = (
        [point[key] for point in points] for key in (measure.delivered, measure.of_baseline)
    )
    places = range(len(points))  # evenly spaced, since a speed may be 0
    axes.plot(places, ours, "o-", color=BLUE, label=f"cobeam {report['method']}")
    axes.plot(places, theirs, "s--", color=GREY, label=measure.baseline)
    for place, rate, baseline in zip(places, ours, theirs, strict=True):
        if baseline:
            gain = f"{rate / baseline:.2f}\N{MULTIPLICATION SIGN}"
            axes.annotate(gain, (place, rate), (-2, 6), textcoords="offset points")
    axes.set_xticks(places, [f"{point[sweep.key]:.4g}" for point in points])
    axes.set(xlabel=f"{sweep.name}, {sweep.unit}", ylabel=f"delivered in all, {measure.unit}")
    axes.set_ylim(bottom=0, top=1.15 * max(*ours, *theirs, 1e-9))
    axes.margins(x=0.12)


def _clocks(report: Report, sweep: clocks.ClockSweep, axes: Any) -> None:
    points = report[f"{sweep.field}_sweep"]
    places = range(len(points))
    styles = ("^--", RED), ("v:", _OTHER_COLOURS[1]), ("D-", _OTHER_COLOURS[2])
    for beams, (line, colour) in zip(clocks.BEAMS, styles, strict=True):
        axes.plot(places, [point[beams] for point in points], line, color=colour, label=beams)
    axes.set_xticks(places, [f"{point[sweep.field]:g}" for point in points])
    axes.set(
        xlabel=f"{sweep.name}, {sweep.unit}", ylabel=f"delivered in all, {measure_of(report).unit}"
    )
    axes.set_ylim(bottom=0, top=1.15 * max(*(p[b] for p in points for b in clocks.BEAMS), 1e-9))
    axes.margins(x=0.12)


def _deadline(report: Report, axes: Any) -> None:
    axes.axhline(report["slot_us"], color=RED, linestyle="--", linewidth=1, label="deadline")
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    low, high = axes.get_ylim()
    axes.yaxis.set_minor_formatter("{x:g}" if high < 12 * low else "")
    axes.set_ylabel("microseconds from the scheduled start")


def _tail(report: Report, axes: Any) -> None:
    percent, latency = np.array(report["latency_tail_us"]).T
    nines = -np.log10(np.maximum(1 - percent / 100, 1e-5))
    axes.plot(nines, latency, ".-", color=BLUE, label="latency")
    axes.set_xticks([np.log10(2), 1, 2, 3, 4, 5], ["p50", "p90", "p99", "p99.9", "p99.99", "max"])
    _deadline(report, axes)


def _timeline(recorder: PhaseRecorder, report: Report, axes: Any) -> None:
    for name, label, colour in (("total", "latency", BLUE), ("wake_up", "wake-up", GREY)):
        micro = np.maximum(np.array(recorder.timeline[name]) / 1e3, 1)
        axes.plot(micro, ".", markersize=2, color=colour, label=label, rasterized=True)
    axes.set_xlabel("slot")
    _deadline(report, axes)


def _deadlines(report: Report, axes: Any) -> None:
    measure, deadlines = measure_of(report), [point["slot_us"] for point in report["sweep"]]
    rates, unhurried = (
        [point[measure.key] for point in report["sweep"]],
        report[f"unhurried_{measure.key}"],
    )
    axes.semilogx(deadlines, rates, "o-", color=BLUE, label=report["method"])
    axes.axhline(unhurried, color=GREY, linestyle=":", label="no deadline")
    axes.minorticks_off()
    axes.set_xticks(deadlines, [f"{deadline:g}" for deadline in deadlines])
    axes.set(xlabel="deadline, microseconds", ylabel=f"in all, {measure.unit}")
    axes.set_ylim(bottom=0, top=1.08 * max(*rates, unhurried, 1e-9))


def _bars(axes: Any, names: list[str], values: list[float], label: str) -> None:
    axes.bar(range(len(values)), values, color=BLUE, label=label)
    shown = range(0, len(names), 1 + len(names) // 48)
    labels = [printable(names[i])[:16] for i in shown]
    axes.set_xticks(shown, labels, rotation=90 if sum(map(len, labels)) > 50 else 0)


def _users(report: Report, axes: Any) -> None:
    measure, baseline = measure_of(report), report["baseline"]
    _bars(axes, report["trace"]["user_names"], report[measure.per_user], report["method"])
    axes.plot(baseline[measure.per_user], "_", color="black", label=baseline["method"])
    axes.set(xlabel="user", ylabel=measure.unit)


def _stations(report: Report, axes: Any) -> None:
    _bars(axes, report["trace"]["station_names"], report["station_power"], "mean")
    budgets = report["trace"]["network"]["power"]
    places = np.arange(len(budgets))
    axes.hlines(budgets, places - 0.5, places + 0.5, color=RED, label="budget")
    axes.set(xlabel="station", ylabel="watts")


def _distribution(report: Report, axes: Any) -> None:
    measure = measure_of(report)
    for found, style in _each_method(report):
        rising = np.sort(found[measure.per_user])
        axes.step(
            np.r_[rising[0], rising], np.linspace(0, 1, len(rising) + 1), where="post", **style
        )
    axes.set(xlabel=measure.unit, ylabel="fraction of users at or below", ylim=(0, 1))
    axes.set_xlim(left=0)


def _series(report: Report, key: str, label: str, axes: Any) -> None:
    for found, style in _each_method(report):
        axes.plot(found["timeline"]["slot"], found["timeline"][key], **style)
    axes.set(xlabel="slot", ylabel=label)
    axes.set_ylim(bottom=0)


def _over_time(report: Report, axes: Any) -> None:
    _series(report, measure_of(report).key, f"in all, {measure_of(report).unit}", axes)


def _block_errors(report: Report, axes: Any) -> None:
    target = report["schedule"]["target_block_errors"]
    axes.axhline(target, color=RED, linestyle="--", label="target")
    _series(report, "block_errors", "fraction of blocks lost", axes)


def _schemes(report: Report, axes: Any) -> None:
    for found, style in _each_method(report):
        axes.plot(np.array(found["blocks_by_mcs"]) / max(found["blocks"], 1), ".-", **style)
    axes.set(xlabel="MCS", ylabel="fraction of blocks")
