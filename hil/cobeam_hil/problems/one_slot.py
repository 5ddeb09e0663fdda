"""One slot of a trace: the best weighted sum rate, the least power, or underlay."""

from typing import Any

import cobeam
from cobeam.arrays import count
from cobeam.text import units
from cobeam_hil.common import wording
from cobeam_hil.problems.task import Outcome, Task, common_fields, ending
from cobeam_hil.traces.summary import summarise
from cobeam_hil.traces.trace import Trace, network_of

_MORE = ("power", "upper_bound", "lower_bound", "relaxed_objective", "messages", "bytes_sent")
_OBJECTIVES = {
    "sum-rate": "weighted sum rate {:.4f} bit/s/Hz",
    "least-power": "{:.4g} W in all",
    "underlay": "{:.4g} W received, less penalties",
}


def solve(
    trace: Trace, index: int, task: Task, sinr: str | None, select: bool, leakage: str | None
) -> Outcome:
    h = trace[count("index", index, least=0, most=len(trace) - 1)]
    arguments: dict[str, Any] = {"net": network_of(trace), "h": h}
    if (sinr is not None and leakage is not None) or (select and sinr is None):
        raise ValueError("give --sinr, with or without --select, or --leakage")
    if sinr is not None:
        targets = [units.ratio("sinr", part) for part in sinr.split(",")]
        arguments |= {"sinr": targets[0] if len(targets) == 1 else targets, "select": select}
        problem, method = "least-power", "admm"
        solution = task.call(cobeam.minimize_power, arguments, arguments)
    elif leakage is not None:
        arguments["leakage"] = units.watts("leakage", leakage)
        problem, method = "underlay", "consensus"
        solution = task.call(cobeam.underlay.solve, arguments, arguments)
    else:
        problem, method = "sum-rate", "pricing"
        solution = task.call(cobeam.solve, arguments, arguments)
    fields = common_fields(problem, task.method or method, solution, *_MORE) | {
        "index": index,
        "weights": task.weights or [1.0] * trace.shape[1],
        "sum_rate": float(solution.rates.sum()),
        "active": solution.active.tolist(),
        "trace": summarise(trace),
    }
    arrays = {"precoder": solution.precoder, "h": h, "history": solution.history}
    return Outcome(fields, arrays, _text(fields))


def _text(result: dict[str, Any]) -> list[str | wording.Table]:
    trace, worth = result["trace"], _OBJECTIVES[result["problem"]].format(result["objective"])
    users = zip(trace["user_names"], result["weights"], result["rates"], strict=True)
    stations = zip(trace["station_names"], result["power"], trace["network"]["power"], strict=True)
    lines = [
        *wording.about_trace(trace),
        f"{result['method']} on slot {result['index']}: {worth}, {ending(result)}.",
    ]
    if "upper_bound" in result:
        lines.append(f"No precoder exceeds {result['upper_bound']:.6g}.")
    if result.get("messages"):
        lines.append(f"{result['messages']} messages, {result['bytes_sent']} bytes.")
    return [
        *lines,
        wording.Table(
            "Users",
            ("user", "weight", "bit/s/Hz"),
            [(n, f"{w:g}", f"{r:.3f}") for n, w, r in users],
        ),
        wording.Table(
            "Stations",
            ("station", "watts", "budget"),
            [(n, f"{p:.4g}", f"{b:.4g}") for n, p, b in stations],
        ),
    ]
