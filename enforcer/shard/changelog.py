"""Adding checkpoints to a shard's changelog, as its one owner."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer
from msgspec.structs import asdict

from enforcer.kafka.connection import Connection
from enforcer.kafka.outbox import Outbox, Receipt
from enforcer.kafka.topics import Topics, read_to_end, warmed, watermarks
from enforcer.store.cache import Change
from enforcer.store.codec import SEPARATOR, encode
from enforcer.store.rocks import Rocks
from enforcer.wire.compat.readers import read_marker
from enforcer.wire.items import Copy
from enforcer.wire.rows import Marker

#: The key of the row that ends each checkpoint.
MARKER = b"shard" + SEPARATOR + encode(())

_PATIENCE = 2.0


@dataclass(frozen=True)
class Checkpoint:
    #: For the commands and decisions that were sent since the last checkpoint.
    receipt: Receipt
    copies: list[Copy]
    changes: list[Change]
    marker: bytes


class Changelog:
    """Its methods block, and call ``keep_waiting`` while they do, which may raise to give up."""

    def __init__(
        self,
        topic: str,
        shard: int,
        producer: Producer,
        rocks: Rocks,
        outbox: Outbox,
        keep_waiting: Callable[[], None],
    ) -> None:
        """``producer`` has the shard's transactional id."""
        self._topic = topic
        self._shard = shard
        self._producer = producer
        self._rocks = rocks
        self._outbox = outbox
        self._keep_waiting = keep_waiting
        self._position = 0
        self._sizes: dict[str, int] = {}
        self._repairs: list[Change] = []

    def take_over(self, catch_up: Callable[[], list[bytes]]) -> None:
        """Fence every former owner, and only then read what they have committed.

        ``catch_up`` does the reading, and returns the keys of any rows after the last marker.
        Only a broker that shows aborted records, as the embedded one does, has such rows. They
        never counted, so the next checkpoint overwrites them.
        """
        self._persist(self._producer.init_transactions)
        self._repairs = [(key, self._rocks.get(key)) for key in catch_up()]
        self._position = self._rocks.position().offset

    def write(self, checkpoint: Checkpoint) -> None:
        """A crash between any two steps leaves the last checkpoint whole, or this one."""
        # 1. Once the state moves on, nothing will make these commands again.
        self._await_answers(checkpoint)
        # 2. One transaction, so that rows, offset and gated records all count or none does.
        self._send(checkpoint)
        # 3. The broker refuses this to a former owner.
        self._commit()
        # 4. Only now, so that the disk never has what the changelog lacks.
        self._store(checkpoint)

    def _await_answers(self, checkpoint: Checkpoint) -> None:
        self._outbox.wait(checkpoint.receipt)

    def _send(self, checkpoint: Checkpoint) -> None:
        producer, topic, shard = self._producer, self._topic, self._shard
        producer.begin_transaction()
        for copy in checkpoint.copies:
            self._await_partition(copy.topic, copy.partition)
            self._produce(**asdict(copy))
        repairs, self._repairs = self._repairs, []
        for key, value in repairs + checkpoint.changes:
            try:
                producer.produce(topic, value, key, shard)
            except BufferError:
                self._produce(topic, value, key, shard)
        self._produce(topic, checkpoint.marker, MARKER, shard, on_delivery=self._note_position)

    def _await_partition(self, topic: str, partition: int) -> None:
        """A gate's topic grows with its source, and the producer would not notice for minutes."""
        while partition >= self._sizes.get(topic, 1):
            self._keep_waiting()
            with contextlib.suppress(KafkaException):
                described = self._producer.list_topics(topic, _PATIENCE).topics[topic]
                self._sizes[topic] = len(described.partitions)
            if partition >= self._sizes.get(topic, 1):
                time.sleep(0.1)

    def _produce(self, *args: Any, **named: Any) -> None:
        while True:
            try:
                return self._producer.produce(*args, **named)
            except BufferError:
                self._producer.poll(0.01)
                self._keep_waiting()

    def _note_position(self, error: KafkaError | None, message: Message) -> None:
        # After a retry the broker may not say where the record went. Reading again is harmless.
        self._position = max(self._position, 0 if error else (message.offset() or 0) + 1)

    def _commit(self) -> None:
        self._persist(self._producer.commit_transaction)

    def _store(self, checkpoint: Checkpoint) -> None:
        self._rocks.write([*checkpoint.changes, (MARKER, checkpoint.marker)], self._position)

    def _persist(self, call: Callable[[float], None]) -> None:
        while True:
            try:
                return call(_PATIENCE)
            except KafkaException as error:
                if not (error.args[0].retriable() or error.args[0].code() == KafkaError._TIMED_OUT):
                    raise
                self._keep_waiting()


def owners_producer(
    connection: Connection, topics: Topics, name: int | str, codec: str
) -> Producer:
    """Only the last that starts transactions under one ``name`` can commit them."""
    config = connection.producer_config(
        transactional_id=f"{topics.name}.shard-{name}",
        linger_ms=5,
        message_timeout_ms=None,
        retry_backoff_ms=10,
        compression_type=codec,
    )
    return warmed(Producer(config), topics.layout if isinstance(name, str) else topics.changelog)


def last_marker(consumer: Consumer, topics: Topics, shard: int) -> Marker:
    """Of the last checkpoint. An aborted or open one may stand after it."""
    first, end = watermarks(consumer, topics.changelog, shard)
    start, reach = end, 64
    while start > first:
        start, reach = max(first, end - reach), reach * 16
        batches = read_to_end(consumer, topics.changelog, shard, start, end)
        if markers := [m.value() for batch in batches for m in batch if m.key() == MARKER]:
            return read_marker(markers[-1], f"{topics.changelog}[{shard}]")
    return Marker()
