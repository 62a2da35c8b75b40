"""Lowering the steps of a rule's strategy to statements."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace

from enforcer.analysis.fanout import fanout
from enforcer.analysis.guards import guards, triggers
from enforcer.analysis.lateness import completion_of
from enforcer.analysis.nodes import Dirty, StoredAggregate
from enforcer.analysis.queries import Promises, expiry_query, query, residual
from enforcer.analysis.step_queries import completion, searched
from enforcer.analysis.steps import (
    ChangeEvent,
    Choose,
    Concede,
    ForEach,
    InTurn,
    Oblige,
    ReportViolation,
    RulePlan,
    Step,
    Unless,
    Watch,
)
from enforcer.model import names
from enforcer.model.logic import conjoin, conjuncts, disjoin, events_in, negate
from enforcer.model.tree import FALSE, TRUE, WILDCARD, Compare, Const, Formula, Next, Var, is_total
from enforcer.plan import expressions as x
from enforcer.plan import statements as s
from enforcer.plan import terminals as t
from enforcer.plan.passes.folding import all_of, branch, loop, negated, select
from enforcer.plan.physical import ObligationStepsDecl, WatchDecl
from enforcer.plan.planner.catalog import Visit
from enforcer.plan.planner.conditions import CONTEXT, row_of, value_of
from enforcer.plan.planner.fanouts import deferring
from enforcer.plan.planner.reasons import ReasonPlanner, joined, text_of, words
from enforcer.plan.planner.residuals import plan_residual
from enforcer.plan.planner.touched import last_seen, touched
from enforcer.plan.planner.upkeep import StatePlanner
from enforcer.plan.statements import Block
from enforcer.plan.templates import template_of


@dataclass(frozen=True)
class PolicyContext:
    """What the planners of a policy's rules share."""

    catalog: StatePlanner
    reasons: ReasonPlanner
    #: The stored name of each `Oblige` step's obligations, by the step's id.
    obligations: Mapping[int, str]
    promises: Promises
    #: The names of the monitored rules' pending verdicts so far.
    watches: set[str]


@dataclass(frozen=True)
class _Path:
    """What is known on the way to a step."""

    bound: tuple[Var, ...] = ()
    #: What has been found to hold, or not ruled out.
    found: tuple[Formula, ...] = ()
    #: Within an obligation: the events that first gave rise to it, and why it acts.
    premise: Formula | None = None
    why: tuple[x.TextExpr, ...] = ()
    has_deadline: bool = False
    #: Within an obligation that may turn out to be cancelled: the residual that decides it.
    cancellation: x.ResidualExpr | None = None
    #: Whether no step of the rule has come before.
    is_first: bool = False


