"""The running aggregates. Each is derived from a table, and follows its changes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Self

from enforcer.engine.runtime.aggregates import RunningAggregate
from enforcer.engine.state.protocol import Backfill, Inventory, StateKind
from enforcer.engine.state.repartition import Repartition
from enforcer.engine.state.structures import Structures
from enforcer.model.values import Row


class AggregateState(StateKind):
    def __init__(self, structures: Structures) -> None:
        super().__init__(structures)
        self._running = {
            name: each
            for name, each in structures.aggregates.items()
            if isinstance(each, RunningAggregate)
        }

    def describe(self, inventory: Inventory) -> None:
        for name, aggregate in self._running.items():
            inventory.derived[name] = Backfill(aggregate.table.name, partial(_take_in, aggregate))
            inventory.derived[aggregate.nodes_name] = None

    @classmethod
    def adopt(cls, olds: Sequence[Self], news: Sequence[Self], repartition: Repartition) -> None:
        for name, first in news[0]._running.items():
            counted = (old.structures.keyed[first.table.counted_name] for old in olds)
            for home, row_key, _ in repartition.rows(counted):
                news[home]._running[name].change(row_key)

    def drop(self, key: str) -> None:
        """Each table has told its aggregates of the rows that it dropped."""


def _take_in(aggregate: RunningAggregate, row_key: Row) -> None:
    if row_key in aggregate.table.counted:
        aggregate.change(row_key)
