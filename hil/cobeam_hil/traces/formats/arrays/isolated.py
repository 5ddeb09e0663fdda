"""Runs a compiled parser in a process of its own, because a corrupt file can crash it."""

import importlib
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cobeam_hil.traces.trace import TraceError

Arrays = dict[str, NDArray[Any]]
_CHILD = f"import sys; from {__name__} import _serve; _serve(*sys.argv[1:])"


def call_isolated(parse: Callable[[Path], Arrays], path: Path) -> Arrays:
    """`parse(path)`, with time and memory in proportion to the file."""
    seconds = 30 + path.stat().st_size / 1e6
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "arrays.npz")
        command = [sys.executable, "-P", "-c", _CHILD, parse.__module__, parse.__name__]
        try:
            child = subprocess.run(
                [*command, str(path), str(result)],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=seconds,
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise TraceError(f"corrupt: its parser did not finish in {seconds:.0f} s") from None
        if child.returncode < 0:
            raise TraceError(f"corrupt: its parser crashed with signal {-child.returncode}")
        if child.returncode > 0:
            cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise TraceError(f"corrupt, truncated or of an absurd size ({cause})")
        with np.load(result, allow_pickle=False) as arrays:
            return {str(name): arrays[f"arr_{i}"] for i, name in enumerate(arrays["names"])}


def _serve(module: str, function: str, path: str, result: str) -> None:
    parse = getattr(importlib.import_module(module), function)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if sys.platform == "linux" and resource.getrlimit(resource.RLIMIT_DATA)[0] < 0:
        # BLAS reserves memory for each core, so the limit starts from what is in use.
        importlib.import_module("scipy.io")
        in_use = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
        limit = in_use + (1 << 30) + 2000 * Path(path).stat().st_size
        resource.setrlimit(resource.RLIMIT_DATA, (limit, resource.RLIM_INFINITY))
    arrays = parse(Path(path))
    np.savez(result, *arrays.values(), names=np.array(list(arrays), str))
