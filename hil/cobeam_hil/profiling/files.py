"""The files of a profile."""

import json
from pathlib import Path

from cobeam_hil.common.atomic import make_folder, picture_format, replacing, write_text
from cobeam_hil.profiling import page, perfetto, plots
from cobeam_hil.profiling.phases import PhaseRecorder
from cobeam_hil.replay.engine import Report

NAMES = ("profile.json", "perfetto.json", "report.html")


def prepare(folder: Path) -> None:
    """Fails now, rather than after the work, if the files could not be written."""
    plots.require_matplotlib()
    make_folder(folder)


def check_plot(path: Path) -> None:
    picture_format("plot", path)
    plots.require_matplotlib()


def write_plot(path: Path, report: Report, drawings: list[plots.Drawing]) -> None:
    picture = plots.picture(drawings, picture_format("plot", path), plots.title_of(report))
    with replacing(path) as temporary:
        temporary.write_bytes(picture)


def write(folder: Path, report: Report, recorder: PhaseRecorder) -> list[Path]:
    paths = [folder / name for name in NAMES]
    write_text(paths[0], json.dumps(report, indent=1))
    write_text(paths[1], json.dumps(perfetto.trace_events(report, recorder)))
    write_text(paths[2], page.render(report, plots.of_profile(report, recorder)))
    return paths
