"""Compiling terms, and tests of queries whose variables all have values, to expressions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any

from enforcer.analysis.guards import Vars
from enforcer.analysis.nodes import (
    Dirty,
    Promised,
    Recall,
    Stored,
    StoredAggregate,
    Table,
    Undecided,
)
from enforcer.engine.backend.module import Module, junction, negated, tuple_of
from enforcer.engine.backend.stores import Stores, label_of
from enforcer.engine.runtime.indexed import variants
from enforcer.engine.runtime.point import fitting
from enforcer.engine.state import State
from enforcer.model.tree import (
    And,
    Atom,
    Clock,
    Compare,
    Const,
    Event,
    Exists,
    Formula,
    Junction,
    Not,
    Term,
    Truth,
    Var,
    is_total,
    type_of,
)
from enforcer.model.values import Type

CONTEXT = ("events", "now")
_LONGEST_INLINE = 600


class Conditions(ABC):
    #: The parameters of its functions, and an expression for the time-point's events.
    context: tuple[str, ...] = CONTEXT
    events = "events"
    stores: Stores

    def __init__(self, module: Module, state: State) -> None:
        self.module = module
        self._state = state
        #: Whether ``now`` may be later than the time up to which old rows have been dropped.
        self.is_ahead = False
        self._tests: dict[tuple[int, bool], tuple[Formula, str]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """In a copy, other objects have those ids."""
        return vars(self) | {"_tests": {}}

    def function(self, hint: str, parameters: Iterable[Var], body: list[str]) -> str:
        return self.module.define(hint, [*self.context, *self.module.variables(parameters)], body)

    def helper(self, hint: str, parameters: tuple[Var, ...], body: list[str]) -> str:
        """Define a function, and return the call to it."""
        arguments = ", ".join([*self.context, *self.module.variables(parameters)])
        return f"{self.function(hint, parameters, body)}({arguments})"

    def at_deadline(self, query: Formula, key: tuple[Var, ...]) -> str:
        """Define a function that tests ``query`` as of a time that need not have come."""
        self.is_ahead = True
        lines = [f"return {self.test(query)}"]
        self.is_ahead = False
        return self.function("waived", key, lines)

    def counts_all(self, table: Table) -> bool:
        """Rows are dropped as they leave the window, so mostly any that is there counts."""
        return table.interval.has_zero and not (self.is_ahead and table.interval.high)

    def term(self, term: Term) -> str:
        if isinstance(term, Var):
            return self.module.variable(term)
        if isinstance(term, Const):
            value = term.value
            is_text = isinstance(value, str)
            return self.module.constant(str(value), "text") if is_text else f"{value!r}"
        function, args = term.function, [self.term(arg) for arg in term.args]
        if function.name in ("+", "-", "*") and is_total(term):
            return f"({args[0]} {function.name} {args[1]})"
        guard = partial(self._state.point.guard, function)
        guarded = self.module.on_demand(guard, f"call {function.name}")
        return f"{guarded}({', '.join(args)})"

    def row(self, terms: Iterable[Term]) -> str:
        return tuple_of(map(self.term, terms))

    def present(self, name: str) -> str:
        return f"events.get({self.module.constant(name, name)}, NONE)"

    def matching(self, name: str, places: tuple[int, ...], values: str) -> str:
        """Present events, among which are those with ``values`` at ``places``."""
        if not places:
            return self.present(name)
        constant = self.module.constant(name, name)
        return f"point.matching({self.present(name)}, {constant}, {places}, {values})"

    def may_occur(self, events: Iterable[Event]) -> bool:
        return bool(list(events))

    def any_present(self, events: Iterable[Event]) -> str:
        names = dict.fromkeys(self.module.constant(event.name, event.name) for event in events)
        return " or ".join(f"{name} in events" for name in names) or "False"

    def test(self, query: Formula) -> str:
        """An expression for a query whose free variables all have values."""
        if not isinstance(query, Junction | Exists):
            return self._test(query)
        # The uses of a definition share their nodes, and so their code.
        if (key := (id(query), self.is_ahead)) not in self._tests:
            text = self._test(query)
            if len(text) > _LONGEST_INLINE:
                text = self.helper("holds", query.free, [f"return {text}"])
            self._tests[key] = query, text
        return self._tests[key][1]

    def _test(self, query: Formula) -> str:
        match query:
            case Truth(value):
                return repr(value)
            case Not(body):
                return negated(self.test(body))
            case Junction(parts):
                word = "and" if isinstance(query, And) else "or"
                return junction(word, map(self.test, sorted(parts, key=cost_of_test)))
            case Exists(_, body):
                clauses, _ = self.search(body, frozenset(query.free), frozenset(body.free), True)
                return self.helper("exists", query.free, [f"return any(True {clauses})"])
            case Recall(body, sure):
                return (
                    f"{self.stores.recalled(body, body.free)}.holds({self.row(body.free)}, {sure})"
                )
            case Atom(args) if not is_total(*args):
                values = tuple(self._temporary(arg) for arg in args)
                in_doubt = repr(query.in_doubt)
                if query.in_doubt and isinstance(query, Event):
                    fits = self.module.constant(fitting, "fitting")
                    in_doubt = f"bool({fits}({self.present(query.name)}, {self.row(values)}))"
                lines = [
                    f"{self.row(values)} = {self.row(args)}",
                    f"if None in {self.row(values)}:",
                    f"    return {in_doubt}",
                    f"return {self.test(replace(query, args=values))}",
                ]
                return self.helper("partial", query.free, lines)
        assert isinstance(query, Atom)
        return self._atom(query)

    def _atom(self, atom: Atom) -> str:
        row = self.row(atom.args)
        match atom:
            case Event(_, name):
                return f"{row} in {self.present(name)}" if self.may_occur([atom]) else "False"
            case Clock((moment,)):
                return f"{self.term(moment)} == {clock_of(atom)}"
            case Compare((left, right), "<" | "<=" as operator) if type_of(left) is Type.DECIMAL:
                rank = self.module.constant(Decimal, "decimal")
                return f"{rank}({self.term(left)}) {operator} {rank}({self.term(right)})"
            case Compare((left, right), operator):
                return (
                    f"{self.term(left)} {'==' if operator == '=' else operator} {self.term(right)}"
                )
            case Stored(args, table) | Undecided(args, table):
                keys = variants(tuple(map(self.term, args)), table.open_places)
                rows = (tuple_of(field or "None" for field in key) for key in keys)
                return junction("or", (self._stored(atom, each) for each in rows))
            case Dirty():
                return f"{row} in {self.stores.stir(atom)}.keys({self.events})"
            case Promised(_, name, interval):
                holder = self.module.constant(self._state.obligations[name], "obligations")
                return f"{holder}.promises({row}, {self.module.constant(interval, 'window')}, now)"
        assert isinstance(atom, StoredAggregate)
        size = len(atom.source.groups)
        group, results = self.row(atom.args[:size]), self.row(atom.args[size:])
        tally = self.stores.tally(atom)
        return f"{tally}.has({self.events}, now, {group}, {results}, {atom.in_doubt})"

    def _stored(self, atom: Stored | Undecided, row: str) -> str:
        table, label = self.stores.table(atom.table), label_of(atom.table)
        if isinstance(atom, Undecided):
            awaiting = self.module.constant(table, label)
            return f"{awaiting}.may_hold({self.events}, now, {row}, {atom.sure})"
        if self.counts_all(atom.table):
            return f"{row} in {self.module.constant(table.rows, label)}"
        return f"{self.module.constant(table, label)}.holds({row}, now)"

    def _temporary(self, like: Term) -> Var:
        return Var("value", type_of(like), -(10**6) - self.module.next_number())

    @abstractmethod
    def search(
        self, query: Formula, bound: Vars, wanted: Vars, any_order: bool = False
    ) -> tuple[str, bool]:
        """Comprehension clauses that bind ``wanted``, and whether they test all of the query."""


def clock_of(atom: Clock) -> str:
    return "now" if atom.name == "ts" else "point.position"


def cost_of_test(query: Formula) -> int:
    if "cost" not in query.memo:
        own = {Exists: 1, StoredAggregate: 2, Recall: 3}.get(type(query), 0)
        query.memo["cost"] = max([own, *map(cost_of_test, query.children)])
    cost: int = query.memo["cost"]
    return cost
