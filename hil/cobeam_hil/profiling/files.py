"""The files of a profile."""

import json
from pathlib import Path

from cobeam_hil.common.atomic import make_folder, write_text
from cobeam_hil.profiling import page, perfetto, plots
from cobeam_hil.profiling.phases import PhaseRecorder
from cobeam_hil.replay.engine import Report


def prepare(folder: Path) -> None:
    """Fails now, rather than after the work, if the files could not be written."""
    plots.require_matplotlib()
    make_folder(folder)


def write(folder: Path, report: Report, recorder: PhaseRecorder) -> list[Path]:
    paths = [folder / name for name in ("profile.json", "perfetto.json", "report.html")]
    write_text(paths[0], json.dumps(report, indent=1))
    write_text(paths[1], json.dumps(perfetto.trace_events(report, recorder)))
    write_text(paths[2], page.render(report, recorder))
    return paths
