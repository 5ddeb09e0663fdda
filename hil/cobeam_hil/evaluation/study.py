"""Repeats a replay over seeds and over the values of one option, and sums the runs up."""

import itertools
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cobeam.arrays import count, counted
from cobeam.text import units
from cobeam_hil.common.spreading import spread
from cobeam_hil.common.wording import Table, about_trace, printable
from cobeam_hil.evaluation.flags import (
    OF_A_STUDY,
    OF_ONE_RUN,
    OUTPUTS,
    Channels,
    Flags,
    Job,
    job_for,
    method_options,
    typed_value,
)
from cobeam_hil.profiling import plots
from cobeam_hil.replay.engine import Report, replay
from cobeam_hil.replay.outputs import table_file
from cobeam_hil.replay.playback import Advance

VERSION = 1
_CONFIDENCE = 0.95
_SPREAD = 0.06  # of the distance between two values in a plot
_RATES = {"delivered_sum_rate": "sum rate, bit/s/Hz", "delivered_fairness": "fairness"}
_THROUGHPUTS = {
    "geometric_mean_mbit_s": "geometric mean, Mbit/s",
    "mbit_s": "in all, Mbit/s",
    "block_errors": "fraction of blocks lost",
}
_FRACTIONS = ("delivered_fairness", "block_errors")


class Study:
    """Each run is opened anew, so that a scenario is drawn from the run's seed."""

    def __init__(self, channels: Channels, flags: Flags) -> None:
        self._channels, self._flags = channels, flags
        first = count("seed", flags.get("seed", 0), least=0)
        self._seeds = range(first, first + count("seeds", flags.get("seeds", 1)))
        self.name, self._values = _parse_sweep(flags.get("sweep"))
        self.points = [self.flags_at(value, first) for value in self._values]
        # So that a bad value is refused before any is played.
        self.jobs: list[Job] = [job_for(channels, point) for point in self.points]
        for job in self.jobs:
            job.settings.radio_for(job.trace)
        self.slots = len(self._seeds) * sum(job.settings.slots_for(job.trace) for job in self.jobs)

    def flags_at(self, value: Any, seed: int) -> Flags:
        """A name that is no flag is taken for an option of the methods."""
        flags = {**self._flags, "seed": seed}
        if self.name is None:
            return flags
        if self.name in OF_ONE_RUN:
            return flags | {self.name: value}
        return flags | {"option": method_options(flags.get("option")) | {self.name: value}}

    def run(self, advance: Advance, ranks: Any) -> Report:
        """`ranks` is an MPI communicator, or None. Only runs that ended are counted."""

        def play(task: tuple[int, int]) -> Report | None:
            job = job_for(self._channels, self.flags_at(self._values[task[0]], task[1]))
            report = replay(job.trace, job.settings, (), advance)
            return None if report["interrupted"] else report

        tasks = [(place, seed) for seed in self._seeds for place in range(len(self._values))]
        reports = spread(tasks, play, ranks)
        if not reports:
            raise KeyboardInterrupt
        first = next(iter(reports.values()))
        figures = _THROUGHPUTS if "schedule" in first else _RATES
        points = []
        for place, value in enumerate(self._values):
            runs = {seed: reports[place, seed] for seed in self._seeds if (place, seed) in reports}
            points += (
                [{"value": value, "seeds": list(runs)} | _compared(list(runs.values()), figures)]
                if runs
                else []
            )
        return {
            "format_version": VERSION,
            "sweep": self.name,
            "confidence": _CONFIDENCE,
            "figures": figures,
            "points": points,
            "interrupted": len(reports) < len(tasks),
            **{key: first[key] for key in ("trace", "settings", "instruction_set")},
        }


def _parse_sweep(given: Any) -> tuple[str | None, list[Any]]:
    """From NAME=a,b,c or from a dictionary of one name and its values."""
    if given is None:
        return None, [None]
    if isinstance(given, Mapping) and len(given) == 1:
        ((name, listed),) = given.items()
        values = np.ravel(np.array(listed, object)).tolist()
    else:
        name, _, listed = str(given).partition("=")
        values = [typed_value(part) for part in units.listed("sweep", listed, "") if part]
    name = name.strip().lstrip("-").replace("-", "_")
    if not name.isidentifier() or not values:
        raise ValueError(f"sweep must be NAME=a,b,c, such as load=1,2,4, got {given!r}")
    if name in ("seed", *OUTPUTS, *OF_A_STUDY):
        raise ValueError(f"{name} cannot be swept" + "; use --seeds" * (name == "seed"))
    return name, values


