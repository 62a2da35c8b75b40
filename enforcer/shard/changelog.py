"""A shard's changelog: taking it over, reading it back, and adding checkpoints to it."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer

from enforcer.deployment.preparation import Deployment
from enforcer.diagnostics import EnforcerError
from enforcer.kafka.outbox import Outbox, Receipt
from enforcer.kafka.topics import open_reader, read_to_end, watermarks
from enforcer.shard.shard import MARKER
from enforcer.store.cache import Change
from enforcer.store.rocks import Rocks

_PATIENCE = 2.0
_RESTORE_BATCH = 50_000


@dataclass(frozen=True)
class Checkpoint:
    #: For the commands and decisions that were sent since the last checkpoint.
    receipt: Receipt
    copies: list[dict[str, Any]]
    changes: list[Change]


class Changelog:
    """Its methods block, and call ``keep_waiting`` while they do, which may raise to give up."""

    def __init__(
        self,
        shard: int,
        deployment: Deployment,
        rocks: Rocks,
        outbox: Outbox,
        keep_waiting: Callable[[], None],
    ) -> None:
        self._shard = shard
        self._deployment = deployment
        self._topic = deployment.topics.changelog
        self._rocks = rocks
        self._outbox = outbox
        self._keep_waiting = keep_waiting
        self._producer = Producer(
            deployment.connection.producer_config(
                transactional_id=f"{deployment.topics.name}.shard-{shard}",
                linger_ms=5,
                message_timeout_ms=None,
                retry_backoff_ms=10,
                compression_type="lz4",
            )
        )
        self._position = 0
        self._repairs: list[Change] = []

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
            self._produce(**copy)
        *rows, (key, marker) = self._repairs + checkpoint.changes
        self._repairs = []
        for row, value in rows:
            try:
                producer.produce(topic, value, row, shard)
            except BufferError:
                self._produce(topic, value, row, shard)
        self._produce(topic, marker, key, shard, on_delivery=self._note_position)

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
        self._rocks.write(checkpoint.changes, self._position)

    def _persist(self, call: Callable[[float], None]) -> None:
        while True:
            try:
                return call(_PATIENCE)
            except KafkaException as error:
                if not (error.args[0].retriable() or error.args[0].code() == KafkaError._TIMED_OUT):
                    raise
                self._keep_waiting()

    def take_over(self) -> None:
        """Fence every former owner, and only then read what they have committed."""
        self._persist(self._producer.init_transactions)
        with open_reader(self._deployment.connection, self._deployment.topics) as consumer:
            self._restore(consumer)

    def _restore(self, consumer: Consumer) -> None:
        low, high = watermarks(consumer, self._topic, self._shard)
        self._position, written = self._rocks.position()
        if self._position > high:
            raise EnforcerError(
                f"the broker has lost data: {self._topic}[{self._shard}] is behind the data folder",
                None,
                "restore the broker, or delete the folder to go on from what the broker has",
            )
        # Compaction may since have removed the news that a row was deleted.
        if self._position and time.time() - written > self._deployment.tombstone_life / 2:
            if high > self._position + 1:
                self._rocks.clear()
                self._position = 0
        ready: list[Change] = []
        pending: list[Change] = []
        for batch in read_to_end(
            consumer, self._topic, self._shard, max(low, self._position), high
        ):
            self._keep_waiting()
            for message in batch:
                pending.append((key := message.key() or b"", message.value()))
                # Compaction leaves only the last marker, so a long run is written without one.
                if key == MARKER or len(pending) >= _RESTORE_BATCH:
                    ready += pending
                    pending.clear()
                    self._position = (message.offset() or 0) + 1
            if len(ready) >= _RESTORE_BATCH:
                self._rocks.write(ready, self._position)
                ready.clear()
        if ready:
            self._rocks.write(ready, self._position)
        # Only a broker that shows aborted records, as the embedded one does, has rows after the
        # last marker. They never counted, so the next checkpoint overwrites them.
        self._repairs = [(key, self._rocks.get(key)) for key, _ in pending]

    def close(self) -> None:
        self._producer.purge()
        del self._producer
