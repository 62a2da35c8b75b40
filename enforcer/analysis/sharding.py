"""The shard plan: which rules run together, and by which key their state is split."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from enforcer.analysis.locality import combine, key_columns, notices_empty, when_empty
from enforcer.analysis.steps import RulePlan
from enforcer.diagnostics import Diagnostic, PolicyError, Span, did_you_mean
from enforcer.language.specification import Ontology, Rule
from enforcer.model.logic import events_in
from enforcer.model.printer import brief
from enforcer.model.tree import (
    FALSE,
    Aggregate,
    BinaryTemporal,
    ClockAtom,
    EventAtom,
    Exists,
    Formula,
    Junction,
    Not,
    Truth,
    UnaryTemporal,
    Until,
)

#: For each event, the argument that picks its shard, or None if every shard needs it.
Routes = Mapping[str, int | None]

UNSHARDED = "*"
PERSON = re.compile("subject|user|person|customer|patient|account|dsid|^u(id)?$", re.I)
_IDENTIFIER = re.compile("(id|key|item)$", re.I)
_MAX_TRIALS = 2_000


@dataclass(frozen=True)
class Group:
    """Rules that share one engine on each shard. With no ``key`` they run on shard 0 alone."""

    name: str
    key: str | None
    plans: tuple[RulePlan, ...]
    routes: Routes
    #: Whether it must see the time-points that hold none of its events, too.
    sees_all: bool = False


@dataclass(frozen=True)
class ShardPlan:
    groups: tuple[Group, ...]
    #: Why each rule that does not shard does not.
    reasons: Mapping[str, Diagnostic]

    def group_of(self, rule: str) -> Group:
        return next(g for g in self.groups if any(plan.rule.name == rule for plan in g.plans))


def plan_shards(
    plans: Sequence[RulePlan], events: Ontology, prefer: str | None = None
) -> ShardPlan:
    """``prefer`` names the argument to shard by, wherever there is a choice."""
    arguments = {name for event in events.values() for name in event.parameters}
    if prefer is not None and prefer not in arguments:
        message = f"no event has an argument `{prefer}` to shard by"
        raise PolicyError(message, help=did_you_mean(prefer, arguments))
    sensitive = {plan.rule.name: why for plan in plans if (why := _sensitivity(plan.rule))}
    changed = {name for plan in plans for name in plan.changed}
    reasons, groups = dict(sensitive), list[Group]()
    alone: list[RulePlan] = []
    for members in _linked(plans):
        culprit = next((plan.rule for plan in members if plan.rule.name in sensitive), None)
        if culprit:
            found = _note(f"it shares a suppressed or caused event with `{culprit.name}`", None)
        elif sensitive and any(plan.inserts for plan in members):
            found = _note(
                f"it can insert a time-point, which `{next(iter(sensitive))}` would notice", None
            )
        elif group := _keyed(members, events, changed, prefer):
            _merge(group, groups)
            continue
        else:
            found = _no_key(members)
        alone += members
        reasons = {plan.rule.name: found for plan in members} | reasons
    if alone:
        read = {event.name: None for plan in alone for event in events_in(plan.rule.body)}
        groups.append(Group(UNSHARDED, None, tuple(alone), read, sees_all=bool(sensitive)))
    # Each engine takes its rules in the order that a single one would.
    order = {plan.rule.name: position for position, plan in enumerate(plans)}
    ordered = (
        replace(group, plans=tuple(sorted(group.plans, key=lambda plan: order[plan.rule.name])))
        for group in sorted(groups, key=lambda group: group.name)
    )
    return ShardPlan(tuple(ordered), reasons)


def _note(message: str, span: Span | None, *help: str) -> Diagnostic:
    return Diagnostic(message, span, help, "note")


def _sensitivity(rule: Rule) -> Diagnostic | None:
    fix = "if only one key's own time-points should count, add `per KEY` to it in a .policy file"
    if rule.initial:
        return _note("it speaks of the first time-point of the whole trace", rule.span)
    if noticing := notices_empty(rule.body):
        message = f"`{brief(noticing)}` notices the time-points of other keys"
        return _note(message, noticing.span, *(() if isinstance(noticing, ClockAtom) else (fix,)))
    if when_empty(rule.body) is not True:
        message = "it can be broken at a time-point that holds none of its events"
        return _note(message, rule.span, "make an event its premise", fix)
    return None


def _no_key(members: list[RulePlan]) -> Diagnostic:
    names = ", ".join(f"`{name}`" for name in sorted({n for p in members for n in p.changed}))
    return _note(
        f"no variable stands at one argument of every {names}" if names else "it has no key",
        members[0].rule.span,
        "give the premise and each suppressed or caused event one variable in common",
    )


def _linked(plans: Sequence[RulePlan]) -> list[list[RulePlan]]:
    """Rules belong together if one suppresses or causes an event that another mentions."""
    changed = {name for plan in plans for name in plan.changed}
    groups: list[tuple[set[str], list[RulePlan]]] = []
    for plan in plans:
        names = changed & {event.name for event in events_in(plan.rule.body)}
        joined = [group for group in groups if group[0] & names]
        groups = [group for group in groups if not group[0] & names]
        members = [member for _, earlier in joined for member in earlier]
        groups.append((names.union(*(shared for shared, _ in joined)), [*members, plan]))
    return [members for _, members in groups]


def _keyed(
    members: list[RulePlan], events: Ontology, changed: set[str], prefer: str | None
) -> Group | None:
    rules = [plan.rule for plan in members]
    options = []
    for common in _assignments(rules, changed):
        routes = {name: min(found, default=None) for name, found in common.items()}
        names = [events[name].parameters[at] for name, at in routes.items() if at is not None]
        if names and all(_for_stranger(rule.body, routes) for rule in rules):
            key = max(sorted(names), key=names.count)
            options.append(Group(key, key, tuple(members), routes))

    def merit(group: Group) -> tuple[object, ...]:
        # A key with few values, such as a category of data, would crowd onto a few shards.
        key = group.name
        return (
            key == prefer,
            bool(PERSON.search(key) or _IDENTIFIER.search(key)),
            -list(group.routes.values()).count(None),
            bool(PERSON.search(key)),
            sum(key in event.parameters for event in events.values()),
        )

    return max(options, key=merit, default=None)


def _assignments(rules: list[Rule], changed: set[str]) -> Iterator[dict[str, frozenset[int]]]:
    """For each choice of a key in every rule: the arguments at which all mentions have it."""
    stack: list[tuple[int, dict[str, frozenset[int]]]] = [(0, {})]
    for _ in range(_MAX_TRIALS * len(rules)):
        if not stack:
            return
        done, common = stack.pop()
        if done == len(rules):
            yield common
            continue
        rule = rules[done]
        for key in reversed([rule.per] if rule.per else rule.variables):
            narrowed = dict(common)
            for event, found in key_columns(rule.body, key):
                narrowed[event.name] = narrowed.get(event.name, found) & found
            if all(found for name, found in narrowed.items() if name in changed):
                stack.append((done + 1, narrowed))


def _for_stranger(formula: Formula, routes: Routes) -> bool | None:
    """The value on a shard that gets none of the key's own events, if that is fixed."""
    match formula:
        case Truth(value):
            return value
        case EventAtom(_, name, True):
            return None if routes[name] is None else False
        case Not(body):
            inner = _for_stranger(body, routes)
            return None if inner is None else not inner
        case Junction(parts):
            return combine(formula, [_for_stranger(part, routes) for part in parts])
        case Exists(_, body):
            return _for_stranger(body, routes)
        case Until(expiry=expiry) if expiry != FALSE:
            return None
        case (
            Aggregate(groups=(_, *_), body=operand, has_default=False)
            | UnaryTemporal(_, operand)
            | BinaryTemporal(_, _, operand)
        ):
            return False if _for_stranger(operand, routes) is False else None
    return None


def _merge(group: Group, groups: list[Group]) -> None:
    """Let groups with one key share an engine, so that they share records and tables."""
    namesakes = [other for other in groups if other.key == group.key]
    for other in namesakes:
        if all(other.routes.get(name, column) == column for name, column in group.routes.items()):
            routes = {**other.routes, **group.routes}
            groups[groups.index(other)] = replace(
                other, plans=other.plans + group.plans, routes=routes
            )
            return
    groups.append(replace(group, name=f"{group.name}#{len(namesakes)}") if namesakes else group)
