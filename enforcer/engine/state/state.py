"""All the state of one engine, laid out in its storage."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from enforcer.analysis.keys import KeyColumns
from enforcer.analysis.nodes import Table
from enforcer.engine.runtime.aggregates import Recount, RunningAggregate
from enforcer.engine.runtime.awaiting import AwaitingTable
from enforcer.engine.runtime.circuits import Circuits
from enforcer.engine.runtime.dirty_keys import DirtyKeys
from enforcer.engine.runtime.history import RetainedHistory
from enforcer.engine.runtime.indexed import IndexedRows
from enforcer.engine.runtime.last_seen import LastSeen
from enforcer.engine.runtime.obligations import Obligations
from enforcer.engine.runtime.point import OpenTimePoint
from enforcer.engine.runtime.rows import EngineClock, Header, SavedLastSeen
from enforcer.engine.runtime.tables import PastTable
from enforcer.engine.runtime.watches import PendingVerdicts, Watchlist
from enforcer.model.storage import Storage
from enforcer.model.timers import TimerQueue
from enforcer.model.tree import Formula
from enforcer.model.values import Row

_FORGET_EVERY = 16


class State:
    """The compiler adds the tables and obligations that the rules need."""

    def __init__(self, storage: Storage, takes_late: bool) -> None:
        self.storage = storage
        self.takes_late = takes_late
        self._header = storage.rows("engine")
        self.point = point = OpenTimePoint()
        self.deadlines = TimerQueue("deadlines", storage)
        self.expiries = TimerQueue("expiries", storage)
        self.history = RetainedHistory(storage, point)
        self.last_seen: dict[str, LastSeen] = {}
        #: Each table comes after those that it reads.
        self.tables: dict[str, PastTable] = {}
        self.aggregates: dict[str, Recount] = {}
        self.obligations: dict[str, Obligations] = {}
        self.circuits = Circuits(storage, point, self.deadlines)
        self.awaiting: list[AwaitingTable] = []
        self.dirty_keys: dict[str, DirtyKeys] = {}
        #: The open instances of monitored rules: those that circuits follow, and those on history.
        self.verdicts: dict[str, PendingVerdicts] = {}
        self.watchlists: dict[str, Watchlist] = {}
        #: The formulas that are judged on history at the current time-point.
        self.recalled: list[Formula] = []

    @property
    def header(self) -> Header:
        """As it was last saved."""
        return Header(**dict(self._header.get(()) or ()))

    @property
    def left_open(self) -> set[str]:
        """The obligations and watchlists that had entries when it was last saved."""
        return {name for name, count in self.header.open if count}

    def load(self, keys: KeyColumns) -> None:
        """Read what `save` has written. The compiler calls it once it has added all the parts."""
        self.keys = keys
        saved, point = self.header, self.point
        point.now, point.position, point.closed = saved.clock
        self.deadlines.load(saved.deadlines)
        self.expiries.load(saved.expiries)
        self.history.load(saved.history)
        seen = {each.name: each for each in map(SavedLastSeen._make, saved.sightings)}
        for name, sightings in self.last_seen.items():
            sightings.load(seen.get(name) or SavedLastSeen(name, started=point.now))
        counts = dict(saved.open)
        for each in self.open:
            each.count = counts.get(each.name, 0)
        for circuit in self.circuits.all.values():
            circuit.reload()
        for queues in (*self.circuits.waitings.values(), *(t.awaited for t in self.awaiting)):
            queues.reload()
        for holder in self.obligations.values():
            holder.reload()
            holder.deferrals.reload()
            holder.deferrals.start()

    def add_table(self, table: Table) -> PastTable:
        if table.outlook:
            circuit = self.circuits.all[table.name]
            self.awaiting.append(AwaitingTable(table, self.storage, self.expiries, circuit))
            self.tables[table.name] = self.awaiting[-1]
        else:
            self.tables[table.name] = PastTable(table, self.storage, self.expiries)
        return self.tables[table.name]

    def add_last_seen(self, name: str) -> LastSeen:
        self.last_seen[name] = LastSeen(name, self.storage, self.expiries)
        return self.last_seen[name]

    @property
    def open(self) -> list[Obligations | Watchlist]:
        return [*self.obligations.values(), *self.watchlists.values()]

    @property
    def keeps_history(self) -> bool:
        return bool(self.recalled or self.watchlists)

    def derived(self) -> dict[str, tuple[str, Callable[[Row], None]]]:
        """What can be worked out from a table, each with that table and a way to take in a key.

        Each comes after those that it reads.
        """
        found: dict[str, tuple[str, Callable[[Row], None]]] = {}
        owners: list[IndexedRows] = [*self.tables.values(), *self.open, *self.dirty_keys.values()]
        owners += [*self.circuits.waitings.values(), *(each.awaited for each in self.awaiting)]
        for owner in owners:
            for name in owner.indexes:
                found[name] = owner.name, partial(owner.list_under, name)
        for name, table in self.tables.items():
            if table.counted is not table.rows:
                start = partial(table.start_counting, now=self.history.soonest)
                found[f"{name}.counted"] = name, start
        for name, tally in self.aggregates.items():
            if isinstance(tally, RunningAggregate):
                found[name] = tally.table.name, partial(_if_counted, tally)
                found[f"{name}.nodes"] = "", _nothing
        for name, stir in self.dirty_keys.items():
            found[name] = "", _nothing
            for number, (fed_by, feed) in enumerate(stir.feeds):
                found[f"{name}.feed{number}"] = fed_by, feed.change
        return found

    def save(self) -> None:
        """Write to the storage what changes too often to be written each time."""
        point = self.point
        for circuit in self.circuits.all.values():
            circuit.save()
        header = Header(
            clock=EngineClock(point.now, point.position, point.closed),
            deadlines=self.deadlines.save(),
            expiries=self.expiries.save(),
            history=self.history.first if self.keeps_history else point.position + 1,
            open=tuple((each.name, each.count) for each in self.open),
            sightings=tuple(each.save() for each in self.last_seen.values()),
        )
        self._header[()] = tuple(header._asdict().items())

    def copy_from(self, other: State) -> None:
        """Take over all that a state of the same plans holds outside its storage."""
        self.point.copy_from(other.point)
        self.deadlines.copy_from(other.deadlines)
        self.expiries.copy_from(other.expiries)
        self.history.copy_from(other.history)
        self.circuits.copy_from(other.circuits)
        for name, obligations in self.obligations.items():
            obligations.copy_from(other.obligations[name])
        for name, sightings in self.last_seen.items():
            sightings.copy_from(other.last_seen[name])
        for name, watchlist in self.watchlists.items():
            watchlist.count = other.watchlists[name].count
        for table, theirs in zip(self.awaiting, other.awaiting, strict=True):
            table.awaited.spilled = theirs.awaited.spilled

    def expire(self, now: int) -> None:
        """Drop the state that no time-point from ``now`` on can reach."""
        while self.expiries.next_due < now:
            for owner, key in self.expiries.pop():
                # An edit of the policy may have removed the owner.
                table = self.tables.get(owner) or self.last_seen.get(owner)
                if holder := table or self.obligations.get(owner):
                    holder.expire(key, now)

    def record_history(self) -> None:
        history = self.history
        history.record()
        if history.last % _FORGET_EVERY == 0:
            readers = [(formula, history.last) for formula in self.recalled]
            for watchlist in self.watchlists.values():
                oldest = watchlist.oldest()
                readers.append(
                    (watchlist.step.violation, history.last if oldest is None else oldest)
                )
            history.forget(readers)


def _if_counted(tally: RunningAggregate, key: Row) -> None:
    if key in tally.table.counted:
        tally.change(key)


def _nothing(_key: Row) -> None:
    """For rows that fill as others are derived."""
