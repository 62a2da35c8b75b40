"""What a worker settles before it joins: topics, sources, and whether the stored state fits."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property

from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from enforcer.analysis.sharding import ShardPlan, plan_shards
from enforcer.analysis.verdict import Verdict
from enforcer.deployment.audit import PUBLIC, Keys
from enforcer.deployment.formats import SourceTopic
from enforcer.deployment.gates import gate_config
from enforcer.deployment.inheritance import recovered, starting_empty
from enforcer.deployment.layout import Layout, layout_of
from enforcer.deployment.record import LayoutRecord, find_origins, read_record, write_record
from enforcer.deployment.routing import Routing, named, named_as_before
from enforcer.deployment.settings import Settings
from enforcer.deployment.upgrade import await_old_workers, old_positions
from enforcer.diagnostics import EnforcerError, did_you_mean
from enforcer.engine.dry_run import DryRunner
from enforcer.engine.routing import Splitter
from enforcer.kafka.connection import Connection
from enforcer.kafka.inspector import describe_all
from enforcer.kafka.topics import (
    Topics,
    create_topics,
    has_controller,
    partition_counts,
    topic_config,
)
from enforcer.language.specification import Specification
from enforcer.sources.mapping import Mapper

log = logging.getLogger(__name__)

DEFAULT_PARTITIONS = 4
_DEFAULT_TOMBSTONE_MS = 86_400_000


@dataclass(frozen=True)
class Facts:
    """What was learnt from the broker at the start."""

    layout: Layout
    #: The partition count of each topic.
    partitions: dict[str, int]
    #: Tells this changelog from an earlier one of the same name.
    identity: str
    #: How long the changelog keeps the record of a deletion, in seconds.
    tombstone_life: float
    #: Tells this shard topic from an earlier one.
    log_identity: str
    source_topics: tuple[SourceTopic, ...]
    #: For each source, the offset up to which a router of version 1 had sent everything.
    starts: dict[str, int]
    #: The offset at which to begin a source that no shard has heard of, if not at its earliest.
    origins: dict[str, int]


@dataclass(frozen=True)
class Deployment(Facts):
    settings: Settings
    connection: Connection
    specification: Specification
    shard_plan: ShardPlan
    mappers: dict[str, Mapper]

    @property
    def facts(self) -> Facts:
        return Facts(**{each.name: getattr(self, each.name) for each in fields(Facts)})

    @property
    def topics(self) -> Topics:
        return Topics(self.settings.name)

    @property
    def shards(self) -> int:
        return self.layout.shards

    @cached_property
    def routing(self) -> Routing:
        return Routing(self.shard_plan, self.layout.shapes)

    @cached_property
    def splitter(self) -> Splitter:
        return Splitter(self.shard_plan, self.shards)

    @cached_property
    def audit_keys(self) -> Keys:
        return Keys(self.settings.audit_key_file)

    @cached_property
    def dry_runner(self) -> Callable[[str], DryRunner]:
        """For a group of rules. All shards share it, and it is compiled when first needed."""
        plans = {group.name: group.plans for group in self.shard_plan.groups}
        return cache(lambda group: DryRunner(plans[group]))

    @cached_property
    def gates(self) -> dict[str, str]:
        """The gate's topic, for each source that has one."""
        return {source.topic: source.gate for source in self.settings.sources if source.gate}

    @cached_property
    def decision_sizes(self) -> list[int]:
        """Each partition count that the decisions have had. A client may go by any of them."""
        return [self.partitions[self.topics.decisions]]

    @property
    def accepts_loss(self) -> bool:
        return self.settings.accept_loss == self.specification.revision

    @property
    def how_to_accept_loss(self) -> str:
        return f"to go on all the same, start with `--accept-loss {self.specification.revision}`"

    def losses(self, earlier: Layout) -> list[str]:
        kept = set(recovered(self.specification, self.shard_plan, self.layout, earlier))
        return list(self.layout.losses(earlier, kept))

    def check_takeover(self, earlier: Layout) -> None:
        """Refuse to go on from the state of another policy if something would be lost."""
        losses = self.losses(earlier)
        if losses and not self.accepts_loss:
            raise EnforcerError(
                f"this policy cannot go on from the stored state of revision {earlier.revision}: "
                + "; ".join(losses),
                None,
                self.how_to_accept_loss,
                _afresh(self.topics),
            )


