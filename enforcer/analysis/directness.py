"""Which requests can be answered from a shard's state, with no trip through its log."""

from __future__ import annotations

from enum import StrEnum

from enforcer.analysis.costs import state_of
from enforcer.analysis.nodes import Recall
from enforcer.analysis.queries import query
from enforcer.analysis.reads import state_in
from enforcer.analysis.sharding import ShardPlan
from enforcer.analysis.steps import Oblige, RulePlan, Watch
from enforcer.model.logic import events_in, negate
from enforcer.model.tree import Previous, Since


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
    columns = {(group.routes[event], bool(group.key)) for group in groups}
    if len(columns) > 1 or (None, True) in columns:
        return Directness.NEVER, "several shards must hear of it"
    for plan in (plan for group in groups for plan in group.plans):
        if why := _trace(event, plan):
            return Directness.SOMETIMES, f"rule `{plan.rule.name}` {why}"
    return Directness.ALWAYS, "nothing depends on it"


def _trace(event: str, plan: RulePlan) -> str | None:
    body, watches = plan.rule.body, [step for step in plan.steps if isinstance(step, Watch)]
    # The reasons of a rule can read more than its steps do.
    pieces = [*state_of(plan), *state_in(query(negate(body), False))]
    if any(isinstance(p, Recall) for p in pieces) or any(not w.residual for w in watches):
        return "keeps every time-point"
    if all(each.name != event for each in events_in(body)):
        return None
    past = (node for node in body.walk() if isinstance(node, Previous | Since))
    if any(each.name == event for node in past for each in events_in(node)):
        return "remembers it"
    if watches or any(isinstance(step, Oblige) for step in plan.steps):
        return "may open or close a duty for it"
    return "may cause an event for it" if plan.changes(True) else None
