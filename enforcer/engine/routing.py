"""Splitting a time-point among the shards and groups that must see it."""

from __future__ import annotations

import zlib

from enforcer.analysis.sharding import ShardPlan
from enforcer.engine.commands import Events
from enforcer.language.values import Value

#: For each shard that gets any of a time-point: the events of each of its groups.
Shares = dict[int, dict[str, Events]]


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
            for event, place in group.routes.items():
                self._routes.setdefault(event, []).append((group.name, place, everywhere))

    def sole_route(self, event: str) -> tuple[str, int] | None:
        """The group and the key's argument, if this event alone is one part on one shard."""
        match self._routes.get(event):
            case [(group, int(place), _)] if not self._watchers:
                return group, place
        return None

    def split(self, events: Events) -> Shares:
        shares: Shares = {}
        if self._watchers:
            shares[0] = {group: {} for group in self._watchers}
        for name in events:
            for group, place, everywhere in self._routes.get(name, ()):
                for row in events[name]:
                    shards = everywhere if place is None else (shard_of(row[place], self._shards),)
                    for shard in shards:
                        part = shares.setdefault(shard, {}).setdefault(group, {})
                        part.setdefault(name, {})[row] = None
        return shares
