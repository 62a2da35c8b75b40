"""The keys whose state has changed since the last time-point."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

from enforcer.analysis.keys import KeyColumn
from enforcer.engine.runtime.dirty_keys import DirtyKeys
from enforcer.engine.state.protocol import Backfill, Inventory, StateKind
from enforcer.engine.state.repartition import Repartition
from enforcer.engine.state.structures import Structures


class DirtyKeyState(StateKind):
    def __init__(self, structures: Structures) -> None:
        super().__init__(structures)
        self._sets, self._keyed = structures.dirty_keys, structures.keyed
        for name, dirty in self._sets.items():
            structures.declare(name, self._column_of(dirty))

    def _column_of(self, dirty: DirtyKeys) -> KeyColumn | None:
        """A dirty key is made of some columns of an event or a table. One may be the key column."""
        sources = [(self.structures.keys.events.get(name), at) for name, at in dirty.events]
        sources += [(self._keyed[name].column, feed.columns) for name, feed in dirty.feeds]
        for column, columns in sources:
            if column and not column.is_assumed and column.position in columns:
                return column._replace(position=columns.index(column.position))
        return None

    def describe(self, inventory: Inventory) -> None:
        for name, dirty in self._sets.items():
            inventory.indexed.append(dirty)
            inventory.derived[name] = None
            for number, (table, feed) in enumerate(dirty.feeds):
                inventory.derived[f"{name}.feed{number}"] = Backfill(table, feed.change)

    @classmethod
    def adopt(cls, olds: Sequence[Self], news: Sequence[Self], repartition: Repartition) -> None:
        """A dirty key is only looked at again, so each may be dirty on every shard."""
        for name in news[0]._sets:
            for old in olds:
                for row_key in old._keyed[name].row_keys():
                    for new in news:
                        new._sets[name].mark(row_key)
                    repartition.on_row()

    def drop(self, key: str) -> None:
        for name, dirty in self._sets.items():
            for row_key in self._keyed[name].owned_by(key):
                dirty.delete(row_key)
