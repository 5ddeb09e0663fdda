"""Estimates of how long work takes, for the loops that keep a deadline in Python."""


def bounded(taken: float, estimate: float) -> float:
    """A stall says little about the next run, so it at most doubles the estimate."""
    return min(taken, 2 * estimate) if estimate else taken


def recent(taken: float, estimate: float) -> float:
    """The next estimate, which rises at once and falls slowly."""
    return max(bounded(taken, estimate), 0.9 * estimate)
