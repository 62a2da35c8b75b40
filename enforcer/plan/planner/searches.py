"""Planning the searches of queries as pipelines, and choosing the indexes that they probe.

A search starts from the events that arrived, binds variables, and probes indexed tables.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from enforcer.analysis.fanout import Deferred
from enforcer.analysis.guards import Vars, guards
from enforcer.analysis.nodes import Dirty, Recall, Stored, StoredAggregate, Undecided
from enforcer.model import names
from enforcer.model.logic import conjoin, conjuncts, disjuncts, functions_in, negate
from enforcer.model.tree import (
    FALSE,
    Atom,
    ClockAtom,
    Compare,
    EventAtom,
    Exists,
    Formula,
    Not,
    Or,
    Term,
    Var,
    is_total,
    variables,
)
from enforcer.plan.expressions import (
    NO_ROWS,
    Assign,
    Chained,
    Distinct,
    Filter,
    HasUndefined,
    IfElse,
    Invoke,
    IsUndefined,
    ListOf,
    MatchingRows,
    Negated,
    Pipeline,
    Probe,
    Relation,
    RowOf,
    RowsExpr,
    Scan,
    StateRows,
    ValueExpr,
    Variants,
)
from enforcer.plan.passes.folding import loop, select
from enforcer.plan.planner.conditions import (
    CONTEXT,
    ConditionPlanner,
    clock_of,
    cost_of_test,
    row_of,
    value_of,
)
from enforcer.plan.planner.joins import computed_side, distributed, next_source
from enforcer.plan.statements import Block, Return, Routine, Yield
from enforcer.plan.terminals import KEY, RESULT, ROW, UNDEFINED, EventRows, Known, StateRef, Static

#: From columns of an atom, and its values there, to rows.
Fetch = Callable[[tuple[int, ...], RowOf], RowsExpr]
#: A pipeline under construction.
Stages = list[Scan | Filter | Assign]


class QueryPlanner(ConditionPlanner):
    def solutions(self, wanted: tuple[Var, ...], query: Formula, bound: Vars) -> RowsExpr:
        """The distinct values of ``wanted``, which are all the variables that are unbound."""
        return select(self.search(query, bound, frozenset(wanted)), RowOf(wanted))

    def loops(self, query: Formula, body: Block, any_order: bool = False) -> Block:
        """Run ``body`` for each solution, perhaps more than once, without collecting them."""
        if isinstance(query, Or):
            return tuple(each for part in query.parts for each in self.loops(part, body, any_order))
        return loop(self.search(query, frozenset(), frozenset(query.free), any_order), body)

    def search(
        self, query: Formula, bound: Vars, wanted: Vars, any_order: bool = False
    ) -> Pipeline:
        """Where ``any_order`` will do, the first solution costs no more than finding it."""
        return self._search(query, bound, wanted, any_order)[0]

    def probe(
        self, state: StateRef, columns: tuple[int, ...], values: ValueExpr, any_order: bool = False
    ) -> Probe:
        return Probe(self.catalog.index(state, columns, not any_order), values)

    def probe_variants(
        self, state: StateRef, columns: tuple[int, ...], values: RowOf, partial: tuple[int, ...]
    ) -> RowsExpr:
        """`probe`, where a stored key may be undefined in the ``partial`` ones of the values."""
        each = Scan(ROW, Variants(values, partial))
        return select((each, Scan(KEY, self.probe(state, columns, ROW))), KEY, "all")

    def _search(
        self, query: Formula, bound: Vars, wanted: Vars, any_order: bool
    ) -> tuple[Pipeline, bool]:
        """A pipeline that binds ``wanted``, and whether it tests all of the query.

        It does if the variables leave nothing open. Otherwise it finds too much, never too little.
        """
        if query == FALSE:
            unbound = sorted(wanted - bound, key=lambda var: var.serial)
            return (Scan(row_of(unbound), NO_ROWS),), True
        stages: Stages = []
        pending = conjuncts(query)
        whole = (bound | wanted).issuperset(query.free)
        if spread := distributed(pending, bound, wanted):
            self._bind(spread, bound, [], stages, any_order)
            bound |= guards(spread, bound)
        while True:
            ready = [part for part in pending if bound.issuperset(part.free)]
            stages += [Filter(self.test(part)) for part in sorted(ready, key=cost_of_test)]
            pending = [part for part in pending if not bound.issuperset(part.free)]
            if (bound >= wanted and not whole) or not (source := next_source(pending, bound)):
                break
            pending.remove(source)
            taken = bound.union(*(part.free for part in pending))
            if isinstance(source, Exists) and taken.isdisjoint(source.variables):
                pending += conjuncts(source.body)
                continue
            new = guards(source, bound)
            if not self._bind(source, bound, pending, stages, any_order):
                pending.append(source)
            bound |= new
        assert bound >= wanted and not (whole and pending), query
        return tuple(stages), not pending

    def _bind(
        self, source: Formula, bound: Vars, others: list[Formula], stages: Stages, any_order: bool
    ) -> bool:
        """Add stages that bind what ``source`` guards. Return whether it needs no further test."""
        new = guards(source, bound)
        found = tuple(var for var in source.free if var in new)
        equations = [part for part in others if computed_side(part, bound, new)]
        match source:
            case EventAtom(_, name):
                return self._narrowed(source, bound, stages, lambda *by: _present(name, *by))
            case ClockAtom(args):
                return self._match(args, ListOf((RowOf((clock_of(source),)),)), bound, stages)
            case Dirty(args):
                return self._match(args, self.dirty_keys(source), bound, stages)
            case Compare(args):
                value = args[0] if args[1] == found[0] else args[1]
                stages += _assigning(found[0], value, source.if_undefined)
                return True
            case Stored() | Undecided():
                return self._bind_stored(source, bound, equations, stages, any_order)
            case StoredAggregate():
                return self._bind_aggregate(source, bound, stages)
            case Recall(body) | Not(Recall(body)):
                known = tuple(var for var in source.free if var in bound)
                state = self.catalog.recall(
                    negate(body) if isinstance(source, Not) else body, known
                )
                candidates = StateRows("candidates", state, (RowOf(known), Static(found)))
                stages.append(Scan(RowOf(found), candidates))
                return False
        assert isinstance(source, Exists | Or), source
        known = tuple(var for var in conjoin(source, *equations).free if var in bound)
        is_exact = new.union(known).issuperset(source.free)
        inner = source.variables if isinstance(source, Exists) and is_exact else ()
        steps: Block = ()
        for option in [source.body] if isinstance(source, Exists) else disjuncts(source):
            query = conjoin(option, *equations)
            pipeline, is_tested = self._search(query, frozenset(known), new.union(inner), any_order)
            steps += loop(pipeline, [Yield(RowOf(found))])
            is_exact &= is_tested
        rows = self.routines.helper("each", (*CONTEXT, *known), steps) if steps else NO_ROWS
        stages.append(Scan(RowOf(found), rows if any_order or not steps else Distinct(rows)))
        return is_exact

    def _narrowed(self, atom: Atom, bound: Vars, stages: Stages, fetch: Fetch) -> bool:
        """Scan the rows that ``fetch`` gives for the arguments that are known."""
        args = list(atom.args)
        columns = tuple(i for i, arg in enumerate(args) if bound.issuperset(variables(arg)))
        total = tuple(column for column in columns if is_total(args[column]))
        for column in set(columns).difference(total):
            args[column] = value = self.temporary(term := args[column])
            stages += _assigning(value, term, atom.if_undefined)
        values = row_of(args[column] for column in columns)
        rows = fetch(columns, values)
        if atom.if_undefined and total != columns:
            rows = IfElse(HasUndefined(values), fetch(total, row_of(args[i] for i in total)), rows)
        # An undefined value matches any value, so such arguments are left to the test that follows.
        loose = set(columns).difference(total) if atom.if_undefined else set()
        loose.update(atom.table.open_columns if isinstance(atom, Stored | Undecided) else ())
        for column in loose.intersection(columns):
            args[column] = self.temporary(args[column])
        known = bound.union(*(variables(args[column]) for column in set(columns) - loose))
        return self._match(args, rows, known, stages) and not loose.intersection(columns)

    def _bind_stored(
        self,
        atom: Stored | Undecided,
        bound: Vars,
        equations: list[Formula],
        stages: Stages,
        any_order: bool,
    ) -> bool:
        table, state = atom.table, self.catalog.table(atom.table)
        if table.residual and isinstance(atom, Undecided):
            state = StateRef("awaited rows", table.name)

        def fetch(columns: tuple[int, ...], values: RowOf) -> RowsExpr:
            if isinstance(atom, Deferred) and columns == atom.columns:
                return StateRows("members", StateRef("deferrals", atom.obligations), (values,))
            if partial := tuple(n for n, at in enumerate(columns) if at in table.open_columns):
                return self.probe_variants(state, columns, values, partial)
            return self.probe(state, columns, values, any_order)

        if equations and atom.args == table.key and bound.isdisjoint(atom.free):
            if not table.open_columns and state.kind == "table":
                self._bind_computed(state, table.key, bound, equations[0], stages)
                return self.counts_all(table)
        is_exact = self._narrowed(atom, bound, stages, fetch)
        return is_exact and self.counts_all(table) and isinstance(atom, Stored)

    def _bind_computed(
        self, table: StateRef, key: tuple[Var, ...], bound: Vars, equation: Formula, stages: Stages
    ) -> None:
        """Where ``lower(a) = x`` follows, probe an index by ``lower(a)``."""
        term = computed_side(equation, bound, frozenset(key))
        assert term and isinstance(equation, Compare)
        versions = [function.version for function in functions_in(equation)]
        name = names.computed_index_name(table.name, term, key, versions)
        prefix_of = Routine((KEY,), (Assign(RowOf(key), KEY), Return(row_of([term]))))
        index = self.catalog.computed_index(table, name, prefix_of)
        value, other = self.temporary(term), next(a for a in equation.args if a is not term)
        stages += _assigning(value, other, equation.if_undefined)
        rows: RowsExpr = Probe(index, RowOf((value,)))
        if equation.if_undefined:
            with_undefined = Chained(rows, Probe(index, RowOf((UNDEFINED,))))
            rows = IfElse(IsUndefined(value), self.probe(table, (), RowOf(())), with_undefined)
        self._match(key, rows, bound, stages)

    def _match(self, args: Sequence[Term], rows: RowsExpr, bound: Vars, stages: Stages) -> bool:
        """Scan ``rows``. Return whether that settles every one of ``args``."""
        targets: list[Var] = []
        for arg in args:
            is_new = isinstance(arg, Var) and arg not in bound and arg not in targets
            targets.append(arg if is_new and isinstance(arg, Var) else self.temporary(arg))
        stages.append(Scan(row_of(targets), rows))
        checks = [(target, arg) for target, arg in zip(targets, args, strict=True) if target != arg]
        known = bound.union(targets)
        possible = [(t, arg) for t, arg in checks if is_total(arg) and _is_bound(arg, known)]
        stages += [Filter(Relation("=", target, value_of(arg))) for target, arg in possible]
        return len(possible) == len(checks)

    def _bind_aggregate(self, atom: StoredAggregate, bound: Vars, stages: Stages) -> bool:
        groups = atom.source.groups
        keys = dict(zip(groups, atom.args, strict=False))
        results = atom.args[len(groups) :]
        values = {group: self.temporary(group) for group in groups}
        given = tuple(group for group in groups if _is_bound(keys[group], bound))
        for group in given:
            stages += _assigning(values[group], keys[group], atom.if_undefined)
        if others := tuple(group for group in groups if group not in given):
            body = atom.wider.body if atom.wider and atom.if_undefined else atom.body
            routine = self.define("groups", given, self.solutions(others, body, frozenset(given)))
            found = Invoke(routine, (*CONTEXT, *(values[group] for group in given)))
            stages.append(Scan(row_of(values[group] for group in others), found))
        group_row = row_of(values.values())
        asked = (*CONTEXT, group_row, Known(atom.if_undefined))
        stages.append(Scan(RESULT, StateRows("each", self.catalog.aggregate(atom), asked)))
        args = [self.temporary(key) if group in given else key for group, key in keys.items()]
        # A result that is bound already is left to the test, which allows for undefined values.
        is_new = [isinstance(r, Var) and r not in bound and r not in keys.values() for r in results]
        args += [r if new else self.temporary(r) for r, new in zip(results, is_new, strict=True)]
        rows = ListOf((Chained(group_row, RESULT),))
        return self._match(args, rows, bound, stages) and all(is_new)


def _present(name: str, columns: tuple[int, ...], values: RowOf) -> RowsExpr:
    return MatchingRows(name, columns, values) if columns else EventRows(name)


def _assigning(var: Var, term: Term, if_undefined: bool) -> Iterable[Assign | Filter]:
    yield Assign(var, value_of(term))
    if not if_undefined and not is_total(term):
        yield Filter(Negated(IsUndefined(var)))


def _is_bound(term: Term, bound: Vars) -> bool:
    return bound.issuperset(variables(term))
