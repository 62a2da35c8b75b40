"""Dealing out the state of one keyed group of rules from the old engines to the new ones."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter

from enforcer.analysis.sharding import Group
from enforcer.diagnostics import StateError
from enforcer.engine.runtime.aggregates import RunningAggregate
from enforcer.engine.state import State
from enforcer.lifecycle.reshard.owners import Mover, Old, Owners, at
from enforcer.lifecycle.reshard.pending import move_pending
from enforcer.lifecycle.reshard.retained import move_history
from enforcer.model.timers import Timer
from enforcer.model.tree import Formula, Var
from enforcer.model.values import Row


def move_state(
    group: Group, olds: Sequence[Old], news: Sequence[State], on_row: Callable[[], None]
) -> None:
    """The ``olds`` must stand at one time, with nothing deferred, and the ``news`` be empty.

    ``on_row`` is called between two rows, and may write out what the storages have gathered.
    """
    if any(old.state.watchlists.keys() != news[0].watchlists.keys() for old in olds):
        advice = "try again once they have been decided, and the workers have been restarted"
        raise StateError("instances from format version 1 still await their verdict", help=advice)
    owners, clock = Owners(group.routes, len(olds), len(news)), olds[0].state.point
    # Positions tell occurrences apart, and are in the ids of commands, so none may come again.
    position = sum(old.state.point.position + 1 for old in olds) - 1
    for new in news:
        new.point.now, new.point.closed, new.point.position = clock.now, clock.closed, position
    mover = _TableMover(owners, olds, news, on_row)
    mover.move_tables()
    mover.move_sightings()
    move_pending(owners, olds, news, on_row)
    move_history(owners, olds, news)
    mover.move_reminders()
    mover.move_stirs()


class _TableMover(Mover):
    def _dealt(self, name: str, place: int | None) -> Iterator[tuple[int, Row, object]]:
        homes = self._owners.homes
        for shard, old in enumerate(self._olds):
            for key, value in old.scan(name, None):
                for home in homes(shard, at(key, place)):
                    yield home, key, value
                self._on_row()

    def _copy(self, name: str, place: int | None) -> None:
        targets = [new.storage.rows(name) for new in self._news]
        for home, key, value in self._dealt(name, place):
            targets[home][key] = value

    def move_tables(self) -> None:
        """Indexes and running tallies are made anew."""
        for name, first in self._news[0].tables.items():
            place = self._owners.key_in(first.source, first.variables)
            tables = [new.tables[name] for new in self._news]
            tallies = [
                [
                    t
                    for t in new.aggregates.values()
                    if isinstance(t, RunningAggregate) and t.table is table
                ]
                for new, table in zip(self._news, tables, strict=True)
            ]
            is_counted = first.counted is first.rows
            for home, key, row in self._dealt(name, place):
                tables[home].insert(key, row)
                for tally in tallies[home] if is_counted else ():
                    tally.change(key)
            for home, key, row in () if is_counted else self._dealt(f"{name}.counted", place):
                tables[home].counted[key] = row
                for tally in tallies[home]:
                    tally.change(key)
            self._copy(f"{name}.ended", place)

    def move_sightings(self) -> None:
        for name, first in self._news[0].last_seen.items():
            self._copy(name, self._owners.key_in(first.source, first.source.free))
            for new in self._news:
                for old in self._olds:
                    new.last_seen[name].doubt_like(old.state.last_seen[name])

    def move_reminders(self) -> None:
        """One that finds nothing to do does no harm."""
        state, key_in = self._news[0], self._owners.key_in
        shared: dict[str, tuple[Formula, tuple[Var, ...]]] = {
            **{name: (t.source, t.variables) for name, t in state.tables.items()},
            **{name: (s.source, s.source.free) for name, s in state.last_seen.items()},
        }
        formulas = {name: each.step.formula for name, each in state.obligations.items()}
        formulas |= {name: each.source for name, each in state.circuits.waitings.items()}
        places = {name: key_in(*each) for name, each in shared.items()}
        places |= {name: key_in(formula, formula.free) for name, formula in formulas.items()}
        for kind in ("deadlines", "expiries"):
            agendas = [getattr(new, kind) for new in self._news]
            each = (self._reminders(shard, kind) for shard in range(len(self._olds)))
            for due, shard, (_, owner, key) in heapq.merge(*each, key=itemgetter(0)):
                # An edit of the policy may have removed its owner.
                if owner in places:
                    value, is_alike = at(key, places[owner]), owner in shared
                    for home in self._owners.homes(shard, value, is_alike=is_alike):
                        agendas[home].push(due, owner, key)
                self._on_row()

    def _reminders(self, shard: int, kind: str) -> Iterator[tuple[int, int, Timer]]:
        entries = getattr(self._olds[shard].state, kind).entries()
        return ((each.due, shard, each) for each in entries)

    def move_stirs(self) -> None:
        """A key that is stirred is only looked at again, so each may be stirred everywhere."""
        for name in self._news[0].dirty_keys:
            for old in self._olds:
                for key, _ in old.scan(name, None):
                    for new in self._news:
                        new.dirty_keys[name].stir(key)
                    self._on_row()
