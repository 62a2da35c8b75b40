"""What an edit of the policy would keep of a deployment's state, and what it would lose."""

from __future__ import annotations

from dataclasses import dataclass

from enforcer.analysis.verdict import Verdict
from enforcer.config.settings import Settings
from enforcer.diagnostics import SettingsError
from enforcer.engine import recovered, starting_empty
from enforcer.kafka.topics import Topics, require_deployment
from enforcer.lifecycle.layout import layout_of
from enforcer.lifecycle.preparation import is_blank, planned
from enforcer.lifecycle.record import read_record


@dataclass
class Comparison:
    name: str
    #: Of the policy that it runs.
    revision: str
    keeps: list[str]
    #: State that is new, and lacks nothing: it has no past, or is made from what is stored.
    adds: list[str]
    #: History that no rule reads any more, and that going back would lack.
    deletes: list[str]
    #: What would make a worker refuse to start.
    loses: list[str]


def compare(settings: Settings, verdict: Verdict) -> Comparison:
    connection, topics = settings.connection, Topics(settings.name)
    require_deployment(connection, topics)
    if (record := read_record(connection, topics)) is None:
        raise SettingsError(f"no worker has run the deployment `{topics.name}`")
    earlier = record.layout
    specification, plan = planned(settings, verdict, earlier)
    layout = layout_of(specification, plan, earlier.shards, earlier.asked)
    spared = set(recovered(specification, plan, layout, earlier))
    empty = set(starting_empty(specification, plan, layout, earlier))
    found = Comparison(topics.name, earlier.revision, [], [], [], [])
    if not is_blank(connection.reach(), topics, layout, earlier):
        found.loses = list(layout.losses(earlier, spared))
    for name, group in layout.groups.items():
        before = layout.carried_over(name, earlier)
        for stored, words in (group.tables | group.recalled).items():
            if before and stored in before.tables | before.recalled:
                found.keeps.append(f"the history of {words}")
            elif (name, stored) in spared:
                found.adds.append(words + ", which starts empty" * (words in empty))
    for name, before in earlier.groups.items():
        now = layout.groups[name] if layout.carried_over(name, earlier) else None
        for stored, words in before.obligations.items():
            if now and (stored in now.obligations or (name, stored) in spared):
                found.keeps.append(f"the open obligations of {words}")
        gone = before.tables.keys() - (now.tables if now else ())
        found.deletes += [f"the history of {before.tables[stored]}" for stored in sorted(gone)]
    found.keeps = list(dict.fromkeys(found.keeps))
    return found
