"""Splitting a time-point among the shards and groups that must see it."""

from __future__ import annotations

import zlib

from enforcer.analysis.sharding import ShardPlan
from enforcer.engine.commands import Events
from enforcer.language.values import Row, Value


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

    def split(self, events: Events) -> dict[int, dict[str, list[tuple[str, Row]]]]:
        """For each shard that gets any: the events of each of its groups."""
        shares: dict[int, dict[str, list[tuple[str, Row]]]] = {}
        if self._watchers:
            shares[0] = {group: [] for group in self._watchers}
        for name in events:
            for group, place, everywhere in self._routes.get(name, ()):
                for row in events[name]:
                    shards = everywhere if place is None else (shard_of(row[place], self._shards),)
                    for shard in shards:
                        if shard in shares:
                            shares[shard].setdefault(group, []).append((name, row))
                        else:
                            shares[shard] = {group: [(name, row)]}
        return shares
