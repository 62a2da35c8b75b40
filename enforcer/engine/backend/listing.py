"""Compiling a condition over the tables that the rules keep, to list the keys that meet it."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from enforcer.diagnostics import PolicyError
from enforcer.engine.backend.module import Module
from enforcer.engine.backend.queries import Queries
from enforcer.engine.runtime.indexed import IndexedRows
from enforcer.engine.state import State
from enforcer.model.events import Events
from enforcer.model.tree import Formula, Var
from enforcer.model.values import Row, Value

#: From a table's name, some of its columns and their values, to the keys that have those values.
Find = Callable[[str, tuple[int, ...], Row], list[Row]]
Matches = Callable[[Events, int, Value], Iterable[Row]]


def compile_listing(
    state: State, query: Formula, owner: Var, others: tuple[Var, ...], find: Find
) -> Matches:
    """A function from a value of ``owner`` to the values of ``others`` that satisfy ``query``.

    ``state`` must have every table that the query reads. It gains no index: ``find`` stands in.
    """
    queries = _Listing(Module(point=state.point), state, find)
    found = queries.solutions(others, query, frozenset([owner]))
    function = queries.function("matches", [owner], [f"return {found}"])
    matches: Matches = queries.module.load()(function)
    return matches


class _Listing(Queries):
    def __init__(self, module: Module, state: State, find: Find) -> None:
        super().__init__(module, state)
        self._find = module.constant(find, "find")

    def require_index(self, rows: IndexedRows, name: str) -> None:
        raise PolicyError("no rule keeps an index that this condition needs")

    def lookup(
        self, rows: IndexedRows, places: tuple[int, ...], values: str, any_order: bool = False
    ) -> str:
        return f"{self._find}({self.module.constant(rows.name, 'table')}, {places}, {values})"
