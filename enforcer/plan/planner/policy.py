"""Putting the planned rules together into the passes that an engine runs."""

from __future__ import annotations

from collections.abc import Sequence

from msgspec.structs import astuple, replace

from enforcer.analysis.guards import triggers
from enforcer.analysis.queries import query
from enforcer.analysis.steps import ChangeEvent, Concede, Oblige, RulePlan, Step
from enforcer.analysis.termination import feeding_back
from enforcer.model import names
from enforcer.model.logic import events_in, negate
from enforcer.model.tree import FALSE, TRUE, Next, Until
from enforcer.plan.expressions import Invoke, StateRows
from enforcer.plan.passes.folding import block, branch
from enforcer.plan.passes.sharing import Sharing
from enforcer.plan.physical import (
    EntryPoints,
    ObligationsDecl,
    PhysicalPlan,
    RuleParts,
    SingleEventParts,
    routines_of,
)
from enforcer.plan.planner import every_point
from enforcer.plan.planner.conditions import CONTEXT, any_occurs
from enforcer.plan.planner.reasons import ReasonPlanner
from enforcer.plan.planner.rules import PolicyContext, RulePlanner
from enforcer.plan.planner.upkeep import StatePlanner
from enforcer.plan.statements import Block, Perform, PlanStatement, Return, UpdateState
from enforcer.plan.terminals import NEVER


def plan_policy(rules: Sequence[RulePlan], takes_late: bool = True) -> PhysicalPlan:
    """Unless the plan ``takes_late`` events, it keeps nothing that only those would need."""
    return _shared(*_lowered(tuple(rules), takes_late))


class _Pass:
    """What must be done at once comes first, and what other causes may spare comes last."""

    def __init__(self) -> None:
        self.due_now: list[PlanStatement] = []
        self.rules: list[PlanStatement] = []
        self.obligations: list[PlanStatement] = []

    @property
    def body(self) -> Block:
        return (*self.due_now, *self.rules, *self.obligations)


def _lowered(rules: tuple[RulePlan, ...], takes_late: bool) -> tuple[PhysicalPlan, StatePlanner]:
    catalog = StatePlanner(takes_late)
    queries, routines, context = catalog.queries, catalog.routines, _context(rules, catalog)
    caused = {name for plan in rules for name in plan.changes(True)}
    passes = {name: _Pass() for name in ("suppress", "enforce", "monitor")}
    looping = feeding_back(rules)
    following: list[PlanStatement] = []
    bodies = []
    for plan in rules:
        planner = RulePlanner(plan, context)
        bodies.append(routine := routines.add(f"rule {plan.rule.name}", CONTEXT, planner.body()))
        if plan.rule.name in looping and not plan.rule.initial and _causes_at_once(plan.step):
            following += planner.following(looping[plan.rule.name])
        catalog.visits += (visit for visit, _ in planner.visits)
        for name in _passes_of(plan, caused):
            _add_rule(passes[name], plan, planner, routine, only_suppresses=name == "suppress")
    checks = [every_point.check_rule(plan, queries) for plan in rules]
    check_visits = every_point.check_visits(catalog.visits)
    eventful = block([*(s for check in (*checks, check_visits) for s in check), Return(NEVER)])
    enforce = passes["enforce"].body
    entry_points = EntryPoints(
        suppress=routines.add("suppress pass", CONTEXT, passes["suppress"].body),
        enforce=routines.add("enforce pass", CONTEXT, enforce) if enforce else None,
        monitor=routines.add("monitor pass", CONTEXT, passes["monitor"].body),
        is_eventful=routines.add("is eventful", CONTEXT, eventful),
        record=routines.add("record", CONTEXT, every_point.record(queries, for_single_event=False)),
        follow=routines.add("follow", CONTEXT, following) if following else None,
    )
    # The fast path is optional, so no index is kept for its sake.
    catalog.is_closed = True
    single_event = SingleEventParts(
        tuple(map(_rule_parts, rules, bodies, checks)),
        check_visits,
        every_point.record(queries, for_single_event=True),
    )
    state, circuits = catalog.declarations, tuple(catalog.circuits)
    lowered = PhysicalPlan(
        rules,
        takes_late,
        state,
        circuits,
        routines.added,
        entry_points,
        single_event,
        catalog.labels,
    )
    return lowered, catalog


