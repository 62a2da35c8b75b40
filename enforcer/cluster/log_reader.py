"""Reading the logs of the shards that a worker owns, for its Faust agent."""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable
from typing import NamedTuple

from confluent_kafka import TopicPartition

from enforcer.cluster.clients import Clients
from enforcer.cluster.ownership import Ownership
from enforcer.diagnostics import StateError
from enforcer.kafka.partition_reader import is_out_of_range, read_waiting
from enforcer.kafka.topics import raise_if_lasting

_AT_ONCE = 200


class Fetched(NamedTuple):
    """A batch, for the ownership under which it was asked for."""

    ownership: Ownership
    offset: int
    data: bytes | None


class ShardLogReader:
    """`run` takes a thread. It hands over all that one fetch brings as one *delivery*."""

    def __init__(self, clients: Clients, topic: str) -> None:
        self._topic = topic
        self._consumer = clients.consumer(
            topic, auto_offset_reset="error", enable_partition_eof=False
        )
        self._owners: dict[int, Ownership] = {}
        self._changes = queue.SimpleQueue[tuple[int, int, Ownership | None]]()
        self._room = threading.Semaphore(2)
        #: The offset after each shard's last batch, as last heard.
        self.ends: dict[int, int] = {}

    @property
    def is_reading(self) -> bool:
        return bool(self._owners)

    def start(self, shard: int, offset: int, ownership: Ownership) -> None:
        self._changes.put((shard, offset, ownership))

    def stop(self, shard: int) -> None:
        self._changes.put((shard, 0, None))

    def done(self) -> None:
        """Say that a delivery has been judged."""
        self._room.release()

    def run(self, deliver: Callable[[list[Fetched]], object]) -> None:
        while True:
            if not self.is_reading:
                self._change(*self._changes.get())
            if delivery := self.fetch():
                deliver(delivery)
                self._room.acquire()

    def _change(self, shard: int, offset: int, ownership: Ownership | None) -> None:
        partition = [TopicPartition(self._topic, shard, offset)]
        if ownership:
            self._owners[shard] = ownership
            self._consumer.incremental_assign(partition)
        elif self._owners.pop(shard, None):
            self._consumer.incremental_unassign(partition)

    def fetch(self) -> list[Fetched]:
        """The next batches of the shards that it reads now. It waits a moment for the first."""
        while not self._changes.empty():
            self._change(*self._changes.get())
        delivery = []
        messages = read_waiting(self._consumer, 0.1, _AT_ONCE) if self.is_reading else []
        for message in messages:
            shard = message.partition() or 0
            if not (error := message.error()):
                delivery.append(
                    Fetched(self._owners[shard], message.offset() or 0, message.value())
                )
            elif is_out_of_range(error):
                problem = f"{self._topic}[{shard}] no longer has the next batch to judge"
                raise StateError(problem, help="start the worker again, to learn what is lost")
            else:
                raise_if_lasting(error)
        # Only a full delivery can have left much behind.
        if len(delivery) > 1:
            for shard in {fetched.ownership.shard.number for fetched in delivery}:
                partition = TopicPartition(self._topic, shard)
                _, self.ends[shard] = self._consumer.get_watermark_offsets(partition, cached=True)
        return delivery
