"""Sending records, and knowing when all up to some point have arrived."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from confluent_kafka import KafkaError, KafkaException, Message

from enforcer.kafka.topics import broker_error


class Sending(Protocol):
    """The methods of librdkafka's producer that an `Outbox` uses."""

    def __len__(self) -> int: ...
    def produce(self, *args: Any, **named: Any) -> None: ...
    def poll(self, timeout: float, /) -> object: ...
    def flush(self, timeout: float, /) -> object: ...


class Receipt:
    """Stands for a run of records."""

    def __init__(self) -> None:
        self.sent = 0
        self._last: Message | None = None
        # A list, because any thread that polls the producer may report to it.
        self._reports: list[KafkaError | None] = []

    def report(self, error: KafkaError | None, message: Message) -> None:
        self._last = message
        self._reports.append(error)

    @property
    def latency(self) -> float:
        """How many seconds the broker took for the last that has arrived."""
        return (self._last.latency() or 0.0) if self._last is not None else 0.0

    def is_complete(self) -> bool:
        if len(self._reports) < self.sent:
            return False
        if error := next(filter(None, self._reports), None):
            raise broker_error(KafkaException(error))
        return True


class Outbox:
    """``keep_waiting`` is called while the broker is slow, and may raise to give up.

    Its producers never give up on a record, so whatever they report is final: a `BrokerError`.
    """

    def __init__(
        self, producer: Sending, keep_waiting: Callable[[], None], express: Sending | None = None
    ) -> None:
        """``express`` takes the urgent records, so that ``producer`` may gather the rest."""
        self._producer = producer
        self._express = producer if express is None else express
        self._keep_waiting = keep_waiting
        self._receipt = Receipt()

    def send(
        self,
        topic: str,
        value: bytes,
        key: bytes | None = None,
        partition: int = -1,
        *,
        urgent: bool = False,
        headers: list[tuple[str, Any]] | None = None,
    ) -> None:
        """When the queue is full this waits: the enforcer slows down, and drops nothing."""
        receipt, producer = self._receipt, self._express if urgent else self._producer
        while True:
            try:
                if headers:
                    producer.produce(topic, value, key, partition, receipt.report, headers=headers)
                else:
                    producer.produce(topic, value, key, partition, receipt.report)
            except BufferError:
                producer.poll(0.05)
                self._keep_waiting()
            except KafkaException as error:
                raise broker_error(error) from error
            else:
                receipt.sent += 1
                return

    def poll(self, timeout: float = 0) -> None:
        """Take in the broker's reports, and wait up to ``timeout`` for the first."""
        self._producer.poll(timeout)

    @property
    def is_busy(self) -> bool:
        return len(self._producer) > 0

    def check(self) -> None:
        """Raise if the broker has refused a record, for a sender that waits for no receipt."""
        if self._receipt.is_complete():
            self.seal()

    def flush(self, timeout: float) -> None:
        self._producer.flush(timeout)

    def seal(self) -> Receipt:
        """A receipt for all that has been sent since the last one."""
        receipt, self._receipt = self._receipt, Receipt()
        return receipt

    def wait(self, receipt: Receipt) -> None:
        while not receipt.is_complete():
            self._producer.poll(0.005)
            self._express.poll(0)
            self._keep_waiting()
