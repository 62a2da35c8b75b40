"""Planning terms, and the tests of queries whose variables all have values."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace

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
from enforcer.model.tree import (
    And,
    Atom,
    ClockAtom,
    Compare,
    Const,
    EventAtom,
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
from enforcer.plan.expressions import (
    Arithmetic,
    Assign,
    Contains,
    Expr,
    Fitting,
    FunctionCall,
    HasRows,
    HasUndefined,
    Pipeline,
    Relation,
    RowOf,
    StateRows,
    StateTest,
    Test,
    ValueExpr,
)
from enforcer.plan.passes.folding import all_of, any_of, block, branch, loop, negated, occurs
from enforcer.plan.planner.catalog import Catalog
from enforcer.plan.statements import Return
from enforcer.plan.terminals import (
    ALWAYS,
    EVENTS,
    NEVER,
    NOW,
    UNDEFINED,
    EventRows,
    FunctionRef,
    Known,
    LiteralValue,
    PointIndex,
    StateRef,
    Static,
    StoredKeys,
)

#: The first parameters of most routines.
CONTEXT = (EVENTS, NOW)


def value_of(term: Term) -> ValueExpr:
    if isinstance(term, Var):
        return term
    if isinstance(term, Const):
        return LiteralValue(
            str(term.value) if isinstance(term.value, str) else term.value, type_of(term)
        )
    function, args = term.function, tuple(map(value_of, term.args))
    if function.name in ("+", "-", "*") and is_total(term):
        return Arithmetic(function.name, *args)
    return FunctionCall(FunctionRef(function, function.span is None), args)


def row_of(terms: Iterable[Term]) -> RowOf:
    return RowOf(tuple(map(value_of, terms)))


def clock_of(atom: ClockAtom) -> ValueExpr:
    return NOW if atom.name == "ts" else PointIndex()


def any_occurs(events: Iterable[EventAtom] | None) -> Test:
    """None stands for a query that needs no event."""
    return ALWAYS if events is None else occurs(event.name for event in events)


def cost_of_test(query: Formula) -> int:
    if (cost := query.memo.get("cost")) is None:
        own = {Exists: 1, StoredAggregate: 2, Recall: 3}.get(type(query), 0)
        cost = query.memo["cost"] = max([own, *map(cost_of_test, query.children)])
    return int(cost)


class ConditionPlanner(ABC):
    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self.routines = catalog.routines
        #: Whether `NOW` may be later than the time up to which old rows have been dropped.
        self._is_ahead = False
        self._tests: dict[tuple[int, bool], tuple[Formula, Test]] = {}
        #: One node for all equal tests, so that the passes visit it once.
        self._event_tests: dict[Test, Test] = {}
        self._serials = itertools.count(-(10**6), -1)

    @abstractmethod
    def search(
        self, query: Formula, bound: Vars, wanted: Vars, any_order: bool = False
    ) -> Pipeline:
        """A pipeline that binds ``wanted``."""

    def define(self, hint: str, variables: Iterable[Var], result: Expr) -> str:
        """Add a routine of the context and the variables."""
        return self.routines.add(hint, (*CONTEXT, *variables), [Return(result)])

    def at_deadline(self, query: Formula, key: tuple[Var, ...]) -> str:
        """Add a routine that tests ``query`` as of a time that need not have come."""
        self._is_ahead = True
        test = self.test(query)
        self._is_ahead = False
        return self.define("lapses", key, test)

    def counts_all(self, table: Table) -> bool:
        """Rows are dropped as they leave the window, so usually every stored row counts."""
        return table.interval.has_zero and not (self._is_ahead and table.interval.high)

    def temporary(self, like: Term) -> Var:
        return Var("value", type_of(like), next(self._serials))

    def test(self, query: Formula) -> Test:
        """The test of a query whose free variables all have values."""
        # The uses of a definition share their formulas, and so their nodes in the plan.
        if (known := self._tests.get(key := (id(query), self._is_ahead))) is None:
            known = self._tests[key] = query, self._test(query)
        return known[1]

    def _test(self, query: Formula) -> Test:
        match query:
            case Not(body):
                return negated(self.test(body))
            case Junction(parts):
                tests = map(self.test, sorted(parts, key=cost_of_test))
                return all_of(tests) if isinstance(query, And) else any_of(tests)
            case Atom(args):
                return self._atom(query) if is_total(*args) else self._partial(query)
            case Exists(_, body):
                pipeline = self.search(body, frozenset(query.free), frozenset(body.free), True)
                steps = block([*loop(pipeline, [Return(ALWAYS)]), Return(NEVER)])
                return self.routines.helper("exists", (*CONTEXT, *query.free), steps)
            case Recall(body, sure):
                recall = self.catalog.recall(body, body.free)
                return StateTest("holds", recall, (row_of(body.free), Known(sure)))
        assert isinstance(query, Truth)
        return Known(query.value)

    def _partial(self, atom: Atom) -> Test:
        """The test of an atom with an argument that may be undefined."""
        values = tuple(map(self.temporary, atom.args))
        row = RowOf(values)
        if_undefined: Test = Known(atom.if_undefined)
        if atom.if_undefined and isinstance(atom, EventAtom):
            if_undefined = HasRows(Fitting(EventRows(atom.name), row))
        steps = (
            Assign(row, row_of(atom.args)),
            *branch(HasUndefined(row), [Return(if_undefined)]),
            Return(self.test(replace(atom, args=values))),
        )
        context = () if isinstance(atom, Compare) else CONTEXT
        return self.routines.helper("partial", (*context, *atom.free), steps)

    def _atom(self, atom: Atom) -> Test:
        row = row_of(atom.args)
        match atom:
            case EventAtom(_, name):
                test = Contains(EventRows(name), row)
                return self._event_tests.setdefault(test, test)
            case Stored(_, table) | Undecided(_, table):
                rows = [row.items]
                for column in table.open_columns:
                    rows += [(*each[:column], UNDEFINED, *each[column + 1 :]) for each in rows]
                return any_of(self._stored(atom, RowOf(each)) for each in rows)
            case Compare((left, _), operator):
                kind: Type | None = None if operator == "=" else type_of(left)
                return Relation(operator, row.items[0], row.items[1], kind)
            case ClockAtom():
                return Relation("=", row.items[0], clock_of(atom))
            case Dirty():
                return Contains(self.dirty_keys(atom), row)
            case Promised(_, name, interval):
                obligations = StateRef("obligations", name)
                return StateTest("promises", obligations, (row, Static(interval), NOW))
        assert isinstance(atom, StoredAggregate)
        size = len(atom.source.groups)
        group, results = RowOf(row.items[:size]), RowOf(row.items[size:])
        args = (*CONTEXT, group, results, Known(atom.if_undefined))
        return StateTest("has", self.catalog.aggregate(atom), args)

    def dirty_keys(self, atom: Dirty) -> StateRows:
        return StateRows("keys", self.catalog.dirty_keys(atom), (EVENTS,))

    def _stored(self, atom: Stored | Undecided, row: RowOf) -> Test:
        table = self.catalog.table(atom.table)
        if isinstance(atom, Undecided):
            return StateTest("may_hold", table, (*CONTEXT, row, Known(atom.sure)))
        if self.counts_all(atom.table):
            return Contains(StoredKeys(table), row)
        return StateTest("holds", table, (row, NOW))
