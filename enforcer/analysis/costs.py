"""What a rule stores, and what it costs for each time-point."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from enforcer.analysis.guards import impulses, triggers
from enforcer.analysis.nodes import Awaited, Recall, StoredAggregate, Table
from enforcer.analysis.queries import expiry_query, query, residual
from enforcer.analysis.reads import state_in
from enforcer.analysis.step_queries import completion, searched
from enforcer.analysis.steps import Choose, ForEach, Oblige, RulePlan, Step, Unless, Watch
from enforcer.analysis.timing import lookahead, lookback
from enforcer.model.intervals import Duration
from enforcer.model.logic import disjoin, negate
from enforcer.model.printer import brief
from enforcer.model.tree import FALSE, TRUE, WILDCARD, Formula, Next, Previous, Since, Var

#: The work for a time-point depends on its events alone; or on the rows stored; or on the history.
INDEXED, SCAN, HISTORY = "indexed", "scan", "history"


@dataclass(frozen=True)
class Cost:
    formula: str
    keeps: str
    access: str


def costs_of(plan: RulePlan) -> list[Cost]:
    return list(dict.fromkeys(_costs(plan)))


def _costs(plan: RulePlan) -> Iterator[Cost]:
    violation = negate(plan.rule.body)
    if plan.rule.variables and not plan.rule.initial and triggers(query(violation, False)) is None:
        if any(impulses(searched(case, is_first=True)) is None for case in plan.cases):
            yield Cost(brief(violation), "nothing, but no event triggers it", SCAN)
    for step in plan.steps:
        match step:
            case Watch(_, watched, None):
                yield _history(watched, max(0, lookahead(watched)))
            case Oblige(formula):
                completes, lasts = completion(step)
                yield _open(formula, disjoin(completes, negate(lasts)), lasts, "an obligation")
        queries = queries_of(step)
        for piece in state_in(*queries):
            match piece:
                case Table():
                    yield _table(piece)
                    queries += (piece.residual,) if piece.residual else ()
                case StoredAggregate(source=source, table=table):
                    keeps = _one_for("a summary", source.groups) if table else "nothing of its own"
                    yield Cost(brief(source), keeps, INDEXED if table else SCAN)
                case Recall(body):
                    yield _history(body, 0)
        for node in (node for each in queries for node in each.walk()):
            if isinstance(node, Awaited):
                yield _open(node.source, node.concern, node.lasts, "a question")


def _open(formula: Formula, concern: Formula, lasts: Formula, thing: str) -> Cost:
    # Rows that each need an event to last are as few as the events.
    few = isinstance(formula, Next) or not formula.free or triggers(lasts) is not None
    keeps = f"{_one_for(thing, formula.free)} while it is open"
    return Cost(brief(formula), keeps, INDEXED if few or triggers(concern) is not None else SCAN)


def state_of(plan: RulePlan) -> list[Table | StoredAggregate | Recall]:
    """The state that a rule reads, besides its obligations."""
    return state_in(*(each for step in plan.steps for each in queries_of(step)))


def queries_of(step: Step) -> tuple[Formula, ...]:
    match step:
        case Unless(_, condition):
            return (query(condition, True),)
        case ForEach(_, _, condition, sure):
            return (query(condition, sure),)
        case Choose(_, _, hint):
            return (query(hint, True),)
        case Oblige():
            return (
                *completion(step),
                residual(step.cancellation, True) or FALSE,
                expiry_query(step.formula),
            )
        case Watch(variables, violation, Formula() as later):
            return (later, query(violation, False)) if variables else (later,)
    return ()


def _one_for(thing: str, key: tuple[Var, ...]) -> str:
    names = ", ".join(var.name if var.name != WILDCARD else "…" for var in key)
    return f"{thing} for each ({names})" if key else thing


def _table(table: Table) -> Cost:
    limits = [f"for {table.interval.high}"] if table.interval.high else []
    if isinstance(table.source, Previous):
        limits = ["until the next time-point"]
    elif isinstance(table.source, Since) and table.keep != TRUE:
        limits.append(f"until {brief(negate(table.source.left))}")
    ends_cheaply = triggers(table.keep) is not None or impulses(negate(table.keep)) is not None
    indexed = not table.key or (impulses(table.begin) is not None and ends_cheaply)
    keeps = f"{_one_for('a row', table.key)}, {' or '.join(limits) or 'for good'}"
    return Cost(brief(table.source), keeps, INDEXED if indexed else SCAN)


def _history(formula: Formula, wait: float) -> Cost:
    span = lookback(formula) + wait
    if math.isinf(lookback(formula)):
        keeps = "every time-point, for good"
    elif math.isinf(span):
        keeps = "every time-point until its verdict is in"
    else:
        keeps = (
            f"the time-points of the last {Duration(0, int(span))}" if span else "a few time-points"
        )
    return Cost(brief(formula), keeps, HISTORY)
