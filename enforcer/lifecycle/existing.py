"""Acting on a deployment that exists, as its workers would, and changing nothing of its layout."""

from __future__ import annotations

import time
from dataclasses import replace

from confluent_kafka.admin import AdminClient

from enforcer.analysis.forms import with_forms
from enforcer.analysis.sharding import plan_shards
from enforcer.analysis.verdict import Verdict
from enforcer.config.settings import Settings
from enforcer.diagnostics import SettingsError
from enforcer.ingest.sources.mappers import mappers_of
from enforcer.kafka.inspector import Inspector
from enforcer.kafka.topics import Topics, partition_counts
from enforcer.lifecycle.layout import layout_of
from enforcer.lifecycle.preparation import Deployment, find_facts
from enforcer.lifecycle.record import LayoutRecord
from enforcer.plan.deployed import DeployedPolicy
from enforcer.plan.routing import named_as_before

#: A worker writes its status at least twice a second.
_SILENCE = 2.0


def as_recorded(settings: Settings, record: LayoutRecord) -> Settings:
    """``settings``, with those of the workers wherever they say how events are judged."""
    return settings.model_copy(update=record.settings)


def join(
    settings: Settings, verdict: Verdict, record: LayoutRecord, admin: AdminClient
) -> Deployment:
    """Raises `EnforcerError` unless ``verdict`` is of the policy that the deployment runs."""
    theirs = record.layout
    specification = with_forms(verdict.specification, theirs.forms)
    plan = plan_shards(verdict.plans, specification.events, settings.shard_key)
    ours = layout_of(specification, named_as_before(plan, theirs), theirs.shards, theirs.asked)
    if not ours.stores_like(theirs):
        is_same = ours.revision == theirs.revision
        raise SettingsError(
            f"the deployment `{settings.name}` runs revision {theirs.revision}"
            + (" in another layout" if is_same else f", and this policy is {ours.revision}"),
            help="give the policy that it runs, or start a worker with this one first",
        )
    facts = find_facts(settings, admin, theirs.shards, partition_counts(admin), record)
    origins = {source: at for each in record.origins.values() for source, at in each.items()}
    policy = DeployedPolicy.of(verdict, theirs, settings.shard_key)
    mappers_of(settings, specification)
    return Deployment(settings, policy, replace(facts, origins=origins))


class WorkerActivity:
    """Tells whether any worker has been at work since this was made."""

    def __init__(self, admin: AdminClient, topics: Topics) -> None:
        self._inspector = Inspector(admin)
        self._topic = topics.workers
        self._end, self._since = self._read(), time.monotonic()

    def _read(self) -> int:
        _, end = self._inspector.span(self._topic, 0, lambda: None)
        return end

    def is_seen(self) -> bool:
        while not (has_moved := self._read() != self._end):
            if not self._end or time.monotonic() - self._since > _SILENCE:
                break
            time.sleep(0.05)
        return has_moved
