from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cobeam._arrays import ComplexArray, RealArray

VECTOR_BYTES: int

def supported_instruction_sets() -> list[str]: ...
def now() -> int: ...

class Problem:
    def __init__(
        self,
        subbands: int,
        antennas: Sequence[int],
        groups: Sequence[int],
        power: Sequence[float],
        noise: Sequence[float],
        serving: NDArray[np.bool_],
    ) -> None: ...
    def sinr(self, h: ComplexArray, precoder: ComplexArray) -> RealArray: ...

class Driver:
    def __init__(
        self,
        problem: Problem,
        method: str,
        *,
        double_precision: bool = False,
        threads: int = 1,
        vector_bytes: int = 0,
        clock: Callable[[], int] | None = None,
        interruptible: bool = False,
    ) -> None: ...
    def set_limits(
        self,
        max_iterations: int,
        tolerance: float,
        patience: int = 1,
        margin: tuple[float, float] = (0, 0),
    ) -> None: ...
    def restart(self, starts: Sequence[int] = ()) -> None: ...
    def appraise(self) -> RealArray: ...
    # status, finish time, stale subbands, history, watts per transmitter, rates from the scored
    # subbands, first unscored subband, unscored subbands
    def step(
        self, h: ComplexArray, weights: RealArray | None, out: ComplexArray, due: int | None
    ) -> tuple[int, int, int, RealArray, RealArray, RealArray, int, int]: ...
    def stepper(self) -> object: ...

class Pool:
    def __init__(self, shape: Sequence[int], dtype: np.dtype[Any]) -> None: ...
    def take(self) -> ComplexArray: ...

def woodbury_beams(
    g: ComplexArray, root: NDArray[np.floating[Any]]
) -> tuple[ComplexArray, ComplexArray, NDArray[np.floating[Any]], ComplexArray]: ...
def cholesky(a: ComplexArray) -> ComplexArray: ...
def diagonalise(a: ComplexArray) -> ComplexArray: ...
def power_multiplier(energy: RealArray, curvature: RealArray, budget: float) -> float: ...
def shrink_into_ball(x: ComplexArray, penalty: float, budget: float) -> bool: ...
def project_onto_ball(x: ComplexArray, budget: float) -> None: ...
def project_onto_cone(x: ComplexArray, height: float) -> float: ...
def project_onto_simplex(x: RealArray, total: float) -> None: ...
