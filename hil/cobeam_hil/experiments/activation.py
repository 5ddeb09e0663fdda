"""Liao, chapter 2: activating base stations for least power, and for sum rate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import cobeam
from cobeam.arrays import RealArray
from cobeam_hil.experiments import hetnet
from cobeam_hil.experiments.outcome import Claim, Draw, Experiment, Findings, Panel, mean, padded

_CELLS, _SNRS, _POWERS, _REWEIGHTINGS = (4, 6, 8, 10), (5, 10), (10, 30), 8
# A cell's budget in dB, and the penalties in nats on stations and links: the active stations.
_TABLE = {
    (10, 1.5, 0): (18.27, 26.33, 35.24, 43.53),
    (10, 1, 0.25): (20.18, 28.67, 38.51, 47.04),
    (30, 2.5, 0): (21.11, 28.38, 36.42, 45.80),
    (30, 2.5, 0.05): (20.21, 28.73, 37.80, 46.95),
}
_RATE, _ACTIVE, _WATTS = range(3)


def _feasible_mean(draws: Sequence[Draw], key: object) -> RealArray:
    """Over the draws whose targets could be met; zero if there is none."""
    return np.asarray(np.mean([draw[key] for draw in draws if key in draw] or [0], axis=0))


def _power_draw(seed: int, sizes: Sequence[int], schemes: Sequence[str]) -> Draw:
    found: Draw = {}
    for cells in sizes:
        for snr in _SNRS:
            net, h = hetnet.for_power(seed, cells, snr)
            for scheme in schemes:
                on = hetnet.at_random(net, 0.7, seed) if scheme == "random 70%" else net
                try:
                    result = cobeam.minimize_power(on, h, hetnet.TARGET, scheme == "selected")
                except cobeam.InfeasibleError:
                    continue
                counts = np.array(result.active_history) / len(net.antennas)
                course = padded(counts, _REWEIGHTINGS + 1)
                values = {"watts": result.objective, "iterations": result.iterations, "on": course}
                found |= {(scheme, cells, snr, name): value for name, value in values.items()}
    return found


def _against_cells(draws: Sequence[Draw], scheme: str, snr: int, name: str) -> RealArray:
    return np.array([_feasible_mean(draws, (scheme, cells, snr, name)) for cells in _CELLS])


def _figure_3(draws: Sequence[Draw]) -> Findings:
    panel, claims = Panel(f"{_CELLS[0]} cells", "reweightings", "share of stations on"), []
    for snr in _SNRS:
        course = np.resize(
            _feasible_mean(draws, ("selected", _CELLS[0], snr, "on")), _REWEIGHTINGS + 1
        )
        panel.add(f"1 / noise = {snr} dB", course, range(len(course)))
        ours = f"{course[2]:.0%} on after 2, {course[6]:.0%} after 6, {course[-1]:.0%} after 8"
        claim = f"{snr} dB: the count settles within 6 reweightings"
        claims.append(Claim(claim, "yes", ours, course[6] - course[-1] <= 0.01))
    return [panel], claims


def _figure_4(draws: Sequence[Draw]) -> Findings:
    panel = Panel("Least power", "cells", "total power")
    for snr in _SNRS:
        for scheme in ("all on", "selected", "random 70%"):
            panel.add(f"{scheme}, {snr} dB", _against_cells(draws, scheme, snr, "watts"), _CELLS)
    on = [np.ravel(_feasible_mean(draws, ("selected", n, 10, "on")))[-1] for n in _CELLS]
    selected, random = (
        _against_cells(draws, s, 10, "watts").sum() for s in ("selected", "random 70%")
    )
    ratio = selected / (random or np.inf)
    return [panel], [
        Claim(
            "stations on, 10 dB", "36% to 43%", f"{min(on):.0%} to {max(on):.0%}", max(on) < 0.435
        ),
        Claim("power is like that of a random 70%", "yes", f"{ratio:.2f} times", 0.8 < ratio < 1.2),
    ]


def _figure_5(draws: Sequence[Draw]) -> Findings:
    panel = Panel("All stations on", "cells", "ADMM iterations")
    for snr in _SNRS:
        panel.add(
            f"1 / noise = {snr} dB", _against_cells(draws, "all on", snr, "iterations"), _CELLS
        )
    most = _against_cells(draws, "all on", 10, "iterations").max()
    return [panel], [Claim("iterations at 10 dB", "under 250", f"at most {most:.0f}", most < 250)]


def _rate_draw(seed: int, sizes: Sequence[int], baselines: bool) -> Draw:
    def measure(net: cobeam.Network, method: str = "pricing", **options: Any) -> list[float]:
        found = cobeam.solve(net, h, None, method, streams=1, starts=1, **options)
        return [found.rates.sum(), found.active.sum(), found.power.sum()]

    draw: Draw = {}
    for cells in sizes:
        for power, station, link in _TABLE:
            net, h = hetnet.for_rate(seed, cells, power)
            penalty, clustering = np.array([station, link * np.sqrt(net.power[1])]) / np.log(2)
            draw[cells, power, station, link] = measure(
                net, "sparse-wmmse", penalty=penalty, clustering=clustering
            )
            if baselines and not link:
                draw[cells, power, "all on"] = measure(net)
                draw[cells, power, "half"] = measure(net, "sparse-wmmse")
                draw[cells, power, "random half"] = measure(hetnet.at_random(net, 0.5, seed))
    return draw


def _curve(draws: Sequence[Draw], scheme: tuple[object, ...], column: int) -> RealArray:
    return np.array([mean(draws, (cells, *scheme))[column] for cells in _CELLS])


def _label(station: float, link: float) -> str:
    return f"mu {station:g}, lambda {link:g}"


def _figure_6(draws: Sequence[Draw]) -> Findings:
    panels, claims = [], []
    for power, gain in zip(_POWERS, (0.34, 0.23), strict=True):
        panels.append(Panel(f"{power} dB per cell", "cells", "sum rate, bit/s/Hz"))
        rates = {s: _curve(draws, (power, s), _RATE) for s in ("all on", "half", "random half")}
        rates |= {_label(*k[1:]): _curve(draws, k, _RATE) for k in _TABLE if k[0] == power}
        for name, curve in rates.items():
            panels[-1].add(name, curve, _CELLS)
        everything, half, random, plain, clustered = (curve.sum() for curve in rates.values())
        share, lead, kept = half / everything, half / random - 1, clustered / plain
        claims += [
            Claim(f"{power} dB: half the stations keep", "about 80%", f"{share:.0%}", share > 0.78),
            Claim(
                f"{power} dB: gain over a random half", f"{gain:.0%}", f"{lead:.0%}", lead >= gain
            ),
            Claim(
                f"{power} dB: clustering costs little rate", "yes", f"{kept:.2f} times", kept > 0.95
            ),
        ]
    return panels, claims


def _figure_7(draws: Sequence[Draw]) -> Findings:
    cells, claims = _CELLS[0], []
    panel = Panel(f"{cells} cells", "budget per cell, dB", "power over that of all on")
    everything = np.array([mean(draws, (cells, power, "all on"))[_WATTS] for power in _POWERS])
    used = (
        np.array([mean(draws, (cells, *key))[_WATTS] for key in _TABLE]).reshape(2, 2).T
        / everything
    )
    random = [mean(draws, (cells, power, "random half"))[_WATTS] for power in _POWERS] / everything
    for name, curve in zip(
        ("activation", "with clustering", "random half"), (*used, random), strict=True
    ):
        panel.add(name, curve, _POWERS)
    for power, plain, clustered in zip(_POWERS, *used, strict=True):
        ours = f"{clustered:.2f} against {plain:.2f} of all on"
        claims.append(
            Claim(f"{power} dB: clustering saves much power", "yes", ours, clustered < 0.9 * plain)
        )
    return [panel], claims


def _table_2(draws: Sequence[Draw]) -> Findings:
    panel, claims = Panel("Sparse WMMSE", "cells", "active stations"), []
    for key, printed in _TABLE.items():
        name, active = f"{key[0]} dB, {_label(*key[1:])}", _curve(draws, key, _ACTIVE)
        panel.add(name, active, _CELLS)
        paper, ours = (", ".join(f"{n:.1f}" for n in counts) for counts in (printed, active))
        close = np.allclose(active, printed[: len(active)], rtol=0.15)
        claims.append(Claim(f"{name}: active stations, within 15%", paper, ours, close))
    return [panel], claims


_PLACES = "Stations and users are uniform in the disc inside each cell."
_POWER_NOTE = f"{_PLACES} Draws whose targets cannot be met are left out of their point."
_RATE_NOTE = f"{_PLACES} Users get one stream, and reweighting runs until it settles."
_SCHEMES = ("all on", "selected", "random 70%")
EXPERIMENTS = {
    "liao-2.3": Experiment(
        "Active stations by reweighting",
        10,
        lambda seed: _power_draw(seed, _CELLS[:1], ["selected"]),
        _figure_3,
        _POWER_NOTE,
    ),
    "liao-2.4": Experiment(
        "Power with and without selection",
        3,
        lambda seed: _power_draw(seed, _CELLS, _SCHEMES),
        _figure_4,
        _POWER_NOTE,
    ),
    "liao-2.5": Experiment(
        "ADMM iterations for least power",
        5,
        lambda seed: _power_draw(seed, _CELLS, ["all on"]),
        _figure_5,
        _POWER_NOTE,
    ),
    "liao-2.6": Experiment(
        "Sum rate with half the stations",
        2,
        lambda seed: _rate_draw(seed, _CELLS, True),
        _figure_6,
        _RATE_NOTE,
    ),
    "liao-2.7": Experiment(
        "Power with clustering",
        5,
        lambda seed: _rate_draw(seed, _CELLS[:1], True),
        _figure_7,
        _RATE_NOTE,
    ),
    "liao-table-2.2": Experiment(
        "Active stations under sparse WMMSE",
        2,
        lambda seed: _rate_draw(seed, _CELLS, False),
        _table_2,
        _RATE_NOTE,
    ),
}
