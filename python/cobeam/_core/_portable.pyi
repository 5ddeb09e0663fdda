from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from cobeam.arrays import ComplexArray, IntArray, RealArray

_Solution = TypeVar("_Solution")

VECTOR_BYTES: int

def supported_instruction_sets() -> list[str]: ...
def now() -> int: ...
def multiply_add_rate() -> float: ...
def publish(counter: NDArray[np.uint64], value: int) -> None: ...
def wait_for_change(counter: NDArray[np.uint64], seen: int, until: int, nap: int) -> int: ...

class Sparsity:
    def __init__(
        self, penalty: float, clustering: float, stations: int, stop_below: int
    ) -> None: ...

class Problem:
    def __init__(
        self,
        subbands: int,
        antennas: Sequence[int],
        groups: Sequence[int],
        power: Sequence[float],
        noise: Sequence[float],
        serving: NDArray[np.bool_],
        rx: int = 1,
        streams: int = 1,
        tones: int = 1,
        phase_error: Sequence[float] = (),
    ) -> None: ...
    def select(
        self, h: ComplexArray, weights: RealArray, sparsity: Sparsity, due: int | None
    ) -> NDArray[np.bool_]: ...
    def sinr(self, h: ComplexArray, precoder: ComplexArray) -> RealArray: ...

class Report(NamedTuple):
    """How one step of a driver went."""

    status: int  # an index into `cobeam.solution.STATUSES`
    stale_subbands: int
    history: RealArray  # the best objective after each iteration
    power: RealArray  # watts per transmitter
    rates: RealArray
    left_out: tuple[int, ...]

class Driver:
    def __init__(
        self,
        problem: Problem,
        method: str,
        *,
        double_precision: bool = False,
        threads: int = 1,
        clock: Callable[[], int] | None = None,
        interruptible: bool = False,
        sparsity: Sparsity = ...,
        replan_every: int = 1,
        max_rate: float = ...,
    ) -> None: ...
    def set_limits(
        self,
        max_iterations: int,
        tolerance: float,
        patience: int = 1,
        stops_early: bool = False,
    ) -> None: ...
    def restart(self, starts: Sequence[int] = ()) -> None: ...
    def suggest(self, precoder: ComplexArray) -> None: ...
    def receive_share(self, outside: RealArray) -> None: ...
    def own_share(self) -> RealArray: ...
    def appraise(self) -> RealArray: ...
    def step(
        self,
        h: ComplexArray,
        weights: RealArray | None,
        out: ComplexArray,
        due: int | None,
        wants_rates: bool = True,
        error: RealArray | None = None,
        phase_error: RealArray | None = None,
    ) -> Report: ...

class Forecast:
    def form_channel(self, out: ComplexArray, /) -> None: ...
    def error(self) -> RealArray: ...
    def phase_error(self) -> RealArray: ...  # empty for none

class Tracker:
    # An empty `noise` is estimated.
    def __init__(self, problem: Problem, noise: Sequence[float], real_time: bool, /) -> None: ...
    def observe(
        self, slot: int, h: ComplexArray, users: list[int], first: int, end: int, /
    ) -> tuple[int, ...]: ...
    def calibrate(self, slot: int, factors: ComplexArray, /) -> None: ...
    def phase_error(self) -> RealArray: ...
    def forecast(self, slot: int, /) -> Forecast: ...
    def forget(self, user: int, /) -> None: ...
    def noise(self) -> RealArray: ...
    def counts(self) -> dict[str, int]: ...
    def note_fork(self) -> None: ...

class SlotBatch:
    def __init__(
        self,
        engine: Engine,
        first_slot: int,
        channels: ComplexArray | None,
        arrivals: Sequence[Sequence[tuple[int, ComplexArray, list[int], int, int]]],
        calibrations: dict[int, tuple[int, ComplexArray]],
        outcomes: Sequence[tuple[int, NDArray[np.int8]]],
        weights: RealArray | None,
        queues: RealArray | None,
        data_elements: int,
        allowed: list[int] | None,
        lost: list[bool],
        period: int,
        profiles: bool,
        precoders: ComplexArray,
        records: IntArray,
        payload: NDArray[np.uint8] | None,
        /,
    ) -> None: ...
    def capsule(self) -> object: ...
    def rethrow(self) -> None: ...

class ChangeDetector:
    def __init__(self, problem: Problem, /) -> None: ...
    def restart(self) -> None: ...
    def has_settled(self, h: ComplexArray, weights: RealArray, /) -> bool: ...

