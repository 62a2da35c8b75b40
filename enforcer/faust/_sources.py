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
from enforcer.kafka.inspector import Described, Place
from enforcer.kafka.sources import Questions, Survey

log = logging.getLogger(__name__)

_PATIENCE = 10


class _Record:
    """A record, or the news of a partition's end, with the methods of librdkafka's `Message`."""

    def __init__(self, place: Place, offset: int, message: Any = None) -> None:
        self._place, self._offset, self._message = place, offset, message

    def __len__(self) -> int:
        return len(self.value() or b"")

    def topic(self) -> str:
        return self._place[0]

    def partition(self) -> int:
        return self._place[1]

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
        self.ends: dict[Place, int] = {}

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
        self._started: set[Place] = set()
        self._unread: defaultdict[Place, list[_Record]] = defaultdict(list)
        self._unacknowledged: defaultdict[Place, deque[tuple[Any, EventT[Any]]]] = defaultdict(
            deque
        )
        #: The offsets after the last record that the agent has had, and that the shards have.
        self._taken: dict[Place, int] = {}
        self._delivered: dict[Place, int] = {}
        #: The consumer's positions at the last survey.
        self._positions: dict[Place, int] = {}
        self._surveying: asyncio.Task[None] | None = None

    @property
    def backlog(self) -> int:
        return sum(map(len, self._unacknowledged.values()))

    def take(self, stream: Any, event: EventT[Any]) -> None:
        message = event.message
        place = message.topic, message.partition
        self._unacknowledged[place].append((stream, event))
        if message.offset >= self._taken.get(place, 0):
            self._taken[place] = message.offset + 1
            self._unread[place].append(_Record(place, message.offset, message))
        self._on_progress()

    async def acknowledge(self) -> None:
        for place, offset in list(self._delivered.items()):
            waiting = self._unacknowledged[place]
            while waiting and waiting[0][1].message.offset < offset:
                stream, event = waiting.popleft()
                await stream.ack(event)

    def start(self, place: Place, offset: int) -> None:
        """Faust goes on from its committed offset, below which the shards have had everything."""
        self._started.add(place)

    def stop(self, place: Place) -> None:
        self._started.discard(place)

    def pause(self, place: Place, paused: bool) -> None:
        """The agent waits while the `backlog` is large, and Faust then pauses by itself."""

    def read(self, timeout: float) -> list[Any]:
        return [record for place in self._started for record in self._unread.pop(place, ())]

    def publish(self, offsets: Mapping[Place, int]) -> None:
        self._delivered |= offsets

    def survey(self, questions: Questions) -> Future[Survey]:
        answer = Future[Survey]()

        async def ask() -> None:
            survey = Survey({}, {}, {}, {})
            # What the broker cannot say is left out, and the router asks again.
            try:
                async with asyncio.timeout(_PATIENCE):
                    await self._fill(survey, questions)
            except Exception as error:
                log.info("the broker has not said where the sources end: %r", error)
            # With no word of a topic the router would stop, and hold up a rebalance.
            survey.topics.update({name: Described(name, n) for name, n in self._partitions.items()})
            answer.set_result(survey)
            self._on_progress()

        self._surveying = asyncio.create_task(ask())
        return answer

    async def _fill(self, survey: Survey, questions: Questions) -> None:
        consumer = self._app.consumer
        survey.firsts.update(await offsets_of(consumer.earliest_offsets, questions.firsts))
        ends = await offsets_of(consumer.highwaters, questions.ends)
        # The counts come last, so that no end is taken for that of a topic which has grown.
        self._partitions |= await partition_counts(self._app, self._partitions)
        survey.ends.update(ends)
        # A partition can end in offsets that hold no record: a transaction's markers, or all that
        # was committed earlier. The consumer's position passes them, but also the records that are
        # still on their way to the agent. So it counts only once those have arrived.
        earlier, self._positions = self._positions, {}
        for place, end in survey.ends.items():
            taken, position = self._taken.get(place, 0), earlier.get(place, 0)
            if self._app.rebalancing or taken >= end or taken < self._fetched.ends.get(place, 0):
                continue
            if position > taken:
                self._taken[place] = position
                self._unread[place].append(_Record(place, position))
            else:
                self._positions[place] = await consumer.position(TP(*place)) or 0