def _afresh(topics: Topics) -> str:
    return f"to rebuild the state, deploy under a new `--name` with {topics.events} as a source"


def attach(settings: Settings, verdict: Verdict, facts: Facts) -> Deployment:
    specification = verdict.specification
    shard_plan = plan_shards(verdict.plans, specification.events, settings.shard_key)
    return Deployment(
        **vars(facts),
        settings=settings,
        connection=settings.connection,
        specification=specification,
        shard_plan=named(shard_plan, list(facts.layout.groups)),
        mappers=mappers_of(settings, specification),
    )


def prepare(
    settings: Settings, verdict: Verdict, on_waiting: Callable[[bool], None] = lambda _: None
) -> Deployment:
    """``on_waiting`` is told whether workers of version 1, which it must wait for, are at work."""
    specification, topics = verdict.specification, Topics(settings.name)
    # Faults in the user's own files come first, and need no broker.
    shard_plan = plan_shards(verdict.plans, specification.events, settings.shard_key)
    mappers = mappers_of(settings, specification)
    _check_services(settings, specification)
    if settings.audit and Keys(settings.audit_key_file).current == PUBLIC:
        log.warning("with no `audit_key_file`, the audit trail shows accidents but not forgery")
    connection = settings.connection
    admin = connection.reach()
    partitions = _ensure_topics(settings, connection, admin)
    record = read_record(connection, topics)
    earlier = record.layout if record else None
    shard_plan = named_as_before(shard_plan, earlier) if earlier else shard_plan
    shards = _shard_count(settings, partitions, earlier, admin)
    sources = list(dict.fromkeys([topics.events, *mappers]))
    described = describe_all(admin, [topics.changelog, topics.shards, *sources])
    asked = earlier.asked if earlier else settings.partitions
    deployment = Deployment(
        layout=layout_of(specification, shard_plan, shards, asked),
        partitions=partitions,
        identity=described[topics.changelog].id,
        tombstone_life=_tombstone_life(admin, topics),
        log_identity=described[topics.shards].id,
        source_topics=tuple(SourceTopic(name, *described[name]) for name in sources),
        starts={},
        origins={},
        settings=settings,
        connection=connection,
        specification=specification,
        shard_plan=shard_plan,
        mappers=mappers,
    )
    if earlier:
        deployment.check_takeover(earlier)
        for loss in deployment.losses(earlier):
            log.warning("accepted a loss", extra={"loss": loss})
        for table in starting_empty(specification, shard_plan, deployment.layout, earlier):
            log.warning("starts empty, as the policy allows", extra={"table": table})
    return _agree(deployment, admin, record, on_waiting)


def _agree(
    deployment: Deployment,
    admin: AdminClient,
    record: LayoutRecord | None,
    on_waiting: Callable[[bool], None],
) -> Deployment:
    """Bring the layout topic up to date, and take from it where the sources start."""
    connection, topics = deployment.connection, deployment.topics
    ours = LayoutRecord(deployment.layout, deployment.identity)
    if record and record.changelog is None:
        await_old_workers(admin, topics, on_waiting)
        starts = old_positions(connection, admin, topics, deployment.source_topics)
        # If another worker has upgraded meanwhile, its routers may have moved those positions.
        ours, record = replace(ours, starts=starts), read_record(connection, topics)
    if record and record.changelog == deployment.identity:
        ours = replace(record, layout=deployment.layout)
    described = {topic.name: topic for topic in deployment.source_topics}
    new = (s for s in deployment.settings.sources if s.start != "earliest")
    unplaced = [(s, described[s.topic]) for s in new if s.topic not in ours.origins]
    ours = replace(ours, origins=ours.origins | find_origins(connection, topics, unplaced))
    if ours != record:
        write_record(connection, topics, ours)
        ours = (read_record(connection, topics) if unplaced else None) or ours
    origins = {source: at for each in ours.origins.values() for source, at in each.items()}
    return replace(deployment, starts=ours.starts, origins=origins)


