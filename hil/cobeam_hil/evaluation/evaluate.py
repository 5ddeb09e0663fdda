"""Runs the replay or the study that some flags describe, and writes its files."""

import json
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path
from typing import Any

from cobeam.cluster import mpi
from cobeam_hil.evaluation import study
from cobeam_hil.evaluation.flags import OUTPUTS, Channels, Flags, Job, job_for, refuse_unknown
from cobeam_hil.evaluation.unused import without_effect
from cobeam_hil.profiling import files, plots
from cobeam_hil.replay import outputs
from cobeam_hil.replay.engine import Report, replay
from cobeam_hil.replay.playback import Advance
from cobeam_hil.sources.protection import Output, protecting

Progress = Callable[[int], AbstractContextManager[Advance]]
"""Is given the number of slots that will be played."""
_CALLER = 4  # the level of the stack at which `evaluate` was called


def evaluate(
    trace: Channels,
    methods: Sequence[str | Callable[..., Any]] | None = None,
    predictor: Callable[..., Any] | str | None = None,
    scheduler: Callable[..., Any] | str | None = None,
    iterations: int | None = 2,
    **flags: Any,
) -> dict[str, Any]:
    """Plays a trace to cobeam's methods and to your own, and scores all on the same slots.

    Args:
        trace: a `Trace`, a file, or the name of a scenario.
        methods: names from `cobeam.METHODS`, and functions ``mine(h, weights)`` that return a
            precoder. By default ``pricing`` alone.
        predictor: a class that is called like `cobeam.ChannelTracker`, and has its `observe` and
            `forecast`.
        scheduler: a class that is called like `cobeam.Scheduler`, and has its `observe` and `step`.
        iterations: the most in a slot, which then has no deadline. None plays in real time.
        flags: those of ``cobeam replay``, such as ``slots=200``, ``speed="3km/h"`` or ``seeds=5``.

    Returns:
        What ``cobeam replay --json`` prints. docs/evaluate.md describes it, and the plugins.

    Raises:
        ValueError: for a bad flag, and if a plugin raises an error, returns a wrong shape or
            exceeds a budget. The message then names the plugin and the slot.
    """
    named = {
        "method": methods,
        "predictor": predictor,
        "scheduler": scheduler,
        "iterations": iterations,
    }
    given: dict[str, Any] = {
        k: value for k, value in (*named.items(), *flags.items()) if value is not None
    }
    if given.pop("ranks", None) and not mpi.is_launched():
        warnings.warn("ranks has no effect: start the program with mpiexec instead", stacklevel=2)
    written = [Output(Path(given[name]), name) for name in OUTPUTS if name in given]
    with protecting(written, [Path(trace)] if isinstance(trace, str | Path) else []):
        report = run(trace, given, lambda _: nullcontext(lambda _: True))
    result: Report = json.loads(json.dumps(report, default=lambda number: number.item()))
    return result


def is_study(flags: Flags) -> bool:
    return "seeds" in flags or "sweep" in flags


def warn_of_unused(jobs: Sequence[Job], flags: Sequence[Flags]) -> list[str]:
    """Of the flags that take effect in none of these jobs."""
    first, *others = map(without_effect, jobs, flags)
    found = [warning for warning in first if all(warning in own for own in others)]
    for warning in found:
        warnings.warn(warning, stacklevel=_CALLER)
    return found


def run(channels: Channels, flags: Flags, progress: Progress) -> Report:
    """Under MPI a study's runs are divided among the ranks. All get its report, and one writes."""
    refuse_unknown(flags)
    paths = {name: Path(flags[name]) for name in OUTPUTS if name in flags}
    if "plot" in paths:
        files.check_plot(paths["plot"])
    if not is_study(flags):
        job = job_for(channels, flags)
        warned = warn_of_unused([job], [flags])
        return _one_replay(job, paths, progress) | {"warnings": warned}

    planned, ranks = study.Study(channels, flags), mpi.world() if mpi.is_launched() else None
    if ranks and ranks.size > 1 and "connect" in flags:
        raise ValueError("connect cannot go with several ranks: a service has one radio at a time")
    is_first = not (ranks and ranks.rank)
    warned = warn_of_unused(planned.jobs, planned.points) if is_first else []
    with progress(-(-planned.slots // (ranks.size if ranks else 1))) as advance:
        report = planned.run(advance, ranks) | {"warnings": warned}
    if is_first and "csv" in paths:
        study.write_table(paths["csv"], report)
    if is_first and "plot" in paths:
        files.write_plot(paths["plot"], report, study.drawings(report))
    return report


def _one_replay(job: Job, paths: dict[str, Path], progress: Progress) -> Report:
    _, trace, settings = job
    writers = {
        "csv": outputs.block_table if settings.schedule else outputs.slot_table,
        "precoders": outputs.precoder_file,
        "pcap": outputs.capture,
    }
    with ExitStack() as stack:
        observers = [
            stack.enter_context(writer(paths[name], trace, settings))
            for name, writer in writers.items()
            if name in paths
        ]
        report = replay(
            trace, settings, observers, stack.enter_context(progress(settings.slots_for(trace)))
        )
        if "plot" in paths:
            files.write_plot(paths["plot"], report, plots.summary(report))
    return report
