"""Warnings about what is legal but was probably not meant."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

from enforcer.analysis.traps import traps
from enforcer.analysis.verdict import Verdict
from enforcer.diagnostics import Diagnostic, warning
from enforcer.language.specification import Ontology, Rule, Specification
from enforcer.model.logic import conjuncts, disjuncts, events_in, negate
from enforcer.model.tree import (
    BinaryTemporal,
    Compare,
    Const,
    EventAtom,
    Exists,
    Formula,
    Not,
    Term,
    UnaryTemporal,
)

MAX_REVIEWABLE = 15
_REPEATED = ("dialect", "bundled-name")

_PERMISSION = re.compile("consent|agree|permi[st]|authori[sz]|opt_?in|approv|legal_?ground", re.I)
_ITS_END = re.compile("withdr|revo[kc]|refus|den[yi]|expir|request", re.I)


def lint(specification: Specification) -> list[Diagnostic]:
    found = [*specification.warnings, *_events(specification), *_unaccounted(specification)]
    for rule in specification.rules:
        found += _rule(rule, specification.events)
    return list(dict.fromkeys(found))


def cautions(verdict: Verdict) -> list[Diagnostic]:
    """What whoever runs the policy should know, though they never ran `check`."""
    found = [each for each in verdict.specification.warnings if each.code in _REPEATED]
    found += [
        replace(
            plan.opacity,
            message=f"rule `{plan.rule.name}` is not transparent: {plan.opacity.message}",
        )
        for plan in verdict.plans
        if plan.opacity
    ]
    found += _unaccounted(verdict.specification)
    return [*found, *first_only(verdict, explicit_too=True), *traps(verdict)]


def _unaccounted(specification: Specification) -> Iterator[Diagnostic]:
    if names := specification.unaccounted:
        yield warning(
            "unaccounted-event",
            f"neither refined, assumed nor reported: {', '.join(f'`{name}`' for name in names)}",
            specification.events[names[0]].span,
            "say of each what it means with `refine`, what holds with `assume`, or `report` it",
        )


def first_only(verdict: Verdict, *, explicit_too: bool = False) -> Iterator[Diagnostic]:
    """``explicit_too`` takes in the rules that say `initially` in so many words."""
    for rule in (rule for rule in verdict.specification.rules if rule.initial):
        message = f"rule `{rule.name}` judges only the first time-point"
        if rule.draft and rule.draft.is_mfotl:
            advice = (
                "put ALWAYS around it, or give a MonPoly file to `replay --query` or `--negate`"
            )
            yield warning("first-time-point", message, rule.span, advice)
        elif explicit_too:
            yield warning("first-time-point", message, rule.span)


def _events(specification: Specification) -> Iterator[Diagnostic]:
    for event in specification.events.values():
        if event.doc == "":
            advice = 'put a `"""sentence that says what it means"""` above it'
            message = f"`{event.name}` is not documented"
            yield warning("undocumented-event", message, event.span, advice)
    used = {event.name for rule in specification.rules for event in events_in(rule.body)}
    # An imported ontology serves other policies too.
    own = [
        event
        for event in specification.events.values()
        if event.span and event.span.file not in specification.imports
    ]
    unused = [event for event in own if event.name not in used]
    if unused and specification.rules:
        names = ", ".join(f"`{event.name}`" for event in unused)
        yield warning("unused-event", f"no rule uses {names}", unused[0].span)


def _rule(rule: Rule, events: Ontology) -> Iterator[Diagnostic]:
    violation = negate(rule.body)
    if _is_impossible(violation):
        message = f"rule `{rule.name}` can never fire: it is true of every trace"
        yield warning("always-true", message, rule.span)
    if rule.length > MAX_REVIEWABLE:
        message = f"rule `{rule.name}` has {rule.length} conditions, too many to review"
        yield warning("large-rule", message, rule.span, "name parts of it with `define` or LET")
    for case in disjuncts(violation):
        yield from _same_instant(case, events)


def _present(formula: Formula) -> Iterator[tuple[EventAtom, bool]]:
    """The events read at the time-point itself, with the truth that would break the rule."""
    for part in conjuncts(formula):
        node = part.body if isinstance(part, Not) else part
        if isinstance(node, EventAtom):
            yield node, node is part
        elif isinstance(node, Exists):
            yield from ((event, truth == (node is part)) for event, truth in _present(node.body))


def _same_instant(violation: Formula, events: Ontology) -> Iterator[Diagnostic]:
    present = list(_present(violation))
    permissions = [
        e for e, _ in present if _PERMISSION.search(e.name) and not _ITS_END.search(e.name)
    ]
    actions = [e for e, truth in present if truth and e not in permissions]
    actions.sort(key=lambda event: not events[event.name].suppressable)
    for permission in permissions:
        needed = (permission, False) in present and not events[permission.name].causable
        if actions and (needed or events[actions[0].name].suppressable):
            yield warning(
                "same-instant",
                f"`{permission.name}` counts only at the very instant of `{actions[0].name}`",
                permission.span,
                "if an earlier one should count, put ONCE before it",
            )


def _is_impossible(formula: Formula) -> bool:
    return all(_has_contradiction(conjuncts(case)) for case in disjuncts(formula))


def _has_contradiction(parts: list[Formula]) -> bool:
    values: dict[Term, Const] = {}
    for part in parts:
        match part:
            case Compare((Const() as value, term) | (term, Const() as value), "="):
                if values.setdefault(term, value) != value:
                    return True
            case Not(BinaryTemporal(counts_present=True, right=right)) if right in parts:
                return True
            case Exists(_, inner) | UnaryTemporal(_, inner) | BinaryTemporal(_, _, inner):
                if _is_impossible(inner):
                    return True
        if all(negate(option) in parts for option in disjuncts(part)):
            return True
    return False
