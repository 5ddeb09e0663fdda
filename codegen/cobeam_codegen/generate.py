"""Turns a model into a shared library. It runs as a child process, since CVXPYgen prints and
keeps global state: python -m cobeam_codegen.generate MODEL SHAPE FOLDER OBJECTS.
"""

import hashlib
import importlib.metadata
import json
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from cvxpygen import cpg

from cobeam_codegen import models
from cobeam_codegen.spec import FORMAT_VERSION, Spec
from cobeam_codegen.store import LIBRARY, MANIFEST, TOOLS, compiler, made_once, platform_tag

_SOLVER_FOLDERS = ("src", "algebra/builtin", "lib/amd", "lib/qdldl/src")
_INCLUDES = ("include", "algebra", "algebra/builtin", "lib/amd", "lib/qdldl/include")
_SYSTEM = "macos" if sys.platform == "darwin" else "linux"
# What CMake would fill in; a server that generates needs only a C compiler.
_CONFIGURED = {
    "QDLDL_INT_TYPE": "int",
    "QDLDL_INT_TYPE_MAX": "INT_MAX",
    "QDLDL_FLOAT_TYPE": "double",
    "QDLDL_BOOL_TYPE": "unsigned char",
}


def generate(spec: Spec, folder: Path, objects: Path) -> None:
    """Fills `folder`. `objects` keeps QOCO itself compiled, which is the same for every model."""
    problem = getattr(models, spec.model)(**spec.shape)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        code = Path(scratch, "code")
        cpg.generate_code(problem, code_dir=str(code), solver="QOCO", wrapper=False)
        solver = code / "c/solver_code"
        _configure(solver)
        includes = [code / "c/include", *(solver / name for name in _INCLUDES)]
        command = [*compiler(), "-fPIC", "-fvisibility=hidden", "-w", *(f"-I{p}" for p in includes)]
        made_once(objects, lambda to: _run([*command, "-O3", "-c", *_solver_sources(solver)], to))
        entry = code / "entry.c"
        entry.write_text(_entry_point(problem))
        sources = [entry, code / "c/src/cpg_solve.c", code / "c/src/cpg_workspace.c"]
        linked = [*sources, *sorted(objects.glob("*.o")), "-lm", "-o", folder / LIBRARY]
        _run([*command, "-O1", "-shared", *linked], code)
        for licence in code.rglob("LICENSE*"):
            shutil.copy(licence, folder / f"LICENSE-{licence.parent.name}")
    manifest = {
        "format_version": FORMAT_VERSION,
        "model": spec.model,
        "shape": spec.shape,
        "platform": platform_tag(),
        "sha256": hashlib.sha256((folder / LIBRARY).read_bytes()).hexdigest(),
        "parameters": {leaf.name(): leaf.shape for leaf in problem.parameters()},
        "variables": {leaf.name(): leaf.shape for leaf in problem.variables()},
        "generated_with": {tool: importlib.metadata.version(tool) for tool in TOOLS},
    }
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=1))


def _configure(solver: Path) -> None:
    for template in solver.rglob("*.h.in"):
        text = re.sub(r"@(\w+)@", lambda m: _CONFIGURED.get(m[1], "0"), template.read_text())
        text = text.replace(f"#cmakedefine IS_{_SYSTEM.upper()}", f"#define IS_{_SYSTEM.upper()}")
        (solver / "include" / template.stem).write_text(re.sub("#cmakedefine.*", "", text))


def _solver_sources(solver: Path) -> list[Path]:
    sources = (path for name in _SOLVER_FOLDERS for path in (solver / name).glob("*.c"))
    return [p for p in sources if not p.stem.startswith("timer_") or p.stem == f"timer_{_SYSTEM}"]


def _entry_point(problem: Any) -> str:
    """One call takes all parameters and gives all variables, each flattened by columns."""
    lines = []
    for leaf in problem.parameters():
        index = "i, " if leaf.size > 1 else ""
        lines.append(
            f"for (int i = 0; i < {leaf.size}; ++i) cpg_update_{leaf.name()}({index}*in++);"
        )
    lines += ["cpg_set_solver_abstol(1e-6);", "cpg_set_solver_reltol(1e-6);"]
    lines += ["cpg_set_solver_bisect_iters(10);"]  # the default of 5 makes its steps short
    lines += ["cpg_set_solver_max_iters(80);", "cpg_set_solver_ruiz_iters(careful ? 10 : 0);"]
    lines += ["cpg_set_solver_iter_ref_iters(careful ? 5 : 1);", "cpg_solve();"]
    for leaf in problem.variables():
        index = "[i]" if leaf.size > 1 else ""
        lines.append(
            f"for (int i = 0; i < {leaf.size}; ++i) *out++ = CPG_Prim.{leaf.name()}{index};"
        )
    return (
        '#include "cpg_solve.h"\n#include "cpg_workspace.h"\n'
        '#define EXPORT __attribute__((visibility("default")))\n'
        "EXPORT int cobeam_solve(const double* in, double* out, int careful) {\n"
        + "\n".join(lines)
        + "\nreturn CPG_Info.status;\n}\n"
        "EXPORT void cobeam_release(void) { if (qoco_solver) qoco_cleanup(qoco_solver); }\n"
    )


def _run(command: list[Any], folder: Path) -> None:
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if result.returncode:
        errors = [line for line in result.stderr.splitlines() if "error" in line][:2]
        sys.exit(f"{shlex.join(compiler())} failed: {' '.join(errors) or result.stderr[-200:]}")


if __name__ == "__main__":
    generate(Spec(sys.argv[1], json.loads(sys.argv[2])), Path(sys.argv[3]), Path(sys.argv[4]))
