"""All the state of one engine, laid out in its storage."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from enforcer.analysis.nodes import Table
from enforcer.engine.agenda import Agenda
from enforcer.engine.aggregates import Recount, RunningTally
from enforcer.engine.history import History
from enforcer.engine.obligations import Obligations
from enforcer.engine.point import Point
from enforcer.engine.rows import Clock, Header, SavedSightings
from enforcer.engine.sightings import Sightings
from enforcer.engine.storage import Storage, index_name
from enforcer.engine.tables import PastTable
from enforcer.engine.watches import Watchlist
from enforcer.language.tree import Formula
from enforcer.language.values import Row

_FORGET_EVERY = 16


class State:
    """The compiler adds the tables and obligations that the rules need."""

    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self._header = storage.rows("engine")
        saved = Header(**dict(self._header.get(()) or ()))
        self.point = point = Point()
        point.now, point.position, point.closed = saved.clock
        self.deadlines = Agenda("deadlines", storage, saved.deadlines)
        self.expiries = Agenda("expiries", storage, saved.expiries)
        self.history = History(storage, point, saved.history)
        self.saved_counts = dict(saved.open)
        self._saved_sightings = {
            each.name: each for each in map(SavedSightings._make, saved.sightings)
        }
        self.sightings: dict[str, Sightings] = {}
        #: Each table comes after those that it reads.
        self.tables: dict[str, PastTable] = {}
        self.tallies: dict[str, Recount] = {}
        self.obligations: dict[str, Obligations] = {}
        self.watchlists: dict[str, Watchlist] = {}
        #: The formulas that are judged on history at the current time-point.
        self.recalled: list[Formula] = []

    def add_table(self, table: Table) -> PastTable:
        self.tables[table.name] = PastTable(table, self.storage, self.expiries)
        return self.tables[table.name]

    def add_sightings(self, name: str) -> Sightings:
        saved = self._saved_sightings.get(name) or SavedSightings(name, started=self.point.now)
        self.sightings[name] = Sightings(saved, self.storage, self.expiries)
        return self.sightings[name]

    @property
    def open(self) -> list[Obligations | Watchlist]:
        return [*self.obligations.values(), *self.watchlists.values()]

    @property
    def keeps_history(self) -> bool:
        return bool(self.recalled or self.watchlists)

    def derived(self) -> dict[str, tuple[str, Callable[[Row], None]]]:
        """The indexes and running tallies, each with its table and a way to take in a key of it."""
        found: dict[str, tuple[str, Callable[[Row], None]]] = {}
        for owner in (*self.tables.values(), *self.open):
            for places in owner.indexes:
                found[index_name(owner.name, places)] = (
                    owner.name,
                    partial(owner.list_under, places),
                )
        for name, tally in self.tallies.items():
            if isinstance(tally, RunningTally):
                found[name] = tally.table.name, tally.added
        return found

    def save(self) -> None:
        """Write to the storage what changes too often to be written each time."""
        point = self.point
        header = Header(
            clock=Clock(point.now, point.position, point.closed),
            deadlines=self.deadlines.save(),
            expiries=self.expiries.save(),
            history=self.history.first if self.keeps_history else point.position + 1,
            open=tuple((each.name, each.count) for each in self.open),
            sightings=tuple(each.save() for each in self.sightings.values()),
        )
        self._header[()] = tuple(header._asdict().items())

    def expire(self, now: int) -> None:
        """Drop the state that no time-point from ``now`` on can reach."""
        while self.expiries.next_due < now:
            for owner, key in self.expiries.pop():
                # An edit of the policy may have removed the owner.
                table = self.tables.get(owner) or self.sightings.get(owner)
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
