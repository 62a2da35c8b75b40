"""Compiling queries: tests become expressions, and searches become comprehensions.

A search starts from the events that arrived, binds variables, and probes indexed tables.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from enforcer.analysis.guards import Vars, guards, triggers
from enforcer.analysis.lateness import endings_of
from enforcer.analysis.nodes import Promised, Recall, Stored, Table, Tally, stored_name
from enforcer.engine.aggregates import Recount, RunningTally
from enforcer.engine.compiler.module import Module, guarded, indent, junction, negated, tuple_of
from enforcer.engine.rows import SavedSummary
from enforcer.engine.sightings import Projected, Sightings
from enforcer.engine.state import State
from enforcer.engine.storage import IndexedRows
from enforcer.engine.tables import PastTable
from enforcer.engine.watches import Recalled
from enforcer.language.logic import conjuncts, disjoin, disjuncts, negate
from enforcer.language.printer import canonical
from enforcer.language.tree import (
    FALSE,
    And,
    Apply,
    Atom,
    Clock,
    Compare,
    Const,
    Event,
    Exists,
    Formula,
    Junction,
    Not,
    Or,
    Since,
    Term,
    Truth,
    Var,
    is_total,
    type_of,
    variables,
)

CONTEXT = ("events", "now")
# Python allows only so many nested blocks.
_MAX_BLOCKS = 15


class Queries:
    #: The parameters of its functions, and an expression for the time-point's events.
    context: tuple[str, ...] = CONTEXT
    events = "events"

    def __init__(self, module: Module, state: State) -> None:
        self.module = module
        self._state = state
        self._temporaries = 0
        #: The tables, each after those that it reads.
        self.tables: list[tuple[Table, PastTable]] = []
        self.sighted: list[tuple[Formula, Sightings]] = []

    def function(self, hint: str, parameters: Iterable[Var], body: list[str]) -> str:
        return self.module.define(hint, [*self.context, *self.module.variables(parameters)], body)

    def _helper(self, hint: str, parameters: tuple[Var, ...], body: list[str]) -> str:
        """Define a function, and return the call to it."""
        arguments = ", ".join([*self.context, *self.module.variables(parameters)])
        return f"{self.function(hint, parameters, body)}({arguments})"

    def term(self, term: Term) -> str:
        if isinstance(term, Var):
            return self.module.variable(term)
        if isinstance(term, Const):
            value = term.value
            return self.module.constant(value, "text") if isinstance(value, str) else f"{value!r}"
        function, args = term.function, [self.term(arg) for arg in term.args]
        if function.name in ("+", "-", "*") and is_total(term):
            return f"({args[0]} {function.name} {args[1]})"
        guarded = self.module.constant(self._state.point.guard(function), f"call {function.name}")
        return f"{guarded}({', '.join(args)})"

    def row(self, terms: Iterable[Term]) -> str:
        return tuple_of(map(self.term, terms))

    def present(self, name: str) -> str:
        return f"events.get({self.module.constant(name, name)}, NONE)"

    def may_occur(self, events: Iterable[Event]) -> bool:
        return bool(list(events))

    def any_present(self, events: Iterable[Event]) -> str:
        names = dict.fromkeys(self.module.constant(event.name, event.name) for event in events)
        return " or ".join(f"{name} in events" for name in names) or "False"

    def test(self, query: Formula) -> str:
        """An expression for a query whose free variables all have values."""
        match query:
            case Truth(value):
                return repr(value)
            case Not(body):
                return negated(self.test(body))
            case Junction(parts):
                word = "and" if isinstance(query, And) else "or"
                return junction(word, map(self.test, sorted(parts, key=_test_cost)))
            case Exists(_, body):
                clauses, _ = self.search(body, frozenset(query.free), frozenset(body.free))
                return self._helper("exists", query.free, [f"return any(True {clauses})"])
            case Recall(body, sure):
                return f"{self._recalled(body, body.free)}.holds({self.row(body.free)}, {sure})"
            case Atom(args) if not is_total(*args):
                values = tuple(self._temporary(arg) for arg in args)
                lines = [
                    f"{self.row(values)} = {self.row(args)}",
                    f"if None in {self.row(values)}:",
                    f"    return {query.in_doubt}",
                    f"return {self.test(replace(query, args=values))}",
                ]
                return self._helper("partial", query.free, lines)
        assert isinstance(query, Atom)
        return self._atom(query)

    def _atom(self, atom: Atom) -> str:
        row = self.row(atom.args)
        match atom:
            case Event(_, name):
                return f"{row} in {self.present(name)}" if self.may_occur([atom]) else "False"
            case Clock((moment,)):
                return f"{self.term(moment)} == {_clock(atom)}"
            case Compare((left, right), operator):
                return (
                    f"{self.term(left)} {'==' if operator == '=' else operator} {self.term(right)}"
                )
            case Stored(_, table) if table.interval.has_zero:
                # Rows are dropped as they leave the window, so any that is there counts.
                return f"{row} in {self.module.constant(self.table(table).rows, _label(table))}"
            case Stored(_, table):
                return f"{self.module.constant(self.table(table), _label(table))}.holds({row}, now)"
            case Promised(_, name, interval):
                holder = self.module.constant(self._state.obligations[name], "obligations")
                return f"{holder}.promises({row}, {self.module.constant(interval, 'window')}, now)"
        assert isinstance(atom, Tally)
        size = len(atom.source.groups)
        group, results = self.row(atom.args[:size]), self.row(atom.args[size:])
        return f"{self.tally(atom)}.has({self.events}, now, {group}, {results}, {atom.in_doubt})"

    def solutions(self, wanted: tuple[Var, ...], query: Formula, bound: Vars) -> str:
        """An expression for the distinct values of ``wanted``, which are all that are unbound."""
        clauses, _ = self.search(query, bound, frozenset(wanted))
        return f"{{{self.row(wanted)}: None {clauses}}}"

    def loops(self, query: Formula, body: list[str]) -> list[str]:
        """Statements that run ``body`` for each solution, perhaps more than once.

        A comprehension costs a call, so this is the form for what runs at most time-points.
        """
        if isinstance(query, Or):
            return [line for part in query.parts for line in self.loops(part, body)]
        return self.nested(query, frozenset(), query.free, body)

    def nested(
        self, query: Formula, bound: Vars, wanted: tuple[Var, ...], body: list[str]
    ) -> list[str]:
        """Statements that run ``body`` for each of `solutions` in turn, perhaps more than once."""
        clauses, _ = self._clauses(query, bound, frozenset(wanted))
        if len(clauses) > _MAX_BLOCKS:
            clauses = [f"for {self.row(wanted)} in {self.solutions(wanted, query, bound)}"]
        for clause in reversed(clauses):
            is_test = clause.startswith("if ")
            body = guarded(clause[3:], body) if is_test else [f"{clause}:", *indent(body)]
        return body

    def search(self, query: Formula, bound: Vars, wanted: Vars) -> tuple[str, bool]:
        clauses, complete = self._clauses(query, bound, wanted)
        if not clauses or clauses[0].startswith("if "):
            clauses.insert(0, "for _ in (None,)")
        return " ".join(clauses), complete

    def _clauses(self, query: Formula, bound: Vars, wanted: Vars) -> tuple[list[str], bool]:
        """Comprehension clauses that bind ``wanted``, and whether they test all of the query.

        They do if the variables leave nothing open. Otherwise they find too much, never too little.
        """
        if query == FALSE:
            return [f"for {self.row(sorted(wanted - bound, key=_serial))} in NONE"], True
        clauses: list[str] = []
        pending = conjuncts(query)
        whole = (bound | wanted).issuperset(query.free)
        while True:
            ready = [part for part in pending if bound.issuperset(part.free)]
            clauses += [f"if {self.test(part)}" for part in sorted(ready, key=_test_cost)]
            pending = [part for part in pending if not bound.issuperset(part.free)]
            sources = [part for part in pending if guards(part, bound)]
            if not sources or (bound >= wanted and not whole):
                break
            source = min(sources, key=lambda part: _source_cost(part, bound))
            pending.remove(source)
            taken = bound.union(*(part.free for part in pending))
            if isinstance(source, Exists) and taken.isdisjoint(source.variables):
                pending += conjuncts(source.body)
                continue
            new = guards(source, bound)
            if not self._bind(source, bound, new, clauses):
                pending.append(source)
            bound |= new
        assert bound >= wanted and not (whole and pending), query
        return clauses, not pending

    def _bind(self, source: Formula, bound: Vars, new: Vars, clauses: list[str]) -> bool:
        """Add clauses that bind ``new``. Return whether ``source`` needs no further test."""
        known = tuple(var for var in source.free if var in bound)
        found = tuple(var for var in source.free if var in new)
        match source:
            case Event(args, name):
                return self._match(args, self.present(name), bound, clauses)
            case Clock(args):
                return self._match(args, f"[({_clock(source)},)]", bound, clauses)
            case Compare(args):
                self._assign(found[0], args[0] if args[1] == found[0] else args[1], clauses)
                return True
            case Stored(args, table):
                places = tuple(i for i, arg in enumerate(args) if _is_known(arg, bound))
                keys = self.lookup(self.table(table), places, self.row(args[i] for i in places))
                return self._match(args, keys, bound, clauses) and table.interval.has_zero
            case Tally():
                return self._bind_tally(source, bound, clauses)
            case Recall(body) | Not(Recall(body)):
                judged = self._recalled(negate(body) if isinstance(source, Not) else body, known)
                wanted = self.module.constant(found, "variables")
                rows = f"{judged}.candidates({self.row(known)}, {wanted})"
                clauses.append(f"for {self.row(found)} in {rows}")
                return False
        lines, exact = [], True
        options = [source.body] if isinstance(source, Exists) else disjuncts(source)
        assert isinstance(source, Exists | Or), source
        for option in options:
            inner = frozenset(source.variables) if isinstance(source, Exists) else frozenset()
            complete = new.union(known).issuperset(source.free)
            search, tested = self.search(option, frozenset(known), new | inner if complete else new)
            lines.append(f"yield from [{self.row(found)} {search}]")
            exact &= tested
        clauses.append(
            f"for {self.row(found)} in dict.fromkeys({self._helper('each', known, lines)})"
        )
        return exact and new.union(known).issuperset(source.free)

    def _assign(self, var: Var, term: Term, clauses: list[str]) -> None:
        values = f"[{self.term(term)}]" if is_total(term) else f"point.bind({self.term(term)})"
        clauses.append(f"for {self.term(var)} in {values}")

    def _match(self, args: tuple[Term, ...], rows: str, bound: Vars, clauses: list[str]) -> bool:
        """Loop over ``rows``. Return whether that settles every one of ``args``."""
        targets: list[Var] = []
        for arg in args:
            is_new = isinstance(arg, Var) and arg not in bound and arg not in targets
            targets.append(arg if is_new and isinstance(arg, Var) else self._temporary(arg))
        clauses.append(f"for {self.row(targets)} in {rows}")
        checks = [(target, arg) for target, arg in zip(targets, args, strict=True) if target != arg]
        possible = [(target, arg) for target, arg in checks if _is_known(arg, bound.union(targets))]
        clauses += [f"if {self.term(target)} == {self.term(arg)}" for target, arg in possible]
        return len(possible) == len(checks)

    def _temporary(self, like: Term) -> Var:
        self._temporaries += 1
        return Var("value", type_of(like), -(10**6) - self._temporaries)

    def _bind_tally(self, tally: Tally, bound: Vars, clauses: list[str]) -> bool:
        groups = tally.source.groups
        keys, results = tally.args[: len(groups)], tally.args[len(groups) :]
        values = {group: self._temporary(group) for group in groups}
        given = tuple(
            g for g, key in zip(groups, keys, strict=True) if bound.issuperset(variables(key))
        )
        for group in given:
            self._assign(values[group], keys[groups.index(group)], clauses)
        if others := tuple(group for group in groups if group not in given):
            search, _ = self.search(tally.body, frozenset(given), frozenset(others))
            each = self.function("groups", given, [f"return {{{self.row(others)}: None {search}}}"])
            arguments = ", ".join([*self.context, *(self.term(values[group]) for group in given)])
            clauses.append(f"for {self.row(values[g] for g in others)} in {each}({arguments})")
        group_row, result = self.row(values.values()), self.module.fresh("result")
        clauses.append(f"for {result} in {self.tally(tally)}.each({self.events}, now, {group_row})")
        return self._match(keys + results, f"[{group_row} + {result}]", bound, clauses)

    def lookup(self, rows: IndexedRows, places: tuple[int, ...], values: str) -> str:
        return f"{self.module.constant(rows.lookup(places), 'lookup')}({values})"

    def touched(self, rows: IndexedRows, key: tuple[Var, ...], query: Formula) -> str:
        """An expression for stored keys, among which are all for which the query holds."""
        events = triggers(query)
        if events is None and key:
            return self.lookup(rows, (), "()")
        stored = self.module.constant(rows.rows, "rows")
        if events is None:
            return f"([()] if () in {stored} else NONE)"
        searches = []
        for event in events:
            places = tuple(i for i, var in enumerate(key) if var in event.args)
            clauses: list[str] = []
            plain = tuple(self._temporary(a) if isinstance(a, Apply) else a for a in event.args)
            self._match(plain, self.present(event.name), frozenset(), clauses)
            values = self.row(key[i] for i in places)
            if len(places) == len(key):
                clauses.append(f"for key in [{values}] if key in {stored}")
            else:
                clauses.append(f"for key in {self.lookup(rows, places, values)}")
            searches.append(f"{{key: None {' '.join(clauses)}}}")
        return f"({' | '.join(searches)})" if searches else "NONE"

    def table(self, table: Table) -> PastTable:
        if table.name in self._state.tables:
            return self._state.tables[table.name]
        key, label, fails = table.key, _label(table), negate(table.keep)
        begun = self.solutions(key, table.begin, frozenset())
        failing = self.test(fails)
        # Only now, since the tables that those two read must come first.
        past = self._state.add_table(table)
        self.tables.append((table, past))
        touched = self.touched(past, key, fails)
        ended = f"[{self.row(key)} for {self.row(key)} in {touched} if {failing}]"
        for attribute, value, cause in (("begun", begun, table.begin), ("ended", ended, fails)):
            if (events := triggers(cause)) is not None:
                value = f"{value} if {self.any_present(events)} else NONE" if events else "NONE"
            function = self.function(f"{label} {attribute}", (), [f"return {value}"])
            self.module.attach(past, attribute, function)
        if (ending := withdrawal(table)) != FALSE:
            function = self.function(f"{label} withdrawn", key, [f"return {self.test(ending)}"])
            self.module.attach(past, "withdrawn", function)
        if (endings := endings_of(table)) is not None:
            past.endings = [self.sightings(ending, key) for ending in endings]
        return past

    def sightings(self, query: Formula, key: tuple[Var, ...]) -> Projected:
        """When ``query`` last held, by a key that has all its variables."""
        name = stored_name("seen", canonical(query, query.free))
        if name not in self._state.sightings:
            self.sighted.append((query, new := self._state.add_sightings(name)))
            lines = [f"return {self.solutions(query.free, query, frozenset())}"]
            self.module.attach(new, "found", self.function("sighted", (), lines))
        return Projected(self._state.sightings[name], tuple(map(key.index, query.free)))

    def tally(self, tally: Tally) -> str:
        state, source = self._state, tally.source
        if tally.name not in state.tallies:
            counter: Recount
            if tally.table:
                rows = state.storage.rows(tally.name, SavedSummary)
                counter = RunningTally(source, state.point, self.table(tally.table), rows)
                split = [f"return {self.row(source.groups)}, {self.term(source.terms[0])}"]
                key = self.module.variables(tally.table.key)
                self.module.attach(counter, "split", self.module.define("split", key, split))
            else:
                counter = Recount(source, state.point)
                search, _ = self.search(
                    tally.body, frozenset(source.groups), frozenset(source.locals)
                )
                rows_of = f"{{{self.row(source.locals)}: {self.row(source.terms)} {search}}}"
                line = f"return {rows_of}.values()"
                self.module.attach(
                    counter, "inputs", self.function("inputs", source.groups, [line])
                )
            state.tallies[tally.name] = counter
        hint = source.operator if isinstance(source.operator, str) else source.operator.name
        return self.module.constant(state.tallies[tally.name], hint)

    def _recalled(self, formula: Formula, known: tuple[Var, ...]) -> str:
        state = self._state
        state.recalled.append(formula)
        state.history.serve(formula)
        return self.module.constant(Recalled(formula, known, state.history, state.point), "recall")


def withdrawal(table: Table) -> Formula:
    """The events that end one row of a SINCE by naming its whole key."""
    endings = disjuncts(negate(table.keep)) if isinstance(table.source, Since) else []
    return disjoin(*(e for e in endings if triggers(e) and set(e.free) == set(table.key)))


def _label(table: Table) -> str:
    names = (node.name for node in table.begin.walk() if isinstance(node, Event))
    return f"past {next(names, '')}"


def _clock(atom: Clock) -> str:
    return "now" if atom.name == "ts" else "point.position"


def _serial(var: Var) -> int:
    return var.serial


def _is_known(term: Term, bound: Vars) -> bool:
    return is_total(term) and bound.issuperset(variables(term))


def _test_cost(query: Formula) -> int:
    costs = {Exists: 1, Tally: 2, Recall: 3}
    return max(costs.get(type(node), 0) for node in query.walk())


def _source_cost(part: Formula, bound: Vars) -> tuple[int, int, int]:
    """Bind from the present before the past, and from a table by as much of its key as possible."""
    linked = sum(var in bound for var in part.free)
    if isinstance(part, Compare | Clock):
        return 0, 0, 0
    rank = 1 if triggers(part) is not None else 2 if linked else 3
    return rank, _test_cost(part), -linked
