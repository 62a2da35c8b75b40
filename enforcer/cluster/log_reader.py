"""Reading the logs of the shards that a worker owns, for its Faust agent."""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable
from typing import NamedTuple

from confluent_kafka import Consumer, TopicPartition

from enforcer.cluster.ownership import Ownership
from enforcer.diagnostics import StateError
from enforcer.kafka.connection import Connection
from enforcer.kafka.partition_reader import is_out_of_range, read_waiting
from enforcer.kafka.topics import Topics, raise_if_lasting, warmed

_AT_ONCE = 200


class Fetched(NamedTuple):
    """A batch, for the ownership under which it was asked for."""

    ownership: Ownership
    offset: int
    data: bytes | None


class LogReader:
    """`run` takes a thread. It hands over all that one fetch brings as one *delivery*."""

    def __init__(self, connection: Connection, topics: Topics) -> None:
        self._topic = topics.shards
        config = connection.consumer_config(
            topics.reader_group, auto_offset_reset="error", enable_partition_eof=False
        )
        self._consumer = warmed(Consumer(config), self._topic)
        self._owners: dict[int, Ownership] = {}
        self._changes = queue.SimpleQueue[tuple[int, int, Ownership | None]]()
        self._room = threading.Semaphore(2)
        #: The offset after each shard's last batch, as last heard.
        self.ends: dict[int, int] = {}

    def start(self, shard: int, offset: int, ownership: Ownership) -> None:
        self._changes.put((shard, offset, ownership))

    def stop(self, shard: int) -> None:
        self._changes.put((shard, 0, None))

    def done(self) -> None:
        """Say that a delivery has been judged."""
        self._room.release()

    def run(self, deliver: Callable[[list[Fetched]], None]) -> None:
        while True:
            while not self._changes.empty() or not self._owners:
                self._change(*self._changes.get())
            if delivery := self._fetch():
                deliver(delivery)
                self._room.acquire()

    def _change(self, shard: int, offset: int, ownership: Ownership | None) -> None:
        place = [TopicPartition(self._topic, shard, offset)]
        if ownership:
            self._owners[shard] = ownership
            self._consumer.incremental_assign(place)
        elif self._owners.pop(shard, None):
            self._consumer.incremental_unassign(place)

    def _fetch(self) -> list[Fetched]:
        delivery = []
        messages = read_waiting(self._consumer, 0.1, _AT_ONCE)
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
                place = TopicPartition(self._topic, shard)
                _, self.ends[shard] = self._consumer.get_watermark_offsets(place, cached=True)
        return delivery
