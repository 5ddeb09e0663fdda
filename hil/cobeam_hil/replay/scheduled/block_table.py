"""A CSV row for each transport block, written as a replay goes."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cobeam_hil.common.atomic import replacing
from cobeam_hil.replay.scheduled.engine import Observer
from cobeam_hil.replay.scheduled.passage import Outcome

VERSION = 1
_COLUMNS = (
    "slot",
    "method",
    "user",
    "mcs",
    "block_bits",
    "carried_bits",
    "decoded",
    "format_version",
)


@contextmanager
def block_table(path: Path) -> Iterator[Observer]:
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(_COLUMNS)

        def observe(method: str, outcome: Outcome) -> None:
            columns = (column.astype(int).tolist() for column in outcome.blocks[:5])
            writer.writerows(
                (outcome.slot, method, *row, VERSION) for row in zip(*columns, strict=True)
            )

        yield observe
