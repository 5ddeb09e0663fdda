"""Splits each slot's latency into phases."""

import numpy as np

from cobeam.arrays import IntArray
from cobeam.realtime.latency import LatencyHistogram
from cobeam.realtime.slot_loop import KERNELS, STAGES, UPLINK, Records
from cobeam_hil.replay.settings import Settings
from cobeam_hil.replay.totals import Batch

# `prices` is all that the precoder does between kernels: prices, scoring, and WMMSE's updates.
_PHASES = ("wake_up", *STAGES[:3], *KERNELS, "prices", "output", *STAGES[4:])
_SUMS = ("precoding", "compute", "total")
TIMELINE_SLOTS = 20_000


class PhaseRecorder:
    """Keeps a histogram of each phase, and the first slots whole for the timeline."""

    def __init__(self, settings: Settings, forecasts: bool) -> None:
        schedules = settings.schedule is not None
        has = dict.fromkeys(("observe", "forecast", "forecasting"), forecasts or schedules)
        has |= dict.fromkeys(("choosing", "adaptation"), schedules)
        has |= {"encoding": bool(settings.encoding)}
        self.phases = [name for name in _PHASES if has.get(name, True)]
        self.histograms = {name: LatencyHistogram() for name in (*self.phases, *_SUMS)}
        self.timeline: dict[str, list[int]] = {
            name: [] for name in (*self.histograms, "status", "iterations")
        }
        self._sampled = np.zeros(len(KERNELS))

    def __call__(self, batch: Batch) -> None:
        times = self._split(batch.records)
        computed = batch.records["status"] >= 0
        downlink = batch.records["status"] != UPLINK
        counted = {"wake_up": downlink, "total": downlink, "observe": np.ones_like(downlink)}
        for name, histogram in self.histograms.items():
            histogram.record(times[name][counted.get(name, computed)])
        room = TIMELINE_SLOTS - len(self.timeline["total"])
        for name, column in self.timeline.items():
            column += (times[name] if name in times else batch.records[name])[:room].tolist()

    def _split(self, records: Records) -> dict[str, IntArray]:
        """Kernels are timed on a sample of a slot's blocks, and scaled to the time of them all."""
        sampled = np.stack([records[kernel] for kernel in KERNELS], axis=1).astype(float)
        self._sampled += sampled.sum(axis=0)
        sampled[sampled.sum(axis=1) == 0] = self._sampled
        fractions = sampled / np.maximum(sampled.sum(axis=1, keepdims=True), 1)
        kernels = (fractions * records["forming"][:, None]).astype(np.int64)
        compute = records["finished"] - records["woke"]
        whole = {name: records[name] for name in (*STAGES, "output")}
        return whole | {
            "wake_up": records["woke"],
            **dict(zip(KERNELS, kernels.T, strict=True)),
            "prices": compute - kernels.sum(axis=1) - sum(whole.values()) + whole["precoding"],
            "compute": compute,
            "total": records["finished"],
        }
