"""The recent time-points, kept for formulas that no table serves."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Collection, Iterable, Sequence

from enforcer.engine.runtime.point import OpenTimePoint
from enforcer.engine.runtime.rows import RetainedTimePoint
from enforcer.model.events import Events
from enforcer.model.logic import events_in
from enforcer.model.storage import Storage
from enforcer.model.tree import TRUE, Formula, Previous, Since
from enforcer.model.values import Row


class RetainedHistory:
    """The time-points from `first` to the one under judgement, by their index."""

    name = "history"

    def __init__(self, storage: Storage, point: OpenTimePoint) -> None:
        self.names: dict[str, None] = {}
        self._rows = storage.rows(self.name, RetainedTimePoint)
        self._point = point
        self.load(0)

    def load(self, first: int) -> None:
        self.first, self._recorded = first, self._point.position

    @property
    def last(self) -> int:
        return self._point.position

    @property
    def soonest(self) -> int:
        """The least timestamp that a time-point still to come can have."""
        return max(self._point.now, self._point.closed + 1)

    def serve(self, formula: Formula) -> None:
        self.names.update((event.name, None) for event in events_in(formula) if event.observable)

    def time(self, position: int) -> int:
        time: int = self._point.now if position > self._recorded else self._rows.get((position,)).ts
        return time

    def events(self, position: int, name: str) -> Collection[Row]:
        if position > self._recorded:
            return self._point.events.get(name, ())
        return next((rows for key, rows in self._rows.get((position,)).events if key == name), ())

    def events_at(self, position: int) -> Events:
        return {name: dict.fromkeys(rows) for name, rows in self._rows.get((position,)).events}

    def copy_from(self, other: RetainedHistory) -> None:
        self.first, self._recorded = other.first, other._recorded

    def skip_to(self, position: int) -> None:
        self.first, self._recorded = position, position - 1

    def adopt(self, points: Sequence[RetainedTimePoint]) -> None:
        """Let these be the time-points up to the last."""
        self.first, self._recorded = self.last + 1 - len(points), self.last
        for position, each in enumerate(points, self.first):
            self._rows[position,] = each

    def record(self) -> None:
        point = self._point
        kept = tuple((n, tuple(rows)) for n, rows in point.events.items() if n in self.names)
        self._rows[point.position,] = RetainedTimePoint(point.now, kept)
        self._recorded = point.position

    def discard(self, is_unwanted: Callable[[str, Row], bool]) -> None:
        """Remove events, by name and arguments. Their time-points stay."""
        for position in range(self.first, self.last + 1):
            point = self._rows.get((position,))
            kept = tuple(
                (name, rest)
                for name, rows in point.events
                if (rest := tuple(row for row in rows if not is_unwanted(name, row)))
            )
            if kept != point.events:
                self._rows[position,] = point._replace(events=kept)

    def forget(self, readers: Iterable[tuple[Formula, int]]) -> None:
        """Drop what no formula can read, each being judged at its position or later."""
        oldest = min((self._oldest(*reader) for reader in readers), default=self.last)
        while self.first < oldest:
            del self._rows[self.first,]
            self.first += 1

    def _oldest(self, formula: Formula, position: int) -> int:
        if isinstance(formula, Previous) and formula.scope == TRUE:
            position = max(self.first, position - 1)
        elif isinstance(formula, Previous | Since):
            if formula.interval.high is None:
                return self.first
            start = self.time(position) - formula.interval.high.longest
            position = self.first + bisect.bisect_left(
                range(self.first, position), start, key=self.time
            )
        return min((self._oldest(child, position) for child in formula.children), default=position)
