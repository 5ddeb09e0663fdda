"""The service's decisions, on a link and a clock that the test controls."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cobeam
from cobeam.edge.transport.links import Notice
from cobeam.edge.transport.security import check_exposure
from cobeam.ran.packer import Packer
from services import NET, H, report
from support import FakeClock, assert_feasible, true_rates
from wires import Wire

pytestmark = pytest.mark.sanitize


def slots(answers):
    return [header["slot"] for header, _ in answers]


def test_the_newest_report_wins_and_older_ones_are_counted():
    wire = Wire()
    assert slots(wire(report(4), report(6), report(5))) == [6]
    assert slots(wire(report(6))) == slots(wire(report(2))) == []
    assert wire.counts.stale == 4
    assert slots(wire(report(0, session=8))) == [0]  # a radio that has restarted
    assert slots(wire(report(2**60))) == [2**60]
    assert slots(wire(report(7))) == [7]


@pytest.mark.parametrize(("same_clock", "epoch"), [(True, 10**9), (False, 5), (False, 10**15)])
def test_a_report_that_waited_a_slot_past_its_deadline_is_stale(same_clock, epoch):
    wire = Wire(same_clock)
    for slot, waited in enumerate([0, 1_400_000, 1_600_000, 0]):
        wire.clock.time = 10**9 + slot * 10**7 + waited
        answers = wire(report(slot, sent=epoch + slot * 10**7, deadline=500_000))
        assert slots(answers) == [slot] * (waited < 1_500_000)


def test_users_leave_and_join_and_weights_change():
    wire = Wire()
    cases = [(H, [1, 1, 1, 1]), (H, [0, 1, 0, 3]), (H[:, :2], [1, 1]), (H, [5, 1, 1, 1])]
    for turn, (h, weights) in enumerate(cases):
        for slot in range(10 * turn, 10 * turn + 10):
            ((header, precoder),) = wire(report(slot, h, weights))
            assert_feasible(NET, precoder)
        assert (header["kind"], header["size"]) == (2, 64 + precoder.nbytes)
        assert not precoder[..., np.equal(weights, 0)].any()
        assert (
            true_rates(NET, h, precoder) @ weights > 0.97 * cobeam.solve(NET, h, weights).objective
        )


@pytest.mark.parametrize("users", [4, 3])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_user_whose_channel_is_not_finite_is_left_out_and_the_rest_are_served(users, bad):
    wire, good = Wire(), H[:, :users]
    h, weights = good.copy(), np.arange(users) != 1
    h[2, 1, 3] = bad
    ((header, precoder),) = wire(report(0, h))
    assert_feasible(NET, precoder)
    assert header["status"] == 3 and not precoder[..., 1].any()
    assert true_rates(NET, good, precoder).sum() > 0.95 * cobeam.solve(NET, good, weights).objective
    summary = wire.counts.summary()
    assert (summary["left_out"], summary["statuses"]["fallback"], summary["answered"]) == (1, 1, 1)
    assert "users [1]" in wire.logged()["left-out", "non-finite"]


@pytest.mark.parametrize("same_clock", [True, False])
@pytest.mark.parametrize("stamped", [True, False])
@pytest.mark.parametrize("period", [10, 20, 640, 20_480])
def test_a_slot_counter_may_wrap(same_clock, stamped, period):
    wire, numbers = Wire(same_clock), [(period - 3 + n) % period for n in range(25)]
    reports = (report(slot, sent=wire.clock.time * stamped) for slot in numbers)
    assert wire.play(reports) == numbers


def test_a_report_that_was_overtaken_by_far_is_no_wrap():
    assert Wire().play([report(100, sent=900), report(50, sent=400), report(99, sent=890)]) == [100]


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (report(0), ("stale", "order")),
        (report(1, sent=1, deadline=1000), ("stale", "expired")),
        (report(1, H[:2]), ("rejected", "shape")),
    ],
    ids=["order", "expired", "shape"],
)
def test_a_service_that_answers_nothing_says_why_until_it_does(message, cause):
    wire = Wire(same_clock=True)
    wire.play([report(0), *[message] * 5])
    assert wire.counts.health() is None and cause in wire.logged()
    wire.play([message] * 10)
    for _ in range(30):
        wire.play([message])
        assert cause[1] in wire.counts.health()
    assert cause[1] in wire.logged()["unhealthy", None]
    wire.play([report(5), report(6)])
    assert wire.counts.health() is None and ("healthy", None) in wire.logged()


def test_health_outlasts_a_stranger_and_returns_when_a_bad_radio_has_gone():
    wire = Wire()
    wire.play(message for slot in range(20) for message in (b"", b"", report(slot)))
    assert ("unhealthy", None) not in wire.logged()
    wire.play([b""] * 20)
    assert "truncated" in wire.counts.health()
    wire.clock.time += 6 * 10**9
    assert ("healthy", None) in wire.logged() and wire.counts.health() is None


def test_a_radio_whose_clock_steps_back_is_answered_again():
    wire = Wire()
    reports = (
        report(slot, sent=wire.clock.time + 10**12 * (slot < 5), deadline=500_000)
        for slot in range(30)
    )
    answered = wire.play(reports)
    assert 5 not in answered and answered[-10:] == list(range(20, 30))
    assert wire.counts.health() is None


def test_radios_in_turn_and_a_broken_link_fail_health():
    wire = Wire(same_clock=True)
    wire.play(report(slot, session=slot // 3) for slot in range(6))
    assert wire.counts.health() is None
    wire.play([report(7, session=0)])
    assert "two radios" in wire.counts.health() and ("radio", "second-radio") in wire.logged()
    wire.notices = [Notice("deaf", "address", "gone")]
    assert wire.logged()["unhealthy", None] == wire.counts.health() == "gone"


@pytest.mark.parametrize(
    ("cost", "kept", "status"), [(200_000, 212_500, 0), (2 * 10**6, 500_000, 2)]
)
def test_time_is_kept_for_the_encoding_and_a_slow_one_makes_the_answer_late(cost, kept, status):
    class SlowEncoding(FakeClock):
        """After the precoder, the engine reads it once, encodes, and reads it again."""

        readings = 2

        def now(self):
            self.readings += 1
            self.time += cost * (self.readings == 2)
            return self.time

    allowed, clock = [], SlowEncoding()

    def in_step(due):
        allowed.append(due - clock.time)
        clock.readings = 0

    wire = Wire(packer=Packer(NET), in_step=in_step, clock=clock)
    for slot in range(2):
        wire(report(slot, wanted=5))
    assert allowed == [10**6, 10**6 - kept]
    assert (wire.sent[0][6], wire.sent[0][50]) == (5, status)


BAD = [
    ("truncated", b""),
    ("truncated", report(1)[:63]),
    ("truncated", report(1)[:-1]),
    ("oversized", report(1) + b"\0"),
    ("oversized", report(1, size=2**32 - 1)),
    ("magic", report(1, magic=b"GET ")),
    ("version", report(1, version=2)),
    ("kind", report(1, kind=99)),
    ("shape", report(1, H[:2])),
    ("shape", report(1, np.hstack([H, H]))),
    ("shape", report(1, H[:, :0])),
    ("non-finite", report(1, H * np.nan)),
    ("non-finite", report(1, H[:, :2] + np.inf)),
    ("kind", report(1, kind=5)),
    ("encoding", report(1, wanted=5)),
    ("non-finite", report(1, weights=[1, np.nan, 1, 1])),
    ("non-finite", report(1, weights=[1, -1, 1, 1])),
]


@pytest.mark.parametrize(("reason", "message"), BAD, ids=[reason for reason, _ in BAD])
def test_a_bad_message_is_counted_and_displaces_no_good_one(reason, message):
    wire = Wire()
    assert slots(wire(report(0), message)) == [0]
    assert {name for name, count in wire.counts.of_slots.rejected.items() if count} == {reason}
    assert slots(wire(report(1))) == [1]


@settings(max_examples=400)
@given(
    st.lists(st.tuples(st.integers(0, 80) | st.integers(0, 607), st.integers(0, 255)), max_size=12),
    st.integers(0, 6000),
    st.binary(max_size=8),
)
def test_no_mutation_stops_the_service_or_breaks_a_budget(edits, length, tail):
    wire, message = Wire(), bytearray(report(0))
    for place, value in edits:
        message[place] = value
    for _, precoder in wire(bytes(message[:length]) + tail * (length % 2)):
        assert_feasible(NET, precoder)
    assert len(wire.sent) + wire.counts.stale + sum(wire.counts.of_slots.rejected.values()) == 1
    ((_, precoder),) = wire(report(0, session=99))
    assert true_rates(NET, H, precoder).sum() > 5


@pytest.mark.parametrize(
    "address",
    ["tcp://0.0.0.0:1", "tcp://*:1", "tcp://[::]:1", "tcp://eth0:1", "tcp://127.0.0.1.example:1"],
)
def test_only_loopback_is_open_without_keys(address, tmp_path):
    with pytest.raises(ValueError, match=r"--keys.*--insecure"):
        check_exposure(address, None, False)
    for allowed in (
        (address, tmp_path, False),
        (address, None, True),
        ("tcp://[::1]:1", None, False),
    ):
        assert check_exposure(*allowed) is None