class RulePlanner:
    def __init__(self, plan: RulePlan, context: PolicyContext) -> None:
        self._plan, self._rule, self._name = plan, plan.rule, plan.rule.name
        self._context = context
        self._catalog, self._queries = context.catalog, context.catalog.queries
        self._bodies: dict[int, Block] = {}
        #: The rule's obligations, each with the step that opens them.
        self.visits: list[tuple[Visit, Oblige]] = []
        self.marks_dirty_keys = False

    def body(self) -> Block:
        return self._step(self._plan.step, _Path(is_first=not self._rule.initial))

    def following(self, caused: Container[str]) -> Block:
        """After `body`: apply the rule to the instances that the newest causes are in."""
        steps: Block = ()
        for case in self._plan.cases:
            condition = query(case.condition, case.sure)
            for event in dict.fromkeys(e for e in events_in(condition) if e.name in caused):
                named = {arg: n for n, arg in enumerate(event.args) if arg in case.variables}
                known = tuple(var for var in case.variables if var in named)
                rest = tuple(var for var in case.variables if var not in named)
                values = x.RowOf(tuple(x.ColumnOf(t.ROW, named[var]) for var in known))
                fresh = select((x.Scan(t.ROW, t.FreshRows(event.name)),), values, "all")
                rows = self._queries.solutions(rest, condition, frozenset(known))
                if known:
                    steps += _for(known, fresh, _for(rest, rows, self._bodies[id(case)]))
        return steps

    def _step(self, step: Step, path: _Path) -> Block:
        match step:
            case InTurn(steps):
                return tuple(each for inner in steps for each in self._step(inner, path))
            case Unless(then, condition):
                test = self._queries.test(query(condition, True, self._context.promises))
                inner = replace(path, found=(*path.found, negate(condition)))
                return branch(negated(test), self._step(then, inner))
            case ForEach():
                return self._for_each(step, path)
            case Choose():
                return self._choose(step, path)
            case ChangeEvent():
                return self._change(step, path)
            case Concede(term):
                reason = text_of(Compare((term, term), "="), after=" has no value")
                failure = s.EmitFailure(self._name, _bindings(path), reason)
                return branch(x.IsUndefined(value_of(term)), [failure])
            case Oblige():
                return self._oblige(step, path)
            case Watch():
                return self._watch(step, path)
        assert isinstance(step, ReportViolation)
        ts = t.EntryField("ts") if path.premise else t.NOW
        position = t.EntryField("position") if path.premise else t.PointIndex()
        return (s.EmitViolation(self._name, ts, position, _bindings(path), self._reason(path)),)

    def _for_each(self, step: ForEach, path: _Path) -> Block:
        queries, condition = self._queries, searched(step, is_first=path.is_first)
        # When enforcing, the steps below test the condition again, part by part, and note it.
        found = (*path.found, step.condition) if step.sure else path.found
        inner = replace(path, bound=path.bound + step.variables, found=found, is_first=False)
        body = self._bodies[id(step)] = self._step(step.then, inner)
        if not step.variables:
            return branch(queries.test(condition), body)
        if path.is_first and (many := fanout(step)):
            return deferring(step, many, self._context.obligations[id(many.duty)], queries, body)
        for atom in (part for part in conjuncts(condition) if isinstance(part, Dirty)):
            # Where it holds now, it may hold at the next time-point too, with no further change.
            self.marks_dirty_keys = True
            mark = s.UpdateState("mark", self._catalog.dirty_keys(atom), (row_of(atom.args),))
            body = (mark, *body)
        known = frozenset(path.bound).difference(step.variables)
        rows = queries.solutions(step.variables, condition, known)
        results = _results_in(condition, step.variables)
        others = tuple(var for var in step.variables if var not in results)
        if not results or not others or step.sure:
            return _for(step.variables, rows, body)
        # Each change moves the aggregate, so its result is taken anew for each instance.
        anew = queries.solutions(results, condition, known.union(others))
        first = select((x.Scan(x.RowOf(step.variables), rows),), x.RowOf(others))
        return _for(others, first, _for(results, anew, body))

    def _choose(self, step: Choose, path: _Path) -> Block:
        known = frozenset(path.bound).difference(step.variables)
        defaults = row_of(Const(var.type.default) for var in step.variables)
        steps: Block = (x.Assign(x.RowOf(step.variables), defaults),)
        hint = query(step.hint, True)
        if hinted := tuple(var for var in step.variables if var in guards(hint, known)):
            row, pipeline = x.RowOf(hinted), self._queries.search(hint, known, frozenset(hinted))
            steps += (x.Assign(row, x.Least(select(pipeline, row, "all"), row)),)
        return steps + self._step(step.then, replace(path, bound=path.bound + step.variables))

    def _change(self, step: ChangeEvent, path: _Path) -> Block:
        event, rule = step.event, self._name
        args, present = row_of(event.args), t.EventRows(event.name)
        if not path.found and not path.why:
            path = replace(path, found=(negate(event) if step.truth else event,))
        bindings, reason = _bindings(path), self._reason(path)
        if step.truth:
            duty = x.RowOf((t.EntryField("ts"), t.EntryField("due"))) if path.has_deadline else None
            is_missing = all_of([t.MayCause(), negated(x.Contains(present, args))])
            steps = branch(
                is_missing, [s.EmitCause(rule, event.name, args, bindings, reason, duty)]
            )
        else:
            suppress = s.EmitSuppress(rule, event.name, args, bindings, reason)
            steps = branch(x.Contains(present, args), [suppress])
        if is_total(*event.args):
            return steps
        reason = text_of(event, "an argument of ", " has no value")
        failure: Block = (s.EmitFailure(rule, bindings, reason),)
        if not step.truth:
            suppress = s.EmitSuppress(rule, event.name, t.KEY, bindings, reason)
            failure = loop((x.Scan(t.KEY, x.Fitting(present, args)),), [suppress])
        return branch(x.HasUndefined(args), failure, steps)

    def _reason(self, path: _Path) -> x.TextExpr:
        found = conjoin(*dict.fromkeys(path.found))
        facts = [*path.why, *self._context.reasons.facts(found)]
        return joined(facts) if facts else words("the rule never holds")

    def _oblige(self, step: Oblige, path: _Path) -> Block:
        state = t.StateRef("obligations", self._context.obligations[id(step)])
        premise = path.premise or self._rule.occasion
        premise = premise or conjoin(*filter(triggers, conjuncts(conjoin(*path.found))))
        cancellation = self._cancellation(step, state, path)
        inherited = x.StateResidual("cancellation", state) if cancellation else None
        key, why = step.formula.free, _why(step, premise)
        self._declare_steps(step, state, _Path(key, (), premise, why, step.has_deadline, inherited))
        origin = t.EntryField("origin") if path.premise else x.NewOrigin(_bindings(path))
        args = (*CONTEXT, x.RowOf(key), origin)
        return (s.UpdateState("open", state, (*args, cancellation) if cancellation else args),)

    def _cancellation(self, step: Oblige, state: t.StateRef, path: _Path) -> x.ResidualExpr | None:
        """Whether the obligation is cancelled, if the future can cancel it."""
        if step.cancellation == FALSE and not path.cancellation:
            return None
        circuit, formula = names.cancellations_name(state.name), residual(step.cancellation, True)
        own = plan_residual(self._queries, circuit, formula or FALSE, self._catalog.takes_late)
        return x.Combined("some", x.ListOf((own, path.cancellation))) if path.cancellation else own

    def _declare_steps(self, step: Oblige, state: t.StateRef, path: _Path) -> None:
        """``path`` leads into the obligation."""
        queries, formula, key = self._queries, step.formula, step.formula.free

        def acting(role: str, inner: Step, path: _Path) -> str:
            body = self._step(inner, path)
            return queries.routines.add(f"{self._name} {role}", (*CONTEXT, t.ENTRY, *key), body)

        goal, hold = acting("goal", step.goal, path), None
        if step.hold:
            why = path.why[0], text_of(formula.children[0], after=" must hold meanwhile")
            hold = acting("hold", step.hold, replace(path, why=why, has_deadline=False))
        (completes, lasts), expiry = completion(step), expiry_query(formula)
        concern = disjoin(completes, negate(lasts))
        met = completion_of(step) if self._catalog.takes_late else None
        declaration = ObligationStepsDecl(
            state.name,
            goal,
            hold,
            lapses=queries.at_deadline(expiry, key) if expiry != FALSE else None,
            completes=queries.define(f"{self._name} completes", key, queries.test(completes)),
            lasts=queries.define(f"{self._name} lasts", key, queries.test(lasts)),
            last_met=last_seen(queries, met, key) if met else None,
            touched=queries.define(
                f"{self._name} touched", (), touched(queries, state, key, concern)
            ),
            cancellations=names.cancellations_name(state.name) if path.cancellation else None,
        )
        self._catalog.declare(declaration)
        self.visits.append((Visit(state, triggers(concern)), step))

    def _watch(self, step: Watch, path: _Path) -> Block:
        queries, watches = self._queries, self._context.watches
        watches.add(name := names.watch_name(step.violation, path.bound, watches))
        declaration = WatchDecl(name, self._name, step, path.bound)
        if not step.residual:
            self._catalog.declare(declaration)
            key = x.RowOf((t.PointIndex(), *path.bound))
            return (s.UpdateState("open", t.StateRef("watchlist", name), (key,)),)
        self._catalog.circuit(name)
        self._catalog.declare(declaration)
        verdict = plan_residual(queries, name, step.residual, self._catalog.takes_late)
        args = (verdict, t.NOW, x.RowOf(path.bound + step.variables))
        opening = (s.UpdateState("open", t.StateRef("verdicts", name), args),)
        if not step.variables:
            return opening
        rows = queries.solutions(
            step.variables, query(step.violation, False), frozenset(path.bound)
        )
        return _for(step.variables, rows, opening)


