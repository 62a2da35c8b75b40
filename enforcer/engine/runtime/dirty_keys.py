"""The keys whose state has changed since the last time-point: see `analysis.changes`."""

from __future__ import annotations

from collections.abc import Collection

from enforcer.engine.runtime.indexed import IndexedRows
from enforcer.engine.runtime.point import OpenTimePoint
from enforcer.model.events import Events
from enforcer.model.storage import Storage
from enforcer.model.values import Row


class DirtyKeys(IndexedRows):
    """A row is the position of the time-point at or after which its key became dirty."""

    def __init__(self, name: str, storage: Storage, point: OpenTimePoint) -> None:
        super().__init__(name, storage)
        #: The events that make a key dirty, each with the columns that make up the key.
        self.events: list[tuple[str, tuple[int, ...]]] = []
        #: The tables whose changes make a key dirty.
        self.feeds: list[tuple[str, DirtyFeed]] = []
        self._point = point
        self._stored = self.index(()).members
        self._known: tuple[object, Events, Collection[Row]] = (None, {}, ())

    def keys(self, events: Events) -> Collection[Row]:
        version = self._point.position, len(self._point.journal)
        if self._known[0] != version or self._known[1] is not events:
            self._known = version, events, dict.fromkeys([*self._stored(()), *self._of(events)])
        return self._known[2]

    def _of(self, events: Events) -> list[Row]:
        return [
            tuple([row[column] for column in columns])
            for name, columns in self.events
            for row in events.get(name, ())
        ]

    def mark(self, key: Row) -> None:
        if key in self.rows:
            self.rows[key] = self._point.position
        else:
            self.insert(key, self._point.position)

    def record(self, events: Events) -> None:
        """After all tables have taken in the time-point."""
        for key in self._of(events):
            self.mark(key)
        for key in self._stored(()):
            if self.rows.get(key) < self._point.position:
                self.delete(key)


class DirtyFeed:
    """Listens to a table, and marks the key of each row that comes or goes."""

    def __init__(self, dirty: DirtyKeys, columns: tuple[int, ...]) -> None:
        self._dirty = dirty
        #: The columns of the table that make up a dirty key.
        self.columns = columns

    def change(self, key: Row, _by: int = 1) -> None:
        self._dirty.mark(tuple([key[column] for column in self.columns]))
