"""The two timer queues. A timer names a declared table and a row, and goes with that row."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any, Self

from enforcer.engine.state.protocol import Inventory, StateKind
from enforcer.engine.state.repartition import Repartition
from enforcer.engine.state.structures import Structures
from enforcer.model.timers import Timer


class TimerState(StateKind):
    def __init__(self, structures: Structures) -> None:
        super().__init__(structures)
        self._queues = {"deadlines": structures.deadlines, "expiries": structures.expiries}

    def save(self, header: dict[str, Any]) -> None:
        for name, queue in self._queues.items():
            header[name] = queue.save()

    def load(self, header: Mapping[str, Any]) -> None:
        for name, queue in self._queues.items():
            queue.load(header[name])

    def fork(self, original: Self) -> None:
        for name, queue in self._queues.items():
            queue.copy_from(original._queues[name])

    def describe(self, inventory: Inventory) -> None:
        """Every layout has both queues. A timer whose table is gone is ignored when it is due."""

    @classmethod
    def adopt(cls, olds: Sequence[Self], news: Sequence[Self], repartition: Repartition) -> None:
        """A timer with no key goes to every shard. If it finds nothing there, it does no harm."""
        keyed = news[0].structures.keyed
        for name in news[0]._queues:
            each = (old._timers(name, shard) for shard, old in enumerate(olds))
            for due, shard, timer in heapq.merge(*each, key=itemgetter(0)):
                if table := keyed.get(timer.owner):
                    owner = table.owner_of(timer.key)
                    for home in repartition.homes(shard, owner, is_replicated=table.is_replicated):
                        news[home]._queues[name].push(due, timer.owner, timer.key)
                repartition.on_row()

    def _timers(self, name: str, shard: int) -> Iterator[tuple[int, int, Timer]]:
        return ((timer.due, shard, timer) for timer in self._queues[name].entries())

    def drop(self, key: str) -> None:
        storage, keyed = self.structures.storage, self.structures.keyed

        def is_dropped(timer: Timer) -> bool:
            # With its table gone, a timer is useless, and nothing says whose key it holds.
            if (table := keyed.get(timer.owner)) is None:
                return True
            is_theirs = table.column is not None and table.column.owns(timer.key, key)
            return is_theirs and timer.key not in storage.rows(table.name)

        for queue in self._queues.values():
            queue.blank(is_dropped)
