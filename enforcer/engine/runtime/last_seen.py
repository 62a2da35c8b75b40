"""When something last happened, so that a late event can tell whether it came before that."""

from __future__ import annotations

from collections.abc import Callable, Collection

from enforcer.engine.runtime.indexed import picker
from enforcer.engine.runtime.rows import SavedLastSeen
from enforcer.model.events import Events
from enforcer.model.intervals import DAY
from enforcer.model.storage import Storage
from enforcer.model.timers import TimerQueue
from enforcer.model.tree import Formula
from enforcer.model.values import Row

#: For how long it is remembered that a row was ended, or that a duty was met.
KEPT = 30 * DAY

KeyQuery = Callable[[Events, int], Collection[Row]]


class LastSeen:
    """For each value of a query's variables, the last timestamp at which it held."""

    #: Compiled: the values for which it holds now.
    found: KeyQuery
    source: Formula

    def __init__(self, name: str, storage: Storage, expiries: TimerQueue) -> None:
        self._rows = storage.rows(name)
        self._expiries = expiries
        self.load(SavedLastSeen(name))

    def load(self, saved: SavedLastSeen) -> None:
        self.name, self.started, self._forgotten = saved

    def save(self) -> SavedLastSeen:
        return SavedLastSeen(self.name, self.started, self._forgotten)

    def copy_from(self, other: LastSeen) -> None:
        self.started, self._forgotten = other.started, other._forgotten

    def know_no_more_than(self, other: LastSeen) -> None:
        """Know no more of the past than ``other`` does."""
        self.started = max(self.started, other.started)
        self._forgotten = max(self._forgotten, other._forgotten)

    def last(self, key: Row) -> int:
        """Or -1, if it is not known to have held."""
        time: int | None = self._rows.get(key)
        return -1 if time is None else time

    def knows_all_after(self, time: int) -> bool:
        return time >= self.started and time >= self._forgotten

    def record(self, events: Events, now: int, dated: int | None = None) -> None:
        time = now if dated is None else dated
        for key in self.found(events, time):
            if self.last(key) < time:
                self._rows[key] = time
                self._expiries.push(now + KEPT, self.name, key)

    def expire(self, key: Row, now: int) -> None:
        if 0 <= (time := self.last(key)) < now - KEPT:
            del self._rows[key]
            self._forgotten = max(self._forgotten, time)


class Projected:
    """LastSeen, looked up by a longer key."""

    def __init__(self, last_seen: LastSeen, columns: tuple[int, ...]) -> None:
        self.last_seen = last_seen
        self._pick = picker(columns)

    def last(self, key: Row) -> int:
        return self.last_seen.last(self._pick(key))
