import signal
import threading

import pytest
import scipy.optimize

from cobeam import routing


def test_ctrl_c_is_heard_while_highs_runs(monkeypatch):
    released, finished = threading.Event(), threading.Event()

    def deaf(*arguments, **options):
        """Like HiGHS, it would not end at a signal: that is raised in the main thread only."""
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        released.wait(60)
        finished.set()

    monkeypatch.setattr(scipy.optimize, "linprog", deaf)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    ring = [(node, (node + 1) % 60) for node in range(60)]
    try:
        with pytest.raises(KeyboardInterrupt):
            routing.max_min_flow(ring, [1.0] * 60, ring, method="lp")
    finally:
        signal.signal(signal.SIGINT, before)
        released.set()
    assert finished.wait(60)
