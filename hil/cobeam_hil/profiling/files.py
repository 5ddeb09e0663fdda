"""The files of a profile."""

import json
from pathlib import Path

from cobeam_hil.common.atomic import make_folder, replacing, write_text
from cobeam_hil.profiling import page, perfetto, plots
from cobeam_hil.profiling.phases import PhaseRecorder
from cobeam_hil.replay.engine import Report

NAMES = ("profile.json", "perfetto.json", "report.html")


def prepare(folder: Path) -> None:
    """Fails now, rather than after the work, if the files could not be written."""
    plots.require_matplotlib()
    make_folder(folder)


def check_plot(path: Path, has_points: bool) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"plot must end in .png, .svg or .pdf, got {path}")
    if not has_points:
        raise ValueError("plot needs --speeds or --periods, or a scenario with soundings")


def write_plot(path: Path, report: Report) -> list[Path]:
    """Nothing is written if the profile was interrupted before its sweeps."""
    if not report["speed_sweep"] and not report["period_sweep"]:
        return []
    with replacing(path) as temporary:
        temporary.write_bytes(plots.mobility_picture(report, path.suffix.lower()[1:]))
    return [path]


def write(folder: Path, report: Report, recorder: PhaseRecorder) -> list[Path]:
    paths = [folder / name for name in NAMES]
    write_text(paths[0], json.dumps(report, indent=1))
    write_text(paths[1], json.dumps(perfetto.trace_events(report, recorder)))
    write_text(paths[2], page.render(report, recorder))
    return paths