class SlotStep(Generic[_Solution]):
    def __init__(
        self,
        engine: Engine,
        channel: Sequence[int],
        precoder: Sequence[int],
        allowed: int | None,
        solution_type: type[_Solution],
        statuses: tuple[object, ...],
        fields: dict[str, Any],
        findings: dict[str, Any],
        /,
    ) -> None: ...
    def step(
        self,
        h: ComplexArray | Forecast,
        error: RealArray | None,
        phase_error: RealArray | None,
        weights: RealArray | None,
        precoder: ComplexArray | None,
        began: int,
        /,
    ) -> _Solution: ...
    # Takes h, weights, out and began, and gives None unless it can use the arrays as they are.
    def plain_step(self) -> Callable[[object, RealArray | None, object, int], _Solution | None]: ...
    def new_precoder(self, is_double: bool, /) -> ComplexArray: ...

class SinrFeasibility:
    def __init__(self, channels: Sequence[ComplexArray], serving: NDArray[np.bool_]) -> None: ...
    def excludes(self, targets: RealArray) -> bool: ...
    def beams(self) -> ComplexArray: ...

# users, mcs, efficiency, block bits, SINR in dB
_Schemes = tuple[IntArray, IntArray, RealArray, IntArray, RealArray]

def mcs_table(up_to_256_qam: bool) -> list[tuple[int, float]]: ...
def transport_block_bits(modulation: int, code_rate: float, blocks: int, elements: int) -> int: ...

class LinkSettings:
    def __init__(
        self,
        layers: int,
        resource_blocks: int,
        up_to_256_qam: bool,
        target_errors: float,
        max_rate: float,
    ) -> None: ...

class Scheduling:
    def __init__(
        self,
        of_user: list[int],
        of_layer: list[int],
        noise: float,
        links: LinkSettings,
        window: int,
    ) -> None: ...

class LinkAdapter:
    def __init__(self, users: int, settings: LinkSettings) -> None: ...
    def grant(
        self,
        slot: int,
        users: list[int],
        sinr_db: list[float],
        ages: list[float],
        queues: list[float],
        data_elements: int,
    ) -> _Schemes: ...
    def acknowledge(self, slot: int, outcomes: NDArray[np.int8]) -> None: ...

class Encoder: ...

class Engine:
    def __init__(
        self,
        network: Problem,
        layers: Problem,
        has_rx: bool,
        precoder: object,
        forecaster: object,
        scheduling: Scheduling | None,
        encoder: Encoder | None,
        margin: tuple[float, float],
        clock: Callable[[], int] | None,
    ) -> None: ...
    # schemes, precoder, status, stale subbands, and the nanoseconds in all and of choosing
    def step_scheduled(
        self,
        slot: int,
        priorities: RealArray | None,
        queues: RealArray | None,
        data_elements: int,
        began: int,
        allowed: int | None,
    ) -> tuple[_Schemes, ComplexArray, int, int, int, int]: ...
    def blocks(self) -> _Schemes: ...  # of the last slot
    def restart(self) -> None: ...
    def acknowledge(self, slot: int, outcomes: NDArray[np.int8]) -> None: ...
    def forget(self, user: int) -> None: ...

class ServiceCounts:
    bucket_bounds: list[int]
    statuses: list[int]
    buckets: list[int]
    rejected: dict[str, int]
    details: dict[str, str]
    stale_by: dict[str, int]
    last_left_out: str
    nanoseconds: int
    stale_subbands: int
    users: int
    left_out: int
    session: int
    sessions: int
    interleaved: int
    soundings: int
    calibrations: int
    acknowledgements: int
    unsounded: int
    last_turn: int
    def reject(self, reason: str, detail: str) -> None: ...

class Description:
    def __init__(
        self,
        subbands: int,
        users: int,
        rx: int,
        antennas: int,
        streams: int,
        tones: int,
        layers: int,
    ) -> None: ...

class ServiceSettings:
    def __init__(
        self, description: Description, deadline: int, same_clock: bool, largest_payload: int
    ) -> None: ...

class Service:
    def __init__(
        self,
        settings: ServiceSettings,
        reports: Engine,
        requests: Engine | None,
        counts: ServiceCounts,
    ) -> None: ...
    def serve(
        self, senders: list[bytes], messages: list[NDArray[np.uint8]], link: object
    ) -> None: ...
    def forget_sessions(self) -> None: ...

class RingLink:
    last_message: int
    def __init__(
        self,
        incoming: NDArray[np.uint8],
        outgoing: NDArray[np.uint8],
        counts: list[NDArray[np.uint64]],
        seen: int,
        spin_for: int,
    ) -> None: ...
    def run(self, service: Service, until: int) -> None: ...
    def stop(self) -> None: ...

