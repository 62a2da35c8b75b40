"""The last-seen times, by which late events are put in order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

from enforcer.engine.runtime.rows import SavedLastSeen
from enforcer.engine.state.protocol import Inventory, StateKind
from enforcer.engine.state.repartition import Repartition
from enforcer.engine.state.structures import Structures


class LastSeenState(StateKind):
    def __init__(self, structures: Structures) -> None:
        super().__init__(structures)
        self._tables, self._keyed = structures.last_seen, structures.keyed
        for name, table in self._tables.items():
            column = structures.keys.column_in(table.source, table.source.free)
            structures.declare(name, column, expire=table.expire)

    def save(self, header: dict[str, Any]) -> None:
        header["sightings"] = tuple(table.save() for table in self._tables.values())

    def load(self, header: Mapping[str, Any]) -> None:
        saved = {each.name: each for each in map(SavedLastSeen._make, header["sightings"])}
        for name, table in self._tables.items():
            table.load(saved.get(name) or SavedLastSeen(name, started=self.structures.point.now))

    def fork(self, original: Self) -> None:
        for name, table in self._tables.items():
            table.copy_from(original._tables[name])

    def describe(self, inventory: Inventory) -> None:
        # A table that starts empty knows when it started, so nothing is lost without a trace.
        inventory.derived |= dict.fromkeys(self._tables)

    @classmethod
    def adopt(cls, olds: Sequence[Self], news: Sequence[Self], repartition: Repartition) -> None:
        for name in news[0]._tables:
            repartition.copy((old._keyed[name] for old in olds), (new._keyed[name] for new in news))
            for new in news:
                for old in olds:
                    new._tables[name].know_no_more_than(old._tables[name])

    def drop(self, key: str) -> None:
        for name in self._tables:
            self._keyed[name].delete_owned(key)
