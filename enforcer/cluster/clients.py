"""The Kafka clients of a worker's replicas and coordinator. The simulation has others."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from confluent_kafka import Consumer, Producer

from enforcer.kafka.connection import Connection
from enforcer.kafka.inspector import Inspector
from enforcer.kafka.topics import Topics, warmed
from enforcer.shard.changelog import owners_producer


class Clients:
    """Each method blocks. A new client has met the broker, and knows the ``topic`` it is for."""

    def __init__(self, connection: Connection, topics: Topics) -> None:
        self._connection = connection
        self._topics = topics
        self._inspector = Inspector(connection.reach(), timeout=2)

    def producer(self, topic: str, **options: Any) -> Producer:
        return warmed(Producer(self._connection.producer_config(**options)), topic)

    def consumer(self, topic: str, **options: Any) -> Consumer:
        config = self._connection.consumer_config(self._topics.reader_group, **options)
        return warmed(Consumer(config), topic)

    def owners_producer(self, shard: int, codec: str) -> Producer:
        return owners_producer(self._connection, self._topics, shard, codec)

    def span(self, topic: str, partition: int, keep_waiting: Callable[[], None]) -> tuple[int, int]:
        """The first offset, and the one after the last."""
        return self._inspector.span(topic, partition, keep_waiting)
