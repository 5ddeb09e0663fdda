"""Names a solver, and the errors of this package."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

# Of a solver's folder: its manifest, its C entry point and the meaning of every model's parameters.
# A model that changes takes a new name, so that older bundles stay valid.
FORMAT_VERSION = 1
# The models that are quadratic programs for OSQP; the others are cone programs for QOCO.
QUADRATIC = ("zone_flows",)
INNER_WEIGHT = 0.1  # in `zone_flows`, of a step of an inner link's flow against a border link's


class BundleError(ValueError):
    """A solver cannot be generated or loaded."""


class SolverError(RuntimeError):
    """A generated solver did not reach a solution."""


@dataclass(frozen=True)
class Spec:
    """A function of `models` and its arguments: whole numbers, or lists of them."""

    model: str
    shape: dict[str, Any]

    def __str__(self) -> str:
        return f"{self.model} {json.dumps(self.shape, sort_keys=True)}"

    @property
    def name(self) -> str:
        return f"{self.model}-{digest(str(self))}"


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
