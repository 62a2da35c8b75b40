"""The pending verdicts: instances of monitored rules that a circuit will decide."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Self

from enforcer.analysis.keys import KeyColumn
from enforcer.engine.state.findings import Finding, duty
from enforcer.engine.state.kinds.residuals import ResidualMover, drop_residuals
from enforcer.engine.state.protocol import Inventory, StateKind
from enforcer.engine.state.repartition import Repartition
from enforcer.engine.state.structures import Structures
from enforcer.model.values import Value
from enforcer.plan.layout import duties_label


class VerdictState(StateKind):
    def __init__(self, structures: Structures) -> None:
        super().__init__(structures)
        self._verdicts = structures.verdicts
        #: Where the values of an instance have its key.
        self._columns = {
            name: structures.keys.column_in(each.rule.body, each.variables)
            for name, each in self._verdicts.items()
        }

    def scan(self, key: str, now: int) -> Iterator[Finding]:
        for verdicts in self._verdicts.values():
            rule, circuit = verdicts.rule, verdicts.circuit
            for waiting in circuit.waitings:
                for row_key in self.structures.keyed[waiting.name].about(key):
                    for leaf in waiting.entries(row_key):
                        if (abs(leaf.wire),) in circuit.gates:
                            yield duty(
                                rule, "awaited", waiting.source, row_key, leaf.since, leaf.last
                            )

    def count_open(self, counts: Counter[str]) -> None:
        for verdicts in self._verdicts.values():
            counts[verdicts.rule.name] += verdicts.circuit.count

    def describe(self, inventory: Inventory) -> None:
        for name, verdicts in self._verdicts.items():
            inventory.obligations[name] = duties_label(verdicts.rule.name)

    @classmethod
    def adopt(cls, olds: Sequence[Self], news: Sequence[Self], repartition: Repartition) -> None:
        mover = ResidualMover(
            (k.structures for k in olds), (k.structures for k in news), repartition
        )
        for name, column in news[0]._columns.items():
            mover.move(name, partial(_owner_of, column), is_replicated=False)

    def drop(self, key: str) -> None:
        tests = {
            verdicts.circuit: partial(_is_owned, self._columns[name], key)
            for name, verdicts in self._verdicts.items()
        }
        drop_residuals(self.structures, key, tests)


def _owner_of(column: KeyColumn | None, subject: Any) -> Value | None:
    _, _, values = subject
    return None if column is None else values[column.position]


def _is_owned(column: KeyColumn | None, key: str, _gate: int, subject: Any) -> bool:
    _, _, values = subject
    return column is not None and column.owns(values, key)
