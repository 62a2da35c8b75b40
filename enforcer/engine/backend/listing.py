"""Compiling a condition over the tables that the rules keep, to list the keys that meet it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

from enforcer.engine.backend.binding import resolve
from enforcer.engine.backend.code import CodeCache, Linker
from enforcer.engine.backend.identifiers import Symbol
from enforcer.engine.state import State
from enforcer.model.events import Events
from enforcer.model.tree import Formula, Var
from enforcer.model.values import Row, Value
from enforcer.plan.planner.listing import plan_listing
from enforcer.plan.terminals import IndexRef

#: From a table's name, some of its columns and their values, to the keys that have those values.
Find = Callable[[str, tuple[int, ...], Row], list[Row]]
Matches = Callable[[Events, int, Value], Iterable[Row]]


def compile_listing(
    state: State, query: Formula, owner: Var, others: tuple[Var, ...], find: Find
) -> Matches:
    """A function from a value of ``owner`` to the values of ``others`` that satisfy ``query``.

    ``state`` must have every table that the query reads. It gains no index: ``find`` stands in.
    """

    def without_indexes(symbol: Symbol) -> object:
        if isinstance(symbol, IndexRef) and not isinstance(symbol.by, str):
            return partial(find, symbol.state.name, symbol.by)
        return resolve(state, symbol)

    indexes = {name for table in state.tables.values() for name in table.indexes}
    name, routines = plan_listing(query, owner, others, indexes)
    return Linker(CodeCache(routines, {}), state.point, without_indexes).load(name)[name]
