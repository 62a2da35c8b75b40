"""The client's line to an enforcer, and its form over Kafka."""

from __future__ import annotations

import contextlib
import itertools
import logging
import os
import threading
import time
import uuid
from collections.abc import Mapping
from concurrent.futures import Future, InvalidStateError
from typing import Any, Protocol

import orjson
from confluent_kafka import (
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    Producer,
    TopicPartition,
)

from enforcer.deployment.addressing import AWAITING, decision_partition
from enforcer.diagnostics import EnforcerError
from enforcer.kafka.connection import Connection
from enforcer.kafka.inspector import Inspector
from enforcer.kafka.topics import Topics, is_refusal, require_deployment
from enforcer.traces.output import plain_json

log = logging.getLogger("enforcer.client")

Record = Mapping[str, Any]
_CHECK_EVERY = 5


class Link(Protocol):
    def send(self, record: Record, *, answered: bool) -> Future[Record]:
        """The future gives the decision if ``answered``, and else ends once the record is safe."""
        ...

    def next_command(self, group: str, timeout: float) -> Record | None:
        """Asking for the next says that the last has been dealt with."""
        ...

    def close(self) -> None: ...


class KafkaLink:
    """It connects in the background, so a missing broker gives refusals and not a failed start."""

    def __init__(self, name: str, connection: Connection) -> None:
        self._topics = Topics(name)
        self._connection = connection
        # One key keeps this client's records in one partition, and so in order.
        self._identity = uuid.uuid4().hex
        self._numbers = itertools.count()
        self._process = os.getpid()
        self._producer = Producer(connection.producer_config())
        self._lock = threading.Lock()
        self._unsent: list[tuple[bytes, Future[Record], bool]] | None = []
        self._waiting: dict[str, Future[Record]] = {}
        self._closed = threading.Event()
        #: How many partitions the decisions have, and those of them that may have ours.
        self._size = 0
        self._kept: set[int] = set()
        self._checked = 0.0
        self._complained: dict[int, float] = {}
        self._commands: Consumer | None = None
        self._command_lock = threading.Lock()
        self._last_command: Message | None = None
        self._threads = [
            threading.Thread(target=run, daemon=True) for run in (self._listen, self._poll)
        ]
        for thread in self._threads:
            thread.start()

    def send(self, record: Record, *, answered: bool) -> Future[Record]:
        future: Future[Record] = Future()
        if self._closed.is_set():
            raise EnforcerError("the client is closed")
        if os.getpid() != self._process:
            raise EnforcerError(
                "a client does not survive a fork", None, "make one in each process"
            )
        request = f"{self._identity}:{next(self._numbers)}" if answered else None
        data = orjson.dumps({**record, "request": request} if request else record, plain_json)
        if request:
            self._waiting[request] = future
            future.add_done_callback(lambda _: self._waiting.pop(request, None))
        with self._lock:
            if self._unsent is None:
                self._produce(data, future, answered)
            else:
                self._unsent = [each for each in self._unsent if not each[1].done()]
                self._unsent.append((data, future, answered))
        return future

    def _produce(self, data: bytes, future: Future[Record], answered: bool) -> None:
        def delivered(error: KafkaError | None, _message: Message) -> None:
            if error or not answered:
                _finish(future, KafkaException(error) if error else {})

        try:
            self._producer.produce(self._topics.events, data, self._identity, on_delivery=delivered)
        except (BufferError, KafkaException) as error:
            _finish(future, error)

    def _poll(self) -> None:
        topic, checked = self._topics.decisions, time.monotonic()
        while not self._closed.is_set():
            self._producer.poll(0.1)
            if self._size and time.monotonic() - checked > _CHECK_EVERY:
                checked = time.monotonic()
                with contextlib.suppress(KafkaException):
                    found = self._producer.list_topics(topic, 1).topics[topic].partitions
                    self._size = max(self._size, len(found))

    def _listen(self) -> None:
        config = self._connection.consumer_config(
            self._topics.reader_group, enable_partition_eof=False, fetch_wait_max_ms=10
        )
        consumer = Consumer(config)
        with contextlib.closing(consumer):
            self._connect(consumer)
            while not self._closed.is_set():
                self._follow_growth(consumer)
                decision = self._read(consumer.poll(0.1))
                if decision and (future := self._waiting.get(str(decision.get("request")))):
                    _finish(future, decision)

    def _connect(self, consumer: Consumer) -> None:
        """Find the end of our decisions before any request goes out, so no answer is missed."""
        topic = self._topics.decisions
        while not self._closed.is_set():
            try:
                self._size = require_deployment(self._connection, self._topics, timeout=2)[topic]
                inspector = Inspector(self._connection.reach(2), 2)
                ends = inspector.ends((topic, n) for n in range(self._size))
                if (topic, decision_partition(self._identity, self._size)) not in ends:
                    raise EnforcerError(f"a partition of {topic} has no leader")
            except (EnforcerError, KafkaException, KeyError) as error:
                log.warning("cannot reach the enforcer yet: %s", error)
                self._closed.wait(0.5)
                continue
            # If the topic has just grown, workers still answer by its former size for a moment.
            consumer.incremental_assign(
                [TopicPartition(*place, end) for place, end in ends.items()]
            )
            self._kept = {decision_partition(self._identity, self._size)}
            self._checked = time.monotonic()
            with self._lock:
                for data, future, answered in self._unsent or ():
                    if not future.done():
                        self._produce(data, future, answered)
                self._unsent = None
            return

    def _follow_growth(self, consumer: Consumer) -> None:
        """Keep to our partition at each size that the topic has had, and let go of the others."""
        if time.monotonic() - self._checked < _CHECK_EVERY:
            return
        topic, self._checked = self._topics.decisions, time.monotonic()
        assigned = {place.partition for place in consumer.assignment()}
        consumer.incremental_unassign([TopicPartition(topic, n) for n in assigned - self._kept])
        ours = decision_partition(self._identity, self._size)
        if ours not in self._kept:
            self._kept.add(ours)
            consumer.incremental_assign([TopicPartition(topic, ours, OFFSET_END)])

    def _read(self, message: Message | None) -> Record | None:
        if message is None:
            return None
        if error := message.error():
            self._complain(error)
            return None
        try:
            record = orjson.loads(message.value() or b"")
        except orjson.JSONDecodeError:
            return None
        return record if isinstance(record, dict) else None

    def _complain(self, error: KafkaError) -> None:
        if time.monotonic() - self._complained.get(error.code(), -_CHECK_EVERY) >= _CHECK_EVERY:
            self._complained[error.code()] = time.monotonic()
            level = logging.ERROR if error.fatal() or is_refusal(error) else logging.WARNING
            log.log(level, "cannot read from Kafka: %s (%s)", error.str(), error.name())

    def next_command(self, group: str, timeout: float) -> Record | None:
        with self._command_lock:
            if self._closed.is_set():
                return None
            if self._commands is None:
                name = f"{self._topics.name}.handlers.{group}"
                config = self._connection.consumer_config(
                    name,
                    enable_partition_eof=False,
                    enable_auto_commit=True,
                    session_timeout_ms=10_000,
                    topic_metadata_refresh_interval_ms=10_000,
                )
                self._commands = Consumer(config)
                self._commands.subscribe([self._topics.commands])
            if self._last_command is not None:
                # This fails if the partition has moved, and its new owner then sees it again.
                with contextlib.suppress(KafkaException):
                    self._commands.store_offsets(self._last_command)
            message = self._commands.poll(timeout)
            self._last_command = None if message is None or message.error() else message
            record = self._read(message)
            if self._last_command is None:
                return None
            return {**(record or {}), **_awaiting(self._last_command)}

    def close(self) -> None:
        self._producer.flush(5)
        self._closed.set()
        with self._command_lock:
            if self._commands:
                self._commands.close()
                self._commands = None
        for thread in self._threads:
            thread.join(5)
        self._producer.purge()


def _awaiting(message: Message) -> Record:
    """The services that a command is sent again for, if it says."""
    with contextlib.suppress(SystemError, UnicodeDecodeError):
        headers: Any = message.headers() or ()
        if named := dict(headers).get(AWAITING):
            return {AWAITING: named.decode().split(",")}
    return {}


def _finish(future: Future[Record], outcome: Record | Exception) -> None:
    # Its caller may have given up and cancelled it, or an answer may come twice.
    with contextlib.suppress(InvalidStateError):
        if isinstance(outcome, Exception):
            future.set_exception(outcome)
        else:
            future.set_result(outcome)
