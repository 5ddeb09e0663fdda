"""The one interface through which a slot reaches a method: compiled, planned or distributed."""

from typing import Protocol

from cobeam._core import Report
from cobeam.arrays import ComplexArray, RealArray

__all__ = ["Driver", "Report"]


class Driver(Protocol):
    """The precoder stage of an engine."""

    def restart(self) -> None:
        """Makes the next slot start cold."""

    def step(
        self,
        h: ComplexArray,
        weights: RealArray | None,
        out: ComplexArray,
        due: int | None,
        wants_rates: bool = True,
        error: RealArray | None = None,
    ) -> Report:
        """Writes a feasible precoder for one slot. The caller has checked the arguments.

        Args:
            h: the channel, C-contiguous complex64 or complex128.
            weights: one per user, finite and not negative; None for all 1.
            out: receives the precoder. It is C-contiguous and does not overlap `h`.
            due: nanoseconds on the driver's clock by which to finish, or None for no deadline.
            wants_rates: false saves the time of scoring stale subbands, whose rates are then
                estimates.
            error: that of `h` if it is a forecast, which a driver may ignore.

        Returns:
            A report, with these fields:

            - `status`: an index into `cobeam.solution.STATUSES`. Only the engine calls a slot late.
            - `stale_subbands`: how many kept an earlier slot's beams.
            - `history`: the best objective after each iteration.
            - `power`: the watts of each transmitter.
            - `rates`: each user's bit/s/Hz.
            - `left_out`: the users whose channel was not finite. If that is all of them, the
              precoder, its power and its rates are the last good ones.
        """
