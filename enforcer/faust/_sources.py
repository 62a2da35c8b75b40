"""The events that Faust delivers to an agent, behind the methods that a router reads with."""

from __future__ import annotations

import asyncio
import logging
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from typing import Any

from confluent_kafka import KafkaError
from faust.types import TP, AppT, EventT

from enforcer.faust._topics import offsets_of, partition_counts
from enforcer.kafka.inspector import Described, Partition
from enforcer.kafka.sources import Survey, SurveyRequest

log = logging.getLogger(__name__)

_PATIENCE = 10


class _Record:
    """A record, or the news of a partition's end, with the methods of librdkafka's `Message`."""

    def __init__(self, tp: Partition, offset: int, message: Any = None) -> None:
        self._tp, self._offset, self._message = tp, offset, message

    def __len__(self) -> int:
        return len(self.value() or b"")

    def topic(self) -> str:
        return self._tp[0]

    def partition(self) -> int:
        return self._tp[1]

    def offset(self) -> int:
        return self._offset

    def error(self) -> KafkaError | None:
        return None if self._message else KafkaError(KafkaError._PARTITION_EOF)

    def key(self) -> Any:
        return self._message.key

    def value(self) -> Any:
        return self._message.value

    def headers(self) -> list[tuple[str, Any]]:
        headers = self._message.headers or ()
        return list(headers.items() if isinstance(headers, Mapping) else headers)

    def timestamp(self) -> tuple[int, int]:
        return 1, round((self._message.timestamp or 0) * 1000)


class FetchWatcher:
    """Wraps the consumer's scheduler, which sees each fetch whole before any agent sees a part."""

    def __init__(self) -> None:
        self._scheduler: Any = None
        #: The offset after the last record that has been fetched of each partition.
        self.ends: dict[Partition, int] = {}

    def watch(self, consumer: Any) -> None:
        if not self._scheduler:
            self._scheduler, consumer.scheduler = consumer.scheduler, self

    def iterate(self, records: Mapping[Any, list[Any]]) -> Iterator[Any]:
        self.ends |= {tuple(tp): some[-1].offset + 1 for tp, some in records.items() if some}
        found: Iterator[Any] = self._scheduler.iterate(records)
        return found


class AgentSources:
    """For one assignment of partitions. An event is acknowledged once every shard has its share."""

    def __init__(
        self,
        app: AppT,
        partitions: dict[str, int],
        fetched: FetchWatcher,
        on_progress: Callable[[], None],
    ) -> None:
        self._partitions = partitions
        self._app = app
        self._fetched = fetched
        self._on_progress = on_progress
        self._started: set[Partition] = set()
        self._unread: defaultdict[Partition, list[_Record]] = defaultdict(list)
        self._unacknowledged: defaultdict[Partition, deque[tuple[Any, EventT[Any]]]] = defaultdict(
            deque
        )
        #: The offsets after the last record that the agent has had, and that the shards have.
        self._taken: dict[Partition, int] = {}
        self._delivered: dict[Partition, int] = {}
        #: The consumer's positions at the last survey.
        self._positions: dict[Partition, int] = {}
        self._surveying: asyncio.Task[None] | None = None

    @property
    def backlog(self) -> int:
        return sum(map(len, self._unacknowledged.values()))

    def take(self, stream: Any, event: EventT[Any]) -> None:
        message = event.message
        tp = message.topic, message.partition
        self._unacknowledged[tp].append((stream, event))
        if message.offset >= self._taken.get(tp, 0):
            self._taken[tp] = message.offset + 1
            self._unread[tp].append(_Record(tp, message.offset, message))
        self._on_progress()

    async def acknowledge(self) -> None:
        for tp, offset in list(self._delivered.items()):
            waiting = self._unacknowledged[tp]
            while waiting and waiting[0][1].message.offset < offset:
                stream, event = waiting.popleft()
                await stream.ack(event)

    def start(self, tp: Partition, offset: int) -> None:
        """Faust goes on from its committed offset, below which the shards have had everything."""
        self._started.add(tp)

    def stop(self, tp: Partition) -> None:
        self._started.discard(tp)

    def pause(self, tp: Partition, paused: bool) -> None:
        """The agent waits while the `backlog` is large, and Faust then pauses by itself."""

    def read(self, timeout: float) -> list[Any]:
        return [record for tp in self._started for record in self._unread.pop(tp, ())]

    def publish(self, offsets: Mapping[Partition, int]) -> None:
        self._delivered |= offsets

    def survey(self, request: SurveyRequest) -> Future[Survey]:
        answer = Future[Survey]()

        async def ask() -> None:
            survey = Survey({}, {}, {}, {})
            # What the broker cannot say is left out, and the router asks again.
            try:
                async with asyncio.timeout(_PATIENCE):
                    await self._fill(survey, request)
            except Exception as error:
                log.info("the broker has not said where the sources end: %r", error)
            # With no word of a topic the router would stop, and hold up a rebalance.
            survey.topics.update({name: Described(name, n) for name, n in self._partitions.items()})
            answer.set_result(survey)
            self._on_progress()

        self._surveying = asyncio.create_task(ask())
        return answer

    async def _fill(self, survey: Survey, request: SurveyRequest) -> None:
        consumer = self._app.consumer
        survey.firsts.update(await offsets_of(consumer.earliest_offsets, request.firsts))
        ends = await offsets_of(consumer.highwaters, request.ends)
        # The counts come last, so that no end is taken for that of a topic which has grown.
        self._partitions |= await partition_counts(self._app, self._partitions)
        survey.ends.update(ends)
        # A partition can end in offsets that hold no record: a transaction's markers, or all that
        # was committed earlier. The consumer's position passes them, but also the records that are
        # still on their way to the agent. So it counts only once those have arrived.
        earlier, self._positions = self._positions, {}
        for tp, end in survey.ends.items():
            taken, position = self._taken.get(tp, 0), earlier.get(tp, 0)
            if self._app.rebalancing or taken >= end or taken < self._fetched.ends.get(tp, 0):
                continue
            if position > taken:
                self._taken[tp] = position
                self._unread[tp].append(_Record(tp, position))
            else:
                self._positions[tp] = await consumer.position(TP(*tp)) or 0
