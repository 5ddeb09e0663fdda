"""Turns a model into a shared library. It runs as a child process, since CVXPYgen prints and
keeps global state: python -m cobeam_codegen.generate MODEL SHAPE FOLDER OBJECTS.
"""

import hashlib
import importlib.metadata
import json
import math
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from cvxpygen import cpg

from cobeam_codegen import back_ends, models
from cobeam_codegen.spec import FORMAT_VERSION, QUADRATIC, Spec
from cobeam_codegen.store import LIBRARY, MANIFEST, TOOLS, compiler, made_once, platform_tag


def generate(spec: Spec, folder: Path, objects: Path) -> None:
    """Fills `folder`. `objects` keeps each solver itself compiled, which all its models share."""
    problem = getattr(models, spec.model)(**spec.shape)
    back_end = back_ends.OSQP if spec.model in QUADRATIC else back_ends.QOCO
    outputs = {leaf.name(): (leaf.shape, f"CPG_Prim.{leaf.name()}") for leaf in problem.variables()}
    if spec.model in QUADRATIC:  # the multipliers of the first constraint
        outputs["prices"] = problem.constraints[0].shape, "CPG_Dual.d0"
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        code = Path(scratch, "code")
        cpg.generate_code(problem, code_dir=str(code), solver=back_end.name, wrapper=False)
        solver = code / "c/solver_code"
        shared = back_end.prepare(solver)
        includes = [code / "c/include", *(solver / name for name in back_end.includes)]
        command = [*compiler(), "-fPIC", "-fvisibility=hidden", "-w", *(f"-I{p}" for p in includes)]
        objects /= back_end.name.lower()
        made_once(objects, lambda to: _run([*command, "-O3", "-c", *shared], to))
        entry = code / "entry.c"
        entry.write_text(_entry_point(problem, outputs, back_end))
        sources = [entry, code / "c/src/cpg_solve.c", code / "c/src/cpg_workspace.c"]
        sources += [solver / name for name in back_end.own_sources]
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
        "variables": {name: shape for name, (shape, _) in outputs.items()},
        "generated_with": {tool: importlib.metadata.version(tool) for tool in TOOLS},
    }
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=1))


def _entry_point(problem: Any, outputs: dict[str, Any], back_end: back_ends.BackEnd) -> str:
    """One call takes all parameters and gives all outputs, each flattened by columns.

    Only parameters that have changed are passed on, since a new matrix costs a factorisation.
    """
    lines = [f"static double last[{sum(leaf.size for leaf in problem.parameters())}];"]
    lines += ["static int warm;", "double* old = last;"]
    for leaf in problem.parameters():
        update = f"cpg_update_{leaf.name()}({'i, ' if leaf.size > 1 else ''}*old = *in);"
        lines.append(f"for (int i = 0; i < {leaf.size}; ++i, ++in, ++old)")
        lines.append(f"  if (!warm || *old != *in) {update}")
    lines += ["warm = 1;", *(f"cpg_set_solver_{setting};" for setting in back_end.settings)]
    lines += ["cpg_solve();"]
    for shape, source in outputs.values():
        size = math.prod(shape)
        lines.append(f"for (int i = 0; i < {size}; ++i) *out++ = {source}{'[i]' * (size > 1)};")
    return (
        '#include "cpg_solve.h"\n#include "cpg_workspace.h"\n'
        '#define EXPORT __attribute__((visibility("default")))\n'
        "EXPORT int cobeam_solve(const double* in, double* out, int careful) {\n"
        + "\n".join(lines)
        + f"\nreturn {back_end.status};\n}}\n"
        f"EXPORT void cobeam_release(void) {{ {back_end.release} }}\n"
    )


def _run(command: list[Any], folder: Path) -> None:
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if result.returncode:
        errors = [line for line in result.stderr.splitlines() if "error" in line][:2]
        sys.exit(f"{shlex.join(compiler())} failed: {' '.join(errors) or result.stderr[-200:]}")


if __name__ == "__main__":
    generate(Spec(sys.argv[1], json.loads(sys.argv[2])), Path(sys.argv[3]), Path(sys.argv[4]))
