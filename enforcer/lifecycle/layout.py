"""Working out the layout of a policy, by asking its engines what they would store."""

from __future__ import annotations

from enforcer.analysis.sharding import Group, ShardPlan
from enforcer.analysis.timing import reads_past
from enforcer.engine import Engine
from enforcer.engine.holdings import Holdings
from enforcer.language.specification import Specification
from enforcer.model.names import canonical
from enforcer.model.printer import brief
from enforcer.plan.layout import GroupLayout, Layout, duties_label


def layout_of(
    specification: Specification, plan: ShardPlan, shards: int, asked: int | None
) -> Layout:
    read = sorted({name for group in plan.groups for name in group.routes})
    shapes = {name: list(map(str, specification.events[name].types)) for name in read}
    groups = {group.name: _group_layout(group) for group in plan.groups}
    forms = {name: event.forms for name, event in specification.events.items() if event.forms}
    return Layout(specification.revision, shards, asked, shapes, groups, forms)


def _group_layout(group: Group) -> GroupLayout:
    state = Engine(group.plans)._state
    Holdings(state, group)
    on_history = [*state.recalled, *(each.step.violation for each in state.watchlists.values())]
    recalled = {canonical(f): f"`{brief(f)}`" for f in on_history if reads_past(f)}
    for rule in (plan.rule for plan in group.plans if plan.rule.initial):
        recalled[f"initially {canonical(rule.body)}"] = f"the first time-point, for `{rule.name}`,"
    return GroupLayout(
        routes=dict(group.routes),
        tables={name: f"`{brief(table.source)}`" for name, table in state.tables.items()},
        obligations={
            name: duties_label(each.rule.name)
            for holders in (state.obligations, state.watchlists, state.verdicts)
            for name, each in holders.items()
        },
        recalled=recalled,
        derived=[*state.derived(), *state.last_seen],
    )
