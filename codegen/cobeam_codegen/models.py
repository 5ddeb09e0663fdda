"""The per-node subproblems, as real, parametrised CVXPY models.

A complex vector v is (re v, im v), and a complex matrix H is [[re H, -im H], [im H, re H]]. Budgets
are 1. Callers scale every quantity by its value at the current point, so that all are near 1.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from cobeam_codegen.spec import INNER_WEIGHT

Expression = Any  # cvxpy's operators are not typed


def _energy(columns: Expression, name: str, constraints: list[Expression]) -> Expression:
    """An upper bound on each column's squared norm, in a small cone of its own.

    The solver treats a cone as a dense block, and CVXPY needs megabytes for each constraint object.
    """
    bound = cp.Variable((1, columns.shape[1]), name=name)
    constraints.append(cp.SOC((bound[0] + 1) / 2, cp.vstack([columns, (bound - 1) / 2]), axis=0))
    return bound[0]


def _stations(antennas: list[int], users: int) -> tuple[Expression, Expression, list[Expression]]:
    """Per user, the stations' linearised signal and their interference; and their constraints."""
    # Column k of heard[rows, streams] is every other stream at user k.
    streams = (np.arange(users) + np.tile(np.arange(1, users), 2)[:, None]) % users
    rows = np.arange(users) + np.repeat([0, users], users - 1)[:, None]
    signal, interference, constraints = 0, np.zeros(users), list[Expression]()
    for b, count in enumerate(antennas):
        beams = cp.Variable((2 * count, users), name=f"beams_{b}")
        channel = cp.Parameter((2 * users, 2 * count), name=f"channel_{b}")
        slope = cp.Parameter((2 * count, users), name=f"slope_{b}")
        signal += cp.sum(cp.multiply(slope, beams), axis=0)
        constraints.append(cp.sum(_energy(beams, f"power_{b}", constraints)) <= 1)
        if users > 1:
            heard = channel @ beams
            interference = interference + _energy(heard[rows, streams], f"leaks_{b}", constraints)
    return signal, interference, constraints


def _rates(
    users: int, signal: Expression, interference: Expression
) -> tuple[Expression, Expression]:
    """The bound on minus the weighted sum rate, and the constraint that defines `disturbance`.

    `growth` bounds (1 + SINR) over its current value from below, and log(x) >= 2 - 2 / sqrt(x).
    """
    weights = cp.Parameter(users, nonneg=True, name="weights")
    noise = cp.Parameter(users, name="noise")
    share = cp.Parameter(users, name="share")  # SINR / (1 + SINR)
    disturbance, growth = cp.Variable(users, name="disturbance"), cp.Variable(users, name="growth")
    return weights @ cp.power(growth, -0.5), [
        interference + noise <= disturbance,
        growth <= signal - cp.multiply(share, disturbance) + 1 - share,
    ]


def _disagreement(offer: Expression) -> Expression:
    """ADMM's penalty; `target` is already multiplied by `root_penalty`."""
    root_penalty = cp.Parameter(name="root_penalty")
    target = cp.Parameter(offer.shape, name="target")
    return cp.sum_squares(root_penalty * offer - target) / 2


def inner_approximation(antennas: list[int], users: int) -> cp.Problem:
    """Problem (17) of Vu, Tran and Juntti."""
    signal, interference, limits = _stations(antennas, users)
    loss, definitions = _rates(users, signal, interference)
    return cp.Problem(cp.Minimize(loss), limits + definitions)


def lead_server(antennas: list[int], users: int, others: int) -> cp.Problem:
    """Their problem (24). `offer` has each other server's signals, then its interference."""
    signal, interference, limits = _stations(antennas, users)
    offer = cp.Variable((2 * users, others), name="offer")
    outside = cp.sum(offer, axis=1)
    loss, definitions = _rates(users, signal + outside[:users], interference + outside[users:])
    objective = cp.Minimize(loss + _disagreement(offer))
    return cp.Problem(objective, [*limits, *definitions, offer[users:] >= 0])


def other_server(antennas: list[int], users: int) -> cp.Problem:
    """Their problem (25). `offer` has this server's signals, then its interference."""
    signal, interference, limits = _stations(antennas, users)
    offer = cp.Variable((2 * users, 1), name="offer")
    promises = [signal >= offer[:users, 0], interference <= offer[users:, 0]]
    return cp.Problem(cp.Minimize(_disagreement(offer)), limits + promises)


def power_reduction(antennas: list[int], station: list[int], victims: int) -> cp.Problem:
    """Problem (26) of Weeraddana et al.: keep every SINR, and shrink power and leakage together.

    Beam j belongs to user j and station[j]. The rows of channel_j are the users, then the victims.
    """
    users, listeners = len(station), len(station) + victims
    shrink = cp.Variable(name="shrink")
    noise, size = cp.Parameter(users, name="noise"), cp.Parameter(users, name="size")
    beams = [cp.Variable(2 * antennas[b], name=f"beam_{j}") for j, b in enumerate(station)]
    heard = [
        cp.Parameter((2 * listeners, beam.size), name=f"channel_{j}") @ beam
        for j, beam in enumerate(beams)
    ]
    constraints = []
    for k in range(listeners):
        others = [heard[j][[k, listeners + k]] for j in range(users) if j != k]
        if k < users:
            constraints.append(cp.norm(cp.hstack([*others, noise[k : k + 1]])) <= heard[k][k])
        else:
            constraints.append(cp.norm(cp.hstack(others)) <= shrink)
    for b in sorted(set(station)):
        own = [size[j] * beams[j] for j in range(users) if station[j] == b]
        constraints.append(cp.norm(cp.hstack(own)) <= shrink)
    return cp.Problem(cp.Minimize(shrink), constraints)


def zone_flows(ends: list[list[int]], inner: int, nodes: int, commodities: int) -> cp.Problem:
    """The conserved flows and rate that are nearest to a target, within the inner capacities.

    `ends` holds each link's tail and head, with `nodes` for any node outside the zone.
    """
    flows = cp.Variable((len(ends), commodities), name="flows")
    rate = cp.Variable(1, name="rate")
    tails, heads = np.eye(nodes + 1)[:nodes, np.array(ends).T].swapaxes(0, 1)
    weights = np.where(np.arange(len(ends)) < inner, INNER_WEIGHT, 1)[:, None] * np.ones(
        flows.shape
    )
    pull = cp.multiply(weights, cp.multiply(cp.Parameter(flows.shape, name="target"), flows))
    squares = cp.sum(cp.multiply(weights, cp.square(flows))) + cp.sum_squares(rate)
    constraints = [
        cp.sum(flows[:inner], axis=1) <= cp.Parameter(inner, name="capacity"),
        (tails - heads) @ flows == cp.Parameter((nodes, commodities), name="demand") * rate[0],
        flows >= 0,
        rate >= 0,
    ]
    cost = squares / 2 - cp.sum(pull) - cp.Parameter(1, name="target_rate") @ rate
    return cp.Problem(cp.Minimize(cost), constraints)
