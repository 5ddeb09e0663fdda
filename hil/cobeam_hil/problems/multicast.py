"""Multicast with a wireless fronthaul and power transfer."""

from typing import Any

from cobeam import swipt
from cobeam_hil.common.wording import Table
from cobeam_hil.problems.task import Outcome, Task, common_fields, ending

_MORE = ("power", "association", "fronthaul_rates", "harvested", "inner_iterations")


def solve(arguments: dict[str, Any], about: str, task: Task) -> Outcome:
    solution = task.call(swipt.solve, arguments, ("net", "h", "harvester"))
    fields = common_fields("swipt", task.method or "accelerated", solution, *_MORE) | {
        "source": about
    }
    names = ["broadcast", *(f"group {g}" for g in range(len(solution.rates) - 1))]
    messages = [
        (name, f"{rate:.3f}", " ".join(map(str, heads.nonzero()[0])))
        for name, rate, heads in zip(names, solution.rates, solution.association.T, strict=True)
    ]
    used = zip(
        solution.power, solution.association @ solution.rates, solution.fronthaul_rates, strict=True
    )
    heads = [(str(n), *(f"{value:.3f}" for value in row)) for n, row in enumerate(used) if row[0]]
    harvested = ", ".join(f"{1e3 * watts:.3f}" for watts in solution.harvested) or "none"
    text: list[str | Table] = [
        about,
        f"{fields['method']}: weighted sum {solution.objective:.4f} bit/s/Hz, {ending(fields)}.",
        f"Harvested, in mW: {harvested}.",
        Table("Messages", ("message", "bit/s/Hz", "heads"), messages),
        Table("Active heads", ("head", "watts", "fronthaul load", "fronthaul rate"), heads),
    ]
    kept = ("precoder", "fronthaul_precoder", "history")
    return Outcome(fields, {name: getattr(solution, name) for name in kept}, text)
