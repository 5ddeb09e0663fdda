"""Printing, progress and Ctrl-C."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import rich.box
import rich.table
from rich.console import Console
from rich.progress import Progress
from rich.text import Text

from cobeam_cli import signals
from cobeam_hil.common.wording import Table, printable

INTERRUPTED = 130
_LOG_EVERY = 5.0  # seconds between progress lines that go to a file


def show(*parts: str | Table | Iterable[str]) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    for part in parts:
        if isinstance(part, Table):
            console.print(f"\n{part.title}")
            table = rich.table.Table(
                box=rich.box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0)
            )
            for i, name in enumerate(part.columns):
                table.add_column(name, justify="right" if i else "left", overflow="fold")
            for row in part.rows:
                table.add_row(*(Text(printable(cell)) for cell in row))
            console.print(table)
        else:
            for line in [part] if isinstance(part, str) else part:
                console.print(printable(line), soft_wrap=True)


def show_json(report: dict[str, Any]) -> None:
    """Warnings also go to standard error, where a person will see them."""
    for warning in (report.get("trace") or {}).get("warnings", ()):
        print(f"warning: {printable(warning)}", file=sys.stderr)
    print(json.dumps(report, allow_nan=False))


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Draws only when called, since a thread of its own would disturb the slot loop."""
    console = Console(stderr=True)
    bar = Progress(
        console=console, auto_refresh=False, transient=True, disable=not console.is_terminal
    )
    task, done, shown = bar.add_task(label, total=total), 0, time.monotonic()

    def advance(steps: int) -> None:
        nonlocal done, shown
        done += steps
        if time.monotonic() - shown > (0.1 if console.is_terminal else _LOG_EVERY):
            shown = time.monotonic()
            if console.is_terminal:
                bar.update(task, completed=done, refresh=True)
            else:
                print(f"{label}: {done} of {total}", file=sys.stderr)

    if not console.is_terminal:
        yield advance
        return
    with bar:
        yield advance


@contextmanager
def stoppable(label: str, total: int) -> Iterator[Callable[[int], bool]]:
    """Progress whose callback turns false at Ctrl-C. A second Ctrl-C interrupts at once."""
    with progress(label, total) as advance, signals.deferred() as is_going:

        def keep_going(steps: int) -> bool:
            advance(steps)
            return is_going()

        yield keep_going
