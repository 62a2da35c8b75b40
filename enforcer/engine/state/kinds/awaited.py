"""The rows that a past table awaits, because the future decides its operand."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

from enforcer.analysis.keys import KeyColumn
from enforcer.engine.state.kinds.residuals import ResidualMover, drop_residuals, in_window_order
from enforcer.engine.state.protocol import Inventory, StateKind
from enforcer.engine.state.repartition import Repartition
from enforcer.engine.state.structures import Structures


class AwaitedState(StateKind):
    def __init__(self, structures: Structures) -> None:
        super().__init__(structures)
        self._tables, self._keyed = structures.awaiting, structures.keyed
        for table in self._tables:
            structures.declare(table.awaited.name, self._keyed[table.name].column)

    def load(self, header: Mapping[str, Any]) -> None:
        for table in self._tables:
            table.awaited.reload()

    def fork(self, original: Self) -> None:
        for table, theirs in zip(self._tables, original._tables, strict=True):
            table.awaited.spilled = theirs.awaited.spilled

    def describe(self, inventory: Inventory) -> None:
        inventory.indexed += [table.awaited for table in self._tables]

    @classmethod
    def adopt(cls, olds: Sequence[Self], news: Sequence[Self], repartition: Repartition) -> None:
        mover = ResidualMover(
            (k.structures for k in olds), (k.structures for k in news), repartition
        )
        for number in range(len(news[0]._tables)):
            cls._adopt_table(number, olds, news, repartition, mover)

    @classmethod
    def _adopt_table(
        cls,
        number: int,
        olds: Sequence[Self],
        news: Sequence[Self],
        repartition: Repartition,
        mover: ResidualMover,
    ) -> None:
        """Residuals of any key may be linked to a row that has none, so every copy is kept."""
        first = news[0]._tables[number]
        keyed, pages = news[0]._keyed[first.awaited.name], {}
        rows = (
            (home, row_key, row._replace(gate=mover.wire(shard, row.gate)))
            for shard, row_key, row in mover.entries(old._tables[number].awaited for old in olds)
            for home in repartition.homes(shard, keyed.owner_of(row_key), is_replicated=False)
        )
        for home, row_key, row in in_window_order(rows, keyed):
            pages[home, row.gate] = news[home]._tables[number].awaited.append(row_key, row)
        mover.move(
            first.circuit.name,
            lambda subject: keyed.owner_of(subject[0]),
            is_replicated=False,
            pages=pages,
        )

    def drop(self, key: str) -> None:
        tests = {}
        for table in self._tables:
            keyed = self._keyed[table.awaited.name]
            for row_key in keyed.owned_by(key):
                table.awaited.discard(row_key, lambda _row: True)
            tests[table.circuit] = partial(_is_owned, keyed.column, key)
        drop_residuals(self.structures, key, tests)


def _is_owned(column: KeyColumn | None, key: str, _gate: int, subject: Any) -> bool:
    row_key, _ = subject
    return column is not None and column.owns(row_key, key)
