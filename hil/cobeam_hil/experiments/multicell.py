"""Weeraddana, Codreanu, Latva-aho and Ephremides: primal decomposition among cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import cobeam
from cobeam.arrays import RealArray
from cobeam_hil.experiments.outcome import Claim, Draw, Experiment, Findings, Panel, mean
from cobeam_hil.experiments.setups import Setup, multicell

_MODELS = ("the paper's truncated model", "all interference")
_BENCHMARKS = ("gp-socp", "wmmse", "virtual-sinr")
_WINDOWS, _COORDINATIONS = (1, 10, 50), 20
_RATE = "weighted sum rate, bit/s/Hz"
# Cells: the gain from five coordinations, and the share of the centralised result.
_CLAIMED = {2: (0.12, 0.99), 3: (0.24, 0.94)}


def _truncated(setup: Setup) -> Setup:
    return setup._replace(h=setup.h * np.repeat(setup.within_reach(), setup.net.antennas, axis=1))


def _benchmarks(setup: Setup) -> dict[str, list[float]]:
    """Each is designed on the truncated model, and scored under both."""
    cut, found = _truncated(setup), {}
    for name in _BENCHMARKS:
        options = {"start": cut.random_start()} if name == "gp-socp" else {}
        precoder = cut.solve(name, **options).precoder
        found[name] = [float(s.weights @ cobeam.rates(s.net, s.h, precoder)) for s in (cut, setup)]
    return found


def _course(setup: Setup, coordinations: int, window: int) -> RealArray:
    """(coordinations + 1, models): the rate after each window of the stations."""
    cut = _truncated(setup)
    options: Any = {"coordination_window": window, "interferes": setup.within_reach()}
    cases = cut.case(), setup.case()
    rates = [
        [case.value(search.method.beams) for case in cases]
        for search in cut.watch("primal-decomposition", coordinations + 1, 0, **options)
    ]
    return np.array(rates + rates[-1:] * (coordinations + 1 - len(rates)))


def _panels(draws: Sequence[Draw], cells: int, curves: dict[str, object]) -> list[Panel]:
    panels = []
    for model, name in enumerate(_MODELS):
        panel = Panel(f"{cells} cells, {name}", "coordination windows", _RATE)
        for label, key in curves.items():
            course = mean(draws, key)[:, model]
            panel.add(label, course, range(len(course)))
        for benchmark in _BENCHMARKS:
            panel.add(benchmark, [mean(draws, (cells, benchmark))[model]] * 2, [0, len(course) - 1])
        panels.append(panel)
    return panels


def _draw(seed: int, coordinations: int, windows: Sequence[int]) -> Draw:
    found: Draw = {}
    for cells in _CLAIMED:
        setup = multicell(cells, seed)
        found |= {(cells, name): rates for name, rates in _benchmarks(setup).items()}
        found |= {(cells, window): _course(setup, coordinations, window) for window in windows}
    return found


def _figure_6(draws: Sequence[Draw]) -> Findings:
    panels, claims = [], []
    for cells in _CLAIMED:
        panels += _panels(draws[:1], cells, {f"{w} step(s) a window": (cells, w) for w in _WINDOWS})
        one, ten, fifty = (mean(draws, (cells, window))[-1, 0] for window in _WINDOWS)
        ours = f"{one:.2f}, {ten:.2f} and {fifty:.2f} for 1, 10 and 50"
        claim = f"{cells} cells: few subgradient steps can beat 50"
        claims.append(Claim(claim, "yes", ours, max(one, ten) > fifty))
    return panels, claims


def _figure_8(draws: Sequence[Draw]) -> Findings:
    panels, claims = [], []
    for cells, (claimed_gain, claimed_share) in _CLAIMED.items():
        panels += _panels(draws, cells, {"primal-decomposition": (cells, 1)})
        course = mean(draws, (cells, 1))
        gain, share = course[5] / course[0] - 1, course[-1] / mean(draws, (cells, "gp-socp"))
        lead = mean(draws, (cells, "wmmse"))[0] / course[-1, 0]
        claims += [
            Claim(f"{cells} cells: wmmse does better", "yes", f"{lead:.2f} times", lead > 1),
            Claim(
                f"{cells} cells: gain from five coordinations",
                f"{claimed_gain:.0%}",
                f"{gain[0]:.0%} ({gain[1]:.0%} with all interference)",
                round(gain[0], 2) >= claimed_gain,
            ),
            Claim(
                f"{cells} cells: share of the centralised rate",
                f"{claimed_share:.0%}",
                f"{share[0]:.0%} ({share[1]:.0%} with all interference)",
                round(share[0], 2) >= claimed_share,
            ),
        ]
    return panels, claims


_NOTE = (
    "Every draw places users anew, since the paper gives its one placement only as a figure. "
    "Methods start at random and ignore links with under 0 dB of SNR, as in the paper."
)
EXPERIMENTS = {
    "weeraddana-6": Experiment(
        "Length of the coordination window",
        3,
        lambda seed: _draw(seed, 8, _WINDOWS),
        _figure_6,
        _NOTE,
    ),
    "weeraddana-8": Experiment(
        "Rate against coordinations",
        10,
        lambda seed: _draw(seed, _COORDINATIONS, [1]),
        _figure_8,
        _NOTE,
    ),
}
