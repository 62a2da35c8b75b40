"""The client's connection to an enforcer, and its form over Kafka."""

from __future__ import annotations

import contextlib
import os
import threading
from concurrent.futures import Future
from typing import Protocol

from confluent_kafka import (
    Consumer,
    KafkaException,
    Message,
)

from enforcer.diagnostics import Unavailable
from enforcer.kafka.connection import Connection
from enforcer.kafka.headers import headers_of
from enforcer.kafka.request_client import Record, RequestClient, finish
from enforcer.protocol import AWAITING

__all__ = ["KafkaLink", "Record", "Transport"]


class Transport(Protocol):
    def send(self, record: Record, *, answered: bool) -> Future[Record]:
        """The future gives the decision if ``answered``, and else ends once the record is safe."""
        ...

    def next_command(self, group: str, timeout: float) -> Record | None:
        """Asking for the next says that the last has been dealt with."""
        ...

    def close(self) -> None: ...


class KafkaLink(RequestClient):
    def __init__(self, name: str, connection: Connection) -> None:
        super().__init__(name, connection)
        self._process = os.getpid()
        self._commands: Consumer | None = None
        self._command_lock = threading.Lock()
        self._last_command: Message | None = None

    def send(self, record: Record, *, answered: bool) -> Future[Record]:
        if self._closed.is_set():
            raise Unavailable("the client is closed")
        if os.getpid() != self._process:
            raise Unavailable("a client does not survive a fork", help="make one in each process")
        if not answered:
            safe: Future[Record] = Future()
            written = self.write(record, answer=safe)
            written.add_done_callback(lambda _: None if written.exception() else finish(safe, {}))
            return safe
        answer = self.expect(request := self.new_request())
        try:
            self.write({**record, "request": request}, answer=answer)
        except TypeError:
            answer.cancel()
            raise
        return answer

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
        super().close()
        with self._command_lock:
            if self._commands:
                self._commands.close()
                self._commands = None


def _awaiting(message: Message) -> Record:
    """The services that a command is sent again for, if it says."""
    with contextlib.suppress(UnicodeDecodeError):
        if named := dict(headers_of(message) or ()).get(AWAITING):
            return {AWAITING: named.decode().split(",")}
    return {}
