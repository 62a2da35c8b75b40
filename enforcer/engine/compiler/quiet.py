"""Compiling what every time-point needs: the test for anything to do, and the tables' upkeep."""

from __future__ import annotations

from collections.abc import Iterable

from enforcer.analysis.guards import triggers
from enforcer.analysis.nodes import Recall
from enforcer.analysis.plan import ForEach, InTurn, RulePlan
from enforcer.analysis.queries import query
from enforcer.engine.compiler.module import guarded, indent, junction
from enforcer.engine.compiler.queries import Queries
from enforcer.engine.obligations import Obligations
from enforcer.language.intervals import Interval
from enforcer.language.logic import can_fail, negate
from enforcer.language.tree import Event

#: Obligations, and the events without which none of them needs a visit, if there are such.
Visit = tuple[Obligations, list[Event] | None]


def eventful(
    plans: Iterable[RulePlan], visits: Iterable[Visit], queries: Queries, found: str
) -> list[str]:
    """Statements that run ``found`` if any pass would find something to do."""
    lines = [line for plan in plans for line in _may_be_broken(plan, queries, found)]
    return lines + [line for visit in visits for line in guarded(needs(visit, queries), [found])]


def needs(visit: Visit, queries: Queries) -> str:
    """An expression for whether the visit is needed."""
    holder, events = visit
    present = "True" if events is None else f"({queries.any_present(events)})"
    return junction("and", [f"{queries.module.constant(holder, 'obligations')}.count", present])


def _may_be_broken(plan: RulePlan, queries: Queries, found: str) -> list[str]:
    rule, step = plan.rule, plan.step
    lines: list[str] = []
    for case in step.steps if isinstance(step, InTurn) else (step,):
        assert isinstance(case, ForEach)
        condition, test = query(case.condition, case.sure), [found]
        events = triggers(condition)
        if events is not None and not queries.may_occur(events):
            continue
        # A failing function or a look at the history is better met once, by the pass itself.
        if not can_fail(rule.body) and not any(isinstance(n, Recall) for n in condition.walk()):
            test = queries.loops(condition, test)
        lines += test if events is None else guarded(queries.any_present(events), test)
    return guarded("point.position == 0", lines) if rule.initial else lines


def record(queries: Queries) -> list[str]:
    """A table's operands read the tables inside it as they were, so the outer ones go first."""
    lines, constant = [], queries.module.constant
    for table, past in reversed(queries.tables):
        begin, end = triggers(table.begin), triggers(negate(table.keep))
        if begin is not None and end is not None and not queries.may_occur(begin + end):
            continue
        call = [f"{constant(past, 'table')}.record({queries.events}, now)"]
        if end is not None and not queries.may_occur(end):
            # With nothing to end, the rows can go straight in. If none can end, the first stays.
            row = queries.row(table.key)
            call = [f"{constant(past, 'table')}.begin({row}, now)"]
            if table.interval == Interval() and not past.endings:
                call = guarded(f"{row} not in {constant(past.rows, 'rows')}", call)
            elif table.interval == Interval():
                rows = constant(past.rows, "rows")
                call = [f"if {row} in {rows}:", f"    {rows}[{row}] = now", "else:", *indent(call)]
            call = queries.loops(table.begin, call)
        if begin is not None and end is not None:
            call = guarded(queries.any_present(begin + end), call)
        lines += call
    for sighted, sightings in queries.sighted:
        call = [f"{constant(sightings, 'sightings')}.record({queries.events}, now)"]
        lines += guarded(queries.any_present(triggers(sighted) or ()), call)
    return lines
