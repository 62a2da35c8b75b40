"""What a worker settles before it joins: topics, sources, and whether the stored state fits."""

from __future__ import annotations

import hashlib
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import orjson
from confluent_kafka import KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from enforcer.analysis.sharding import ShardPlan, plan_shards
from enforcer.analysis.verdict import Verdict
from enforcer.deployment.formats import SourceTopic
from enforcer.deployment.layout import Layout, LayoutRecord, layout_of
from enforcer.deployment.settings import Settings
from enforcer.deployment.upgrade import await_old_workers, old_positions
from enforcer.diagnostics import EnforcerError, did_you_mean
from enforcer.kafka.connection import Connection
from enforcer.kafka.outbox import Outbox
from enforcer.kafka.topics import (
    TIMEOUT,
    Topics,
    create_topics,
    describe_all,
    has_controller,
    open_reader,
    partition_counts,
    read_to_end,
    topic_config,
    watermarks,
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
    def routing(self) -> str:
        """A digest of how events are split into parts. Workers that differ in it must refit."""
        groups = [(g.name, g.routes, g.sees_all) for g in self.shard_plan.groups]
        described = orjson.dumps([self.layout.shapes, groups], option=orjson.OPT_SORT_KEYS)
        return hashlib.sha256(described).hexdigest()[:12]

    @property
    def accepts_loss(self) -> bool:
        return self.settings.accept_loss == self.specification.revision

    @property
    def how_to_accept_loss(self) -> str:
        return f"to go on all the same, start with `--accept-loss {self.specification.revision}`"

    def check_takeover(self, earlier: Layout) -> None:
        """Refuse to go on from the state of another policy if something would be lost."""
        losses = list(self.layout.losses(earlier))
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
    return Deployment(
        **vars(facts),
        settings=settings,
        connection=settings.connection,
        specification=specification,
        shard_plan=plan_shards(verdict.plans, specification.events, settings.shard_key),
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
    connection = settings.connection
    admin = connection.reach()
    partitions = _ensure_topics(settings, connection, admin)
    record = read_record(connection, topics)
    earlier = record.layout if record else None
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
        settings=settings,
        connection=connection,
        specification=specification,
        shard_plan=shard_plan,
        mappers=mappers,
    )
    if earlier:
        deployment.check_takeover(earlier)
        for loss in deployment.layout.losses(earlier):
            log.warning("accepted a loss", extra={"loss": loss})
    if record and record.changelog is None:
        await_old_workers(admin, topics, on_waiting)
        deployment.starts.update(old_positions(connection, admin, topics, deployment.source_topics))
        # If another worker has upgraded meanwhile, its routers may have moved those positions.
        record = read_record(connection, topics)
    if record and record.changelog:
        deployment.starts.clear()
        deployment.starts.update(record.starts if record.changelog == deployment.identity else {})
    if (ours := LayoutRecord(deployment.layout, deployment.identity, deployment.starts)) != record:
        _write_record(connection, topics, ours)
    return deployment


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
    own = set(Topics(settings.name).configs(0))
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
    configs = topics.configs(int(settings.retention * 1000))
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


def read_record(connection: Connection, topics: Topics) -> LayoutRecord | None:
    with open_reader(connection, topics) as consumer:
        span = watermarks(consumer, topics.layout, 0)
        values = [
            m.value() for batch in read_to_end(consumer, topics.layout, 0, *span) for m in batch
        ]
    return LayoutRecord.load(values[-1] or b"") if values else None


def _write_record(connection: Connection, topics: Topics, record: LayoutRecord) -> None:
    deadline = time.monotonic() + TIMEOUT

    def keep_waiting() -> None:
        if time.monotonic() > deadline:
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT))

    outbox = Outbox(Producer(connection.producer_config()), keep_waiting)
    outbox.send(topics.layout, record.dump(), b"layout", 0)
    outbox.wait(outbox.seal())
