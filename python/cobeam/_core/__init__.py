"""The compiled kernels, from the build for the widest instruction set that this processor runs."""

import importlib
import os
from typing import Any

from cobeam._core import _portable


def _choose() -> str:
    supported: list[str] = _portable.supported_instruction_sets()
    wanted = os.environ.get("COBEAM_ISA", "").strip().lower() or supported[0]
    if wanted not in supported:
        raise ImportError(
            f"COBEAM_ISA must be one that this processor runs ({', '.join(supported)}), "
            f"got {wanted!r}"
        )
    return wanted


INSTRUCTION_SET = _choose()
_build: Any = importlib.import_module(f"{__name__}._{INSTRUCTION_SET}")
globals().update({name: value for name, value in vars(_build).items() if name[0] != "_"})
