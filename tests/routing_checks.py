"""What a routing must satisfy, worked out from its flows alone."""

from collections import defaultdict

import cvxpy as cp
import numpy as np


def assert_exactly_feasible(result, capacity=None):
    flows = result.flows
    assert (flows >= 0).all()
    assert (flows.sum(axis=1) <= (result.capacity if capacity is None else capacity)).all()
    for m, (source, destination) in enumerate(result.commodities):
        excess, rebuilt = (
            defaultdict(float, {source: result.rates[m], destination: -result.rates[m]}),
            np.zeros(len(flows)),
        )
        for (tail, head), flow in zip(result.links, flows[:, m], strict=True):
            excess[tail] -= flow
            excess[head] += flow
        assert max(map(abs, excess.values())) <= 1e-12 * result.min_rate
        for path in result.paths[m]:
            assert (path.nodes[0], path.nodes[-1]) == (source, destination)
            assert len(set(path.nodes)) == len(path.nodes)
            assert [result.links[link] for link in path.links] == list(
                zip(path.nodes, path.nodes[1:], strict=False)
            )
            rebuilt[list(path.links)] += path.share * result.rates[m]
        np.testing.assert_allclose(rebuilt, flows[:, m], rtol=1e-12)


def optimum(links, capacity, commodities):
    """On Clarabel, which none of the methods uses."""
    nodes = np.eye(np.max(links) + 1)
    links, commodities, unit = np.array(links), np.array(commodities), np.median(capacity)
    flows, rate = cp.Variable((len(links), len(commodities)), nonneg=True), cp.Variable()
    demand = (nodes[commodities[:, 0]] - nodes[commodities[:, 1]]).T
    limits = [
        cp.sum(flows, axis=1) <= capacity / unit,
        (nodes[links[:, 0]] - nodes[links[:, 1]]).T @ flows == rate * demand,
    ]
    return unit * cp.Problem(cp.Maximize(rate), limits).solve(cp.CLARABEL)
