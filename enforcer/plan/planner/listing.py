"""Planning a query over the state that the rules keep already, to list the keys that meet it."""

from __future__ import annotations

from collections.abc import Container

from enforcer.analysis.nodes import Dirty, StoredAggregate, Table
from enforcer.diagnostics import PolicyError
from enforcer.model.tree import Formula, Var
from enforcer.plan.passes.sharing import Sharing
from enforcer.plan.planner.catalog import Catalog
from enforcer.plan.planner.searches import QueryPlanner
from enforcer.plan.statements import Routine
from enforcer.plan.terminals import IndexRef, StateRef


def plan_listing(
    query: Formula, owner: Var, others: tuple[Var, ...], computed_indexes: Container[str]
) -> tuple[str, dict[str, Routine]]:
    """A routine from the context and a value of ``owner`` to the values of ``others``.

    Return its name, and all the routines. They may probe any columns, indexed or not.
    """
    queries = QueryPlanner(_ExistingState(computed_indexes))
    name = queries.define("matches", [owner], queries.solutions(others, query, frozenset([owner])))
    sharing = Sharing(queries.routines)
    sharing.reach(name)
    return name, sharing.routines()


class _ExistingState(Catalog):
    def __init__(self, computed_indexes: Container[str]) -> None:
        super().__init__()
        self._computed_indexes = computed_indexes

    def table(self, table: Table) -> StateRef:
        return StateRef("table", table.name)

    def aggregate(self, atom: StoredAggregate) -> StateRef:
        return StateRef("aggregate", atom.name)

    def dirty_keys(self, atom: Dirty) -> StateRef:
        return StateRef("dirty keys", atom.name)

    def computed_index(self, state: StateRef, name: str, prefix_of: Routine) -> IndexRef:
        if name not in self._computed_indexes:
            raise PolicyError("no rule keeps an index that this condition needs")
        return IndexRef(state, name)
