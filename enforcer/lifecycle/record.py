"""The record in the layout topic, through which the workers of a deployment agree on its past."""

from __future__ import annotations

import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec
from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition

from enforcer.config.sources import SourceSettings
from enforcer.diagnostics import StateError
from enforcer.kafka.connection import Connection
from enforcer.kafka.outbox import Outbox
from enforcer.kafka.topics import (
    TIMEOUT,
    Topics,
    open_reader,
    read_to_end,
    require_deployment,
    watermarks,
)
from enforcer.plan import layout as layouts
from enforcer.plan.layout import Layout
from enforcer.wire.batches import SourceTopic
from enforcer.wire.compat.readers import read_layout_fields
from enforcer.wire.rows import AuditHead

#: A worker of version 1 refuses to start on this, which keeps it out of an upgraded deployment.
VERSION = 2
#: The settings that say how events are judged. Commands that act for the workers take them over.
JUDGING = {
    "mode", "lead", "shard_key", "clock", "skew", "max_future", "services", "resend_after",
    "audit", "audit_retention", "gate_compression",
}  # fmt: skip


@dataclass(frozen=True)
class Move:
    """A change of the number of shards that has begun. No worker starts until it is finished."""

    shards: int
    #: Once all the state is safe in the staging topic: how many records each partition has.
    staged: list[int] | None = None
    #: For the topics that are made again: their settings, and their number of replicas.
    configs: dict[str, dict[str, str]] = field(default_factory=dict)
    replicas: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class LayoutRecord:
    layout: Layout
    #: The id of the changelog that it speaks of.
    changelog: str | None
    #: `TopicFacts.starts`.
    starts: dict[str, int] = field(default_factory=dict)
    #: For each topic with a `start`: the offset that it meant for each source, when first seen.
    origins: dict[str, dict[str, int]] = field(default_factory=dict)
    #: Those of `JUDGING`, as the worker that started last has them.
    settings: dict[str, Any] = field(default_factory=dict)
    #: By id, each changelog that a change of shards has replaced, and where its audit chains end.
    former: dict[str, list[AuditHead]] = field(default_factory=dict)
    move: Move | None = None

    def dump(self) -> bytes:
        return msgspec.json.encode({"v": VERSION, **vars(self), "layout": self.layout.dump()})

    @staticmethod
    def load(data: bytes) -> LayoutRecord:
        stored = read_layout_fields(data)
        if stored.pop("v") != VERSION:
            raise layouts.unknown_format()
        return LayoutRecord(
            layout=Layout.load(stored.pop("layout")),
            former=msgspec.convert(stored.pop("former", {}), dict[str, list[AuditHead]]),
            move=msgspec.convert(stored.pop("move", None), Move | None),
            **stored,
        )

    @property
    def needs_upgrade(self) -> bool:
        """Whether workers of an earlier format wrote it, which cannot run beside ours."""
        return self.changelog is None

    def refuse_if_moving(self) -> None:
        if self.move:
            raise StateError(
                f"a change to {self.move.shards} shards has begun, and is not finished",
                help=f"run `enforcer reshard` again, with `--partitions {self.move.shards}`",
            )


def read_record(connection: Connection, topics: Topics) -> LayoutRecord | None:
    """The last one. Where two workers gave a topic its origins at once, the first's hold."""
    with open_reader(connection, topics) as consumer:
        batches = read_to_end(consumer, topics.layout, 0, *watermarks(consumer, topics.layout, 0))
        records = [LayoutRecord.load(m.value() or b"") for batch in batches for m in batch]
    if not records:
        return None
    last, origins = records[-1], dict[str, dict[str, int]]()
    for record in records:
        origins = record.origins | origins if record.changelog == last.changelog else origins
    return replace(last, origins=origins)


def require_record(connection: Connection, topics: Topics) -> LayoutRecord:
    require_deployment(connection, topics)
    return of_this_version(read_record(connection, topics), topics)


def of_this_version(record: LayoutRecord | None, topics: Topics) -> LayoutRecord:
    if record is None or record.needs_upgrade:
        raise StateError(f"no worker of this version has run the deployment `{topics.name}`")
    return record


def write_record(connection: Connection, topics: Topics, record: LayoutRecord) -> None:
    deadline = time.monotonic() + TIMEOUT

    def keep_waiting() -> None:
        if time.monotonic() > deadline:
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT))

    outbox = Outbox(Producer(connection.producer_config()), keep_waiting)
    outbox.send(topics.layout, record.dump(), b"layout", 0)
    outbox.wait(outbox.seal())


def find_origins(
    connection: Connection, topics: Topics, sources: Iterable[tuple[SourceSettings, SourceTopic]]
) -> dict[str, dict[str, int]]:
    """The offsets that each source's `start` means now."""
    origins: dict[str, dict[str, int]] = {}
    for source, topic in sources:
        with open_reader(connection, topics) as consumer:
            offsets = {n: watermarks(consumer, topic.name, n)[1] for n in range(topic.partitions)}
            if isinstance(source.start, int):
                times = [TopicPartition(topic.name, n, source.start * 1000) for n in offsets]
                found = consumer.offsets_for_times(times, TIMEOUT)
                offsets |= {each.partition: each.offset for each in found if each.offset >= 0}
        origins[topic.name] = {topic.source(n): offset for n, offset in offsets.items()}
    return origins
