"""Saying why a rule cannot be enforced, with the smallest repairs: capabilities first."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from enforcer.analysis.choice import CausalLoop, Chooser, Pull
from enforcer.analysis.obstacles import Blocked, Capability, repairs_of
from enforcer.diagnostics import Diagnostic, Span
from enforcer.language.specification import Ontology, Rule
from enforcer.model.logic import events_in
from enforcer.model.printer import brief

_MAX_SUGGESTIONS = 4
_QUERY = "for a MonPoly query, use `replay --query`, or write ALWAYS FORALL x. NOT (...)"


@dataclass(frozen=True)
class Repair:
    """Capabilities to add and changes to make, all at once. With no changes, it has been tried."""

    capabilities: tuple[Capability, ...] = ()
    changes: tuple[str, ...] = ()

    @property
    def parts(self) -> set[Capability | str]:
        return {*self.capabilities, *self.changes}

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
        if (
            self.rule.initial
            and "is not guarded" in message
            and self.rule.draft
            and self.rule.draft.is_mfotl
        ):
            advice += (_QUERY,)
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
    rule: Rule, fault: Blocked | Pull | CausalLoop, beside: Sequence[Rule], events: Ontology
) -> Problem:
    """``beside`` are the rules that can be enforced together without ``rule``."""
    candidates: list[Repair] = []
    involved = [rule]
    match fault:
        case Blocked(ways):
            message, span = "", None
            for needs in (needs for needs in map(repairs_of, ways) if None not in needs):
                wanted = tuple(need for need in needs if isinstance(need, Capability))
                candidates.append(Repair(wanted, tuple(n for n in needs if isinstance(n, str))))
        case Pull(causing, caused, suppressing, suppressed):
            involved = [causing, suppressing]
            span = (caused if rule is causing else suppressed).span
            message = (
                f"`{caused.name}` is pulled both ways: `{causing.name}` causes it at "
                f"{caused.span}, and `{suppressing.name}` suppresses it at {suppressed.span}"
            )
            candidates.append(Repair((), (f"split `{caused.name}` into two events",)))
        case CausalLoop(owner, (event, *_)):
            involved, span = [rule, owner], event.span
            message = f"causing `{brief(event)}` feeds on itself with new values, and might not end"
            change = (
                "draw its arguments from events that it does not lead to, or use a stable function"
            )
            candidates.append(Repair((), (change,)))
    if not isinstance(fault, Blocked):
        # One more capability anywhere may give a rule a way round the clash.
        mentioned = dict.fromkeys(e.name for each in involved for e in events_in(each.body))
        candidates += [
            Repair((Capability(n, truth),)) for truth in (False, True) for n in mentioned
        ]
    edits = _smallest((repair for repair in candidates if repair.changes), lambda _: True)
    grants = _smallest(
        (repair for repair in candidates if not repair.changes),
        lambda repair: _works(repair, [*beside, rule], events),
    )
    edits = [edit for edit in edits if not any(each.parts < edit.parts for each in grants)]
    if not grants and not edits and not rule.monitored:
        edits = [Repair((), ("add a premise that can be suppressed, or only monitor the rule",))]
    if isinstance(fault, Blocked):
        message, span = _likeliest(fault, grants)
    return Problem(rule, message, span, (*grants, *edits))


def _likeliest(fault: Blocked, grants: list[Repair]) -> tuple[str, Span | None]:
    """What to point at: where one edit would do, or else where a repair is known to work."""
    single = (way for way in fault.ways if len(way) == 1 and isinstance(way[0].repair, str))
    fixed = (way for way in fault.ways if any(g.parts == set(repairs_of(way)) for g in grants))
    way = next(single, None) or next(fixed, fault.ways[0])
    first = min(way, key=lambda obstacle: isinstance(obstacle.repair, Capability))
    return first.message, first.span


def _works(repair: Repair, rules: list[Rule], events: Ontology) -> bool:
    extended = grant(events, repair.capabilities)
    return extended != events and isinstance(Chooser(extended).together(rules), list)


def _smallest(repairs: Iterable[Repair], works: Callable[[Repair], bool]) -> list[Repair]:
    """The first few that work, leaving out each that contains another."""
    found: list[Repair] = []
    for repair in sorted(repairs, key=lambda repair: len(repair.parts)):
        is_new = not any(other.parts <= repair.parts for other in found)
        if len(found) < _MAX_SUGGESTIONS and is_new and works(repair):
            found.append(repair)
    return found
