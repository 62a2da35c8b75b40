"""From a shard's log to the items that it judges, each at its time. `export` prints the same."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from enforcer.model.events import Load
from enforcer.model.storage import Rows
from enforcer.shard.merge import Merge
from enforcer.wire import packing
from enforcer.wire.batches import Batch
from enforcer.wire.compat import v1 as formats_v1
from enforcer.wire.control import HistoryPiece
from enforcer.wire.items import Extra, Item
from enforcer.wire.rows import Marker

REPEAT = "it has been resubmitted before"
TAKEN = "taken"
_COUNTED, _LEFT_OUT = 1, 2
#: Splits an item's events afresh, if they were split by a policy with another routing.
Refit = Callable[[bytes, list[Item]], None]


class Sequencer:
    def __init__(self, merge: Merge, refit: Refit, marker: Marker, taken: Rows) -> None:
        """``taken`` has a row for each `Extra.once` so far."""
        self._taken = taken
        self.merge = merge
        self.now, self.closed, self.front = marker.now, marker.closed, marker.front
        #: The router's clock, as of the last batch.
        self.at = 0.0
        #: Whether the last batch had any item, held or not.
        self.had_items = False
        #: What the last batch was, if it came from no router.
        self.control: Batch | None = None
        #: If that was history whose time has come: how to take it, and its items that are new.
        self.load: Load | None = None
        self.history: list[Item] = []
        self._refit = refit

    def take(self, data: bytes | None, place: str) -> Iterator[Item]:
        """The items that a batch lets through, with ``ts`` set to the time to judge them at.

        One that is late has its own time in `Extra.dated`, unless it came in a batch of version 1.
        When the last has been taken, `closed` says up to when no more will come.
        """
        self.control = self.load = None
        if formats_v1.is_batch(data):
            merged = formats_v1.unpack_batch(data, place)
            self.at, items = merged.at, self.merge.take_merged(merged)
            self._refit(b"", items)
            self.had_items = bool(items)
        else:
            batch = packing.unpack(data, Batch, place)
            if batch.control:
                self.control, self.had_items = batch, False
                if history := batch.control.history:
                    self._admit(batch, history, is_awaited=bool(batch.control.id))
                return
            filled = [run for run in batch.runs if run.items]
            for run in filled:
                self._refit(batch.routing, run.items)
            self.at, items = batch.at, self.merge.take(batch)
            self.had_items = bool(filled or items)
        for item in items:
            if item.extra:
                self._heed(item, item.extra)
                if item.extra.dry_run:
                    yield item
                    continue
            if (item.ts != self.now or item.ts <= self.closed) and (item.event or item.parts):
                self._date(item)
            yield item
        self.closed = max(self.closed, self.merge.closes)
        self.front = max(self.front, items[-1].time) if items else self.front

    def _admit(self, batch: Batch, history: HistoryPiece, *, is_awaited: bool) -> None:
        """What would take time past unread input is not admitted, if its sender can try again."""
        source_set, soonest = self.merge.state.source_set, max(self.now, self.closed + 1)
        if is_awaited and history.until > soonest and (not source_set or source_set.wall_clock):
            return
        self.now = max(soonest, history.until)
        self.front = max(self.front, history.until)
        self._refit(batch.routing, history.items)
        self.history = [
            item
            for item in history.items
            if (item.event or item.parts)
            and not (item.extra and self._is_repeat(item.extra, retries=history.is_complete))
        ]
        start = max(self.now, int(batch.at)) if history.grace else self.now
        self.load = Load(int(batch.at), start + history.grace, history.is_complete)

    def _is_repeat(self, extra: Extra, *, retries: bool = False) -> bool:
        if extra.once is None:
            return False
        before = self._taken.get(extra.once)
        if not (is_repeat := before == _COUNTED or (before == _LEFT_OUT and not retries)):
            self._taken[extra.once] = _COUNTED
        return is_repeat

    def leave_out(self, item: Item) -> None:
        """Let an item of history come again, in a load that is said to be complete."""
        if item.extra and item.extra.once:
            self._taken[item.extra.once] = _LEFT_OUT

    def _date(self, item: Item) -> None:
        """An item is judged at its own time, unless the shard is past that."""
        if item.ts > self.now or self.closed >= self.now:
            self.now = max(item.ts, self.closed + 1)
        self.front = max(self.front, item.time)
        if self.now > item.ts:
            if self._is_late(item):
                item.extra = item.extra or Extra()
                item.extra.dated = item.ts
            item.ts = self.now

    def _is_late(self, item: Item) -> bool:
        # An action that waits for its decision has not happened yet, whatever its timestamp says.
        if item.extra and (subject := item.extra.subject):
            name, _ = subject
            if all(events.keys() <= {name} for events in (item.parts or {}).values()):
                return False
        source_set = self.merge.state.source_set
        if not source_set or not source_set.wall_clock:
            return source_set is not None
        # `now` is no measure: a timestamp ahead of the wall clock moves it, and makes nobody late.
        return item.ts <= self.closed or item.ts < self.front - source_set.skew

    def _heed(self, item: Item, extra: Extra) -> None:
        if self._is_repeat(extra):
            item.event, item.parts = "", None
            extra.subject, extra.copy, extra.refusal = None, None, REPEAT
        elif extra.tick is not None:
            self.closed = max(self.closed, extra.tick)
        elif extra.subject and extra.expires is not None and extra.expires < self.at:
            # Its sender has given up, so the action did not happen. The facts beside it stand.
            extra.refusal = "the request had expired when it was admitted"
            name, _ = extra.subject
            parts = item.parts or {}
            for group, events in list(parts.items()):
                if events.pop(name, None) and not events:
                    del parts[group]
