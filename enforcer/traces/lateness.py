"""When a time-point is judged, and whether it is late.

A shard's sequencer, direct answers, the stand-in and `replay` all go by this one rule. A time-point
is judged at its own timestamp unless time is past that. If it is also late, the engine dates it
back to its own timestamp.
"""

from __future__ import annotations

from collections.abc import Iterable


class JudgingTime:
    """How far the time of one shard, or of one trace, has come."""

    def __init__(self, now: int = 0, closed: int = -1, front: int = 0) -> None:
        #: The time at which the last time-point was judged.
        self.now = now
        #: No more time-points are judged at or before this timestamp.
        self.closed = closed
        #: The latest arrival so far. An arrival is the time in an item's rank: under the wall clock
        #: the newest timestamp of its partition, but never ahead of that clock.
        self.front = front

    def time_for(self, ts: int) -> int:
        """The time at which a time-point with this timestamp would be judged."""
        return max(ts, self.now, self.closed + 1)

    def is_late(self, ts: int, arrival: int, skew: float | None) -> bool:
        """``skew`` is None under the event clock, where no disorder is tolerated."""
        if self.time_for(ts) == ts:
            return False
        # `now` is no measure: a timestamp ahead of the wall clock moves it, and makes nobody late.
        return skew is None or ts <= self.closed or ts < max(self.front, arrival) - skew

    def advance_to(self, ts: int, arrival: int) -> int:
        """Take note of a time-point, and return the time to judge it at."""
        self.now, self.front = self.time_for(ts), max(self.front, arrival)
        return self.now

    def close(self, ts: int) -> None:
        self.closed = max(self.closed, ts)


def is_only_pending(subject: tuple[str, object] | None, names: Iterable[str]) -> bool:
    """Whether a time-point with events of these ``names`` is only an action that awaits a decision.

    Such an action has not happened yet, whatever its timestamp says, so it is never late.
    """
    return subject is not None and all(name == subject[0] for name in names)
