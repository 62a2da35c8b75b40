"""This worker's copy of one shard: followed as a standby, or owned and judged."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from enum import Enum
from typing import TypeVar

import rocksdict
from confluent_kafka import Consumer, KafkaException, Producer

from enforcer.cluster.log_reader import LogReader
from enforcer.cluster.ownership import Ownership
from enforcer.config.settings import Settings
from enforcer.kafka.inspector import Inspector
from enforcer.kafka.outbox import Outbox
from enforcer.kafka.partition_reader import PartitionReader
from enforcer.kafka.topics import is_refusal, warmed
from enforcer.shard.changelog import Changelog, owners_producer
from enforcer.shard.follower import Follower
from enforcer.shard.shard import Shard
from enforcer.store.rocks import Rocks
from enforcer.wire.facts import TopicFacts

log = logging.getLogger(__name__)

#: A copy that is fewer records behind than this takes over in a moment.
_WARM_LAG = 30_000
_LAST_CHECKPOINT_SECONDS = 15
_MOMENT = 2.0

_Result = TypeVar("_Result")


class Role(Enum):
    NONE, FOLLOWER, OWNER = range(3)


class _GivenUp(Exception):
    """The role has changed, and the broker is not waited for any longer."""


@dataclass(frozen=True)
class Surroundings:
    """What the replicas of a worker share."""

    settings: Settings
    facts: TopicFacts
    inspector: Inspector
    #: For commands, which are gathered for a moment, and for decisions, which are not.
    producers: tuple[Producer, Producer]
    reader: LogReader
    open_shard: Callable[[int, Rocks, int, Outbox], Shard]
    open_database: Callable[[int], rocksdict.Rdict]
    cache_rows: Callable[[], int]
    #: Called on the event loop when a replica's state has changed.
    on_change: Callable[[], None]


class Replica:
    """Judging stays on the event loop. What waits for the broker runs on a thread of its own."""

    def __init__(self, number: int, around: Surroundings) -> None:
        self.number = number
        self.role = Role.NONE
        #: Whether it is being taken over, judged or let go.
        self.is_held = False
        self.is_warm = False
        #: Set while it is judged.
        self.ownership: Ownership | None = None
        self.recovery_seconds = 0.0
        self._around = around
        self._thread = ThreadPoolExecutor(1, f"shard-{number}")
        self._woken = asyncio.Event()
        self._acting_as = Role.NONE
        self._changed_role = 0.0
        self._give_up_at: float | None = None
        self._follower: Follower | None = None

    @property
    def lag(self) -> int | None:
        """How many records of the changelog it has still to read, while it reads them."""
        return self._follower.lag if self._follower else None

    @property
    def is_about_to_judge(self) -> bool:
        """Whether it was warm when it became the owner, and that was only a moment ago."""
        return self.is_warm and time.monotonic() - self._changed_role < _MOMENT

    def estimate(self) -> tuple[int, int]:
        """About how many rows and bytes it stores."""
        return self._rocks.estimate()

    def assign(self, role: Role) -> None:
        if role != self.role:
            self.role, self._changed_role = role, time.monotonic()
            self._woken.set()

    async def run(self) -> None:
        """Follow the role that it is given, and return once it has none."""
        settings, facts = self._around.settings, self._around.facts
        topic = facts.topics.changelog
        self._rocks = Rocks(await self._apart(lambda: self._around.open_database(self.number)))
        config = settings.connection.consumer_config(
            facts.topics.reader_group, fetch_wait_max_ms=500, auto_offset_reset="error"
        )
        consumer = await self._apart(lambda: warmed(Consumer(config), topic))
        tail = PartitionReader(consumer, topic, self.number, lambda: self._span(topic))
        self._follower = follower = Follower(tail, self._rocks, facts.tombstone_life)
        producer: Producer | None = None
        while self.role != Role.NONE:
            # It is made ahead of need, so that taking over does not wait for a connection.
            producer = await self._apart(self._connect) if producer is None else producer
            self._acting_as, self._give_up_at = self.role, None
            try:
                if self.role == Role.OWNER:
                    spent, producer = producer, None
                    await self._own(follower, spent)
                elif self.role == Role.FOLLOWER:
                    await self._follow(follower)
            except _GivenUp:
                follower.stop()
            except KafkaException as error:
                if is_refusal(error.args[0]):
                    raise
                # Perhaps another owner has fenced it. The plan will say who is right.
                log.warning(
                    "lost a shard", extra={"shard": self.number, "cause": error.args[0].name()}
                )
                follower.stop()
                await asyncio.sleep(0.2)
        await self._apart(self._rocks.close)
        # Closing can take as long as the broker is away, and nothing need wait for it.
        self._thread.submit(consumer.close)
        self._thread.shutdown(wait=False)

    async def _apart(self, work: Callable[[], _Result]) -> _Result:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    def _connect(self) -> Producer:
        settings, facts = self._around.settings, self._around.facts
        # Gated records share it with the changelog, and their readers may lack a codec.
        codec = settings.gate_compression if settings.gates else "lz4"
        return owners_producer(settings.connection, facts.topics, self.number, codec)

    def _keep_waiting(self) -> None:
        if self.role != self._acting_as and time.monotonic() >= (self._give_up_at or 0):
            raise _GivenUp

    def _span(self, topic: str) -> tuple[int, int]:
        return self._around.inspector.span(topic, self.number, self._keep_waiting)

    async def _follow(self, follower: Follower) -> None:
        def follow_until_news() -> bool:
            while self.role == Role.FOLLOWER:
                follower.follow(0.2)
                if ((follower.lag or 0) < _WARM_LAG) != self.is_warm:
                    return not self.is_warm
            return self.is_warm

        self.is_warm = await self._apart(follow_until_news)
        self._around.on_change()

    async def _own(self, follower: Follower, producer: Producer) -> None:
        around, topics, number = self._around, self._around.facts.topics, self.number
        outbox = Outbox(around.producers[0], self._keep_waiting, around.producers[1])
        changelog = Changelog(
            topics.changelog, number, producer, self._rocks, outbox, self._keep_waiting
        )
        rows = around.cache_rows()

        def recover() -> Shard:
            changelog.take_over(lambda: follower.catch_up(self._keep_waiting))
            shard = around.open_shard(number, self._rocks, rows, outbox)
            shard.find_place(*self._span(topics.shards))
            return shard

        start, self.is_held = time.monotonic(), True
        around.on_change()
        try:
            shard = await self._apart(recover)
            self.recovery_seconds = time.monotonic() - start
            facts = {"shard": number, "offset": shard.offset}
            log.info("recovered", extra=facts | {"seconds": round(self.recovery_seconds, 3)})
            interval = around.settings.checkpoint_interval
            await self._judge(Ownership(shard, changelog, self._thread, interval, self._woken.set))
        finally:
            self.is_held = False
            around.on_change()
            await self._apart(producer.purge)

    async def _judge(self, ownership: Ownership) -> None:
        around = self._around
        self.ownership, self.is_warm = ownership, True
        around.reader.start(self.number, ownership.shard.offset, ownership)
        around.on_change()
        # Until it lets go, a checkpoint waits for the broker however long that takes.
        self._give_up_at = float("inf")
        try:
            while self.role == Role.OWNER and ownership.is_active:
                self._woken.clear()
                await self._woken.wait()
        finally:
            around.reader.stop(self.number)
            self.ownership = None
            self._give_up_at = time.monotonic() + _LAST_CHECKPOINT_SECONDS
        await ownership.release()
        log.info("handed over", extra={"shard": self.number, "offset": ownership.shard.offset})
