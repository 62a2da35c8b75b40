"""Which items of its log a shard admits, and at what time. It depends on that log alone."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from enforcer.deployment.formats import Item


class Admission:
    def __init__(self, saved: Iterable[Any] = (0, -1, ())) -> None:
        self.now: int
        self.closed: int
        self.now, self.closed, offsets = saved
        self._offsets: dict[str, int] = dict(offsets)

    def save(self) -> tuple[Any, ...]:
        return self.now, self.closed, tuple(self._offsets.items())

    def unseen(self, items: list[Item]) -> list[Item]:
        """A router that starts again sends again what it had not committed."""
        offsets, new = self._offsets, []
        for item in items:
            if item[1] > offsets.get(item[0], -1):
                offsets[item[0]] = item[1]
                new.append(item)
        return new

    def admit(self, ts: int) -> int:
        """The time at which to judge an item: its own, unless the shard is past that."""
        if ts > self.now or self.closed >= self.now:
            self.now = max(ts, self.closed + 1)
        return self.now

    def close(self, time: int) -> bool:
        moved = time > self.closed
        self.closed = max(self.closed, time)
        return moved
