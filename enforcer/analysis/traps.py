"""Warnings about rules that mean what the manual says, and seldom what their author meant."""

from __future__ import annotations

import re
from collections.abc import Iterator

from enforcer.analysis.guards import guards
from enforcer.analysis.steps import ChangeEvent, Choose, RulePlan
from enforcer.analysis.verdict import Verdict
from enforcer.diagnostics import Diagnostic, warning
from enforcer.language.resolve.terms import pattern_of
from enforcer.language.specification import Ontology, Rule
from enforcer.model.functions import BUILT_IN, COMPARISONS
from enforcer.model.logic import conjuncts, events_in, negate
from enforcer.model.tree import (
    WILDCARD,
    Aggregate,
    And,
    Apply,
    Atom,
    ClockAtom,
    Compare,
    Const,
    EventAtom,
    Exists,
    Formula,
    Not,
    Since,
    Var,
    subterms,
    type_of,
    variables,
)
from enforcer.model.values import Type, show

_MONEY = re.compile("amount|price|cost|fee|balance|salary|budget|money|cents|spen[dt]", re.I)
_CODES = ("shadowed-name", "undone-premise")


def traps(verdict: Verdict) -> list[Diagnostic]:
    specification = verdict.specification
    found = [each for each in (*specification.warnings, *verdict.warnings) if each.code in _CODES]
    for rule in specification.rules:
        found += _slow_patterns(rule)
        # A query asks for just what MonPoly would answer.
        if not (rule.draft and rule.draft.is_query):
            found += [*_empty_groups(rule), *_float_money(rule, specification.events)]
            found += (each for node in rule.body.walk() for each in _equal_rows(node, rule))
    found += (each for plan in verdict.plans for each in _invented_values(plan))
    return list(dict.fromkeys(found))


def _has_aggregates(rule: Rule) -> bool:
    """Whether its format can count and sum occurrences."""
    return not (rule.draft and rule.draft.is_mfotl)


def _empty_groups(rule: Rule) -> Iterator[Diagnostic]:
    """`n <- count(…) and n < 2` is false, and not true, where there is nothing to count."""
    for node in negate(rule.body).walk():
        parts = conjuncts(node)
        for aggregate in (p for p in parts if isinstance(p, Aggregate) and isinstance(node, And)):
            is_sum = (
                aggregate.operator in ("CNT", "SUM")
                and aggregate.groups
                and not aggregate.has_default
            )
            tests = [_at_zero(part, aggregate) for part in parts]
            if (
                is_sum
                and True in tests
                and False not in tests
                and not _is_implied(aggregate, parts)
            ):
                word = "count" if aggregate.operator == "CNT" else "sum"
                fix = f"write `{word}(…)` or `distinct(…)` as a term, which is 0 for none"
                yield warning(
                    "empty-group",
                    f"a group with no rows has no {word}, so this is not taken to be 0",
                    aggregate.span,
                    fix
                    if _has_aggregates(rule)
                    else "say in another rule that there must be a row",
                )


def _at_zero(part: Formula, aggregate: Aggregate) -> bool | None:
    """Whether a comparison holds, or is likely to, if the result is 0. None if it is no such."""
    node = part.body if isinstance(part, Not) else part
    if not isinstance(node, Compare) or aggregate.results[0] not in node.args:
        return None
    # A limit that is not written out is taken to be positive.
    left, right = (
        0 if arg == aggregate.results[0] else float(arg.value) if isinstance(arg, Const) else 1
        for arg in node.args
    )
    return COMPARISONS[node.operator](left, right) == (node is part)


def _is_implied(aggregate: Aggregate, parts: list[Formula]) -> bool:
    """Whether an event of the premise is itself a row."""
    inner = (part.body if isinstance(part, Exists) else part for part in parts)
    present = {part.name for part in inner if isinstance(part, EventAtom)}
    body = aggregate.body.right if isinstance(aggregate.body, Since) else aggregate.body
    is_present = not isinstance(aggregate.body, Since) or aggregate.body.counts_present
    return is_present and {event.name for event in events_in(body)} <= present


def _equal_rows(node: Formula, rule: Rule) -> Iterator[Diagnostic]:
    """Rows are a set, so equal amounts count once unless something tells them apart."""
    if not isinstance(node, Aggregate) or node.operator not in ("SUM", "CNT", "AVG", "MED", "STD"):
        return
    past = [part for part in node.body.walk() if isinstance(part, Since)]
    if (node.has_default and node.groups) or not past:
        return
    inside = {var for since in past for var in since.free}
    labels = [c for since in past for c in since.right.walk() if isinstance(c, ClockAtom)]
    is_outside = any(isinstance(part, ClockAtom) for part in conjuncts(node.body))
    own = inside.intersection(node.locals)
    others = own if node.operator == "CNT" else own.difference(variables(*node.terms))
    if not labels and (is_outside or not others):
        fix = "write it as in `sum(a for pay(user, a) within 30 days)`, which takes each occurrence"
        yield warning(
            "equal-rows",
            "events with equal values count only once here",
            node.span,
            *([fix] if _has_aggregates(rule) else []),
            "name the event's id, or put `and tp(i)` in parentheses with the event, after the ONCE",
        )


def _float_money(rule: Rule, events: Ontology) -> Iterator[Diagnostic]:
    money = {
        arg
        for event in events_in(rule.body)
        for arg, name in zip(event.args, events[event.name].parameters, strict=True)
        if isinstance(arg, Var) and arg.type is Type.FLOAT and _MONEY.search(name)
    }
    for node in rule.body.walk():
        summed = node.terms if isinstance(node, Aggregate) and node.operator == "SUM" else ()
        is_sum = Type.FLOAT in map(type_of, summed)
        terms = subterms(node.args) if isinstance(node, Compare) else ()
        sums = [t for t in terms if isinstance(t, Apply) and t.function.name in ("+", "-", "*")]
        if is_sum or not money.isdisjoint(variables(*sums)):
            yield warning(
                "float-money",
                "floats are binary, so this can be a hair off: 81.18 + 18.81 is over 99.99",
                node.span,
                "for money, declare the argument as `decimal`, which is exact",
            )


def _invented_values(plan: RulePlan) -> Iterator[Diagnostic]:
    for choice in (step for step in plan.steps if isinstance(step, Choose)):
        outer = frozenset(choice.hint.free).difference(choice.variables)
        hinted = guards(choice.hint, outer)
        for step in (s for s in choice.walk() if isinstance(s, ChangeEvent) and s.truth):
            for var in (var for var in step.event.free if var in choice.variables):
                name = "`_`" if var.name == WILDCARD else f"`{var.name}`"
                when = " if no value is known" if var in hinted else ""
                yield warning(
                    "invented-value",
                    f"`{step.event.name}` is caused with {show(var.type.default)} for {name}{when},"
                    " and that counts as done",
                    step.event.span,
                    "draw the value from the premise, or only monitor the rule",
                )


def _slow_patterns(rule: Rule) -> Iterator[Diagnostic]:
    for atom in (node for node in rule.body.walk() if isinstance(node, Atom)):
        for term in subterms(atom.args + (atom.terms if isinstance(atom, Aggregate) else ())):
            if isinstance(term, Apply) and term.function in (
                BUILT_IN["match"],
                BUILT_IN["matches"],
            ):
                try:
                    pattern = pattern_of(term.function, term.args[1])
                except re.error:
                    continue
                if why := pattern.obstacle if pattern else "it is not known beforehand":
                    yield warning(
                        "slow-pattern",
                        f"this pattern may not match in linear time, since {why}",
                        atom.span,
                        "one long text could then stall a shard; write it without that",
                    )
