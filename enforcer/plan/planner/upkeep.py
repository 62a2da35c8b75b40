"""Planning the state that queries read, with the routines that keep it up to date."""

from __future__ import annotations

from enforcer.analysis.guards import impulses, triggers
from enforcer.analysis.lateness import endings_of
from enforcer.analysis.nodes import Dirty, Recall, StoredAggregate, Table, Undecided
from enforcer.model.logic import conjuncts, disjoin, disjuncts, events_in, negate
from enforcer.model.tree import FALSE, ClockAtom, EventAtom, Formula, Since, Term
from enforcer.model.values import Type
from enforcer.plan.expressions import (
    NO_ROWS,
    ColumnOf,
    Filter,
    ListOf,
    Relation,
    RowOf,
    RowsExpr,
    Scan,
    SelectPerKey,
    ValueExpr,
)
from enforcer.plan.passes.folding import branch, if_else, select
from enforcer.plan.physical import (
    DirtyFeedDecl,
    DirtyKeysDecl,
    RecountDecl,
    RunningAggregateDecl,
    TableDecl,
)
from enforcer.plan.planner.catalog import Catalog, Visit
from enforcer.plan.planner.conditions import any_occurs, clock_of, row_of, value_of
from enforcer.plan.planner.residuals import plan_residual
from enforcer.plan.planner.searches import QueryPlanner
from enforcer.plan.planner.touched import last_seen, touched
from enforcer.plan.statements import Block, Return
from enforcer.plan.terminals import ARGS, NAME, NOW, UNDEFINED, LiteralValue, StateRef


class StatePlanner(Catalog):
    """A catalog that declares each piece of state when a query first reads it."""

    def __init__(self, takes_late: bool) -> None:
        super().__init__()
        self.takes_late = takes_late
        self.queries = QueryPlanner(self)

    def table(self, table: Table) -> StateRef:
        if (state := StateRef("table", table.name)) in self:
            return state
        queries, key, fails = self.queries, table.key, negate(table.keep)
        self.labels[table.name] = label = _label_of(table)
        beginning = queries.solutions(key, table.begin, frozenset())
        failing = queries.test(fails)
        residual = None
        if table.residual:
            outcome = plan_residual(queries, table.name, table.residual, self.takes_late)
            residual = queries.define(f"{label} residual", key, outcome)
        # Only now, since the tables that those read must come first.
        self.reserve(state)

        def define(role: str, keys: RowsExpr, cause: Formula) -> str:
            found = if_else(any_occurs(triggers(cause)), keys, NO_ROWS)
            return queries.define(f"{label} {role}", (), found)

        def ending(rows: StateRef) -> RowsExpr:
            scan = Scan(RowOf(key), touched(queries, rows, key, fails))
            return select((scan, Filter(failing)), RowOf(key), "all")

        begun, ended = (
            define("begun", beginning, table.begin),
            define("ended", ending(state), fails),
        )
        abandoned = withdrawn = endings = None
        if table.residual:
            abandoned = define("abandoned", ending(StateRef("awaited rows", table.name)), fails)
            self.visits.append(Visit(None, triggers(table.begin)))
        if (whole_key := withdrawal(table)) != FALSE:
            withdrawn = queries.define(f"{label} withdrawn", key, queries.test(whole_key))
        if (ends := endings_of(table)) is not None and self.takes_late:
            endings = tuple(last_seen(queries, each, key) for each in ends)
        self.declare(
            TableDecl(table, begun, ended, withdrawn, residual, abandoned, endings, bool(ends)),
            state,
        )
        # A row of PREVIOUS may be owed to an event of the last time-point, which no feed knows of.
        for atom in (atom for atom in impulses(fails) or () if isinstance(atom, Dirty)):
            columns = tuple(map(key.index, atom.free))
            self.declare(DirtyFeedDecl(atom.name, table.name, columns, is_live=False))
        return state

    def dirty_keys(self, atom: Dirty) -> StateRef:
        if (state := StateRef("dirty keys", atom.name)) not in self:
            events = tuple((each, at) for each, at in atom.feeds if isinstance(each, str))
            self.declare(DirtyKeysDecl(atom.name, events), state)
            for source, columns in atom.feeds:
                if isinstance(source, Table):
                    table = self.table(source).name
                    self.declare(DirtyFeedDecl(atom.name, table, columns, is_live=True))
        return state

    def aggregate(self, atom: StoredAggregate) -> StateRef:
        if (state := StateRef("aggregate", atom.name)) not in self:
            operator = atom.source.operator
            self.labels[atom.name] = operator if isinstance(operator, str) else operator.name
            declaration = self._running(atom, atom.table) if atom.table else self._recount(atom)
            if atom.wider:
                self.aggregate(atom.wider)
            self.declare(declaration, state)
        return state

    def _recount(self, atom: StoredAggregate) -> RecountDecl:
        queries, source = self.queries, atom.source
        pipeline = queries.search(atom.body, frozenset(source.groups), frozenset(source.locals))
        rows = SelectPerKey(pipeline, RowOf(source.locals), row_of(source.terms))
        inputs = queries.define("inputs", source.groups, rows)
        return RecountDecl(atom.name, source, atom.wider.name if atom.wider else None, inputs)

    def _running(self, atom: StoredAggregate, table: Table) -> RunningAggregateDecl:
        queries, source = self.queries, atom.source
        found = Return(RowOf((RowOf(source.groups), value_of(source.terms[0]))))
        return RunningAggregateDecl(
            atom.name,
            source,
            wider=atom.wider.name if atom.wider else None,
            table=self.table(table).name,
            split=self.routines.add("split", table.key, branch(queries.test(atom.filter), [found])),
            begins=queries.define("begins", table.key, queries.test(table.begin)),
            ends=queries.define("ends", table.key, queries.test(negate(table.keep))),
            keys_of=self.routines.add("keys of", (NAME, ARGS, NOW), _keys_of(table)),
        )


