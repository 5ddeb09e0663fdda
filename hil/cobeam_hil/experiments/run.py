"""Runs an experiment and writes its plot, its table and its numbers."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cobeam.arrays import choice, count, counted
from cobeam.extras import need
from cobeam_hil.common.atomic import make_folder, replacing, write_text
from cobeam_hil.common.spreading import spread
from cobeam_hil.common.wording import Table
from cobeam_hil.experiments import EXPERIMENTS
from cobeam_hil.experiments.outcome import Claim, Experiment, Panel
from cobeam_hil.experiments.verdicts import RULE

VERSION = 1


def look_up(name: str) -> Experiment:
    return EXPERIMENTS[choice("the experiment", name, EXPERIMENTS)]


def file_names(name: str) -> list[str]:
    return [f"{name}{suffix}" for suffix in (".png", ".md", ".json")]


def reproduce(
    name: str,
    seed: int,
    draws: int,
    folder: Path,
    advance: Callable[[int], bool | None],
    ranks: Any = None,
    may_report: Callable[[], bool] = lambda: True,
) -> dict[str, Any] | None:
    """Draw i has the seed `seed + i`. If `advance` returns False, the draws so far are reported.

    Ctrl-C abandons the draw in hand. Those before it are reported, if `may_report` agrees.
    `ranks` is an MPI communicator over which to spread them; only its first rank reports.
    """
    experiment, figures = look_up(name), need("matplotlib.figure", "report", "plotting")
    seeds = range(count("seed", seed, least=0), seed + count("draws", draws))
    make_folder(folder)
    is_going = True

    def draw(each: int) -> Any:
        nonlocal is_going
        try:
            drawn = experiment.draw(each) if is_going else None
        except KeyboardInterrupt:
            if (ranks is None and each == seed) or not may_report():
                raise
            return None
        is_going = is_going and advance(1) is not False
        return drawn

    found = list(spread(seeds, draw, ranks).values())
    if ranks is not None and ranks.rank:
        return None
    if not found:
        raise KeyboardInterrupt
    panels, claims = experiment.summarise(found)
    verdicts = [None if c.reproduced is None else bool(c.reproduced) for c in claims]
    files = [folder / file for file in file_names(name)]
    source = f"{counted(len(found), 'draw')} of synthetic channels from seed {seed}."
    report = {
        "format_version": VERSION,
        "name": name,
        "title": experiment.title,
        "note": f"{source} {experiment.note} {RULE}",
        "seed": seed,
        "draws": len(found),
        "interrupted": len(found) < draws,
        "claims": [c._asdict() | {"reproduced": v} for c, v in zip(claims, verdicts, strict=True)],
        "files": [str(path) for path in files],
    }
    table = claims_table(report)
    rows = [table.columns, ["---"] * len(table.columns), *table.rows]
    lines = [
        f"# {table.title}",
        "",
        str(report["note"]),
        "",
        *(f"| {' | '.join(r)} |" for r in rows),
    ]
    write_text(files[1], "\n".join(lines) + "\n")
    write_text(files[2], json.dumps(report | {"panels": [asdict(panel) for panel in panels]}))
    _plot(figures, table.title, panels, files[0])
    return report


def claims_table(report: dict[str, Any]) -> Table:
    rows = [Claim(**claim).row() for claim in report["claims"]]
    return Table(
        f"{report['name']}: {report['title']}", ("claim", "paper", "ours", "reproduced"), rows
    )


def _plot(figures: Any, title: str, panels: Sequence[Panel], path: Path) -> None:
    columns, rows = min(len(panels), 2), (len(panels) + 1) // 2
    figure = figures.Figure((5.5 * columns, 4 * rows), layout="constrained")
    figure.suptitle(f"{title} (synthetic)")
    for place, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place)
        for label, (x, y) in panel.curves.items():
            axes.plot(x, y, ".-" if len(x) <= 40 else "-", label=label)
        scales = {f"{axis}scale": "log" for axis in panel.log}
        axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label, **scales)
        axes.legend(fontsize=8)
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=110)
