"""One slot, solved as well as the method can."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import ComplexArray, RealArray, count, nanoseconds, quantity
from cobeam.beamforming.methods import look_up, rate_cap, refuse_options, set_up, uses_middle_tone
from cobeam.cluster.exchange import is_past
from cobeam.forecast import Forecast, checked_error
from cobeam.network import Network, is_out_of_phase
from cobeam.problem import (
    MAX_ITERATIONS,
    Shape,
    checked_channel,
    checked_precoder,
    checked_weights,
    describe,
    shape_of,
)
from cobeam.scoring import mean_rates, radiated_power
from cobeam.solution import STATUSES, Solution, Status

_PATIENCE = 3  # iterations in a row that must stay within the tolerance
# Starts are compared after a short run each, and only the best is run to the end.
_TRIAL_ITERATIONS, _TRIAL_TOLERANCE = 40, 1e-4


class _Run(NamedTuple):
    start: list[int]  # per subband
    precoder: ComplexArray
    history: RealArray
    status: Status
    values: RealArray  # what each subband is worth, net of its power
    rates: RealArray


class _Allowances(NamedTuple):
    """What ``pricing`` counts beyond the channel."""

    error: RealArray | None
    phase_error: RealArray | None
    rate_cap: dict[str, Any]

    @property
    def is_plain(self) -> bool:
        return self.error is None and not self.rate_cap


def solve(
    net: Network,
    h: ArrayLike | Forecast,
    weights: ArrayLike | None = None,
    method: str = "pricing",
    *,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    starts: int | None = None,
    time_limit: float | None = None,
    streams: int | None = None,
    tones: int = 1,
    max_rate: float | None = None,
    **options: Any,
) -> Solution:
    """Maximises the weighted sum rate under each transmitter's power budget.

    Args:
        net: the network.
        h: the channel, ``(subbands, users, antennas)``, ``(users, antennas)`` or
            ``(subbands, users, rx, antennas)``; or a `Forecast`, whose error ``pricing`` counts.
        weights: one per user, not negative; all 1 by default.
        method: one of `cobeam.METHODS`.
        max_iterations: the limit for each start.
        tolerance: the relative change of the objective at which to stop.
        starts: how many starting points ``pricing`` or ``sparse-wmmse`` tries.
        time_limit: seconds after which to return the best so far.
        streams: how many each user gets at most; by default as many as it has antennas.
        tones: how many neighbouring rows of `h` make a subband, and share its beams.
        max_rate: the bit/s/Hz of a layer beyond which ``pricing`` gives it no more.
        options: those of the method; see docs/methods.md.

    Returns:
        A `Solution` with a complex128 precoder. Its history is that of the best start.
    """
    began = _core.now()
    defaults = look_up(method)
    given = h.h if isinstance(h, Forecast) else h
    all_tones, whole, flat = checked_channel(net, given, streams, tones)
    channel, shape = all_tones, whole
    if uses_middle_tone(method, tones):
        channel, shape = whole.middle_tone(all_tones), whole._replace(tones=1)
    error = checked_error(h, net, shape.users) if isinstance(h, Forecast) else None
    allowances = _Allowances(None, None, rate_cap(method, max_rate))
    if isinstance(h, Forecast) and defaults.takes_forecasts:
        allowances = allowances._replace(error=error, phase_error=h.phase_error)
    user_weights = checked_weights(weights, shape.users)
    iterations = defaults.max_iterations if max_iterations is None else max_iterations
    iterations = count("max_iterations", iterations, most=MAX_ITERATIONS)
    tolerance = defaults.tolerance if tolerance is None else quantity("tolerance", tolerance)
    starts = defaults.starts if starts is None else count("starts", starts)
    if starts > 1 and defaults.starts == 1:
        raise ValueError(f"starts must be 1 for {method}, which has one start, got {starts}")
    allowed = None if time_limit is None else nanoseconds("time_limit", time_limit)

    findings: dict[str, Any] = {}
    if defaults.python:
        best, findings = _in_python(
            method, net, channel, user_weights, iterations, tolerance, allowed, options
        )
    else:
        due = None if allowed is None else began + allowed
        if selection := defaults.selection:
            refuse_options(method, options, selection.options)
            net = selection.select(net, channel, shape, user_weights, due, options)
            method, options = selection.then, {}
        refuse_options(method, options)
        problem = describe(net, shape, with_phase_error=look_up(method).takes_forecasts)
        run = partial(_compiled, problem, channel, allowances, shape, user_weights, tolerance, due)
        plain = shape.tones == 1 and allowances.is_plain and not is_out_of_phase(net)
        if (polish := look_up(method).polish) and shape.rx not in (None, 1) and plain:
            best = run(method, (iterations + 1) // 2, starts)
            best = _polished(
                best, run(polish, iterations + 1 - len(best.history), 1, best.precoder)
            )
        else:
            best = run(method, iterations, starts)

    rates = best.rates
    if allowances.is_plain:
        rates = mean_rates(describe(net, whole, with_phase_error=True), all_tones, best.precoder)
    return Solution(
        precoder=best.precoder[0] if flat else best.precoder,
        power=radiated_power(net, best.precoder),
        status=best.status,
        iterations=len(best.history),
        history=best.history,
        _antennas=net.antennas,
        _weights=user_weights,
        _rates=rates,
        elapsed=(_core.now() - began) * 1e-9,
        **findings,
    )


def _in_python(
    name: str,
    net: Network,
    channel: ComplexArray,
    weights: RealArray | None,
    iterations: int,
    tolerance: float,
    allowed: int | None,
    options: dict[str, Any],
) -> tuple[_Run, dict[str, Any]]:
    """The time limit starts once the solvers have been generated and loaded."""
    from cobeam.beamforming.iterative import Ascent, Case

    start, bundle = options.pop("start", None), options.pop("bundle", None)
    shape = shape_of(channel.shape)
    method = set_up(name, net, shape, options)
    linear = solve(net, channel, weights, "rzf")  # which also refuses an SNR that overflows
    case = Case(net, channel, weights)
    if start is None:
        first = case.starting_point(linear.precoder)
    else:
        first = case.scaled(checked_precoder("start", start, shape))
    method.prepare(bundle)
    due = None if allowed is None else _core.now() + allowed
    ascent = Ascent(method, case, first, tolerance)
    ascent.run(iterations, lambda: not is_past(due))
    run = _Run(
        [],
        np.ascontiguousarray(ascent.precoder),
        np.array(ascent.history),
        ascent.status,
        np.empty(0),
        np.empty(0),
    )
    return run, method.findings()


def _polished(best: _Run, ascent: _Run) -> _Run:
    """The run of WMMSE that went on from pricing's `best`, unless it gained nothing.

    Pricing gives each stream one receive filter, which falls short of joint decoding where several
    groups send it. WMMSE's first iteration is only RZF, so the history leaves it out.
    """
    if len(ascent.history) < 2 or ascent.history[-1] < best.history[-1]:
        return best
    return ascent._replace(history=np.append(best.history, ascent.history[1:]))


def _compiled(
    problem: _core.Problem,
    channel: ComplexArray,
    allowances: _Allowances,
    shape: Shape,
    weights: RealArray | None,
    tolerance: float,
    due: int | None,
    method: str,
    iterations: int,
    starts: int,
    suggestion: ComplexArray | None = None,
) -> _Run:
    driver = _core.Driver(
        problem, method, double_precision=True, interruptible=True, **allowances.rate_cap
    )

    def run(start: list[int], limit: int, accuracy: float) -> _Run:
        driver.set_limits(limit, accuracy, _PATIENCE)
        driver.restart(start)
        if suggestion is not None:
            driver.suggest(suggestion)
        precoder = np.empty(shape.precoder, np.complex128)
        report = driver.step(
            channel,
            weights,
            precoder,
            due,
            error=allowances.error,
            phase_error=allowances.phase_error,
        )
        if STATUSES[report.status] is Status.FALLBACK:
            raise ValueError("h, power and noise must give an SNR that double precision can hold")
        status = STATUSES[report.status]
        return _Run(start, precoder, report.history, status, driver.appraise(), report.rates)

    def out_of_time() -> bool:
        return due is not None and _core.now() >= due

    if starts == 1:
        best = run([], iterations, tolerance)
    else:
        limits = min(iterations, _TRIAL_ITERATIONS), max(tolerance, _TRIAL_TOLERANCE)
        best = _best_start(lambda start: run(start, *limits), starts, shape.subbands, out_of_time)
        # The full run retraces the trial, so only the time limit can leave it behind.
        final = None if out_of_time() else run(best.start, iterations, tolerance)
        ahead = final is not None and final.history[-1] >= best.history[-1]
        best = final if final and ahead else best._replace(status=Status.CUT_SHORT)
    return best


def _best_start(
    run: Callable[[list[int]], _Run], starts: int, subbands: int, out_of_time: Callable[[], bool]
) -> _Run:
    """Tries each start on all subbands, and then each subband with the start that suited it."""

    def better(old: _Run, new: _Run) -> _Run:
        return new if new.history[-1] > old.history[-1] * (1 + 1e-9) else old

    best = run([0] * subbands)
    values, chosen = best.values, np.zeros(subbands, int)
    for start in range(1, starts):
        if out_of_time():
            return best
        trial = run([start] * subbands)
        best = better(best, trial)
        gains = trial.values > values * (1 + 1e-3)
        values, chosen = np.where(gains, trial.values, values), np.where(gains, start, chosen)
    if len(set(chosen)) == 1 or out_of_time():
        return best
    return better(best, run(chosen.tolist()))
