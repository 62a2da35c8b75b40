"""Whether a rule notices time-points that hold none of its events, and `per`, which stops that."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

from enforcer.diagnostics import PolicyError
from enforcer.language.specification import Ontology, Rule
from enforcer.model.logic import (
    conjoin,
    disjoin,
    exists,
    lowest_serial,
    negate,
    rebuild,
    simplify,
)
from enforcer.model.tree import (
    Aggregate,
    And,
    Atom,
    BinaryTemporal,
    ClockAtom,
    EventAtom,
    Exists,
    Formula,
    Junction,
    Not,
    Truth,
    UnaryTemporal,
    Var,
)


def when_empty(formula: Formula) -> bool | None:
    """The value at any time-point that holds none of its events, if that is fixed."""
    match formula:
        case Truth(value):
            return value
        case EventAtom(observable=True):
            return False
        case Aggregate(groups=(_, *_), body=body, has_default=False):
            return False if when_empty(body) is False else None
        case Not(body):
            inner = when_empty(body)
            return None if inner is None else not inner
        case Junction(parts):
            return combine(formula, [when_empty(part) for part in parts])
        case Exists(_, body):
            return when_empty(body)
    return None


def combine(junction: Junction, values: list[bool | None]) -> bool | None:
    deciding = not isinstance(junction, And)
    if deciding in values:
        return deciding
    return None if None in values else not deciding


def notices_empty(formula: Formula, labels: frozenset[Var] = frozenset()) -> Formula | None:
    """A subformula whose value can change when an empty time-point is added elsewhere."""
    match formula:
        case ClockAtom((index,), "tp") if index not in labels:
            return formula
        case UnaryTemporal(scope=scope) if when_empty(scope) is not False:
            return formula
        case BinaryTemporal(_, left, right) if (when_empty(left), when_empty(right)) != (
            True,
            False,
        ):
            return formula
        case Aggregate():
            labels = frozenset(var for var in formula.locals if _only_labels(var, formula))
    return next(filter(None, (notices_empty(child, labels) for child in formula.children)), None)


def _only_labels(var: Var, aggregate: Aggregate) -> bool:
    """In ``SUM(a; u; ONCE pay(u, a) AND tp(i))``, i only tells rows apart."""
    uses = sum(isinstance(node, Atom) and var in node.free for node in aggregate.body.walk())
    counted = aggregate.operator == "CNT" and all(isinstance(t, Var) for t in aggregate.terms)
    return uses == 1 and (counted or var not in Atom(aggregate.terms).free)


def inner_key(aggregate: Aggregate, key: Var | None) -> Var | None:
    """What ``key`` is called inside an aggregate."""
    return next(
        (g for g, k in zip(aggregate.groups, aggregate.keys, strict=True) if k == key), None
    )


def key_columns(formula: Formula, key: Var | None) -> tuple[tuple[EventAtom, frozenset[int]], ...]:
    """Each observable event, with the arguments at which it has ``key``."""
    if isinstance(formula, EventAtom):
        columns = frozenset([column for column, arg in enumerate(formula.args) if arg == key])
        return ((formula, columns),) if formula.observable else ()
    if (found := formula.memo.get(("key columns", key))) is None:
        inner = inner_key(formula, key) if isinstance(formula, Aggregate) else key
        # A definition that is used twice gives the same nodes twice.
        pairs = (pair for child in formula.children for pair in key_columns(child, inner))
        found = formula.memo["key columns", key] = tuple({id(p): p for p in pairs}.values())
    return cast(tuple[tuple[EventAtom, frozenset[int]], ...], found)


def apply_per(rule: Rule, events: Ontology) -> Rule:
    """Rewrite a rule with `per` so that it passes over the time-points of other keys."""
    if rule.per is None:
        return rule
    if rule.initial:
        raise PolicyError("a rule cannot have both `per` and `initially`", rule.span)
    kinds = dict.fromkeys(
        (event.name, min(found, default=None)) for event, found in key_columns(rule.body, rule.per)
    )
    lowest = lowest_serial(rule.body)

    def own(key: Var) -> Formula:
        """The time-point has an event of the rule that names ``key``, or that names no key."""
        options = []
        for name, column in kinds:
            others = [Var("_", kind, lowest - i - 1) for i, kind in enumerate(events[name].types)]
            args = tuple(key if i == column else other for i, other in enumerate(others))
            event = EventAtom(args, name, barred=frozenset([True, False]), span=rule.span)
            options.append(exists(others, event))
        return disjoin(*options)

    def only_own(formula: Formula, key: Var, elsewhere: bool) -> Formula:
        if when_empty(formula) is elsewhere:
            return formula
        return disjoin(negate(own(key)), formula) if elsewhere else conjoin(own(key), formula)

    def confine(formula: Formula, key: Var | None) -> Formula:
        key = inner_key(formula, key) if isinstance(formula, Aggregate) else key
        if key is None:
            return formula
        if isinstance(formula, UnaryTemporal):
            return simplify(replace(formula, body=confine(formula.body, key), scope=own(key)))
        if isinstance(formula, BinaryTemporal):
            left = only_own(confine(formula.left, key), key, True)
            right = only_own(confine(formula.right, key), key, False)
            return simplify(replace(formula, left=left, right=right))
        return rebuild(formula, lambda child: confine(child, key))

    return replace(rule, body=only_own(confine(rule.body, rule.per), rule.per, True))
