"""What tests share. The scorer here is plain NumPy and uses nothing of cobeam's."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import forked

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("COBEAM_TEST_DATA", ROOT.parent / "shared")).absolute()

COMPILED = ("pricing", "wmmse", "rzf", "rzf-power", "zf", "mrt", "virtual-sinr")


def data(pattern):
    found = sorted(DATA.glob(pattern))
    if not found:
        pytest.skip(f"no {pattern} in the folder that COBEAM_TEST_DATA names")
    return found[0]


def gaussian(seed, *shape):
    parts = np.random.default_rng(seed).standard_normal((2, *shape))
    return (parts[0] + 1j * parts[1]) / np.sqrt(2)


def _stations(net):
    return np.repeat(np.arange(len(net.antennas)), net.antennas)


def with_all_axes(h, v):
    """As (subbands, users, rx, antennas) and (subbands, antennas, users, streams)."""
    h, v = np.array(h, complex, ndmin=3), np.array(v, complex, ndmin=3)
    return (h, v) if h.ndim == 4 else (h[:, :, None], v[..., None])


def true_rates(net, h, v):
    if np.ndim(h) == 4:
        return _joint_rates(net, h, v)
    h, v = np.array(h, complex, ndmin=3), np.array(v, complex, ndmin=3)
    group = net.groups[_stations(net)]
    received = sum(np.abs((h * (group == g)) @ v) ** 2 for g in set(group))
    own = np.eye(h.shape[1], dtype=bool)
    sinr = received[:, own] / (np.where(own, 0, received).sum(axis=2) + net.noise)
    return np.log1p(sinr).mean(axis=0) / np.log(2)


def _joint_rates(net, h, v):
    h, v = with_all_axes(h, v)
    group = net.groups[_stations(net)]
    parts = [np.einsum("fkrm,fmis->fkirs", h * (group == g), v) for g in set(group)]
    received = sum(y @ y.conj().mT for y in parts)
    own = np.eye(h.shape[1], dtype=bool)
    noise = np.broadcast_to(net.noise, len(own))[:, None, None] * np.eye(h.shape[2])
    rest = noise + (received * ~own[..., None, None]).sum(axis=2)
    nats = np.linalg.slogdet(rest + received[:, own])[1] - np.linalg.slogdet(rest)[1]
    return nats.mean(axis=0) / np.log(2)


def _by_user(v):
    """Energy as (antennas, users)."""
    energy = np.abs(np.array(v, complex, ndmin=3)) ** 2
    return energy.sum(axis=(0, 3)[: energy.ndim - 2])


def true_power(net, v):
    return np.bincount(_stations(net), _by_user(v).sum(axis=1))


def assert_feasible(net, v):
    assert np.isfinite(v).all()
    assert (true_power(net, v) <= net.power).all()
    if net.serving is not None:
        mask = net.serving
        if mask.ndim == 1:
            mask = mask[:, None] == np.arange(len(net.antennas))
        assert not np.any(_by_user(v) * ~mask.T[_stations(net)])


def assert_sound(net, h, solution, tolerance=1e-9):
    """Feasible, and reporting the rates and powers that its precoder really has."""
    assert_feasible(net, solution.precoder)
    expected = true_rates(net, h, solution.precoder)
    np.testing.assert_allclose(solution.rates, expected, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(solution.power, true_power(net, solution.precoder), rtol=tolerance)


class FakeClock:
    """Nanoseconds that pass by `tick` at every reading, and by a stall at chosen waits."""

    def __init__(self, tick=0, stalls=None):
        self.time, self.tick, self.stalls, self.pending = 10**9, tick, stalls or {}, 0
        self.waits = []

    def now(self):
        self.time += self.tick + self.pending
        self.pending = 0
        return self.time

    def wait(self, until):
        if until:  # the loop reads the time by waiting for 0
            self.pending += self.stalls.get(len(self.waits), 0)
            self.waits.append(until)
        self.time = max(self.time, until)
        return self.time


def python(*arguments, cwd=None, **environment):
    command = [sys.executable, *map(str, arguments)]
    env = os.environ | environment
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=env, timeout=600)


def cli(*arguments, cwd=None, **environment):
    """A new interpreter is started only for variables, since imports may read them."""
    if environment:
        return python("-m", "cobeam_cli", *arguments, cwd=cwd, **environment)
    return forked.command(list(map(str, arguments)), cwd)


def cli_json(*arguments, **options):
    result = cli(*arguments, "--json", **options)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)
