import numpy as np
import pytest

import cobeam
from cobeam.beamforming.distributed_pricing import assign, part_of
from cobeam.edge.server.peers import LiveServer
from cobeam.problem import shape_of
from cobeam_hil import synthesize
from support import FakeClock, assert_feasible, assert_sound, cli_json, gaussian, true_rates


class Post:
    """One server's peers. Waiting for what is not there takes the clock to the end of the wait."""

    count = 2

    def __init__(self, boxes, number, lost):
        self.clock, self._boxes, self._number, self._lost = (
            FakeClock(tick=1000),
            boxes,
            number,
            lost,
        )

    def publish(self, message):
        for other, box in enumerate(self._boxes):
            if other != self._number and not self._lost():
                box[self._number - (self._number > other)] = message.copy()

    def receive(self, until):
        arrived = list(self._boxes[self._number].items())
        self._boxes[self._number].clear()
        self.clock.time = self.clock.time if arrived else max(self.clock.time, until)
        return arrived


class Three:
    def __init__(self, loss=0):
        self.trace, self.boxes, random = (
            synthesize("small-cell", seed=1),
            [{}, {}, {}],
            np.random.default_rng(0),
        )
        self.net, self.server = self.trace.network, assign(self.trace.network, 3)
        self.posts = [Post(self.boxes, d, lambda: random.random() < loss) for d in range(3)]
        self.columns = [(self.server == d).repeat(self.net.antennas) for d in range(3)]
        self.servers, self.precoder = (
            [self.start(d) for d in range(3)],
            np.zeros((1, 40, 5), np.complex64),
        )

    def start(self, d):
        shape = shape_of(self.trace[0][..., self.columns[d]].shape)
        return LiveServer(
            part_of(self.net, self.server == d, 5),
            shape,
            self.posts[d],
            now=self.posts[d].clock.now,
        )

    def run_slots(self, slots, alive=range(3)):
        for slot in slots:
            for d in alive:
                h, clock = self.trace[slot].compress(self.columns[d], axis=2), self.posts[d].clock
                out, due = np.zeros(h.mT.shape, np.complex64), clock.time + 40_000
                self.servers[d].step(h, np.ones(5), out, due)
                assert clock.time <= due
                self.precoder[:, self.columns[d]] = out
            assert_feasible(self.net, self.precoder)
        h = self.trace[slot]
        return true_rates(self.net, h, self.precoder).sum() / cobeam.solve(self.net, h).objective


@pytest.mark.parametrize(("loss", "share"), [(0, 0.98), (0.05, 0.95)])
def test_three_servers_track_the_centralised_rate(core, loss, share):
    assert Three(loss).run_slots(range(40)) > share


def test_a_silent_or_garbled_peer_delays_nobody_and_is_taken_back():
    three = Three()
    three.run_slots(range(20))
    three.boxes[0][1] = np.full(152, 255, np.uint8)
    three.run_slots(range(20, 30), alive=[0, 1])
    assert three.servers[0].peers_up == [True, False]
    assert three.servers[0]._counts.of_slots.rejected["magic"] == 1
    three.servers[2] = three.start(2)
    assert three.run_slots(range(30, 60)) > 0.97 and three.servers[0].peers_up == [True, True]


def test_a_dead_peers_share_expires_and_the_survivor_serves_its_users():
    three = Three()
    three.run_slots(range(20))
    survivor, own = three.servers[0], three.columns[0]
    assert [notice.reason for notice in survivor.tend()] == ["back", "back"]
    alone, h = part_of(three.net, three.server == 0, 5), three.trace[20].compress(own, axis=2)

    def share_of_best(slots):
        three.run_slots([20] * slots, alive=[0])
        rate = true_rates(alone, h, three.precoder[:, own]).sum()
        return rate / cobeam.solve(alone, h).objective

    assert share_of_best(10) < 0.9
    assert [notice.reason for notice in survivor.tend()] == ["silent", "silent"]
    assert share_of_best(15) > 0.97
    assert [notice.reason for notice in survivor.tend()] == ["expired", "expired"]
    assert three.run_slots(range(20, 60)) > 0.97


def test_a_peers_gauge_falls_also_when_no_report_comes():
    three = Three()
    three.run_slots(range(3))
    three.servers[0].tend()
    assert three.servers[0].peers_up == [True, True]
    three.posts[0].clock.time += 3 * 10**9
    assert three.servers[0].peers_up == [False, False]


def test_a_server_leaves_out_a_user_whose_channel_is_not_finite():
    three = Three()
    h = three.trace[0].compress(three.columns[0], axis=2)
    h[0, 2, 0], out = np.nan, np.zeros(h.mT.shape, np.complex64)
    report = three.servers[0].step(h, np.ones(5), out, None)
    assert report.left_out == (2,) and out.any() and not out[..., 2].any()
    assert np.isfinite(three.boxes[1][0][64:].view("<f8")).all()


@pytest.mark.parametrize("cooperation", ["noncoherent", [0, 0, 1, 2]])
def test_distributed_pricing_covers_subbands_weights_and_groups(cooperation):
    net, h = cobeam.Network([2, 1, 3, 2], [1, 2, 1, 0.5], 0.1, cooperation), gaussian(0, 5, 3, 8)
    solution = cobeam.solve(net, h, [1, 2, 0.5], "distributed-pricing")
    assert_sound(net, h, solution)
    assert solution.objective > 0.97 * cobeam.solve(net, h, [1, 2, 0.5]).objective


@pytest.mark.parametrize("idle", [{"power": [1, 0]}, {"serving": [0, 0]}])
def test_a_server_with_nothing_to_send_does_not_hold_the_others_back(idle):
    net = cobeam.Network(**{"antennas": [2, 2], "power": 1, "noise": 1} | idle, cooperation=[0, 1])
    h = np.array([[2, 0, 1, 1], [0, 1, 1, -1]])
    solution = cobeam.solve(net, h, None, "distributed-pricing", max_iterations=1)
    level = (1 + 1 / 4 + 1) / 2
    assert solution.objective == pytest.approx(np.log2(level * 4) + np.log2(level), rel=1e-4)


def test_the_command_runs_live_servers():
    report = cli_json("cluster", "--loss", 0.05, "--slots", 20, "--period", "30ms")
    assert report["transport"] == "zeromq" and report["messages"] >= 20 * 6
    assert report["share_of_centralized"] > 0.5
