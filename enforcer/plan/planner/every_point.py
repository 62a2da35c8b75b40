"""Planning what every time-point needs: the check for anything to do, and the tables' upkeep."""

from __future__ import annotations

import contextlib

from enforcer.analysis.guards import triggers
from enforcer.analysis.nodes import Recall
from enforcer.analysis.queries import query
from enforcer.analysis.step_queries import searched
from enforcer.analysis.steps import RulePlan, Watch
from enforcer.model.intervals import Interval
from enforcer.model.logic import functions_in, negate
from enforcer.model.tree import Formula
from enforcer.model.values import Type
from enforcer.plan.expressions import Contains, Relation, RowOf, StateTest, Test
from enforcer.plan.passes.folding import all_of, branch, negated
from enforcer.plan.physical import DirtyKeysDecl, LastSeenDecl, TableDecl
from enforcer.plan.planner.catalog import MissingIndex, Visit
from enforcer.plan.planner.conditions import CONTEXT, any_occurs
from enforcer.plan.planner.searches import QueryPlanner
from enforcer.plan.statements import Block, Return, UpdateState
from enforcer.plan.terminals import (
    ALWAYS,
    EVENTS,
    NOW,
    LiteralValue,
    PointIndex,
    StateRef,
    StoredKeys,
)

IS_FIRST_POINT = Relation("=", PointIndex(), LiteralValue(0, Type.INT))
_FOUND = (Return(ALWAYS),)


def is_needed(visit: Visit) -> Test:
    is_open = StateTest("count", visit.state) if visit.state else ALWAYS
    return all_of([is_open, any_occurs(visit.events)])


def check_visits(visits: list[Visit]) -> Block:
    """Return true if what is open may need this time-point."""
    tests = dict.fromkeys(map(is_needed, visits))
    return tuple(step for test in tests for step in branch(test, _FOUND))


def check_rule(plan: RulePlan, queries: QueryPlanner) -> Block:
    """Return true if the rule may be broken at this time-point."""
    steps: Block = ()
    for case in plan.cases:
        condition = searched(case, is_first=not plan.rule.initial)
        events = triggers(condition)
        if isinstance(case.then, Watch) and events is None and not case.variables:
            events = triggers(query(case.then.violation, False))
        if events is None or events:
            # What is costly is better evaluated only once, by the pass itself.
            is_cheap = not is_costly(plan, condition)
            search = queries.loops(condition, _FOUND, any_order=True) if is_cheap else _FOUND
            steps += branch(any_occurs(events), search)
    return branch(IS_FIRST_POINT, steps) if plan.rule.initial else steps


def is_costly(plan: RulePlan, condition: Formula) -> bool:
    """Whether the rule calls the user's functions, or its query looks at retained history."""
    if any(function.span for function in functions_in(plan.rule.body)):
        return True
    return any(isinstance(node, Recall) for node in condition.walk())


def record(queries: QueryPlanner, *, for_single_event: bool) -> Block:
    """Take the enforced time-point into the state.

    The form ``for_single_event`` has a branch for each case, of which specialisation leaves one.
    """
    declared, steps = queries.catalog.declarations, list[Block]()
    tables = [each for each in declared if isinstance(each, TableDecl)]
    # A table's operands read the tables inside it as they were, so the outer tables go first.
    steps += (_record_table(each, queries, for_single_event) for each in reversed(tables))
    for each in declared:
        if isinstance(each, LastSeenDecl):
            update = UpdateState("record", StateRef("last seen", each.name), CONTEXT)
            steps.append(branch(any_occurs(triggers(each.source) or ()), [update]))
    for each in declared:
        if isinstance(each, DirtyKeysDecl):
            steps.append((UpdateState("record", StateRef("dirty keys", each.name), (EVENTS,)),))
    return tuple(step for part in steps for step in part)


def _record_table(declaration: TableDecl, queries: QueryPlanner, for_single_event: bool) -> Block:
    table = declaration.table
    begin, end = triggers(table.begin), triggers(negate(table.keep))
    steps: Block = (UpdateState("record", StateRef("table", table.name), CONTEXT),)
    if end is not None and not table.residual and (for_single_event or not end):
        # With nothing to end, the rows can go straight in.
        with contextlib.suppress(MissingIndex):
            steps = branch(any_occurs(end), steps, queries.loops(table.begin, _begin(declaration)))
    return steps if begin is None or end is None else branch(any_occurs(begin + end), steps)


def _begin(declaration: TableDecl) -> Block:
    table = declaration.table
    state, row = StateRef("table", table.name), RowOf(table.key)
    begin = UpdateState("begin", state, (row, NOW))
    if table.interval != Interval():
        return (begin,)
    is_stored = Contains(StoredKeys(state), row)
    if declaration.keeps_latest:
        return branch(is_stored, [UpdateState("renew", state, (row, NOW))], [begin])
    # No late event can end the row, so its first beginning stays.
    return branch(negated(is_stored), [begin])