def _for(variables: tuple[Var, ...], rows: x.RowsExpr, body: Block) -> Block:
    return loop((x.Scan(x.RowOf(variables), rows),), body)


def _bindings(path: _Path) -> x.ValueExpr:
    if path.premise:
        return t.EntryField("bindings")
    named = tuple(var for var in path.bound if var.name != WILDCARD)
    is_partial = any(var.partial for var in path.bound)
    return x.BindingsOf(tuple(var.name for var in named), named, is_partial)


def _why(step: Oblige, premise: Formula) -> tuple[x.TextExpr, x.TextExpr]:
    """When the obligation arose, and what it demands."""
    formula = step.formula
    occasion: x.TextExpr = words("the rule applied at ")
    if premise != TRUE:
        occasion = x.FillByName(template_of(premise, after=" at "), t.EntryField("bindings"))
    start = x.Concat((occasion, x.TimeText(t.EntryField("ts"))))
    if isinstance(formula, Next):
        demand = " is due at the next time-point" if step.truth else " may not come next"
        return start, text_of(formula.body, after=demand)
    if not step.truth:
        return start, text_of(formula.right, after=" may not follow")
    due = text_of(formula.right, after=" is due by "), x.TimeText(t.EntryField("due"))
    before = (text_of(formula.left, ", and before ", " fails"),) if formula.left != TRUE else ()
    return start, x.Concat(due + before)


def _results_in(condition: Formula, wanted: tuple[Var, ...]) -> tuple[Var, ...]:
    """The variables that get their values only from the results of aggregates."""
    parts = conjuncts(condition)
    aggregates = [part for part in parts if isinstance(part, StoredAggregate)]
    if not aggregates:
        return ()
    results = {arg for each in aggregates for arg in each.args[len(each.source.groups) :]}
    given = guards(conjoin(*(part for part in parts if part not in aggregates)))
    return tuple(var for var in wanted if var in results and var not in given)
