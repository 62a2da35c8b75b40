"""A stock producer that asks at a fixed rate, and the time from when each request was due."""

import contextlib
import itertools
import statistics
import threading
import time
import uuid

import orjson
from confluent_kafka import Consumer, Producer, TopicPartition

SUBJECTS = 1_000


def use(number):
    return {"subject": f"s{number % SUBJECTS}", "item": "email", "purpose": "ads"}


def has_consented(number):
    """One in ten has not."""
    return bool(number % 10)


class Asker:
    """Its requests share a prefix, as a client's do, and go to all partitions in turn."""

    def __init__(self, deployment, answers, rate, linger_ms=0, use=use):
        common = {"bootstrap.servers": deployment.broker, "socket.nagle.disable": True}
        self._producer = Producer(common | {"linger.ms": linger_ms, "enable.idempotence": True})
        self._consumer = Consumer(common | {"group.id": "asker", "fetch.wait.max.ms": 100})
        self._topic, self._rate, self._use = deployment.topic("events"), rate, use
        self._partitions = deployment.partitions("events")
        self._prefix = uuid.uuid4().hex
        places = [
            TopicPartition(deployment.topic(answers), n)
            for n in range(deployment.partitions(answers))
        ]
        for place in places:
            place.offset = self._consumer.get_watermark_offsets(place)[1]
        self._consumer.assign(places)
        self._stopping = threading.Event()
        self.sent = 0
        #: By number: when it was due, how many seconds it took, and the answer.
        self.answers = {}

    def _ask(self, seconds):
        for number in itertools.islice(itertools.count(), int(seconds * self._rate)):
            if (early := self._start + number / self._rate - time.perf_counter()) > 0:
                if self._stopping.wait(early):
                    return
            record = {
                "name": "use",
                "args": self._use(number),
                "request": f"{self._prefix}:{number}",
            }
            self._producer.produce(
                self._topic, orjson.dumps(record), None, number % self._partitions
            )
            self.sent += 1
            if number % 100 == 0:
                self._producer.poll(0)

    def _listen(self, asking):
        deadline = None
        while asking.is_alive() or len(self.answers) < self.sent:
            if not asking.is_alive() and time.monotonic() > (
                deadline := deadline or time.monotonic() + 60
            ):
                return
            if (message := self._consumer.poll(0.1)) and not message.error():
                now, answer = time.perf_counter(), orjson.loads(message.value())
                prefix, _, number = answer["request"].partition(":")
                if prefix == self._prefix:
                    due = self._start + int(number) / self._rate
                    self.answers.setdefault(int(number), (due, now - due, answer.get("allow")))

    @contextlib.contextmanager
    def asking(self, seconds):
        """Ask during the block, for at most so long. Then wait for every answer."""
        self._start = time.perf_counter() + 0.2
        asking = threading.Thread(target=self._ask, args=(seconds,))
        listening = threading.Thread(target=self._listen, args=(asking,))
        asking.start()
        listening.start()
        try:
            yield asking
        finally:
            self._stopping.set()
            listening.join()
            self._consumer.close()
            self._producer.flush(10)
        assert len(self.answers) == self.sent, "some requests were never answered"

    def waits(self, start=0, end=float("inf")):
        """The seconds that each request took which was due in that time."""
        return [took for due, took, _ in list(self.answers.values()) if start <= due < end]

    def check(self, expected=has_consented):
        wrong = [n for n, (_, _, allow) in self.answers.items() if allow is not expected(n)]
        assert not wrong, f"wrong answers to {wrong[:5]}"


def percentiles(seconds):
    cuts = statistics.quantiles(seconds, n=100)
    return {"median": cuts[49] * 1000, "p99": cuts[98] * 1000}
