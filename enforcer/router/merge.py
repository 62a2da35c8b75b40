"""Merging the source partitions by timestamp, without waiting for ever on a silent one.

A partition with nothing in its queue may still have an older record on its way. So the router
keeps asking the broker where each partition ends. Once it has read up to an end that it asked
for at some time, it has *caught up* to that time: anything more was written later.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from heapq import heapify, heappop, heapreplace
from math import floor, inf

from enforcer.router.intake import Arrival


class Feed:
    """One source partition."""

    def __init__(self, topic: str, partition: int, name: str, position: int) -> None:
        self.topic = topic
        self.partition = partition
        #: What the shards know it by.
        self.name = name
        self.queue: deque[Arrival] = deque()
        #: The next offset to read, and the end as last heard.
        self.position = self.end = position
        self.paused = False
        self._caught_up = -inf
        self._ahead: deque[tuple[int, float]] = deque()
        self._ripening: deque[tuple[int, float]] = deque()
        self._ripe = 0

    @property
    def unreleased(self) -> int:
        """The first offset that has not gone to the shards."""
        return self.queue[0].offset if self.queue else self.position

    def saw_end(self, end: int, asked: float, answered: float) -> None:
        if self._ahead and self._ahead[-1][0] == end:
            self._ahead.pop()
        self._ahead.append((end, asked))
        if end > (self._ripening[-1][0] if self._ripening else self._ripe):
            self._ripening.append((end, answered))
        self.end = end

    def caught_up(self) -> float:
        while self._ahead and self._ahead[0][0] <= self.position:
            self._caught_up = self._ahead.popleft()[1]
        return self._caught_up

    def written_by(self, time: float) -> int:
        """An offset below which every record is known to have been there at ``time``."""
        while self._ripening and self._ripening[0][1] <= time:
            self._ripe = self._ripening.popleft()[0]
        return self._ripe


class Merge:
    def __init__(self, skew: float, *, wall_clock: bool) -> None:
        self.feeds: dict[tuple[str, int], Feed] = {}
        self._skew = skew
        self._wall_clock = wall_clock

    def release(self, limit: int) -> Iterator[tuple[Feed, Arrival]]:
        """Up to ``limit`` arrivals, oldest first, while no silent partition can hold an older."""
        feeds = list(self.feeds.values())
        heads = [(*feed.queue[0][:2], place) for place, feed in enumerate(feeds) if feed.queue]
        heapify(heads)
        horizon = min((feed.caught_up() for feed in feeds if not feed.queue), default=inf)
        # Under the wall clock, what is written after the horizon is at most the skew older than
        # that. The event clock says nothing of when, so a record waits for the skew instead.
        by_time = self._skew if self._wall_clock else -inf
        grace = -self._skew if self._wall_clock else self._skew
        while heads and limit:
            ts, _, place = heads[0]
            queue = (feed := feeds[place]).queue
            if horizon != inf and ts >= 0 and ts > horizon + by_time:
                if queue[0].offset >= feed.written_by(horizon - grace):
                    return
            yield feed, queue.popleft()
            limit -= 1
            if queue:
                heapreplace(heads, (queue[0][0], queue[0][1], place))
            else:
                heappop(heads)
                horizon = min(horizon, feed.caught_up())

    def closed_by_wall(self, now: float) -> int:
        """The last timestamp for which all input is in: never ahead of an unread backlog."""
        fronts = (
            feed.queue[0].ts if feed.queue else feed.caught_up() for feed in self.feeds.values()
        )
        return floor(max(0, min([now, *fronts]) - self._skew)) - 1