def _keys_of(table: Table) -> Block:
    """For one event: the keys whose beginning or end it bears on, if it names each key whole."""
    clocks = {
        part.args[0]: clock_of(part)
        for part in conjuncts(table.begin)
        if isinstance(part, ClockAtom)
    }
    nodes = (node for operand in (table.begin, table.keep) for node in operand.walk())
    if any(isinstance(node, StoredAggregate | Recall | Dirty | Undecided) for node in nodes):
        return (Return(UNDEFINED),)
    keys: dict[str, list[RowOf | None]] = {}
    for operand, known in ((table.begin, clocks), (table.keep, {})):
        for event in events_in(operand):
            fields: dict[Term, ValueExpr] = dict(known)
            fields |= {arg: ColumnOf(ARGS, column) for column, arg in enumerate(event.args)}
            is_whole = all(var in fields for var in table.key)
            key = RowOf(tuple(fields[var] for var in table.key)) if is_whole else None
            keys.setdefault(event.name, []).append(key)
    steps: Block = ()
    for name, found in keys.items():
        whole = tuple(key for key in found if key is not None)
        result = Return(ListOf(whole) if len(whole) == len(found) else UNDEFINED)
        steps += branch(Relation("=", NAME, LiteralValue(name, Type.STRING)), [result])
    return (*steps, Return(NO_ROWS))


def withdrawal(table: Table) -> Formula:
    """The events that end one row of a SINCE by naming its whole key."""
    is_since = isinstance(table.source, Since) and not table.residual
    endings = disjuncts(negate(table.keep)) if is_since else []
    return disjoin(*(e for e in endings if triggers(e) and set(e.free) == set(table.key)))


def _label_of(table: Table) -> str:
    events = (node.name for node in table.begin.walk() if isinstance(node, EventAtom))
    return f"past {next(events, '')}"