def play_radio(
    outgoing: NDArray[np.uint8],
    incoming: NDArray[np.uint8],
    counts: list[NDArray[np.uint64]],
    seen: int,
    spins: bool,
    patience: int,
    cells: list[NDArray[np.uint8]],
    questions_at: list[int],
    expected: NDArray[np.uint8],
    period: int,
    ends_at_answer: bool,
    slots: NDArray[np.uint8],
    precoders: NDArray[np.uint8],
) -> tuple[int, int]: ...
def slot_kernels(g: ComplexArray) -> tuple[ComplexArray, ComplexArray, ComplexArray]: ...
def cholesky(a: ComplexArray) -> ComplexArray: ...
def diagonalise(a: ComplexArray) -> ComplexArray: ...
def power_multiplier(
    energy: RealArray, curvature: RealArray, budget: float, penalty: float = 0
) -> float: ...
def shrunk_norm(norm: float, penalty: float, budget: float) -> float: ...
def project_onto_simplex(x: RealArray, total: float, reach: RealArray = ...) -> None: ...
def project_onto_sinr_cone(
    amplitude: float, leakage: float, target: float
) -> tuple[float, float]: ...

class Node:
    peers: list[int]
    def advance(self) -> bool: ...
    def message(self) -> RealArray: ...
    def deliver(self, inbox: Sequence[RealArray]) -> None: ...

# rounds, messages, bytes
def run_nodes(nodes: Sequence[Node], rounds: int, due: int | None) -> tuple[int, int, int]: ...

class PowerNode(Node):
    def __init__(
        self,
        cell: Problem,
        h: ComplexArray,
        targets: Sequence[float],
        power_cost: float,
        amplitude_cost: Sequence[float],
        tolerance: float,
        number: int,
        nodes: int,
    ) -> None: ...
    # verdict, lower bound, history, strain per user
    def findings(self) -> tuple[int, float, RealArray, RealArray]: ...
    def precoder(self) -> ComplexArray: ...

class UnderlayNode(Node):
    def __init__(
        self,
        gram: ComplexArray,
        frame: ComplexArray,
        noise: RealArray,
        reach: RealArray,
        step: RealArray,
        price_step: RealArray,
        entry_step: RealArray,
        power_step: float,
        fronthaul_step: float,
        sparsity: float,
        fronthaul: float,
        stations: int,
        peers: Sequence[int],
        mixing: RealArray,
        rounds: int,
        adaptive: bool,
        any_fronthaul: bool,
    ) -> None: ...
    def covariances(self) -> ComplexArray: ...
    # of leakage, of the covariances' entries, of power
    def prices(self) -> tuple[RealArray, ComplexArray, float]: ...

# beams, hub beams, multipliers, history
def solve_multicast_dual(
    subproblem: object,
    multipliers: Sequence[float],
    accelerate: bool,
    tolerance: float,
    max_iterations: int,
    due: int | None,
) -> tuple[ComplexArray, ComplexArray, list[float], RealArray]: ...
def project_onto_capacities(rows: RealArray, capacity: RealArray) -> RealArray: ...

class FlowGraph:
    def __init__(
        self,
        nodes: int,
        tails: Sequence[int],
        heads: Sequence[int],
        sources: Sequence[int],
        destinations: Sequence[int],
    ) -> None: ...
    def distances(self, length: RealArray, capacity: RealArray) -> RealArray: ...
    def route(
        self, flows: RealArray, capacity: RealArray, balance: bool
    ) -> tuple[float, IntArray, RealArray, IntArray, IntArray]: ...

class FlowAdmm:
    rate: float
    penalty: float
    def __init__(
        self, graph: FlowGraph, capacity: RealArray, radio: object, threads: int
    ) -> None: ...
    def iterate(self, count: int) -> None: ...
    def iterate_to_mean(self, count: int) -> None: ...
    def adapt(self) -> None: ...
    def flows(self) -> RealArray: ...
    def potentials(self) -> RealArray: ...
    def prices(self) -> RealArray: ...
    def resume(self, flows: RealArray, potentials: RealArray) -> None: ...
    # Renews the wireless links' bounds; returns their amplitudes and true rates.
    def linearise_rates(self) -> tuple[RealArray, RealArray]: ...

class Packer:
    numbering: bytes
    def __init__(self, stations: list[Any], bits: int, is_half: bool, prbs: int) -> None: ...
    def use_control_plane(self, extension: int, units: list[Any]) -> None: ...
    def set_slots_per_subframe(self, slots: int) -> None: ...
    def set_layout(self, stations: list[int], subbands: int, layout: object) -> None: ...
    # These two return None for a precoder that they refuse.
    def pack(self, precoder: ComplexArray, slot: int) -> bytes | None: ...
    def quantise(self, precoder: ComplexArray) -> ComplexArray | None: ...
    def layers_sent(self) -> IntArray: ...
    def stage(self, subbands: int, users: int, streams: int) -> Encoder: ...
