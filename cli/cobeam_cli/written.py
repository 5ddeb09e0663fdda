"""Marks the options that name outputs, so that each is checked before its command starts."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from cobeam_hil.common.atomic import check_folder
from cobeam_hil.sources.protection import Output, protecting


class WritesFile:
    """As in ``Annotated[Path, typer.Option(), WritesFile()]``.

    `holds` says what is written, where the option's name does not.
    """

    def __init__(self, holds: str | None = None) -> None:
        self._holds = holds

    def outputs(self, option: str, path: Path) -> list[Output]:
        return [Output(path, self._holds or option)]


class WritesFolder(WritesFile):
    """A folder that is made if need be, and the names of the files that go into it."""

    def __init__(self, *names: str) -> None:
        super().__init__()
        self._names = names

    def outputs(self, option: str, path: Path) -> list[Output]:
        check_folder(path)
        return [Output(path / name, option) for name in self._names] if path.exists() else []


def guard(annotations: Mapping[str, Any], given: Mapping[str, Any]) -> AbstractContextManager[None]:
    """Every path that is not marked as an output is an input."""
    outputs, inputs = [], []
    for name, path in given.items():
        if not isinstance(path, Path):
            continue
        extras = getattr(annotations[name], "__metadata__", ())
        if mark := next((extra for extra in extras if isinstance(extra, WritesFile)), None):
            outputs += mark.outputs(name, path)
        else:
            inputs.append(path)
    return protecting(outputs, inputs)
