"""Showing that causing ends: no caused event feeds itself through a term that makes new values."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from enforcer.analysis.guards import NOTHING, Guards, Vars, is_stable
from enforcer.analysis.steps import ChangeEvent, Choose, ForEach, RulePlan, Step
from enforcer.diagnostics import PolicyError
from enforcer.model.logic import events_in
from enforcer.model.tree import EventAtom, Formula, Not, variables

_MINUTE = 60


@dataclass(frozen=True)
class _Site:
    """A place where ``event`` is caused, with the steps that give its variables their values."""

    event: EventAtom
    binders: tuple[ForEach | Choose, ...]

    @cached_property
    def feeders(self) -> set[str]:
        sources = (b.condition if isinstance(b, ForEach) else b.hint for b in self.binders)
        names = {event.name for source in sources for event in events_in(source)}
        return names if self.event.free else set()


def runaway(steps: Iterable[Step]) -> list[EventAtom]:
    """The caused events of a loop that might not end, the one that makes new values first."""
    sites = [site for step in steps for site in _sites(step, ())]
    for site in sites:
        fed = _fed_by(site.event.name, sites)
        if site.feeders & fed and _makes_new_values(site, fed):
            loop = (s for s in sites if s.feeders & fed and s is not site)
            others = (s.event for s in loop if site.event.name in _fed_by(s.event.name, sites))
            return [site.event, *others]
    return []


def _sites(step: Step, binders: tuple[ForEach | Choose, ...]) -> Iterator[_Site]:
    if isinstance(step, ChangeEvent) and step.truth:
        yield _Site(step.event, binders)
    if isinstance(step, ForEach | Choose):
        binders = (*binders, step)
    for child in step.children:
        yield from _sites(child, binders)


def _fed_by(name: str, sites: list[_Site]) -> frozenset[str]:
    reached = {name}
    while more := {site.event.name for site in sites if site.feeders & reached} - reached:
        reached |= more
    return frozenset(reached)


def _makes_new_values(site: _Site, fed: frozenset[str]) -> bool:
    # `outside` values owe nothing to the loop. `reused` ones are, at worst, copied from it.
    outside: Vars = NOTHING
    reused: Vars = NOTHING
    for binder in site.binders:
        if isinstance(binder, Choose):
            reused = reused.union(binder.variables)
            if fed.isdisjoint(event.name for event in events_in(binder.hint)):
                outside = outside.union(binder.variables)
        else:
            outside |= Guards(ignored=fed)(binder.condition, outside)
            reused |= outside | Guards(stable_only=True)(binder.condition, reused | outside)
    return not all(
        outside.issuperset(variables(arg)) or (reused.issuperset(variables(arg)) and is_stable(arg))
        for arg in site.event.args
    )


def feeding_back(plans: Sequence[RulePlan]) -> dict[str, frozenset[str]]:
    """For each rule that can set itself off again: the events of its own that it leads to."""
    causing = [
        (
            plan,
            {name for case in plan.cases for name in _helping(case.condition, helps=True)},
            caused,
        )
        for plan in plans
        if (caused := plan.changes(True))
    ]
    found = {}
    for plan, premises, own in causing:
        reached = set(own)
        while (
            more := {n for _, reads, caused in causing if reads & reached for n in caused} - reached
        ):
            reached |= more
        if reached & premises:
            found[plan.rule.name] = frozenset(reached & premises)
    return found


def _helping(formula: Formula, *, helps: bool) -> frozenset[str]:
    """The events whose presence can make ``formula`` true."""
    if isinstance(formula, EventAtom):
        return frozenset([formula.name] if helps else ())
    if (key := ("helping", helps)) not in formula.memo:
        inner = helps != isinstance(formula, Not)
        formula.memo[key] = frozenset().union(*(_helping(f, helps=inner) for f in formula.children))
    return frozenset(formula.memo[key])


def refuse_floods(plans: Sequence[RulePlan]) -> None:
    """A duty that renews itself, and that a lead makes due at once, would never let up."""
    led = [plan for plan in plans if plan.rule.lead]
    looping = feeding_back(plans) if led else {}
    for plan in (plan for plan in led if plan.rule.name in looping):
        lead = plan.rule.lead
        for step in (step for step in plan.obligations if step.takes_lead):
            low, high = step.formula.interval.low, step.formula.interval.high
            assert lead and high
            rest = replace(high, months=high.months - lead.months)
            left = (
                rest.shortest - lead.seconds if rest.months >= 0 else high.shortest - lead.longest
            )
            if 0 < low.longest <= _MINUTE < high.shortest and left <= low.longest:
                raise PolicyError(
                    f"rule `{plan.rule.name}` would flood commands: what it causes sets it off "
                    f"again, and a lead of {lead.in_words()} can take up its whole window",
                    plan.rule.span,
                    help="make the lead shorter than the window, in its shortest month too",
                )