def _check_services(settings: Settings, specification: Specification) -> None:
    causable = [name for name, event in specification.events.items() if event.causable]
    for name, services in settings.services.items():
        if name not in causable:
            message = f"`services` names `{name}`, which is not a causable event"
            raise EnforcerError(message, None, did_you_mean(name, causable))
        if services and not settings.resend_after:
            raise EnforcerError("`services` needs a `resend_after` above 0")


def _tombstone_life(admin: AdminClient, topics: Topics) -> float:
    changelog = topic_config(admin, topics.changelog)
    if changelog.get("cleanup.policy", "compact") != "compact":
        raise EnforcerError(
            f"the broker would let the state in {topics.changelog} expire",
            None,
            "set that topic's `cleanup.policy` to `compact`",
        )
    return int(changelog.get("delete.retention.ms", _DEFAULT_TOMBSTONE_MS)) / 1000


def mappers_of(settings: Settings, specification: Specification) -> dict[str, Mapper]:
    own = set(Topics(settings.name).configs(0, 0))
    read = [source.topic for source in settings.sources]
    for source in settings.sources:
        if read.count(source.topic) > 1:
            raise EnforcerError(f"the source `{source.topic}` is listed twice")
        if source.topic in own - {Topics(settings.name).events} or source.gate in {*own, *read}:
            raise EnforcerError(f"the source `{source.topic}` would read what the enforcer writes")
        if not source.events and (source.envelope or source.ts):
            raise EnforcerError(f"the source `{source.topic}` maps its records to no `events`")
    return {source.topic: Mapper(source, specification.events) for source in settings.sources}


def _ensure_topics(
    settings: Settings, connection: Connection, admin: AdminClient
) -> dict[str, int]:
    topics, existing = Topics(settings.name), partition_counts(admin)
    audit_ms = int(settings.audit_retention * 1000) if settings.audit else None
    configs = topics.configs(int(settings.retention * 1000), audit_ms)
    count = existing.get(topics.shards) or settings.partitions or DEFAULT_PARTITIONS
    sizes = {name: 1 if name in (topics.layout, topics.workers) else count for name in configs}
    for source in settings.sources:
        if source.topic not in (*existing, topics.events) and has_controller(admin):
            message = (
                f"the source topic `{source.topic}` does not exist, or this user cannot see it"
            )
            raise EnforcerError(message, None, did_you_mean(source.topic, existing))
        for name in filter(None, (source.topic, source.gate)):
            configs[name], sizes[name] = configs[topics.events], existing.get(source.topic, count)
        if source.gate and source.topic in existing and has_controller(admin):
            taken = gate_config(admin, source, exists=source.gate in existing)
            configs[source.gate] = configs[source.gate] | taken
    copies = settings.replication_factor or -1
    wanted = [NewTopic(name, sizes[name], copies, config=configs[name]) for name in configs]
    return create_topics(admin, connection, wanted)


def _shard_count(
    settings: Settings, partitions: dict[str, int], earlier: Layout | None, admin: AdminClient
) -> int:
    topics = Topics(settings.name)
    shards = earlier.shards if earlier else partitions[topics.shards]
    counts = {partitions[topics.shards], partitions[topics.changelog]}
    # A broker that only auto-creates topics decides their size itself.
    if settings.partitions not in (None, earlier and earlier.asked):
        counts |= {settings.partitions or 0} if earlier or has_controller(admin) else set()
    if counts != {shards}:
        raise EnforcerError(
            f"the deployment `{topics.name}` has {shards} shards, and cannot change to "
            f"{max(counts - {shards})}: keys would move away from their history and obligations",
            None,
            f"keep `--partitions`, {topics.shards} and {topics.changelog} at {shards}",
            _afresh(topics),
        )
    return shards
