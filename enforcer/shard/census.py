"""Everyone on a shard for whom a condition holds, a page at a time, from the rules' own tables."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from enforcer.analysis.guards import guards, is_decided
from enforcer.analysis.nodes import StoredAggregate, Table
from enforcer.analysis.queries import query, state_in
from enforcer.analysis.sharding import Group
from enforcer.diagnostics import PolicyError
from enforcer.engine import Engine
from enforcer.engine.backend.listing import compile_listing
from enforcer.engine.holdings import Holding, Holdings, owner_in
from enforcer.language.specification import Rule
from enforcer.model.logic import events_in, lowest_serial, negate, rebuild, substitute
from enforcer.model.printer import brief
from enforcer.model.tree import (
    WILDCARD,
    Atom,
    Const,
    Event,
    Formula,
    Previous,
    Since,
    Var,
    type_of,
)
from enforcer.model.values import Row
from enforcer.store.cache import Namespace

#: So many rows are looked at for one page, so that no decision waits long for it.
PAGE = 1_000
_MOST_CONSTANTS = 6
#: The number of a table of the condition, and the key after which to go on in it.
Cursor = tuple[int, Row | None]


def served(formula: Formula, engine: Engine) -> Formula:
    """``formula``, with each constant inside a past operator looked up in a table that has all."""
    if isinstance(formula, Atom):
        return formula
    if not isinstance(formula, Previous | Since):
        return rebuild(formula, lambda child: served(child, engine))
    found = (arg for event in events_in(formula) for arg in event.args if isinstance(arg, Const))
    constants = list(dict.fromkeys(found))[:_MOST_CONSTANTS]
    serials = itertools.count(lowest_serial(formula) - 1, -1)
    for size in range(len(constants) + 1):
        for chosen in itertools.combinations(constants, size):
            stand_ins = {each: Var("value", type_of(each), next(serials)) for each in chosen}
            general = query(_with_terms(formula, stand_ins), True)
            if missing_state(general, engine) is None:
                return substitute(general, {var: each for each, var in stand_ins.items()})
    return formula


def _with_terms(formula: Formula, terms: Mapping[Any, Var]) -> Formula:
    if isinstance(formula, Event):
        return replace(formula, args=tuple(terms.get(arg, arg) for arg in formula.args))
    return rebuild(formula, lambda child: _with_terms(child, terms))


def missing_state(sure: Formula, engine: Engine) -> Formula | None:
    """A part of a query that this engine keeps nothing for."""
    state = engine._state
    for piece in state_in(sure):
        if not isinstance(piece, Table | StoredAggregate):
            return piece.body
        if piece.name not in (state.tables if isinstance(piece, Table) else state.aggregates):
            return piece.source
    return None


class KeyListing:
    """``rule`` forbids the condition, and ``sure`` is its query, with no state missing."""

    def __init__(
        self, rule: Rule, sure: Formula, group: Group, engine: Engine, holdings: Holdings
    ) -> None:
        condition = negate(rule.body)
        self._engine = engine
        self._holdings = holdings
        self._by_name = {holding.rows.name: holding for holding in holdings.tables}
        owner = owner_in(condition, rule.variables, group)
        tables = (self._by_name[each.name] for each in state_in(sure) if isinstance(each, Table))
        self._tables = [holding for holding in tables if holding.place is not None]
        if not is_decided(condition):
            raise PolicyError("the future, or what cannot be observed, decides this condition")
        if owner is None or not self._tables or not guards(sure).issuperset(rule.variables):
            advice = 'leave the key open, as in `has_consent(subject, "ads")`'
            raise PolicyError(
                "this condition does not pick out keys from stored facts", help=advice
            )
        routes = ((event, group.routes.get(event.name)) for event in events_in(condition))
        if any(place is not None and event.args[place] != owner for event, place in routes):
            raise PolicyError(f"each event of `{brief(condition)}` must be about `{owner.name}`")
        others = tuple(var for var in rule.variables if var != owner)
        self._matches = compile_listing(engine._state, sure, owner, others, self._find)
        self._names = [var.name for var in (owner, *others)]

    def page(
        self, storage: Namespace, cursor: Cursor
    ) -> tuple[list[dict[str, Any]], Cursor | None]:
        """A match may come again on a later page."""
        number, after = cursor
        if not 0 <= number < len(self._tables):
            raise PolicyError("this page belongs to another condition")
        holding = self._tables[number]
        keys, last = storage.page(holding.rows.name, after, PAGE)
        now = self._engine.earliest
        rows = [
            dict(zip(self._names, (owner, *values), strict=True))
            for owner in dict.fromkeys(key[holding.place or 0] for key in keys)
            for values in self._matches({}, now, owner)
        ]
        matches = [{name: value for name, value in row.items() if name != WILDCARD} for row in rows]
        if last is not None:
            return matches, (number, last)
        return matches, (number + 1, None) if number + 1 < len(self._tables) else None

    def _find(self, name: str, places: tuple[int, ...], values: Row) -> list[Row]:
        holding: Holding = self._by_name[name]
        given = dict(zip(places, values, strict=True))
        if holding.place is not None and holding.place in given:
            keys = self._holdings.keys_of(holding, given[holding.place])
        else:
            keys = list(self._holdings.all_keys(holding))
        return [key for key in keys if all(key[at] == value for at, value in given.items())]
