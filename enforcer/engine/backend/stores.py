"""Each piece of state that a query reads: its place, and the code that keeps it up to date."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from enforcer.analysis.guards import guards, impulses, total_guards, triggers
from enforcer.analysis.lateness import endings_of
from enforcer.analysis.nodes import Dirty, Recall, StoredAggregate, Table, Undecided
from enforcer.engine.backend.module import guarded
from enforcer.engine.backend.residuals import Residuals
from enforcer.engine.runtime.aggregates import Recount, RunningAggregate
from enforcer.engine.runtime.awaiting import AwaitingTable
from enforcer.engine.runtime.dirty_keys import DirtyFeed, DirtyKeys
from enforcer.engine.runtime.indexed import IndexedRows, variants
from enforcer.engine.runtime.last_seen import LastSeen, Projected
from enforcer.engine.runtime.tables import PastTable
from enforcer.engine.runtime.watches import Recalled
from enforcer.engine.state import State
from enforcer.model import names as stored_names
from enforcer.model.logic import conjuncts, disjoin, disjuncts, events_in, negate
from enforcer.model.tree import (
    FALSE,
    WILDCARD,
    Apply,
    Atom,
    Clock,
    Compare,
    Event,
    Exists,
    Formula,
    Junction,
    Since,
    Var,
    type_of,
)

if TYPE_CHECKING:
    from enforcer.engine.backend.queries import Queries

#: What has a `count` of things open, if that matters, and the events without which it rests.
Visit = tuple[object, list[Event] | None]


class Stores:
    def __init__(self, queries: Queries, state: State) -> None:
        self.state = state
        self._queries = queries
        self._module = queries.module
        #: The tables, each after those that it reads.
        self.tables: list[tuple[Table, PastTable]] = []
        self.sighted: list[tuple[Formula, LastSeen]] = []
        #: What needs the passes at a time-point, though no rule is broken there.
        self.visits: list[Visit] = []

    def touched(self, rows: IndexedRows, key: tuple[Var, ...], query: Formula) -> str:
        """An expression for stored keys, among which are all for which the query holds."""
        queries = self._queries
        if impulses(query) is None and key:
            return queries.lookup(rows, (), "()")
        if impulses(query) is None:
            return f"([()] if () in {self._module.constant(rows.rows, 'rows')} else NONE)"
        searches = [
            self._touched_by(rows, key, source)
            for option in disjuncts(query)
            for source in _sources(option, key)
        ]
        return f"({' | '.join(searches)})" if searches else "NONE"

    def _touched_by(self, rows: IndexedRows, key: tuple[Var, ...], source: Formula) -> str:
        queries, found = self._queries, guards(source)
        places = tuple(place for place, var in enumerate(key) if var in found)
        search, _ = queries.search(source, frozenset(), found.intersection(key))
        keys = self._having(rows, key, places)
        # What has no value may mean any key.
        sure = tuple(place for place in places if key[place] in total_guards(source))
        if sure != places:
            values = queries.row(key[place] for place in places)
            keys = f"({self._having(rows, key, sure)} if None in {values} else {keys})"
        return f"{{key: None {search} for key in {keys}}}"

    def _having(self, rows: IndexedRows, key: tuple[Var, ...], places: tuple[int, ...]) -> str:
        queries, module = self._queries, self._module
        values = queries.row(key[place] for place in places)
        partial = tuple(n for n, place in enumerate(places) if key[place].partial)
        each = f"{module.constant(variants, 'variants')}({values}, {partial})"
        stored = module.constant(rows.rows, "rows")
        if len(places) == len(key) and not partial:
            return f"(({values},) if {values} in {stored} else NONE)"
        if len(places) == len(key):
            return f"[key for key in {each} if key in {stored}]"
        if not partial:
            return queries.lookup(rows, places, values)
        return f"[key for row in {each} for key in {queries.lookup(rows, places, 'row')}]"

    def table(self, table: Table) -> PastTable:
        state, queries, module = self.state, self._queries, self._module
        if table.name in state.tables:
            return state.tables[table.name]
        key, label, fails = table.key, label_of(table), negate(table.keep)
        begun = queries.solutions(key, table.begin, frozenset())
        failing = queries.test(fails)
        if table.outlook:
            outlooks = Residuals(queries, state.circuits.add(table.name))
            outlook = queries.function(
                f"{label} outlook", key, [f"return {outlooks.compile(table.outlook)}"]
            )
        # Only now, since the tables that those read must come first.
        past = state.add_table(table)
        self.tables.append((table, past))

        def ended(rows: IndexedRows) -> str:
            row = queries.row(key)
            return f"[{row} for {row} in {self.touched(rows, key, fails)} if {failing}]"

        functions = [("begun", begun, table.begin), ("ended", ended(past), fails)]
        if isinstance(past, AwaitingTable):
            functions.append(("abandoned", ended(past.awaited), fails))
            module.attach(past, "residual", outlook)
            self.visits.append((None, triggers(table.begin)))
        for attribute, value, cause in functions:
            if (events := triggers(cause)) is not None:
                value = f"{value} if {queries.any_present(events)} else NONE" if events else "NONE"
            function = queries.function(f"{label} {attribute}", (), [f"return {value}"])
            module.attach(past, attribute, function)
        if (ending := withdrawal(table)) != FALSE:
            lines = [f"return {queries.test(ending)}"]
            module.attach(past, "withdrawn", queries.function(f"{label} withdrawn", key, lines))
        if state.takes_late and (endings := endings_of(table)) is not None:
            past.endings = [self.sightings(ending, key) for ending in endings]
        past.keeps_latest = bool(endings_of(table))
        # A row of PREVIOUS may be owed to an event of the last time-point, which no feed knows of.
        for atom in (atom for atom in impulses(fails) or () if isinstance(atom, Dirty)):
            stir = state.dirty_keys[atom.name]
            stir.feeds.append((table.name, DirtyFeed(stir, tuple(map(key.index, atom.free)))))
        return past

    def sightings(self, query: Formula, key: tuple[Var, ...]) -> Projected:
        """When ``query`` last held, by a key that has all its variables."""
        name, queries = stored_names.last_seen_name(query), self._queries
        if name not in self.state.last_seen:
            self.sighted.append((query, new := self.state.add_last_seen(name)))
            new.source = query
            lines = [f"return {queries.solutions(query.free, query, frozenset())}"]
            self._module.attach(new, "found", queries.function("sighted", (), lines))
        return Projected(self.state.last_seen[name], tuple(map(key.index, query.free)))

    def stir(self, atom: Dirty) -> str:
        state = self.state
        if atom.name not in state.dirty_keys:
            stir = state.dirty_keys[atom.name] = DirtyKeys(atom.name, state.storage, state.point)
            for source, places in atom.feeds:
                if isinstance(source, str):
                    stir.events.append((source, places))
                else:
                    self.table(source).follow(feed := DirtyFeed(stir, places))
                    stir.feeds.append((source.name, feed))
        return self._module.constant(state.dirty_keys[atom.name], "stirred")

    def tally(self, tally: StoredAggregate) -> str:
        state, source = self.state, tally.source
        if tally.name not in state.aggregates:
            counter = self._running(tally, tally.table) if tally.table else self._recount(tally)
            if tally.wider:
                self.tally(tally.wider)
                counter.wider = state.aggregates[tally.wider.name]
            state.aggregates[tally.name] = counter
        hint = source.operator if isinstance(source.operator, str) else source.operator.name
        return self._module.constant(state.aggregates[tally.name], hint)

    def _recount(self, tally: StoredAggregate) -> Recount:
        queries, source = self._queries, tally.source
        counter = Recount(source, self.state.point)
        search, _ = queries.search(tally.body, frozenset(source.groups), frozenset(source.locals))
        rows = f"{{{queries.row(source.locals)}: {queries.row(source.terms)} {search}}}"
        line = f"return {rows}.values()"
        self._module.attach(counter, "inputs", queries.function("inputs", source.groups, [line]))
        return counter

    def _running(self, tally: StoredAggregate, table: Table) -> Recount:
        queries, module, source, state = self._queries, self._module, tally.source, self.state
        counter = RunningAggregate(
            tally.name, source, state.point, self.table(table), state.storage
        )
        found = f"return {queries.row(source.groups)}, {queries.term(source.terms[0])}"
        # A comparison's helper takes these, and reads neither.
        split = ["events = now = None", *guarded(queries.test(tally.filter), [found])]
        module.attach(counter, "split", module.define("split", module.variables(table.key), split))
        for attribute, test in (("begins", table.begin), ("ends", negate(table.keep))):
            lines = [f"return {queries.test(test)}"]
            module.attach(counter, attribute, queries.function(attribute, table.key, lines))
        module.attach(
            counter,
            "keys_of",
            module.define("keys of", ["name", "row", "now"], self._keys_of(table)),
        )
        return counter

    def _keys_of(self, table: Table) -> list[str]:
        """For an event: the keys whose beginning or end it bears on, if it names each whole."""
        known = {
            part.args[0]: "now" if part.name == "ts" else "point.position"
            for part in conjuncts(table.begin)
            if isinstance(part, Clock)
        }
        operands = [(table.begin, known), (table.keep, {})]
        atoms = (node for operand, _ in operands for node in operand.walk())
        if any(isinstance(node, StoredAggregate | Recall | Dirty | Undecided) for node in atoms):
            return ["return None"]
        keys: dict[str, list[str | None]] = {}
        for operand, clocks in operands:
            for event in events_in(operand):
                fields = {**clocks, **{arg: f"row[{n}]" for n, arg in enumerate(event.args)}}
                is_whole = all(var in fields for var in table.key)
                key = "".join(f"{fields[var]}, " for var in table.key) if is_whole else None
                keys.setdefault(event.name, []).append(None if key is None else f"({key})")
        lines = []
        for name, found in keys.items():
            listed = "None" if None in found else f"[{', '.join(filter(None, found))}]"
            lines += guarded(f"name == {self._module.constant(name, name)}", [f"return {listed}"])
        return [*lines, "return []"]

    def recalled(self, formula: Formula, known: tuple[Var, ...]) -> str:
        state = self.state
        state.recalled.append(formula)
        state.history.serve(formula)
        return self._module.constant(Recalled(formula, known, state.history, state.point), "recall")


def _sources(option: Formula, key: tuple[Var, ...]) -> list[Formula]:
    """Queries of the present, of which one holds wherever ``option`` does, and that give keys."""
    atoms = impulses(option) or []
    named = min((len(set(atom.args).intersection(key)) for atom in atoms), default=len(key))
    is_present = all(isinstance(n, Event | Compare | Exists | Junction) for n in option.walk())
    if is_present and len(guards(option).intersection(key)) > named:
        return [option]
    return [_by_its_variables(atom) for atom in atoms]


def _by_its_variables(atom: Atom) -> Atom:
    """``atom``, with any value in the place of each term that must be computed."""
    args = (
        Var(WILDCARD, type_of(arg), -(10**9) - place) if isinstance(arg, Apply) else arg
        for place, arg in enumerate(atom.args)
    )
    return replace(atom, args=tuple(args))


def withdrawal(table: Table) -> Formula:
    """The events that end one row of a SINCE by naming its whole key."""
    is_plain = isinstance(table.source, Since) and not table.outlook
    endings = disjuncts(negate(table.keep)) if is_plain else []
    return disjoin(*(e for e in endings if triggers(e) and set(e.free) == set(table.key)))


def label_of(table: Table) -> str:
    names = (node.name for node in table.begin.walk() if isinstance(node, Event))
    return f"past {next(names, '')}"
