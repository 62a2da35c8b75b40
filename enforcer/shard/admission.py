"""From a shard's log to the items that it judges, each at its time. `export` prints the same."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from enforcer.deployment import formats, formats_v1
from enforcer.deployment.formats import Batch, Extra, Item
from enforcer.shard.merge import Merge

#: Splits an item's events afresh, if they were split by a policy with another routing.
Refit = Callable[[str, list[Item]], None]


class Admission:
    def __init__(self, merge: Merge, refit: Refit, now: int = 0, closed: int = -1) -> None:
        self.merge = merge
        self.now = now
        self.closed = closed
        #: The router's clock, as of the last batch.
        self.at = 0.0
        #: Whether the last batch had any item, held or not.
        self.had_items = False
        #: By how many seconds each late time-point of the last batch was moved.
        self.delays: list[int] = []
        self._refit = refit

    def take(self, data: bytes | None, place: str) -> Iterator[Item]:
        """The items that a batch lets through, with ``ts`` set to the time to judge them at.

        When the last has been taken, `closed` says up to when no more will come.
        """
        if formats_v1.is_batch(data):
            merged = formats_v1.unpack_batch(data, place)
            self.at, items = merged.at, self.merge.take_merged(merged)
            self._refit("", items)
            self.had_items = bool(items)
        else:
            batch = formats.unpack(data, Batch, place)
            filled = [run for run in batch.runs if run.items]
            for run in filled:
                self._refit(batch.routing, run.items)
            self.at, items = batch.at, self.merge.take(batch)
            self.had_items = bool(filled or items)
        self.delays = []
        for item in items:
            if item.extra:
                self._heed(item, item.extra)
            if (item.ts != self.now or item.ts <= self.closed) and (item.event or item.parts):
                self._date(item)
            yield item
        self.closed = max(self.closed, self.merge.closes)

    def _date(self, item: Item) -> None:
        """An item is judged at its own time, unless the shard is past that."""
        if item.ts > self.now or self.closed >= self.now:
            self.now = max(item.ts, self.closed + 1)
        if self.now > item.ts:
            self.delays.append(self.now - item.ts)
            item.ts = self.now

    def _heed(self, item: Item, extra: Extra) -> None:
        if extra.tick is not None:
            self.closed = max(self.closed, extra.tick)
        elif extra.subject and extra.expires is not None and extra.expires < self.at:
            # Its sender has given up, so the action did not happen. The facts beside it stand.
            extra.refusal = "the request had expired when it was admitted"
            name, _ = extra.subject
            parts = item.parts or {}
            for group, events in list(parts.items()):
                if events.pop(name, None) and not events:
                    del parts[group]
