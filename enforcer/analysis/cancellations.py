"""Exceptions that only the future decides, and that cancel a duty once they are certain."""

from __future__ import annotations

import math
from dataclasses import replace

from enforcer.analysis.guards import is_knowable
from enforcer.analysis.nodes import Recall
from enforcer.analysis.queries import residual
from enforcer.analysis.reads import state_in
from enforcer.analysis.steps import Conditional, InTurn, Oblige, Step
from enforcer.analysis.timing import is_settled, lookahead
from enforcer.model.intervals import Duration, Interval
from enforcer.model.logic import disjoin, disjuncts, rebuild
from enforcer.model.tree import (
    TRUE,
    Atom,
    Exists,
    Formula,
    Junction,
    Not,
    Previous,
    Since,
    Until,
)


def with_cancellation(step: Step, condition: Formula) -> Step:
    """``step``, whose obligations are void where ``condition`` turns out to have held."""
    match step:
        case InTurn(steps):
            return InTurn(tuple(with_cancellation(each, condition) for each in steps))
        case Conditional(then):
            return replace(step, then=with_cancellation(then, condition))
        case Oblige(formula, cancellation=cancellation):
            options = (part for part in disjuncts(condition) if not is_settled(part))
            bounded = (_up_to(part, lookahead(formula)) for part in options)
            return replace(step, cancellation=disjoin(cancellation, *filter(_can_follow, bounded)))
    return step


def is_in_time(step: Step, condition: Formula) -> bool:
    """Whether ``step`` only acts at deadlines by which ``condition`` is known."""
    match step:
        case InTurn(steps):
            return all(is_in_time(each, condition) for each in steps)
        case Conditional(then):
            return is_in_time(then, condition)
        case Oblige(Until(Interval(_, Duration() as high), left), True, _, None) if left == TRUE:
            parts = [part for part in disjuncts(condition) if not is_settled(part)]
            return is_knowable(condition) and all(
                _can_follow(part) and _ends_by(part, high) for part in parts
            )
    return False


def _ends_by(formula: Formula, deadline: Duration) -> bool:
    if lookahead(formula) <= deadline.shortest:
        return True
    # A month may be longer than another, but not than itself.
    if isinstance(formula, Until):
        return formula.interval.high == deadline and all(map(is_settled, formula.children))
    is_connective = isinstance(formula, Junction | Not | Exists)
    return is_connective and all(_ends_by(child, deadline) for child in formula.children)


def _can_follow(formula: Formula) -> bool:
    later = residual(formula, True)
    return later is not None and not any(isinstance(piece, Recall) for piece in state_in(later))


def _up_to(formula: Formula, horizon: float) -> Formula:
    """No duty is left after ``horizon``, so nothing need be awaited for longer."""
    if math.isinf(horizon) or not math.isinf(lookahead(formula)) or isinstance(formula, Atom):
        return formula
    if isinstance(formula, Until) and formula.interval.high is None:
        low = formula.interval.low
        high = Duration(0, max(int(horizon), low.longest) + 1)
        formula = replace(formula, interval=Interval(low, high))
    # A past operator's table may serve other rules too, and reaches back beyond the duty.
    is_past = isinstance(formula, Since | Previous)
    return formula if is_past else rebuild(formula, lambda child: _up_to(child, horizon))
