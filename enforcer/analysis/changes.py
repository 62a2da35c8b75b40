"""Queries that no event triggers, but whose value for a key changes only with that key's state.

"This count has reached its threshold" stays true while nothing happens. Such a query need only be
looked at again for the *dirty keys*: those of the present events, and those whose
rows have come or gone since the last time-point.
"""

from __future__ import annotations

from collections.abc import Iterator

from enforcer.analysis.guards import triggers
from enforcer.analysis.nodes import Dirty, DirtySource, Stored, StoredAggregate
from enforcer.model import names
from enforcer.model.tree import (
    And,
    Atom,
    ClockAtom,
    Compare,
    EventAtom,
    Exists,
    Formula,
    Junction,
    Not,
    Truth,
    Var,
)


class _Unsteady(Exception):
    """The query can change for a key though none of that key's state does."""


def dirty_keys(owner: str, candidates: tuple[Var, ...], *queries: Formula) -> Dirty | None:
    """By those ``candidates`` that all state of ``queries`` has. The first must need some state."""
    key = tuple(var for var in candidates if not var.partial and _feeds_of(queries, (var,)))
    if not key or not _needs_state(queries[0]):
        return None
    name = names.dirty_keys_name(owner, [candidates.index(var) for var in key])
    return Dirty(key, name, _feeds_of(queries, key))


def _feeds_of(queries: tuple[Formula, ...], key: tuple[Var, ...]) -> tuple[DirtySource, ...]:
    try:
        return tuple(dict.fromkeys(feed for query in queries for feed in _feeds(query, key)))
    except _Unsteady:
        return ()


def _feeds(query: Formula, key: tuple[Var, ...]) -> Iterator[DirtySource]:
    match query:
        case EventAtom(args, source) | Stored(args, source) if set(key) <= set(args):
            if not isinstance(source, str) and source.open_columns:
                raise _Unsteady
            yield DirtySource(source, tuple(map(args.index, key)))
        case StoredAggregate(args, _, source, body) if set(key) <= set(args[: len(source.groups)]):
            if query.wider:
                raise _Unsteady
            yield from _feeds(body, tuple(source.groups[args.index(var)] for var in key))
        case Not() | Junction() | Exists():
            # Beside an event, the clock only labels it.
            labels = isinstance(query, And) and triggers(query) is not None
            for child in query.children:
                yield from () if labels and isinstance(child, ClockAtom) else _feeds(child, key)
        case Compare() | Truth():
            pass
        case _:
            raise _Unsteady


def _needs_state(query: Formula) -> bool:
    """Whether it is false for a key that has no events and no rows."""
    if isinstance(query, StoredAggregate):
        return not query.source.has_default and _needs_state(query.body)
    if isinstance(query, Atom | Not | Truth):
        return isinstance(query, EventAtom | Stored) and not query.if_undefined
    return (any if isinstance(query, And) else all)(map(_needs_state, query.children))
