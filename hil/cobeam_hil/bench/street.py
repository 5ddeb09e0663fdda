"""The rate that users of `street` receive, beside both RZF baselines on the same soundings."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.replay.engine import replay
from cobeam_hil.replay.settings import Settings
from cobeam_hil.scenarios import synthesize

_METHODS = ("pricing", "rzf", "rzf-power")
_SPEEDS = (30, 3)  # km/h
_ESTIMATES = {"the forecast": True, "the latest sounding": False}


def delivered_rates(plan: Plan) -> Iterator[Figure]:
    """Each method has one iteration a slot and no deadline, so the figures repeat."""
    for speed in _SPEEDS[: plan.size(2, 1)]:
        rates: dict[str, list[float]] = defaultdict(list)
        for seed in range(plan.size(4, 1)):
            trace = synthesize("street", seed=seed, speed=speed / 3.6, slots=plan.size(1000, 30))
            for estimate, forecasts in _ESTIMATES.items():
                settings = Settings(
                    methods=_METHODS,
                    iterations=1,
                    radio={"forecast": forecasts},
                    seed=seed,
                    pace=1e-6,
                    baseline=False,
                )
                for run in replay(trace, settings)["methods"]:
                    rates[f"{run['method']} on {estimate}"].append(run["delivered_sum_rate"])
        for name, found in rates.items():
            yield Figure(f"{speed} km/h, {name}: mean bit/s/Hz", float(np.mean(found)))
        gains = np.divide(rates["pricing on the forecast"], rates["rzf on the latest sounding"])
        for name, gain in {"least": gains.min(), "largest": gains.max()}.items():
            yield Figure(f"{speed} km/h: the {name} gain of a seed over RZF", float(gain))
    for blockage in (True, False)[: plan.size(2, 0)]:
        for subbands in (4, 68):
            gain = np.mean([_gain(seed, subbands, blockage) for seed in range(4)])
            case = f"{subbands} subbands, {'with' if blockage else 'without'} blockage"
            yield Figure(f"30 km/h, {case}: mean over RZF", float(gain))


def _gain(seed: int, subbands: int, blockage: bool) -> float:
    trace = synthesize("street", seed=seed, subbands=subbands, slots=1000, blockage=blockage)
    report = replay(trace, Settings(iterations=1, seed=seed, pace=1e-6))
    return float(report["delivered_sum_rate"] / report["rzf_delivered_sum_rate"])
