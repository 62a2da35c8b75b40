"""One source partition, as its router knows it.

A partition that is silent may still have an older record on its way. So the router keeps asking
the broker where each one ends. Once it has read up to an end that it asked for at some moment, it
has *caught up* to that moment: anything more was written later.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from confluent_kafka import Message
from msgspec import Struct

from enforcer.ingest.router.gate_order import GateOrder
from enforcer.wire.batches import Run, SourceSet, Watermark
from enforcer.wire.items import Item, Rank
from enforcer.wire.watermarks import NOTHING_KNOWN, furthest, passable

#: About what a record takes in memory, besides its own bytes.
ITEM_BYTES = 600


class Progress(Struct, array_like=True, frozen=True):
    """What every shard's log has of one source. Another router can go on from here."""

    offset: int
    watermark: Watermark = Watermark()
    seen: float = 0.0
    #: About how many bytes of memory the shards need for what they still hold of it.
    held: int = 0
    #: The offset of the last tombstone that went to its gate.
    last_tombstone: int = -1


class RouterProgress:
    """What the routers have said of their progress."""

    def __init__(self) -> None:
        #: Where the next router of each source should start.
        self.starts: dict[str, Progress] = {}
        #: What every shard has heard of it. A router that goes back does not take that back.
        self.watermarks: dict[str, Watermark] = {}

    def post(self, progress: Mapping[str, Progress], routing: Collection[str]) -> None:
        for source, each in progress.items():
            known = self.starts.get(source)
            if source in routing or not known or each.offset > known.offset:
                self.starts[source] = each
            self.watermarks[source] = furthest(
                each.watermark, self.watermarks.get(source, NOTHING_KNOWN)
            )


class _Stretch(NamedTuple):
    """Records that the shards may still hold."""

    rank: Rank
    seen: float
    size: int


class PartitionFeed:
    def __init__(
        self, source: str, topic: str, partition: int, start: Progress, *, earliest: bool = False
    ) -> None:
        self.source = source
        self.topic = topic
        self.partition = partition
        #: The next offset to route, and the end as last heard.
        self.position = self.end = start.offset
        #: The rank of the last record that was routed, and a moment at which it was there.
        self.time, self.sent, self.seen = start.watermark.time, start.watermark.sent, start.seen
        #: Records that have been read and not routed, and an offset up to which that is all.
        self.waiting: list[Message] = []
        self.read_to = start.offset
        #: For each shard: the items that it has not been sent.
        self.items: defaultdict[int, list[Item]] = defaultdict(list)
        #: The shards that have an item among those which is `Extra.shared`.
        self.sharing: set[int] = set()
        self.delivered = start.offset
        #: As of the last beat that the broker has acknowledged.
        self.progress = start
        self.is_paused = False
        #: Whether the broker no longer has the offset after those that were read.
        self.is_cut_off = False
        self.gate_order = GateOrder(0 if earliest else start.offset, start.last_tombstone)
        #: Why it does not go on, if that is known, and the moment before which it is not tried.
        self.stall: str | None = None
        self.retry_at = 0.0
        self.failures = 0
        self._start, self._earliest = start.offset, earliest
        self._told: dict[int, int] = {}
        self._caught_up = start.watermark.caught_up
        self._ends_ahead: deque[tuple[int, float]] = deque()
        self._ends_seen: deque[tuple[int, float]] = deque()
        self._held: deque[_Stretch] = deque()
        self.held = 0
        if start.held:
            self._hold(start.held)

    @property
    def place(self) -> tuple[str, int]:
        return self.topic, self.partition

    @property
    def watermark(self) -> Watermark:
        return Watermark(self.time, self.sent, self._caught_up)

    @property
    def waiting_bytes(self) -> int:
        """About, going by the last record."""
        return len(self.waiting) * (len(self.waiting[-1]) + ITEM_BYTES) if self.waiting else 0

    def saw_end(self, end: int, asked: float, answered: float) -> None:
        if self._ends_ahead and self._ends_ahead[-1][0] == end:
            self._ends_ahead.pop()
        self._ends_ahead.append((end, asked))
        if end > max(self.end, self.position):
            self._ends_seen.append((end, answered))
        self.end = end

    def excuse(self, moment: float) -> None:
        """Count it as caught up, whatever it has still to send."""
        self._ends_ahead = deque([(self.position, moment)])

    def catch_up(self) -> bool:
        """Take note of what has been read. Return whether that moves the watermark."""
        if not self.waiting:
            self.position = max(self.position, self.read_to)
        before = self._caught_up
        while self._ends_ahead and self._ends_ahead[0][0] <= self.position:
            _, self._caught_up = self._ends_ahead.popleft()
        return self._caught_up != before

    def routed(self, position: int, size: int, now: float) -> None:
        """The records up to ``position`` are in `items`, where they take ``size`` bytes."""
        self.position = position
        while self._ends_seen and self._ends_seen[0][0] < position:
            self._ends_seen.popleft()
        self.seen = self._ends_seen[0][1] if self._ends_seen else now
        self._hold(size)

    def _hold(self, size: int) -> None:
        self._held.append(_Stretch((self.time, self.sent), self.seen, size))
        self.held += size

    def settle(self, source_set: SourceSet, watermarks: Sequence[Watermark]) -> None:
        """Forget the records that shards with these watermarks have let through."""
        held = self._held
        if held and held[-1].rank <= passable(source_set, watermarks, held[-1].seen):
            held.clear()
            self.held = 0
        while held and held[0].rank <= passable(source_set, watermarks, held[0].seen):
            self.held -= held.popleft().size

    def run_for(self, shard: int, watermark: Watermark) -> Run:
        """What ``shard`` has not heard yet. From now on it counts as told."""
        start = self._told.get(shard, self._start)
        run = Run(
            source=self.source,
            start=start,
            end=self.position,
            watermark=watermark,
            seen=self.seen,
            delivered=self.delivered,
            earliest=self._earliest and start == self._start,
            shares=shard in self.sharing,
            items=self.items.pop(shard, []),
        )
        self._told[shard] = self.position
        self.sharing.discard(shard)
        return run
