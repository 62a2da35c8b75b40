"""Which items of its log a shard admits, and at what time. It depends on that log alone."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any


class Admission:
    def __init__(self, saved: Iterable[Any] = (0, -1, ())) -> None:
        self.now: int
        self.closed: int
        self.now, self.closed, offsets = saved
        self._offsets: dict[str, int] = dict(offsets)

    def save(self) -> tuple[Any, ...]:
        return self.now, self.closed, tuple(self._offsets.items())

    def is_new(self, source: str, offset: int) -> bool:
        """A router that starts again sends again what it had not committed."""
        if offset <= self._offsets.get(source, -1):
            return False
        self._offsets[source] = offset
        return True

    def admit(self, ts: int) -> int:
        """The time at which to judge an item: its own, unless the shard is past that."""
        if ts > self.now or self.closed >= self.now:
            self.now = max(ts, self.closed + 1)
        return self.now

    def close(self, time: int) -> bool:
        moved = time > self.closed
        self.closed = max(self.closed, time)
        return moved
