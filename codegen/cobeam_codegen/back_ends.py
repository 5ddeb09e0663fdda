"""How the C of each generated solver is built and called."""

import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

_SYSTEM = "macos" if sys.platform == "darwin" else "linux"
_QOCO_FOLDERS = ("src", "algebra/builtin", "lib/amd", "lib/qdldl/src")
# What CMake would fill in; a server that generates needs only a C compiler.
_CONFIGURED = {
    "QDLDL_INT_TYPE": "int",
    "QDLDL_INT_TYPE_MAX": "INT_MAX",
    "QDLDL_FLOAT_TYPE": "double",
    "QDLDL_BOOL_TYPE": "unsigned char",
}


class BackEnd(NamedTuple):
    name: str
    prepare: Callable[[Path], list[Path]]
    """Makes the solver's folder ready, and returns the sources that do not depend on the model."""
    includes: tuple[str, ...]
    own_sources: tuple[str, ...]
    settings: tuple[str, ...]
    status: str
    """1 for solved, 2 for solved less accurately, and more for a failure."""
    release: str


def _prepare_qoco(solver: Path) -> list[Path]:
    for template in solver.rglob("*.h.in"):
        text = re.sub(r"@(\w+)@", lambda m: _CONFIGURED.get(m[1], "0"), template.read_text())
        text = text.replace(f"#cmakedefine IS_{_SYSTEM.upper()}", f"#define IS_{_SYSTEM.upper()}")
        (solver / "include" / template.stem).write_text(re.sub("#cmakedefine.*", "", text))
    sources = (path for name in _QOCO_FOLDERS for path in (solver / name).glob("*.c"))
    return [p for p in sources if not p.stem.startswith("timer_") or p.stem == f"timer_{_SYSTEM}"]


QOCO = BackEnd(
    "QOCO",
    _prepare_qoco,
    ("include", "algebra", "algebra/builtin", "lib/amd", "lib/qdldl/include"),
    (),
    (
        "abstol(1e-6)",
        "reltol(1e-6)",
        "bisect_iters(10)",  # the default of 5 makes its steps short
        "max_iters(80)",
        "ruiz_iters(careful ? 10 : 0)",
        "iter_ref_iters(careful ? 5 : 1)",
    ),
    "CPG_Info.status",
    "if (qoco_solver) qoco_cleanup(qoco_solver);",
)

# It is warm-started inside an outer iteration, so an answer at its iteration limit is still of use.
OSQP = BackEnd(
    "OSQP",
    lambda solver: sorted(solver.glob("src/*.c")),
    (".", "inc/public", "inc/private"),
    ("workspace.c",),
    ("eps_abs(1e-3)", "eps_rel(0)", "check_termination(5)", "max_iter(400)", "warm_starting(1)"),
    "solver.info->status_val <= OSQP_SOLVED_INACCURATE ? solver.info->status_val"
    " : solver.info->status_val == OSQP_MAX_ITER_REACHED ? 2 : 3",
    "",
)
