"""A compiled solver, loaded. This needs neither CVXPY nor a compiler."""

import _ctypes
import ctypes
import hashlib
import json
import math
import os
import tempfile
import threading
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cobeam_codegen.spec import FORMAT_VERSION, BundleError, SolverError, Spec
from cobeam_codegen.store import LIBRARY, MANIFEST, locate, platform_tag

_SOLVED = (1, 2)  # the second to a looser tolerance
_FAILURES = {3: "numerical error", 4: "iteration limit; the problem may be infeasible"}


def load(specs: Sequence[Spec], bundle: str | os.PathLike[str] | None = None) -> list["Solver"]:
    return [Solver(folder) for folder in locate(specs, bundle)]


class Solver:
    """Generated code keeps its state in globals, so each instance loads its own copy of it."""

    def __init__(self, folder: Path) -> None:
        try:
            manifest = json.loads((folder / MANIFEST).read_text())
            if manifest["format_version"] != FORMAT_VERSION:
                raise ValueError(
                    f"it has format {manifest['format_version']}, not {FORMAT_VERSION}"
                )
            if manifest["platform"] != platform_tag():
                raise ValueError(f"it was built for {manifest['platform']}, not {platform_tag()}")
            self._code = (folder / LIBRARY).read_bytes()
            if hashlib.sha256(self._code).hexdigest() != manifest["sha256"]:
                raise ValueError("its library is damaged")
            self.name: str = manifest["model"]
            self.parameters = {k: tuple(shape) for k, shape in manifest["parameters"].items()}
            self._variables = {k: tuple(shape) for k, shape in manifest["variables"].items()}
            self._open()
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise BundleError(
                f"cannot load the solver in {folder}: {error}. Delete it and generate it again"
            ) from None
        self._length = sum(map(math.prod, self._variables.values()))
        self._lock = threading.Lock()

    def _open(self) -> None:
        # The copy lasts as long as it is loaded, or the loader could mistake another file for it.
        copy = tempfile.NamedTemporaryFile(suffix=".so")  # noqa: SIM115
        copy.write(self._code)
        copy.flush()
        library = ctypes.CDLL(copy.name)
        self._solve = library.cobeam_solve  # ctypes releases the GIL around the call
        self._solve.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int]

        def close() -> None:
            library.cobeam_release()
            _ctypes.dlclose(library._handle)  # noqa: SLF001
            copy.close()

        self._close = weakref.finalize(self, close)

    def solve(self, values: Mapping[str, ArrayLike]) -> dict[str, NDArray[np.float64]]:
        """The variables by name, for a value of every parameter."""
        given = np.concatenate([self._flat(name, values) for name in self.parameters])
        if not np.isfinite(given).all():
            bad = next(name for name in self.parameters if not np.isfinite(values[name]).all())
            raise ValueError(f"parameter {bad} of {self.name} must be finite")
        out = np.empty(self._length)
        with self._lock:
            for careful in (0, 1):
                status = self._solve(given.ctypes.data, out.ctypes.data, careful)
                solved = status in _SOLVED and np.isfinite(out).all()
                if careful or not solved:  # NaN or scaling would linger in the workspace
                    self._close()
                    self._open()
                if solved:
                    break
            else:
                raise SolverError(f"{self.name} failed: {_FAILURES.get(status, 'not finite')}")
        variables, at = {}, 0
        for name, shape in self._variables.items():
            variables[name] = out[at : (at := at + math.prod(shape))].reshape(shape, order="F")
        return variables

    def _flat(self, name: str, values: Mapping[str, ArrayLike]) -> NDArray[np.float64]:
        if name not in values:
            raise ValueError(f"parameter {name} of {self.name} has no value")
        array = np.asarray(values[name], np.float64)
        if array.shape != self.parameters[name]:
            raise ValueError(
                f"parameter {name} of {self.name} must have shape {self.parameters[name]}, "
                f"got {array.shape}"
            )
        return array.ravel("F")
