"""The client's line to an enforcer, and its form over Kafka."""

from __future__ import annotations

import contextlib
import itertools
import logging
import os
import threading
import uuid
from collections.abc import Mapping
from concurrent.futures import Future, InvalidStateError
from typing import Any, Protocol

import orjson
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition

from enforcer.deployment.addressing import decision_partition
from enforcer.diagnostics import EnforcerError
from enforcer.kafka.connection import Connection
from enforcer.kafka.topics import Topics, require_deployment, watermarks

log = logging.getLogger("enforcer.client")

Record = Mapping[str, Any]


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
        data = orjson.dumps({**record, "request": request} if request else record)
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
        while not self._closed.is_set():
            self._producer.poll(0.1)

    def _listen(self) -> None:
        config = self._connection.consumer_config(
            self._topics.reader_group, enable_partition_eof=False, fetch_wait_max_ms=10
        )
        consumer = Consumer(config)
        with contextlib.closing(consumer):
            self._connect(consumer)
            while not self._closed.is_set():
                decision = _read(consumer.poll(0.1))
                if decision and (future := self._waiting.get(str(decision.get("request")))):
                    _finish(future, decision)

    def _connect(self, consumer: Consumer) -> None:
        """Find the end of our decisions before any request goes out, so no answer is missed."""
        topic = self._topics.decisions
        while not self._closed.is_set():
            try:
                count = require_deployment(self._connection, self._topics, timeout=2)[topic]
                partition = decision_partition(self._identity, count)
                _, end = watermarks(consumer, topic, partition)
            except (EnforcerError, KafkaException, KeyError) as error:
                log.warning("cannot reach the enforcer yet: %s", error)
                self._closed.wait(0.5)
                continue
            consumer.assign([TopicPartition(topic, partition, end)])
            with self._lock:
                for data, future, answered in self._unsent or ():
                    if not future.done():
                        self._produce(data, future, answered)
                self._unsent = None
            return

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
            return None if self._last_command is None else _read(message) or {}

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


def _read(message: Message | None) -> Record | None:
    if message is None or message.error():
        return None
    try:
        record = orjson.loads(message.value() or b"")
    except orjson.JSONDecodeError:
        return None
    return record if isinstance(record, dict) else None


def _finish(future: Future[Record], outcome: Record | Exception) -> None:
    # Its caller may have given up and cancelled it, or an answer may come twice.
    with contextlib.suppress(InvalidStateError):
        if isinstance(outcome, Exception):
            future.set_exception(outcome)
        else:
            future.set_result(outcome)
