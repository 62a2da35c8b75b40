"""The tables of past operators, kept up to date by changes alone."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from typing import Protocol

from enforcer.analysis.nodes import Table
from enforcer.engine.agenda import Agenda
from enforcer.engine.commands import Events
from enforcer.engine.storage import IndexedRows, Storage
from enforcer.language.intervals import DAY
from enforcer.language.values import Row

#: How long a reason can still name the event that ended a row.
ENDINGS_KEPT = 30 * DAY

Keys = Callable[[Events, int], Collection[Row]]


class Follower(Protocol):
    def added(self, key: Row) -> None: ...
    def removed(self, key: Row) -> None: ...


class PastTable(IndexedRows):
    """The state of a SINCE or PREVIOUS as the last time-point left it.

    A row is the timestamp at which the right operand held. Where no single one can stand for all,
    it is a tuple of them.
    """

    #: Compiled: the keys whose right operand holds now, and the rows whose left operand fails.
    begun: Keys
    ended: Keys
    #: Compiled: whether an event that names the whole key ends its row now.
    withdrawn: Callable[..., bool] | None = None

    def __init__(self, table: Table, storage: Storage, expiries: Agenda) -> None:
        super().__init__(table.name, storage)
        self.source = table.source
        self.followers: list[Follower] = []
        self._interval = interval = table.interval
        self._single = not interval.is_calendar and (interval.has_zero or interval.high is None)
        self._expiries = expiries
        self._endings = storage.rows(f"{table.name}.ended")

    def holds(self, key: Row, now: int) -> bool:
        return self.began_at(key, now, None) is not None

    def began_at(self, key: Row, now: int, default: int | None) -> int | None:
        row = self.rows.get(key)
        times: Iterable[int] = () if row is None else (row,) if self._single else row
        return next((time for time in times if self._interval.spans(time, now)), default)

    def ended_at(self, events: Events, now: int, key: Row) -> int | None:
        if self.withdrawn and self.withdrawn(events, now, *key):
            return now
        time: int | None = self._endings.get(key)
        return time

    def record(self, events: Events, now: int) -> None:
        """Take in the enforced time-point."""
        begun = self.begun(events, now)
        for key in self.ended(events, now):
            self._drop(key)
            if self.withdrawn and key not in begun and self.withdrawn(events, now, *key):
                self._endings[key] = now
                self._expiries.push(now + ENDINGS_KEPT, self.name, key)
        for key in begun:
            self.begin(key, now)

    def begin(self, key: Row, now: int) -> None:
        row, high = self.rows.get(key), self._interval.high
        if row is None:
            self.insert(key, now if self._single else (now,))
            if self.withdrawn and key in self._endings:
                del self._endings[key]
            for follower in self.followers:
                follower.added(key)
        elif self._single:
            if high is None or row == now:
                return
            self.rows[key] = now
        else:
            if (times := self._with(row, now)) == row:
                return
            self.rows[key] = times
        if high:
            self._expiries.push(high.after(now), self.name, key)

    def _with(self, times: tuple[int, ...], now: int) -> tuple[int, ...]:
        """``times`` and ``now``, less those whose windows the rest cover from now on."""
        windows = sorted(
            (max(start, now), -(end if end is not None else float("inf")), time)
            for time in (*times, now)
            for start, end in [self._interval.window(time)]
        )
        kept: list[tuple[float, int]] = []
        for start, negated_end, time in windows:
            if -negated_end >= now and (not kept or -negated_end > kept[-1][0]):
                if len(kept) > 1 and start <= kept[-2][0] + 1:
                    kept.pop()
                kept.append((-negated_end, time))
        return tuple(time for _, time in kept)

    def expire(self, key: Row, now: int) -> None:
        """Forget what no time-point from ``now`` on can reach."""
        row, high = self.rows.get(key), self._interval.high
        if row is None:
            ended = self._endings.get(key)
            if ended is not None and ended + ENDINGS_KEPT < now:
                del self._endings[key]
        elif high and all(high.after(time) < now for time in ((row,) if self._single else row)):
            self._drop(key)

    def _drop(self, key: Row) -> None:
        self.delete(key)
        for follower in self.followers:
            follower.removed(key)
