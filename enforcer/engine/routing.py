"""Splitting a time-point among the shards and groups that must see it."""

from __future__ import annotations

import zlib

from enforcer.analysis.sharding import ShardPlan
from enforcer.engine.commands import Events
from enforcer.language.values import Value


def shard_of(key: Value, shards: int) -> int:
    """Stored state depends on this function: it can never change."""
    return zlib.crc32(str(key).encode()) % shards


class Splitter:
    def __init__(self, plan: ShardPlan, shards: int) -> None:
        self._shards = shards
        self._watchers = [group.name for group in plan.groups if group.sees_all]
        #: For each event: the group, the argument with its key, and the shards if it has none.
        self._routes: dict[str, list[tuple[str, int | None, range]]] = {}
        for group in plan.groups:
            everywhere = range(shards if group.key else 1)
            for name, place in group.routes.items():
                self._routes.setdefault(name, []).append((group.name, place, everywhere))

    def split(self, events: Events) -> dict[tuple[int, str], Events]:
        """The part of ``events`` for each shard and group that has one."""
        parts: dict[tuple[int, str], Events] = {(0, group): {} for group in self._watchers}
        for name, rows in events.items():
            for group, place, everywhere in self._routes.get(name, ()):
                for row in rows:
                    shards = everywhere if place is None else (shard_of(row[place], self._shards),)
                    for shard in shards:
                        parts.setdefault((shard, group), {}).setdefault(name, {})[row] = None
        return parts
