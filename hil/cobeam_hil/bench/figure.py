"""What a benchmark is asked for and what it finds."""

import platform
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

import cobeam


@dataclass(frozen=True)
class Plan:
    quick: bool = False
    data: Path | None = None
    against: Path | None = None
    """The Python of another installation."""

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool | None:
        if self.at_least is None and self.at_most is None:
            return None
        is_enough = self.at_least is None or self.value >= self.at_least
        return bool(is_enough and (self.at_most is None or self.value <= self.at_most))

    def fields(self) -> dict[str, Any]:
        return asdict(self) | {"value": float(self.value), "met": self.met}

    def row(self) -> tuple[str, ...]:
        bounds = ((">=", self.at_least), ("<=", self.at_most))
        target = ", ".join(f"{sign} {bound:g}" for sign, bound in bounds if bound is not None)
        return (
            self.name,
            f"{self.value:.5g}",
            target,
            {True: "yes", False: "NO", None: ""}[self.met],
        )


def machine() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{found[1] if found else platform.machine()}, {cobeam.INSTRUCTION_SET}, "
        f"cobeam {cobeam.__version__}, NumPy {np.__version__}; channels are synthetic"
    )
