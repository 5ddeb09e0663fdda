"""Solves one slot of a trace and saves the result."""

import json
from pathlib import Path
from typing import Any

import numpy as np

import cobeam
from cobeam._arrays import count
from cobeam._extras import need
from cobeam_hil.atomic import replacing
from cobeam_hil.replay.engine import describe
from cobeam_hil.trace import Trace

RESULT_VERSION = 1


def solve_slot(
    trace: Trace,
    index: int,
    weights: str | None,
    method: str,
    out: Path | None,
    options: dict[str, Any],
) -> dict[str, Any]:
    if out is not None and out.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"the output must end in .npz or .mat, got {out}")
    try:
        numbers = None if weights is None else [float(part) for part in weights.split(",")]
    except ValueError:
        raise ValueError(f"weights must be numbers between commas, got {weights!r}") from None
    if taken := {"net", "h", "weights", "method"} & set(options):
        raise ValueError(f"{min(taken)} is not an option of {method}")
    h = trace[count("index", index, least=0, most=len(trace) - 1)]
    solution = cobeam.solve(trace._network(), h, numbers, method, **options)
    result = {
        "format_version": RESULT_VERSION,
        "method": method,
        "index": index,
        "weights": numbers or [1.0] * trace.shape[1],
        "objective": solution.objective,
        "sum_rate": float(solution.rates.sum()),
        "rates": solution.rates.tolist(),
        "power": solution.power.tolist(),
        "status": str(solution.status),
        "iterations": solution.iterations,
        "elapsed": solution.elapsed,
    }
    for name in ("upper_bound", "messages", "bytes_sent"):
        if (value := getattr(solution, name)) is not None:
            result[name] = value
    if out is not None:
        arrays = {"precoder": solution.precoder, "h": h, "history": solution.history}
        _save(out, result | arrays | {"trace": json.dumps(describe(trace))})
    return result | {"trace": describe(trace)}


def _save(path: Path, fields: dict[str, Any]) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".mat":
            need("scipy.io", "traces", "writing MAT files").savemat(file, fields)
        else:
            np.savez(file, **fields)
