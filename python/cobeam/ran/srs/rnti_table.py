"""Which RNTI sits on which of a fixed number of seats."""


class Seats:
    """Times are slots. A user who has gone unheard for more than `idle` counts as gone."""

    def __init__(self, seats: int, idle: int) -> None:
        self.by_rnti: dict[int, int] = {}
        self._idle = idle
        self._rntis: list[int | None] = [None] * seats
        self._heard = [0] * seats

    def take(self, rnti: int, slot: int) -> tuple[int, bool] | None:
        """The user's seat, and whether it was given just now. None if all are in use.

        An RNTI that returns after it has gone may be another user's, so its seat counts as new.
        """
        seat = self.by_rnti.get(rnti)
        is_new = seat is None or slot - self._heard[seat] > self._idle
        if seat is None:
            if (seat := self._vacancy(slot)) is None:
                return None
            if (gone := self._rntis[seat]) is not None:
                self.release(gone)
            self.by_rnti[rnti], self._rntis[seat] = seat, rnti
        self._heard[seat] = slot if is_new else max(slot, self._heard[seat])
        return seat, is_new

    def _vacancy(self, slot: int) -> int | None:
        if None in self._rntis:
            return self._rntis.index(None)
        oldest = min(self._heard)
        return self._heard.index(oldest) if slot - oldest > self._idle else None

    def release(self, rnti: int) -> int | None:
        """The seat that is now free, if the user had one."""
        if (seat := self.by_rnti.pop(rnti, None)) is not None:
            self._rntis[seat] = None
        return seat
