"""Which requests can be answered from a shard's state, with no trip through its log."""

from __future__ import annotations

from enum import StrEnum

from enforcer.analysis.costs import state_of
from enforcer.analysis.nodes import Recall, Table
from enforcer.analysis.plan import Oblige, RulePlan, Watch
from enforcer.analysis.sharding import ShardPlan
from enforcer.language.logic import events_in


class Directness(StrEnum):
    ALWAYS = "always"
    #: If, this time, it changes no state and causes nothing.
    SOMETIMES = "sometimes"
    #: More than one shard must hear of it.
    NEVER = "never"


def directness(event: str, shards: ShardPlan) -> tuple[Directness, str]:
    """With the reason, for a request that holds just this event."""
    groups = [group for group in shards.groups if event in group.routes]
    if watcher := next((group for group in shards.groups if group.sees_all), None):
        return Directness.NEVER, f"rule `{watcher.plans[0].rule.name}` sees every time-point"
    places = {(group.routes[event], bool(group.key)) for group in groups}
    if len(places) > 1 or (None, True) in places:
        return Directness.NEVER, "several shards must hear of it"
    for plan in (plan for group in groups for plan in group.plans):
        if why := _trace(event, plan):
            return Directness.SOMETIMES, f"rule `{plan.rule.name}` {why}"
    return Directness.ALWAYS, "nothing depends on it"


def _trace(event: str, plan: RulePlan) -> str | None:
    pieces = state_of(plan)
    watches = [step for step in plan.steps if isinstance(step, Watch)]
    if any(isinstance(p, Recall) for p in pieces) or any(not w.outlook for w in watches):
        return "keeps every time-point"
    if all(each.name != event for each in events_in(plan.rule.body)):
        return None
    tables = (piece for piece in pieces if isinstance(piece, Table))
    if any(each.name == event for table in tables for each in events_in(table.source)):
        return "remembers it"
    if watches or any(isinstance(step, Oblige) for step in plan.steps):
        return "may open or close a duty for it"
    return "may cause an event for it" if plan.changes(True) else None
