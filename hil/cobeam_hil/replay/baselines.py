"""What a report compares with: RZF, or the conventional scheduler at its best settings."""

import math
from collections import deque
from dataclasses import replace
from typing import Any

from cobeam_hil.radio.faults import Faults
from cobeam_hil.replay.entrants import Entrants
from cobeam_hil.replay.playback import Advance, Playback
from cobeam_hil.replay.run import Run
from cobeam_hil.replay.settings import Settings
from cobeam_hil.traces.trace import Trace

RZF, PERFECT = "RZF", "conventional, tuned for a perfect MCS"
_TIMING = ("deadline_misses", "latency_us", "phases_us", "statuses")
# The conventional scheduler tries these limits, and then these shares of the layers.
_CORRELATIONS, _LAYER_SHARES = (0.05, 0.1, 0.15, 0.25, 0.4, 0.7), (0.75, 0.5, 0.25)
_TUNING_SLOTS = 200
Choice = tuple[int, float]
"""Its layers, and its limit on the correlation."""


def _untimed(settings: Settings) -> Settings:
    """A baseline takes no time, meets no faults, and never gets a forecast."""
    return replace(
        settings,
        methods=("rzf",),
        options={},
        selection={},
        predictor=None,
        radio=settings.radio | {"forecast": False},
        iterations=1,
        pace=1e-9,
        threads=1,
        profile=False,
        encoding=None,
        faults=Faults(),
    )


def baseline_runs(trace: Trace, settings: Settings, advance: Advance) -> list[Run]:
    """The scheduler has a second run if other settings suit a perfect choice of MCS."""
    plain = _untimed(settings)
    entrants = Entrants(trace, plain)
    if settings.schedule is None:
        return [Run(replace(entrants.method("rzf"), name=RZF), trace, plain)]
    adapted, perfect = _tuned(trace, plain, advance)
    others = [replace(entrants.conventional(*perfect), name=PERFECT)] if perfect != adapted else []
    return [Run(entrant, trace, plain) for entrant in (entrants.conventional(*adapted), *others)]


def summary_of(runs: list[Run]) -> dict[str, Any]:
    first, last = runs[0].summary(), runs[-1].summary()
    perfect = {key: value for key, value in last.items() if key.startswith("perfect_rate_")}
    if (
        len(runs) > 1
        and last["perfect_rate_geometric_mean_mbit_s"] < first["perfect_rate_geometric_mean_mbit_s"]
    ):
        perfect = {}
    return {key: value for key, value in first.items() if key not in _TIMING} | perfect


def _tuned(trace: Trace, settings: Settings, advance: Advance) -> tuple[Choice, Choice]:
    """What has the best geometric mean on the first slots: as played, and with a perfect MCS."""
    schedule, found = settings.schedule, dict[Choice, dict[str, Any]]()
    assert schedule
    short = replace(settings, slots=min(settings.slots_for(trace), _TUNING_SLOTS))

    def play(choices: list[Choice]) -> None:
        entrants = Entrants(trace, short)
        runs = {c: Run(entrants.conventional(*c), trace, short) for c in choices if c not in found}
        if runs and advance(0):
            playback = Playback(trace, short, measures_error=False)
            deque(playback.batches(list(runs.values()), lambda _: advance(0)), maxlen=0)
        found.update({choice: run.summary() for choice, run in runs.items()})

    def best(prefix: str = "") -> Choice:
        keys = f"{prefix}geometric_mean_mbit_s", f"{prefix}mbit_s"
        return max(found, key=lambda choice: [found[choice][key] for key in keys])

    layers, limit = (
        min(schedule.baseline_layers or schedule.layers, schedule.layers, trace.shape[1]),
        schedule.baseline_correlation,
    )
    if schedule.baseline_layers and limit:
        return (layers, limit), (layers, limit)
    play([(layers, one) for one in ([limit] if limit else _CORRELATIONS)])
    if schedule.baseline_layers is None:
        play([(math.ceil(share * layers), best()[1]) for share in _LAYER_SHARES])
    return best(), best("perfect_rate_")
