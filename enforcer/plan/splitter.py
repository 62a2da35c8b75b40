"""Splitting a time-point among the shards and groups that must see it."""

from __future__ import annotations

from typing import NamedTuple

from enforcer.analysis.sharding import ShardPlan
from enforcer.model.events import Events
from enforcer.model.values import Row
from enforcer.protocol import shard_of

#: For each shard that gets any of a time-point: the events of each of its groups.
Shares = dict[int, dict[str, Events]]


class SoleRoute(NamedTuple):
    group: str
    #: The argument with the key.
    column: int


class Splitter:
    def __init__(self, plan: ShardPlan, shards: int) -> None:
        self._shards = shards
        self._watchers = [group.name for group in plan.groups if group.sees_all]
        #: For each event: the group, the argument with its key, and the shards if it has none.
        self._routes: dict[str, list[tuple[str, int | None, range]]] = {}
        for group in plan.groups:
            everywhere = range(shards if group.key else 1)
            for event, column in group.routes.items():
                self._routes.setdefault(event, []).append((group.name, column, everywhere))
        #: For each event that, alone in its time-point, is one part on one shard.
        self.sole_routes = {
            event: SoleRoute(name, column)
            for event, ((name, column, _), *others) in self._routes.items()
            if column is not None and not others and not self._watchers
        }

    def decider(self, subject: tuple[str, Row] | None, shares: Shares) -> int | None:
        """The shard that answers for a time-point with these ``shares``, if any rule reads it.

        A rule that suppresses an event sees it on just one shard. With no such event, the record
        goes where its first key does, and so stays in order with that key's others.
        """
        if subject and len(shares) > 1:
            name, row = subject
            shares = self.split({name: {row: None}})
        return next((shard for shard, parts in shares.items() if any(parts.values())), None)

    def split(self, events: Events) -> Shares:
        shares: Shares = {}
        if self._watchers:
            shares[0] = {group: {} for group in self._watchers}
        for name in events:
            for group, column, everywhere in self._routes.get(name, ()):
                for row in events[name]:
                    shards = (
                        everywhere if column is None else (shard_of(row[column], self._shards),)
                    )
                    for shard in shards:
                        part = shares.setdefault(shard, {}).setdefault(group, {})
                        part.setdefault(name, {})[row] = None
        return shares
