"""An engine's state by whose it is, so that one key's share can be found without a scan."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from enforcer.analysis.sharding import PERSON, Group
from enforcer.engine.runtime.indexed import IndexedRows
from enforcer.engine.state import State
from enforcer.model.logic import events_in
from enforcer.model.storage import in_order
from enforcer.model.tree import Formula, Var
from enforcer.model.values import Row, Value


class Holding(NamedTuple):
    """A table, the obligations of one operator, or the questions that await one."""

    rows: IndexedRows
    source: Formula
    variables: tuple[Var, ...]
    #: Where its keys have their owner. None if they belong to nobody.
    place: int | None


class Holdings:
    """Make it before the engine judges anything, since it may add indexes."""

    def __init__(self, state: State, group: Group) -> None:
        self._storage = state.storage
        self._group = group
        self.tables = [self._holding(t, t.source, t.variables) for t in state.tables.values()]
        formulas = [(each, each.step.formula) for each in state.obligations.values()]
        self.obligations = [
            self._holding(rows, formula, formula.free) for rows, formula in formulas
        ]
        waitings = state.circuits.waitings.values()
        self.questions = [self._holding(each, each.source, each.source.free) for each in waitings]

    def _holding(self, rows: IndexedRows, source: Formula, variables: tuple[Var, ...]) -> Holding:
        owner = owner_in(source, variables, self._group)
        place = None if owner is None else variables.index(owner)
        if place:
            rows.index((place,))
        return Holding(rows, source, variables, place)

    def keys_of(self, holding: Holding, owner: Value) -> list[Row]:
        """Keys are stored in order, so those that start with their owner need no index."""
        if holding.place:
            return holding.rows.index((holding.place,)).members((owner,))
        return in_order(list(self._storage.keys(holding.rows.name, (owner,))))

    def all_keys(self, holding: Holding) -> Iterator[Row]:
        return self._storage.keys(holding.rows.name, ())


def owner_in(formula: Formula, variables: tuple[Var, ...], group: Group) -> Var | None:
    """The shard key. Where there is none, what is named like a person, or else the first."""
    if not group.key:
        return next((v for v in variables if PERSON.search(v.name)), next(iter(variables), None))
    places = ((event, group.routes.get(event.name)) for event in events_in(formula))
    keys = [event.args[place] for event, place in places if place is not None]
    return next((var for var in variables if var in keys), None)
