"""Beside the slot loop: logs what was counted, mends the links, and judges the health."""

import time
from collections import Counter
from collections.abc import Callable, Sequence

from cobeam.edge.server.logs import Log
from cobeam.edge.server.metrics import Counts
from cobeam.edge.transport.links import Notice, Tended

# The service is deaf once this many messages have gone unanswered, over this many seconds.
_DEAF_MESSAGES, _DEAF_SECONDS = 5, 1.0
# It hears again after this many answers: one alone may be due to forgetting the sessions.
_ENOUGH_ANSWERS = 2
_FORGIVEN_AFTER = 5.0  # seconds, after which a radio that was at fault is taken to have gone
_WHY_STALE = {
    "order": "its slot is not above the last that was answered",
    "expired": "it came a whole deadline too late; is its time from the monotonic clock?",
    "overwritten": "the radio wrote over it; it sends faster than the service can answer",
    "sounding": "a sounding was not finite, was all zero, or was no newer than its user's last",
    "calibration": "a calibration was older than the last",
}
_UNSOUNDED = "beams are requested, but no user has been sounded, so they are empty"
_TWO_RADIOS = "two radios are sending at once, and displace each other's reports"


class Watch:
    """Reads nothing of the slots but their counts.

    Args:
        counts: the service's. Its `refused` and `trouble` are set here.
        log: where to write.
        tended: the links, and whatever else must be looked after.
        recover: called when the service has gone deaf.
        one_radio: whether the link can carry only one.
        now: seconds.
    """

    def __init__(
        self,
        counts: Counts,
        log: Log,
        tended: Sequence[Tended],
        recover: Callable[[], None],
        one_radio: bool = False,
        now: Callable[[], float] = time.monotonic,
    ) -> None:
        self._counts, self._log, self._tended = counts, log, tended
        self._recover, self._one_radio, self._now = recover, one_radio, now
        self._seen: Counter[tuple[str, str]] = Counter()
        self._dropped: Counter[Notice] = Counter()  # since the service last did well
        self._answered = 0  # at that time
        self._first_drop = self._last_drop = 0.0
        self._deafness: str | None = None
        self._crowded_until = 0.0
        self._unsounded: tuple[float, float] | None = None  # the first and the last such request
        self._logged_trouble: str | None = None

    def look(self) -> None:
        counts, now = self._counts, self._now()
        drops = self._drops()
        notices = [notice for part in self._tended for notice in part.tend()]
        for event, reason, detail, level in (*drops, *self._news(now), *notices):
            if event == "refused":
                counts.refused[reason] += 1
            if event != "deaf":
                self._log.rarely(event, reason, level, detail=detail)
        self._judge_hearing(drops, now)
        crowded = _TWO_RADIOS if self._one_radio and now < self._crowded_until else None
        broken = next((notice.detail for notice in notices if notice.event == "deaf"), None)
        unsounded = self._judge_soundings(now)
        counts.trouble = broken or crowded or self._deafness or unsounded
        if counts.trouble != self._logged_trouble:
            self._logged_trouble = counts.trouble
            if counts.trouble:
                self._log.write("unhealthy", "error", detail=counts.trouble)
            else:
                self._log.write("healthy")

    def _rise(self, event: str, reason: str, count: int) -> int:
        """By how much a count has risen since the last look."""
        rise = count - self._seen[event, reason]
        self._seen[event, reason] = count
        return rise

    def _drops(self) -> dict[Notice, int]:
        """How many messages went unanswered, for each cause but a newer report."""
        counts, drops = self._counts.of_slots, {}
        for reason, count in counts.rejected.items():
            if rise := self._rise("rejected", reason, count):
                drops[Notice("rejected", reason, counts.details[reason])] = rise
        for reason, detail in _WHY_STALE.items():
            if rise := self._rise("stale", reason, counts.stale_by[reason]):
                drops[Notice("stale", reason, detail)] = rise
        return drops

    def _news(self, now: float) -> list[Notice]:
        counts, news = self._counts.of_slots, []
        if self._rise("radio", "joined", counts.sessions):
            self._log.rarely("radio", "joined", "info", session=f"{counts.session:016x}")
        if self._rise("radio", "second-radio", counts.interleaved):
            self._crowded_until = now + _FORGIVEN_AFTER
            news.append(Notice("radio", "second-radio", _TWO_RADIOS))
        if self._rise("left-out", "non-finite", counts.left_out):
            detail = f"the channel of users [{counts.last_left_out}] is not finite"
            news.append(Notice("left-out", "non-finite", detail))
        return news

    def _judge_soundings(self, now: float) -> str | None:
        """A radio may well ask for a few slots before its first sounding is there."""
        counts, span = self._counts.of_slots, self._unsounded
        if self._rise("request", "unsounded", counts.unsounded):
            span = (span[0] if span else now), now
        if self._rise("sounding", "taken", counts.soundings) or (
            span and now - span[1] > _FORGIVEN_AFTER
        ):
            span = None
        self._unsounded = span
        return _UNSOUNDED if span and span[1] - span[0] >= _DEAF_SECONDS else None

    def _judge_hearing(self, drops: dict[Notice, int], now: float) -> None:
        answered = self._counts.answered
        for notice, rise in drops.items():
            if not self._dropped:
                self._first_drop = now
            self._last_drop = now
            self._dropped[notice._replace(detail="")] += rise  # a sender can vary the detail
        if answered - self._answered >= _ENOUGH_ANSWERS or now - self._last_drop > _FORGIVEN_AFTER:
            self._deafness = None
        elif self._dropped.total() >= _DEAF_MESSAGES and now - self._first_drop >= _DEAF_SECONDS:
            event, reason, *_ = self._dropped.most_common(1)[0][0]
            why = _WHY_STALE.get(reason) or self._counts.of_slots.details[reason]
            self._deafness = f"every message is dropped as {event} ({reason}): {why}"
            self._recover()
        else:
            return
        self._answered = answered
        self._dropped.clear()
