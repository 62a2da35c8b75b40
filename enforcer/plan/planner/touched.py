"""Planning how to find the stored keys that a time-point concerns, starting from its events."""

from __future__ import annotations

from dataclasses import replace

from enforcer.analysis.guards import guards, impulses, total_guards
from enforcer.model import names
from enforcer.model.logic import disjuncts
from enforcer.model.tree import (
    WILDCARD,
    Apply,
    Atom,
    Compare,
    EventAtom,
    Exists,
    Formula,
    Junction,
    Var,
    type_of,
)
from enforcer.plan.expressions import (
    NO_ROWS,
    Contains,
    Filter,
    HasUndefined,
    IfElse,
    ListOf,
    RowOf,
    RowsExpr,
    Scan,
    Variants,
)
from enforcer.plan.passes.folding import merged, select
from enforcer.plan.physical import LastSeenDecl, LastSeenLookup
from enforcer.plan.planner.conditions import row_of
from enforcer.plan.planner.searches import QueryPlanner
from enforcer.plan.terminals import KEY, StateRef, StoredKeys


def touched(
    queries: QueryPlanner, state: StateRef, key: tuple[Var, ...], query: Formula
) -> RowsExpr:
    """Stored keys, among which are all those for which the query holds."""
    if impulses(query) is None:
        return _having(queries, state, key, ())
    sources = (source for option in disjuncts(query) for source in _sources(option, key))
    return merged(_touched_by(queries, state, key, source) for source in sources)


def _touched_by(
    queries: QueryPlanner, state: StateRef, key: tuple[Var, ...], source: Formula
) -> RowsExpr:
    found = guards(source)
    columns = tuple(column for column, var in enumerate(key) if var in found)
    pipeline = queries.search(source, frozenset(), found.intersection(key))
    keys = _having(queries, state, key, columns)
    # An undefined value may mean any key.
    total = tuple(column for column in columns if key[column] in total_guards(source))
    if total != columns:
        values = row_of(key[column] for column in columns)
        keys = IfElse(HasUndefined(values), _having(queries, state, key, total), keys)
    return select((*pipeline, Scan(KEY, keys)), KEY)


def _having(
    queries: QueryPlanner, state: StateRef, key: tuple[Var, ...], columns: tuple[int, ...]
) -> RowsExpr:
    """The stored keys that agree with the variables of ``key`` in ``columns``."""
    values: RowOf = row_of(key[column] for column in columns)
    partial = tuple(n for n, column in enumerate(columns) if key[column].partial)
    if len(columns) < len(key):
        if partial:
            return queries.probe_variants(state, columns, values, partial)
        return queries.probe(state, columns, values)
    if partial:
        is_stored = Filter(Contains(StoredKeys(state), KEY))
        return select((Scan(KEY, Variants(values, partial)), is_stored), KEY, "all")
    return IfElse(Contains(StoredKeys(state), values), ListOf((values,)), NO_ROWS)


def _sources(option: Formula, key: tuple[Var, ...]) -> list[Formula]:
    """Queries of the present that give keys. One of them holds wherever ``option`` holds."""
    atoms = impulses(option) or []
    named = min((len(set(atom.args).intersection(key)) for atom in atoms), default=len(key))
    is_present = all(isinstance(n, EventAtom | Compare | Exists | Junction) for n in option.walk())
    if is_present and len(guards(option).intersection(key)) > named:
        return [option]
    return [_by_its_variables(atom) for atom in atoms]


def _by_its_variables(atom: Atom) -> Atom:
    """``atom``, with a wildcard for each term that must be computed."""
    args = (
        Var(WILDCARD, type_of(arg), -(10**9) - column) if isinstance(arg, Apply) else arg
        for column, arg in enumerate(atom.args)
    )
    return replace(atom, args=tuple(args))


def last_seen(queries: QueryPlanner, query: Formula, key: tuple[Var, ...]) -> LastSeenLookup:
    """When ``query`` last held, by a key that has all its variables."""
    state = StateRef("last seen", names.last_seen_name(query))
    if state not in queries.catalog:
        found = queries.define("seen", (), queries.solutions(query.free, query, frozenset()))
        queries.catalog.declare(LastSeenDecl(state.name, query, found), state)
    return LastSeenLookup(state.name, tuple(map(key.index, query.free)))
