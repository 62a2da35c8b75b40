"""Which column of each event and each stored table holds the key that a row belongs to.

Inspection, resharding and dropping a key all go by these columns, so they agree on who owns a row.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from enforcer.analysis.locality import key_columns
from enforcer.analysis.sharding import PERSON, Group
from enforcer.language.specification import Ontology
from enforcer.model import decimals
from enforcer.model.tree import Formula, Var
from enforcer.model.values import Type, Value

_READERS: dict[Type, Any] = {
    Type.STRING: str, Type.INT: int, Type.FLOAT: float, Type.DECIMAL: decimals.spelling,
}  # fmt: skip


class KeyColumn(NamedTuple):
    position: int
    type: Type
    #: Whether it was chosen only because it comes first. Rows are shown by it, but never deleted.
    is_assumed: bool = False

    def read(self, key: str) -> Value | None:
        """``key`` as this column stores it, or None if no value of the column is spelt so."""
        try:
            value: Value = _READERS[self.type](key)
        except (ValueError, ArithmeticError):
            return None
        return value

    def owns(self, row: Sequence[Any], key: str) -> bool:
        """Whether ``row`` is to be deleted when ``key`` is dropped."""
        value = None if self.is_assumed else self.read(key)
        return value is not None and row[self.position] == value


@dataclass(frozen=True)
class KeyColumns:
    """The key columns of one group of rules. With the defaults, no row belongs to any key."""

    #: By the event's name. An event that belongs to no key is left out.
    events: Mapping[str, KeyColumn] = field(default_factory=dict)
    #: Whether the group runs on one shard, so that no shard key settles the columns.
    is_unsharded: bool = False

    @staticmethod
    def of(group: Group, ontology: Ontology) -> KeyColumns:
        """The shard key, or without one the argument that the event declares as a person."""
        positions = {
            name: position if group.key else person_in(ontology[name].parameters)
            for name, position in group.routes.items()
        }
        events = {
            name: KeyColumn(position, ontology[name].types[position])
            for name, position in positions.items()
            if position is not None
        }
        return KeyColumns(events, is_unsharded=not group.key)

    def column_in(
        self, formula: Formula, variables: Sequence[Var], *, in_any_event: bool = False
    ) -> KeyColumn | None:
        """The key column of a table that serves ``formula``, and whose columns are ``variables``.

        A shard key is at the key column of every event that has one. Rules with no shard key may
        relate several people, so there one event is enough, and the fallback is the first column.
        """
        is_enough = any if in_any_event or self.is_unsharded else all
        for position, var in enumerate(variables):
            has_key = [
                self.events[event.name].position in found
                for event, found in key_columns(formula, var)
                if event.name in self.events
            ]
            if has_key and is_enough(has_key):
                return KeyColumn(position, var.type)
        if self.is_unsharded and variables:
            return KeyColumn(0, variables[0].type, is_assumed=True)
        return None


def person_in(parameters: Iterable[str]) -> int | None:
    """The position of the first argument of an event whose declared name is that of a person."""
    return next((n for n, name in enumerate(parameters) if PERSON.search(name)), None)
