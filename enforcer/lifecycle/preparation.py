"""What a worker settles before it joins: topics, sources, and whether the stored state fits."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property

from confluent_kafka.admin import AdminClient

from enforcer.analysis.forms import with_forms
from enforcer.analysis.sharding import ShardPlan, plan_shards
from enforcer.analysis.verdict import Verdict
from enforcer.audit.entries import PUBLIC, Keys
from enforcer.config.normalising import normalised
from enforcer.config.settings import Settings
from enforcer.diagnostics import SettingsError, StateError, did_you_mean
from enforcer.engine.dry_run import DryRunner
from enforcer.engine.migration.inheritance import recovered, starting_empty
from enforcer.ingest.sources.mapping import Mapper
from enforcer.kafka.connection import Connection
from enforcer.kafka.inspector import Inspector, describe_all
from enforcer.kafka.topics import (
    MESSAGE_BYTES,
    Topics,
    partition_counts,
)
from enforcer.language.specification import Specification
from enforcer.lifecycle.provisioning import (
    ensure_topics,
    message_bytes,
    shard_count,
    tombstone_life,
)
from enforcer.lifecycle.record import (
    JUDGING,
    LayoutRecord,
    find_origins,
    read_record,
    write_record,
)
from enforcer.plan.layout import Layout, layout_of
from enforcer.plan.routing import Routing, named, named_as_before
from enforcer.plan.splitter import Splitter
from enforcer.traces.records import MAX_RECORD_BYTES
from enforcer.wire.addressing import Addresses
from enforcer.wire.compat.upgrade import await_old_workers, old_positions
from enforcer.wire.formats import SourceTopic

log = logging.getLogger(__name__)

#: A record's text can come so many times in a batch or a command.
GROWTH = 8


@dataclass(frozen=True)
class ClusterFacts:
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
    #: The size of the largest message that the topics take.
    message_bytes: int = field(default=MESSAGE_BYTES, kw_only=True)
    #: The ids of the changelogs that each change in the number of shards has replaced.
    former: tuple[str, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True)
class Deployment(ClusterFacts):
    settings: Settings
    connection: Connection
    specification: Specification
    shard_plan: ShardPlan
    mappers: dict[str, Mapper]

    @property
    def facts(self) -> ClusterFacts:
        return ClusterFacts(
            **{each.name: getattr(self, each.name) for each in fields(ClusterFacts)}
        )

    @cached_property
    def topics(self) -> Topics:
        return Topics(self.settings.name)

    @property
    def shards(self) -> int:
        return self.layout.shards

    @property
    def record_bytes(self) -> int:
        return min(MAX_RECORD_BYTES, self.events_bytes)

    @property
    def events_bytes(self) -> int:
        """How large the events of one record may be, as JSON."""
        return self.message_bytes // GROWTH

    @cached_property
    def addresses(self) -> Addresses:
        return Addresses(self.shards, len(self.former))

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
            raise StateError(
                f"this policy cannot go on from the stored state of revision {earlier.revision}: "
                + "; ".join(losses),
                help=[
                    self.how_to_accept_loss,
                    "or say with `carry` what the new state starts from",
                ],
            )


def attach(settings: Settings, verdict: Verdict, facts: ClusterFacts) -> Deployment:
    specification = with_forms(verdict.specification, facts.layout.forms)
    shard_plan = plan_shards(verdict.plans, specification.events, settings.shard_key)
    return Deployment(
        **vars(facts),
        settings=settings,
        connection=settings.connection,
        specification=specification,
        shard_plan=named(shard_plan, list(facts.layout.groups)),
        mappers=mappers_of(settings, specification),
    )


def planned(
    settings: Settings, verdict: Verdict, earlier: Layout | None
) -> tuple[Specification, ShardPlan]:
    """The policy as these settings run it, on a deployment that has the ``earlier`` layout."""
    specification = normalised(verdict.specification, settings)
    shard_plan = plan_shards(verdict.plans, specification.events, settings.shard_key)
    return specification, named_as_before(shard_plan, earlier) if earlier else shard_plan


def prepare(
    settings: Settings, verdict: Verdict, on_waiting: Callable[[bool], None] = lambda _: None
) -> Deployment:
    """``on_waiting`` is told whether workers of version 1, which it must wait for, are at work."""
    topics = Topics(settings.name)
    # Faults in the user's own files come first, and need no broker.
    specification, shard_plan = planned(settings, verdict, None)
    mappers = mappers_of(settings, specification)
    _check_services(settings, specification)
    if settings.audit and Keys(settings.audit_key_file).current == PUBLIC:
        log.warning("with no `audit_key_file`, the audit trail shows accidents but not forgery")
    connection = settings.connection
    admin = connection.reach()
    record = read_record(connection, topics) if topics.layout in partition_counts(admin) else None
    if record:
        record.refuse_if_moving()
    partitions = ensure_topics(settings, connection, admin)
    earlier = record.layout if record else None
    shard_plan = named_as_before(shard_plan, earlier) if earlier else shard_plan
    shards = shard_count(settings, partitions, earlier, admin)
    asked = earlier.asked if earlier else settings.partitions
    layout = layout_of(specification, shard_plan, shards, asked)
    deployment = Deployment(
        **vars(find_facts(settings, admin, layout, partitions, record)),
        settings=settings,
        connection=connection,
        specification=specification,
        shard_plan=shard_plan,
        mappers=mappers,
    )
    if deployment.record_bytes < MAX_RECORD_BYTES:
        facts = {"message_bytes": deployment.message_bytes, "record_bytes": deployment.record_bytes}
        log.warning(
            "the topics take only small messages, so large records are rejected", extra=facts
        )
    if earlier and not is_blank(admin, topics, layout, earlier):
        deployment.check_takeover(earlier)
        for loss in deployment.losses(earlier):
            log.warning("accepted a loss", extra={"loss": loss})
        for table in starting_empty(specification, shard_plan, deployment.layout, earlier):
            log.warning("starts empty, as the policy allows", extra={"table": table})
    return _agree(deployment, admin, record, on_waiting)


def is_blank(admin: AdminClient, topics: Topics, layout: Layout, earlier: Layout) -> bool:
    """Whether nothing is stored yet, and what has been loaded will do for ``layout`` too."""
    is_alike = layout.forms == earlier.forms and all(
        layout.carried_over(group, earlier) for group in {*layout.groups, *earlier.groups}
    )
    places = [(topics.changelog, shard) for shard in range(earlier.shards)]
    return is_alike and Inspector(admin).ends(places) == dict.fromkeys(places, 0)


def find_facts(
    settings: Settings,
    admin: AdminClient,
    layout: Layout,
    partitions: dict[str, int],
    record: LayoutRecord | None,
) -> ClusterFacts:
    topics = Topics(settings.name)
    sources = list(dict.fromkeys([topics.events, *(source.topic for source in settings.sources)]))
    described = describe_all(admin, [topics.changelog, topics.shards, *sources])
    return ClusterFacts(
        layout=layout,
        partitions=partitions,
        identity=described[topics.changelog].id,
        tombstone_life=tombstone_life(admin, topics),
        log_identity=described[topics.shards].id,
        source_topics=tuple(SourceTopic(name, *described[name]) for name in sources),
        starts=record.starts if record else {},
        origins={},
        message_bytes=message_bytes(admin, settings),
        former=tuple(record.former) if record else (),
    )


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
    judging = deployment.settings.model_dump(include=JUDGING)
    ours = replace(ours, settings=judging, former=record.former if record else {})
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
            raise SettingsError(message, help=did_you_mean(name, causable))
        if services and not settings.resend_after:
            raise SettingsError("`services` needs a `resend_after` above 0")


def mappers_of(settings: Settings, specification: Specification) -> dict[str, Mapper]:
    own = set(Topics(settings.name).configs(0, 0))
    read = [source.topic for source in settings.sources]
    for source in settings.sources:
        if read.count(source.topic) > 1:
            raise SettingsError(f"the source `{source.topic}` is listed twice")
        if source.topic in own - {Topics(settings.name).events} or source.gate in {*own, *read}:
            raise SettingsError(f"the source `{source.topic}` would read what the enforcer writes")
        if not source.events and (source.envelope or source.ts):
            raise SettingsError(f"the source `{source.topic}` maps its records to no `events`")
    events, registry = specification.events, settings.registry
    return {source.topic: Mapper(source, events, registry) for source in settings.sources}
