"""Station selection and underlay, in the scenarios of their papers."""

from collections.abc import Iterator

import numpy as np

import cobeam
from cobeam.arrays import ComplexArray
from cobeam.conic import ConeProgram, Found, real_form
from cobeam.network import noise_per_user, serving_mask
from cobeam.problem import checked_channel
from cobeam.underlay.central import Central
from cobeam.underlay.solver import checked_problem
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.bench.memory import peak
from cobeam_hil.experiments import hetnet, sectors


def clarabel_power(net: cobeam.Network, h: ComplexArray, sinr: float) -> Found:
    """The cone program of least power, with a variable for each serving antenna and no other."""
    program, users = ConeProgram(), h.shape[1]
    station = np.repeat(np.arange(len(net.antennas)), net.antennas)
    rows = h[0] / np.sqrt(noise_per_user(net, users))[:, None]
    serving = serving_mask(net, users)
    cones = [program.second_order(np.eye(2 * users)[-1]) for _ in range(users)]
    budgets = [
        program.second_order(np.sqrt(watts) * np.eye(1, 1 + 2 * count * served)[0])
        for watts, count, served in zip(net.power, net.antennas, serving.sum(axis=0), strict=True)
    ]
    filled = np.ones(len(budgets), int)
    for i in range(users):
        own = serving[i, station]
        x = program.variables(np.zeros(2 * own.sum()), square=1)
        for k in range(users):
            received = real_form(rows[None, k, own])
            if k == i:
                program.add(cones[k][:1], x, -received[:1] / np.sqrt(sinr))
            else:
                place = 1 + 2 * (i - (i > k))
                program.add(cones[k][place : place + 2], x, -received)
        for b in np.flatnonzero(serving[i]):
            part = x[np.tile(station[own] == b, 2)]
            program.add(budgets[b][filled[b] : filled[b] + len(part)], part, -np.eye(len(part)))
            filled[b] += len(part)
    return program.solve()


def least_power(plan: Plan) -> Iterator[Figure]:
    seeds, cells = range(plan.size(5, 1)), plan.size(10, 1)
    shares = [
        cobeam.minimize_power(*hetnet.for_power(seed, cells), hetnet.TARGET, True).active.mean()
        for seed in seeds
    ]
    yield Figure(f"{cells} cells of 20 stations: peak MB", peak(), at_most=500)
    yield Figure(f"{cells} cells: share of stations left on", float(np.mean(shares)), at_most=0.45)
    for cells, stations in [(1, 12), (3, 4), (2, 20), (4, 20)][: plan.size(4, 1)]:
        excess, speed = [], []
        for seed in seeds:
            net, h = hetnet.for_power(
                seed, cells, 10 if stations > 4 else 20, stations, min(stations, 10)
            )
            peer = clarabel_power(net, h, hetnet.TARGET)
            runs = [cobeam.minimize_power(net, h, hetnet.TARGET) for _ in range(3)]
            excess.append(runs[0].objective / peer.value - 1)
            speed.append(peer.seconds / np.median([run.elapsed for run in runs]))
        name = f"{cells} x {stations} stations"
        yield Figure(f"{name}: most power above Clarabel's", max(excess), at_most=0.005)
        yield Figure(f"{name}: times faster than Clarabel", float(np.median(speed)), at_least=10)


def sparse(plan: Plan) -> Iterator[Figure]:
    for power in (10, 30):
        rates = np.zeros(3)
        for seed in range(plan.size(10, 1)):
            net, h = hetnet.for_rate(seed, plan.size(4, 1), power)
            cases = (
                (net, "sparse-wmmse"),
                (net, "pricing"),
                (hetnet.at_random(net, 0.5, seed), "pricing"),
            )
            rates += [
                cobeam.solve(on, h, None, method, streams=1).objective for on, method in cases
            ]
        yield Figure(f"{power} dB, half the stations: of all on", rates[0] / rates[1], at_least=0.8)
        yield Figure(f"{power} dB: of a random half", rates[0] / rates[2], at_least=1.2)


def underlay(plan: Plan) -> Iterator[Figure]:
    for sparsity in (0, 2.5e-4):
        shares, speed = [], []
        for seed in range(plan.size(10, 1)):
            net, h = sectors.sectors(seed, plan.size(3, 1))
            problem = checked_problem(net, *checked_channel(net, h)[:2], sectors.LEAKAGE, sparsity)
            central = Central(problem)
            next(central.iterates(1, None))
            found = cobeam.underlay.solve(net, h, sectors.LEAKAGE, sparsity)
            shares.append(found.relaxed_objective / (central.bound() * sectors.LEAKAGE))
            speed.append(central.solver_time / found.elapsed)
        name = f"sparsity {sparsity:g}"
        yield Figure(f"{name}: consensus over central, worst", min(shares), at_least=0.97)
        yield Figure(f"{name}: times faster than Clarabel", float(np.median(speed)), at_least=10)