def _shared(plan: PhysicalPlan, catalog: StatePlanner) -> PhysicalPlan:
    sharing, parts = Sharing(catalog.routines), plan.single_event
    roots = [*astuple(plan.entry_points), *(rule.routine for rule in parts.rules)]
    for name in (*filter(None, roots), *(name for d in plan.state for name in routines_of(d))):
        sharing.reach(name)
    rules = tuple(replace(rule, check=sharing.block(rule.check)) for rule in parts.rules)
    parts = SingleEventParts(rules, sharing.block(parts.check), sharing.block(parts.record))
    return replace(plan, routines=sharing.routines(), single_event=parts)


def _context(rules: Sequence[RulePlan], catalog: StatePlanner) -> PolicyContext:
    """Declare every obligation first, since one rule may rely on those of another."""
    obligations: dict[int, str] = {}
    promises: dict[tuple[bool, str], list[str]] = {}
    taken: set[str] = set()
    for plan in rules:
        for step in plan.obligations:
            formula, rule = step.formula, plan.rule
            name = names.obligations_name(rule.name, formula, step.truth, rule.monitored, taken)
            taken.add(name)
            obligations[id(step)], catalog.labels[name] = name, rule.name
            catalog.declare(ObligationsDecl(name, rule.name, step))
            if isinstance(formula, Until) and not rule.monitored:
                if formula.left == TRUE and formula.expiry == FALSE:
                    operand = names.canonical(formula.right)
                    promises.setdefault((step.truth, operand), []).append(name)
    return PolicyContext(catalog, ReasonPlanner(catalog.queries), obligations, promises, set())


def _add_rule(
    into: _Pass, plan: RulePlan, planner: RulePlanner, routine: str, *, only_suppresses: bool
) -> None:
    rule = plan.rule
    call: Block = (Perform(Invoke(routine, CONTEXT)),)
    # A rule keeps those keys dirty for which its condition holds, so it cannot skip a time-point.
    if not planner.marks_dirty_keys:
        call = branch(any_occurs(triggers(query(negate(rule.body), False))), call)
    into.rules += branch(every_point.IS_FIRST_POINT, call) if rule.initial else call
    for visit, step in planner.visits:
        if visit.state and (step.suppresses or not only_suppresses):
            keys = StateRows("touched", visit.state, CONTEXT)
            review = UpdateState("visit", visit.state, (*CONTEXT, keys))
            is_due_now = isinstance(step.formula, Next) and not rule.monitored
            stage = into.due_now if is_due_now else into.obligations
            stage += branch(every_point.is_needed(visit), [review])


def _rule_parts(plan: RulePlan, routine: str, check: Block) -> RuleParts:
    violation = query(negate(plan.rule.body), False)
    events = triggers(violation) if plan.changes(False) else []
    does_more = plan.rule.initial or plan.changes(True) or plan.obligations or _concedes(plan)
    return RuleParts(
        routine,
        check,
        suppresses_on=None if events is None else tuple(event.name for event in events),
        only_suppresses=not (does_more or every_point.is_costly(plan, violation)),
    )


def _passes_of(plan: RulePlan, caused: set[str]) -> list[str]:
    if plan.rule.monitored:
        return ["monitor"]
    reads_caused = any(event.name in caused for event in events_in(plan.rule.body))
    passes = ["suppress"] if plan.changes(False) else []
    return [*passes, "enforce"] if reads_caused or _concedes(plan) or plan.obligations else passes


def _concedes(plan: RulePlan) -> bool:
    return any(isinstance(step, Concede) for step in plan.steps)


def _causes_at_once(step: Step) -> bool:
    """What waits for a deadline is no link in a chain of causes."""
    if isinstance(step, Oblige) and isinstance(step.formula, Until) and step.has_deadline:
        if step.formula.left == TRUE:
            return False
    return step.truth if isinstance(step, ChangeEvent) else any(map(_causes_at_once, step.children))
