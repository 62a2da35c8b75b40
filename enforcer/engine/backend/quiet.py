"""Compiling what every time-point needs: the test for anything to do, and the tables' upkeep."""

from __future__ import annotations

from collections.abc import Iterable

from enforcer.analysis.guards import triggers
from enforcer.analysis.nodes import Recall
from enforcer.analysis.queries import query, searched
from enforcer.analysis.steps import RulePlan, Watch
from enforcer.engine.backend.module import guarded, indent, junction
from enforcer.engine.backend.queries import Queries
from enforcer.engine.backend.stores import Visit
from enforcer.model.intervals import Interval
from enforcer.model.logic import functions_in, negate


def eventful(plans: Iterable[RulePlan], queries: Queries, found: str) -> list[str]:
    """Statements that run ``found`` if any pass would find something to do."""
    lines = [line for plan in plans for line in _may_be_broken(plan, queries, found)]
    tests = dict.fromkeys(needs(visit, queries) for visit in queries.stores.visits)
    return lines + [line for test in tests for line in guarded(test, [found])]


def needs(visit: Visit, queries: Queries) -> str:
    """An expression for whether the visit is needed."""
    holder, events = visit
    present = "True" if events is None else f"({queries.any_present(events)})"
    is_open = "True" if holder is None else f"{queries.module.constant(holder, 'open')}.count"
    return junction("and", [is_open, present])


def calls_own_code(plan: RulePlan) -> bool:
    return any(function.span for function in functions_in(plan.rule.body))


def _may_be_broken(plan: RulePlan, queries: Queries, found: str) -> list[str]:
    lines: list[str] = []
    for case in plan.cases:
        condition, test = searched(case, is_first=not plan.rule.initial), [found]
        events = triggers(condition)
        if isinstance(case.then, Watch) and events is None and not case.variables:
            events = triggers(query(case.then.violation, False))
        if events is not None and not queries.may_occur(events):
            continue
        # The user's functions, or a look at the history, are better met once, by the pass itself.
        if not calls_own_code(plan) and not any(isinstance(n, Recall) for n in condition.walk()):
            test = queries.loops(condition, test, any_order=True)
        lines += test if events is None else guarded(queries.any_present(events), test)
    return guarded("point.position == 0", lines) if plan.rule.initial else lines


def record(queries: Queries) -> list[str]:
    """A table's operands read the tables inside it as they were, so the outer ones go first."""
    lines, constant = [], queries.module.constant
    for table, past in reversed(queries.stores.tables):
        begin, end = triggers(table.begin), triggers(negate(table.keep))
        if begin is not None and end is not None and not queries.may_occur(begin + end):
            continue
        call = [f"{constant(past, 'table')}.record({queries.events}, now)"]
        if end is not None and not queries.may_occur(end) and not table.outlook:
            # With nothing to end, the rows can go straight in. If none can end, the first stays.
            row = queries.row(table.key)
            call = [f"{constant(past, 'table')}.begin({row}, now)"]
            if table.interval == Interval() and not past.keeps_latest:
                call = guarded(f"{row} not in {constant(past.rows, 'rows')}", call)
            elif table.interval == Interval():
                rows = constant(past.rows, "rows")
                call = [f"if {row} in {rows}:", f"    {rows}[{row}] = now", "else:", *indent(call)]
            call = queries.loops(table.begin, call)
        if begin is not None and end is not None:
            call = guarded(queries.any_present(begin + end), call)
        lines += call
    for sighted, sightings in queries.stores.sighted:
        call = [f"{constant(sightings, 'sightings')}.record({queries.events}, now)"]
        lines += guarded(queries.any_present(triggers(sighted) or ()), call)
    stirs = queries.stores.state.dirty_keys.values()
    lines += [f"{constant(stir, 'stirred')}.record({queries.events})" for stir in stirs]
    return lines
