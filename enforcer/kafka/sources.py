"""A router's line to the source topics: their records, and where they begin and end."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from confluent_kafka import Consumer, KafkaException, Message, TopicPartition
from confluent_kafka.admin import AdminClient

from enforcer.kafka.connection import Connection
from enforcer.kafka.tail import read_waiting
from enforcer.kafka.topics import Described, Inspector, Place, raise_if_lasting, warmed

_AT_ONCE = 4_000
_PATIENCE = 2


class Survey(NamedTuple):
    """What the broker said. What it could not say in time is left out."""

    topics: dict[str, Described]
    firsts: dict[Place, int]
    ends: dict[Place, int]


class SourceReader:
    def __init__(self, connection: Connection, group: str, topics: list[str]) -> None:
        # Small fetches keep the partitions abreast. Pausing one throws away what was fetched.
        config = connection.consumer_config(
            group, max_partition_fetch_bytes=262_144, auto_offset_reset="error"
        )
        self._consumer = warmed(Consumer(config), *topics)
        self._inspector = Inspector(AdminClient(connection.config()), _PATIENCE)
        self._thread = ThreadPoolExecutor(1, "survey")

    def start(self, place: Place, offset: int) -> None:
        self._consumer.incremental_assign([TopicPartition(*place, offset)])

    def stop(self, place: Place) -> None:
        self.pause(place, False)
        self._consumer.incremental_unassign([TopicPartition(*place)])

    def pause(self, place: Place, paused: bool) -> None:
        (self._consumer.pause if paused else self._consumer.resume)([TopicPartition(*place)])

    def read(self, timeout: float) -> list[Message]:
        return read_waiting(self._consumer, timeout, _AT_ONCE)

    def survey(self, topics: list[str], firsts: list[Place], ends: list[Place]) -> Future[Survey]:
        return self._thread.submit(self._survey, topics, firsts, ends)

    def _survey(self, topics: list[str], firsts: list[Place], ends: list[Place]) -> Survey:
        ask = self._inspector
        try:
            # The topics come last, so that they vouch for the offsets.
            offsets = ask.firsts(firsts), ask.ends(ends)
            return Survey(ask.describe(topics), *offsets)
        except KafkaException as error:
            raise_if_lasting(error.args[0])
            return Survey({}, {}, {})

    def publish(self, offsets: Mapping[Place, int]) -> None:
        """Commit offsets, for other people's lag monitors."""
        places = [TopicPartition(*place, offset) for place, offset in offsets.items()]
        self._consumer.commit(offsets=places, asynchronous=True)
