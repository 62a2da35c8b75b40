"""`while` and `unless by then`: duties that follow a state, and are looked at again when due."""

from __future__ import annotations

from dataclasses import replace

from enforcer.diagnostics import EnforcerError, PolicyError, Span
from enforcer.model.logic import disjoin, disjuncts, exists, negate, rebuild, substitute
from enforcer.model.names import canonical
from enforcer.model.printer import brief
from enforcer.model.tree import (
    FALSE,
    TRUE,
    Aggregate,
    And,
    Compare,
    EventAtom,
    Exists,
    Formula,
    Junction,
    Not,
    Or,
    Since,
    Truth,
    Until,
)

_AS_STATE = "say what starts it and what ends it, as in `not released(x) since held(x)`"


def occasions(state: Formula) -> Formula:
    """The events that can make ``state`` true. It must be one that only events change."""
    options = disjuncts(_turning(state, True))
    return disjoin(*{canonical(each, state.free): each for each in options}.values())


def _turning(formula: Formula, truth: bool) -> Formula:
    match formula:
        case Truth() | Compare():
            return FALSE
        case Not(body):
            return _turning(body, not truth)
        case Junction(parts):
            return disjoin(*(_turning(part, truth) for part in parts))
        case Exists(bound, body):
            return exists(bound, _turning(body, truth))
        case Since(interval, left, right) if interval.has_zero and interval.high is None:
            cause = right if truth else negate(left)
            return disjoin(*(events_of(each) or _turning(each, True) for each in disjuncts(cause)))
        case Since():
            message = f"`{brief(formula)}` changes with time alone, which `while` would not notice"
            raise PolicyError(
                message, formula.span, help="move it to `whenever` or `unless by then`"
            )
        case Aggregate(groups=groups, body=body):
            either = exists(formula.locals, disjoin(_turning(body, True), _turning(body, False)))
            return substitute(either, dict(zip(groups, formula.keys, strict=True)))
    raise _no_state(formula)


def _no_state(formula: Formula) -> EnforcerError:
    return PolicyError(
        f"`{brief(formula)}` is not a state that lasts", formula.span, help=_AS_STATE
    )


def events_of(formula: Formula) -> Formula | None:
    """Events of which one is present wherever ``formula`` holds. None if it needs none."""
    match formula:
        case EventAtom(observable=True):
            return formula
        case Exists(bound, body):
            inner = events_of(body)
            return inner and exists(bound, inner)
        case And(parts):
            return max(filter(None, map(events_of, parts)), key=lambda f: len(f.free), default=None)
        case Or(parts):
            found = list(map(events_of, parts))
            return None if None in found else disjoin(*filter(None, found))
    return FALSE if formula == FALSE else None


def check_lasting(state: Formula, *, is_counted: bool = False) -> None:
    """Refuse what would need a time-point at the deadline to have a value there."""
    is_timeless = isinstance(state, Truth | Compare | Not | Junction | Exists | Aggregate)
    if isinstance(state, Since) and not (is_counted and state.interval.high):
        if all(not isinstance(node, Until) for node in state.walk()):
            return
    if not is_timeless:
        raise _no_state(state)
    for child in state.children:
        check_lasting(child, is_counted=is_counted or isinstance(state, Aggregate))


def check_deadline(conclusion: Formula, span: Span) -> None:
    if with_expiry(conclusion, TRUE) == conclusion:
        raise PolicyError(
            "`while` and `unless by then` need a duty with a deadline",
            span,
            help="require it `within` some time, or use `whenever` and `unless`",
        )


def with_expiry(conclusion: Formula, state: Formula) -> Formula:
    """``conclusion``, whose duties lapse if ``state`` holds when their time is up."""
    if isinstance(conclusion, Until) and conclusion.left == TRUE and conclusion.interval.high:
        return TRUE if state == TRUE else replace(conclusion, expiry=state)
    if isinstance(conclusion, Junction):
        return rebuild(conclusion, lambda part: with_expiry(part, state))
    return conclusion