def interval(samples: list[float]) -> dict[str, Any]:
    """The mean, and Student's interval for it. One sample gives no interval."""
    from scipy.special import stdtrit

    mean, size = float(np.mean(samples)), len(samples)
    if size == 1:
        return {"mean": mean, "low": None, "high": None, "samples": samples}
    half = float(stdtrit(size - 1, (1 + _CONFIDENCE) / 2) * np.std(samples, ddof=1) / np.sqrt(size))
    return {"mean": mean, "low": mean - half, "high": mean + half, "samples": samples}


def _compared(runs: list[Report], figures: Mapping[str, str]) -> Report:
    """Each method and the baseline, and the difference of each pair on the same seeds."""
    by_method = list(zip(*([*run["methods"], run["baseline"]] for run in runs), strict=True))
    methods = [
        {"method": own[0]["method"]} | {key: interval([one[key] for one in own]) for key in figures}
        for own in by_method
    ]
    differences = [
        {"method": a["method"], "minus": b["method"]}
        | {
            key: interval(np.subtract(a[key]["samples"], b[key]["samples"]).tolist())
            for key in figures
        }
        for a, b in itertools.combinations(methods, 2)
    ]
    return {"methods": methods, "differences": differences}


def _rows(report: Report, kind: str) -> list[tuple[Report, str, Report]]:
    """Each point with each of its methods or differences, and what that is called."""
    return [
        (point, " - ".join(row[key] for key in ("method", "minus") if key in row), row)
        for point in report["points"]
        for row in point[kind]
    ]


def in_words(report: Report) -> list[Table | list[str]]:
    def cell(found: Report, key: str) -> str:
        digits = 3 if key in _FRACTIONS else 2
        parts = (
            [found["mean"]]
            if found["low"] is None
            else [found["mean"], found["high"] - found["mean"]]
        )
        return " \N{PLUS-MINUS SIGN} ".join(f"{part:.{digits}f}" for part in parts)

    seeds, swept = report["points"][0]["seeds"], [report["sweep"]] if report["sweep"] else []
    lines = [
        *about_trace(report["trace"]),
        f"Means of {counted(len(seeds), 'seed')}, from {seeds[0]}.",
    ]
    if len(seeds) > 1:
        lines[-1] += f" Each has its {report['confidence']:.0%} interval."
    if report["interrupted"]:
        lines.append("Interrupted: only the runs that had ended are counted.")
    titles = {"methods": "Each method", "differences": "Differences on the same seeds"}
    return [
        lines,
        *(
            Table(
                title,
                ["method", *swept, *report["figures"].values()],
                [
                    [
                        name,
                        *(str(point["value"]) for _ in swept),
                        *(cell(row[key], key) for key in report["figures"]),
                    ]
                    for point, name, row in _rows(report, kind)
                ],
            )
            for kind, title in titles.items()
        ),
    ]


def write_table(path: Path, report: Report) -> None:
    columns = [
        "option",
        "value",
        "method",
        "figure",
        "seeds",
        "mean",
        "low",
        "high",
        "format_version",
    ]
    with table_file(path, columns) as writer:
        for point, name, row in _rows(report, "methods") + _rows(report, "differences"):
            for key in report["figures"]:
                numbers = (row[key][part] for part in ("mean", "low", "high"))
                writer.writerow(
                    [
                        report["sweep"],
                        point["value"],
                        name,
                        key,
                        len(point["seeds"]),
                        *numbers,
                        VERSION,
                    ]
                )


def drawings(report: Report) -> list[plots.Drawing]:
    return [partial(_draw, report, key) for key in report["figures"]]


def _draw(report: Report, key: str, axes: Any) -> None:
    """Values are evenly spaced. Methods stand side by side at each, so that their bars do too."""
    points = report["points"]
    by_method = list(zip(*(point["methods"] for point in points), strict=False))
    for shift, rows in zip(np.linspace(-_SPREAD, _SPREAD, len(by_method)), by_method, strict=True):
        means, highs = (
            [row[key][part] or row[key]["mean"] for row in rows] for part in ("mean", "high")
        )
        places, name = shift + np.arange(len(points)), printable(rows[0]["method"])
        axes.errorbar(
            places, means, np.abs(np.subtract(highs, means)), fmt="o-", capsize=3, label=name
        )
    axes.set_xticks(
        range(len(points)), [str(point["value"]) if report["sweep"] else "" for point in points]
    )
    axes.set(xlabel=report["sweep"] or "", ylabel=report["figures"][key])
    axes.set_ylim(bottom=0)
