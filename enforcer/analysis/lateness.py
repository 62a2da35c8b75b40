"""What a rule can do with a late event: one that comes after its time has been closed.

Such an event takes effect from now on, as of its own timestamp. That is exact where the state can
say which of two events came first. Elsewhere the enforcer is cautious, and says so.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from enforcer.analysis.costs import state_of
from enforcer.analysis.guards import guards, triggers
from enforcer.analysis.nodes import Recall, Table
from enforcer.analysis.step_queries import completion
from enforcer.analysis.steps import Oblige, RulePlan, Watch
from enforcer.model.logic import can_fail, disjuncts, events_in, negate
from enforcer.model.printer import brief
from enforcer.model.tree import (
    FALSE,
    TRUE,
    Aggregate,
    ClockAtom,
    Compare,
    EventAtom,
    Exists,
    Formula,
    Junction,
    Not,
    Previous,
    Since,
    Truth,
    UnaryTemporal,
    Until,
)

_OF_THE_PRESENT = (EventAtom, Compare, Truth, Not, Junction, Exists)


def can_keep_last_seen(query: Formula) -> bool:
    """Whether the events of one time-point alone say for which values it holds."""
    return (
        all(isinstance(node, _OF_THE_PRESENT) for node in query.walk())
        and triggers(query) is not None
        and not can_fail(query)
        and guards(query, frozenset()).issuperset(query.free)
    )


def endings_of(table: Table) -> list[Formula] | None:
    """The queries that end its rows, if a late event can be dated back in it. Else None."""
    is_of_the_present = all(
        isinstance(node, (*_OF_THE_PRESENT, ClockAtom)) for node in table.begin.walk()
    )
    if (
        table.residual
        or not isinstance(table.source, Since)
        or not is_of_the_present
        or triggers(table.begin) is None
    ):
        return None
    if table.keep == TRUE:
        return []
    # A window that starts later needs earlier beginnings too, and those are not all kept.
    endings = disjuncts(negate(table.keep))
    return endings if table.interval.has_zero and all(map(can_keep_last_seen, endings)) else None


def completion_of(step: Oblige) -> Formula | None:
    """The query that meets an obligation, if it can be remembered when that last held."""
    completes, _ = completion(step)
    is_duty = step.truth and isinstance(step.formula, Until)
    return completes if is_duty and can_keep_last_seen(completes) else None


def obstacle(plan: RulePlan) -> str | None:
    """Why the rule cannot date late events back exactly, or None if it can."""
    if plan.rule.initial:
        return "it speaks of the first time-point"
    state = state_of(plan)
    for piece in state:
        if isinstance(piece, Recall):
            return f"`{brief(piece.body)}` is judged on history, in the order of arrival"
        if isinstance(piece, Table) and endings_of(piece) is None:
            return f"`{brief(piece.source)}` cannot be dated back"
    for step in plan.step.walk():
        if isinstance(step, Watch):
            if step.residual:
                return f"`{brief(step.violation)}` does not remember all that came between"
            return f"`{brief(step.violation)}` is judged on history, in the order of arrival"
        if isinstance(step, Oblige) and not _is_exact(step, plan):
            return f"`{brief(step.formula)}` does not remember what came between"
    reads_past = any(isinstance(piece, Table) for piece in state)
    if reads_past and (plan.obligations or plan.changes(True)):
        return "it reads the past as that stands on arrival"
    return None


def _is_exact(step: Oblige, plan: RulePlan) -> bool:
    formula = step.formula
    if not isinstance(formula, Until) or formula.left != TRUE or len(plan.obligations) > 1:
        return False
    if step.cancellation != FALSE or formula.expiry != FALSE:
        return False
    if not step.truth:
        return not plan.rule.monitored and can_keep_last_seen(completion(step)[0])
    return formula.interval.has_zero and completion_of(step) is not None


def fact_events(plans: Sequence[RulePlan]) -> frozenset[str]:
    """The events whose history only fills tables, in the same way however often it comes."""
    read, others = set[str](), set[str]()
    for plan in plans:
        names = {event.name for event in events_in(plan.rule.body)}
        counts = any(isinstance(node, ClockAtom) for node in plan.rule.body.walk())
        read |= names
        if counts or plan.obligations or plan.changes(True) or obstacle(plan):
            others |= names
    return frozenset(read - others)


def permissive_events(plans: Iterable[RulePlan]) -> frozenset[str]:
    """The events that it is safer to leave out of the past, where their place in it is unknown.

    Those only ever allow more. Or no rule that suppresses reads them, and they only lead to causes.
    """
    strict: dict[str, set[bool]] = {}
    causing: dict[str, set[bool]] = {}
    for plan in plans:
        signs = strict if plan.rule.monitored or plan.changes(False) else causing
        for name, helps in _in_the_past(plan.rule.body, helps=True, is_past=False):
            signs.setdefault(name, set()).add(helps)
    allowing = {name for name, signs in strict.items() if signs == {True}}
    return frozenset(
        allowing | {n for n, signs in causing.items() if signs == {False}} - set(strict)
    )


def _in_the_past(formula: Formula, *, helps: bool, is_past: bool) -> Iterator[tuple[str, bool]]:
    """Each event under a past operator, and whether it helps to make the whole true."""
    if isinstance(formula, EventAtom) and is_past:
        yield formula.name, helps
    is_past |= isinstance(formula, Since | Previous)
    # More rows can move an aggregate either way.
    signs = (
        (True, False) if isinstance(formula, Aggregate) else (helps != isinstance(formula, Not),)
    )
    for child in (formula.body,) if isinstance(formula, UnaryTemporal) else formula.children:
        for sign in signs:
            yield from _in_the_past(child, helps=sign, is_past=is_past)
