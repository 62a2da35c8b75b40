"""Saying why a rule cannot be enforced, with the smallest repairs: capabilities first."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from enforcer.analysis.choice import Chooser, Loop, Pull
from enforcer.analysis.obstacles import Blocked, Capability, repairs_of
from enforcer.diagnostics import Diagnostic, Span
from enforcer.language.logic import events_in
from enforcer.language.printer import brief
from enforcer.language.specification import Ontology, Rule

_MAX_SUGGESTIONS = 4


@dataclass(frozen=True)
class Repair:
    """Capabilities to add and changes to make, all at once. With no changes, it has been tried."""

    capabilities: tuple[Capability, ...] = ()
    changes: tuple[str, ...] = ()

    def __str__(self) -> str:
        granted = (f"make `{grant.event}` {grant.word}" for grant in self.capabilities)
        return " and ".join([*granted, *self.changes])


@dataclass(frozen=True)
class Problem:
    rule: Rule
    message: str
    span: Span | None
    repairs: tuple[Repair, ...]

    @property
    def diagnostic(self) -> Diagnostic:
        verb = "monitored" if self.rule.monitored else "enforced"
        message = f"rule `{self.rule.name}` cannot be {verb}: {self.message}"
        kinds = [[r for r in self.repairs if bool(r.changes) is edits] for edits in (False, True)]
        advice = tuple(", or ".join(map(str, repairs)) for repairs in kinds if repairs)
        return Diagnostic(message, self.span or self.rule.span, advice)


def grant(events: Ontology, capabilities: Iterable[Capability]) -> Ontology:
    extended = dict(events)
    for capability in capabilities:
        event = extended[capability.event]
        extended[event.name] = (
            replace(event, causable=True) if capability.truth else replace(event, suppressable=True)
        )
    return extended


def explain(
    rule: Rule, fault: Blocked | Pull | Loop, beside: Sequence[Rule], events: Ontology
) -> Problem:
    """``beside`` are the rules that can be enforced together without ``rule``."""
    candidates: list[Repair] = []
    involved = [rule]
    match fault:
        case Blocked(ways):
            # Where one edit would do, that is the likelier slip, and so the place to point at.
            way = next((w for w in ways if len(w) == 1 and isinstance(w[0].repair, str)), ways[0])
            first = min(way, key=lambda obstacle: isinstance(obstacle.repair, Capability))
            message, span = first.message, first.span
            for needs in (needs for needs in map(repairs_of, ways) if None not in needs):
                grants = tuple(need for need in needs if isinstance(need, Capability))
                candidates.append(Repair(grants, tuple(n for n in needs if isinstance(n, str))))
        case Pull(causing, caused, suppressing, suppressed):
            involved = [causing, suppressing]
            span = (caused if rule is causing else suppressed).span
            message = (
                f"`{caused.name}` is pulled both ways: `{causing.name}` causes it at "
                f"{caused.span}, and `{suppressing.name}` suppresses it at {suppressed.span}"
            )
            candidates.append(Repair((), (f"split `{caused.name}` into two events",)))
        case Loop(owner, (event, *_)):
            involved, span = [rule, owner], event.span
            message = f"causing `{brief(event)}` feeds on itself with new values, and might not end"
            change = (
                "draw its arguments from events that it does not lead to, or use a stable function"
            )
            candidates.append(Repair((), (change,)))
    if not rule.monitored:
        mentioned = dict.fromkeys(e.name for each in involved for e in events_in(each.body))
        candidates += [
            Repair((Capability(n, truth),)) for truth in (False, True) for n in mentioned
        ]
    tried = [
        repair
        for repair in dict.fromkeys(candidates)
        if repair.changes or _works(repair, [*beside, rule], events)
    ]
    return Problem(rule, message, span, _smallest(tried, rule))


def _works(repair: Repair, rules: list[Rule], events: Ontology) -> bool:
    extended = grant(events, repair.capabilities)
    return extended != events and isinstance(Chooser(extended).together(rules), list)


def _smallest(repairs: list[Repair], rule: Rule) -> tuple[Repair, ...]:
    def parts(repair: Repair) -> set[object]:
        return {*repair.capabilities, *repair.changes}

    minimal = [r for r in repairs if not any(parts(other) < parts(r) for other in repairs)]
    minimal.sort(key=lambda repair: len(parts(repair)))
    grants = [repair for repair in minimal if not repair.changes][:_MAX_SUGGESTIONS]
    edits = [repair for repair in minimal if repair.changes][:_MAX_SUGGESTIONS]
    if not grants and not edits and not rule.monitored:
        edits = [Repair((), ("add a premise that can be suppressed, or only monitor the rule",))]
    return (*grants, *edits)
