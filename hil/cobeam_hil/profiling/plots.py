"""The plots of a profile, as SVG."""

import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cobeam.extras import need
from cobeam_hil.common.wording import printable
from cobeam_hil.profiling.phases import PhaseRecorder
from cobeam_hil.replay.engine import Report

_BLUE, _RED, _GREY = "#1f6fb2", "#c0392b", "#777777"
_STYLE = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def require_matplotlib() -> Any:
    return need("matplotlib", "report", "the HTML report")


def plots(report: Report, recorder: PhaseRecorder) -> Iterator[tuple[str, bytes]]:
    """Each plot's title and picture."""
    drawings: dict[str, Callable[[Any], None]] = {
        "Latency tail": lambda axes: _tail(axes, report),
        "Timeline": lambda axes: _timeline(axes, report, recorder),
        "Rate against deadline": lambda axes: _sweep(axes, report),
        "Rate per user": lambda axes: _users(axes, report),
        "Power per station": lambda axes: _stations(axes, report),
    }
    if not report["sweep"]:
        del drawings["Rate against deadline"]
    for title, draw in drawings.items():
        with require_matplotlib().rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figures = need("matplotlib.figure", "report", "the HTML report")
            figure = figures.Figure((5.6, 3.1), layout="constrained")
            draw(figure.subplots())
            picture = io.BytesIO()
            figure.savefig(picture, format="svg", dpi=150, metadata={"Date": None})
        yield title, picture.getvalue()


def _deadline(axes: Any, report: Report) -> None:
    axes.axhline(report["slot_us"], color=_RED, linestyle="--", linewidth=1, label="deadline")
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    low, high = axes.get_ylim()
    axes.yaxis.set_minor_formatter("{x:g}" if high < 12 * low else "")
    axes.set_ylabel("microseconds from the scheduled start")
    axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)


def _tail(axes: Any, report: Report) -> None:
    percent, latency = np.array(report["latency_tail_us"]).T
    axes.plot(
        -np.log10(np.maximum(1 - percent / 100, 1e-5)), latency, ".-", color=_BLUE, label="latency"
    )
    axes.set_xticks([np.log10(2), 1, 2, 3, 4, 5], ["p50", "p90", "p99", "p99.9", "p99.99", "max"])
    _deadline(axes, report)


def _timeline(axes: Any, report: Report, recorder: PhaseRecorder) -> None:
    for name, label, colour in (("total", "latency", _BLUE), ("wake_up", "wake-up", _GREY)):
        micro = np.maximum(np.array(recorder.timeline[name]) / 1e3, 1)
        axes.plot(micro, ".", markersize=2, color=colour, label=label, rasterized=True)
    axes.set_xlabel("slot")
    _deadline(axes, report)


def _sweep(axes: Any, report: Report) -> None:
    deadlines = [point["slot_us"] for point in report["sweep"]]
    rates = [point["sum_rate"] for point in report["sweep"]]
    axes.semilogx(deadlines, rates, "o-", color=_BLUE, label=report["method"])
    axes.axhline(report["unhurried_sum_rate"], color=_GREY, linestyle=":", label="no deadline")
    axes.minorticks_off()
    axes.set_xticks(deadlines, [f"{deadline:g}" for deadline in deadlines])
    axes.set(xlabel="deadline, microseconds", ylabel="sum rate, bit/s/Hz")
    axes.set_ylim(bottom=0, top=1.08 * max(*rates, report["unhurried_sum_rate"], 1e-9))
    axes.legend(frameon=False, loc="lower right")


def _bars(axes: Any, names: list[str], values: list[float], label: str | None = None) -> None:
    axes.bar(range(len(values)), values, color=_BLUE, label=label)
    shown = range(0, len(names), 1 + len(names) // 48)
    labels = [printable(names[i])[:16] for i in shown]
    axes.set_xticks(shown, labels, rotation=90 if sum(map(len, labels)) > 50 else 0)


def _users(axes: Any, report: Report) -> None:
    _bars(axes, report["trace"]["user_names"], report["user_rates"])
    axes.set(xlabel="user", ylabel="mean rate, bit/s/Hz")


def _stations(axes: Any, report: Report) -> None:
    _bars(axes, report["trace"]["station_names"], report["station_power"], "mean")
    budgets = report["trace"]["network"]["power"]
    places = np.arange(len(budgets))
    axes.hlines(budgets, places - 0.5, places + 0.5, color=_RED, label="budget")
    axes.set(xlabel="station", ylabel="watts")
    axes.figure.legend(loc="outside upper center", ncols=2, frameon=False)
