"""The router: reads the sources, and writes each shard's share to the shard topic.

One is active at a time, on the worker that owns shard 0, so all shards see one order. A former
router that wakes up does no harm: shards drop what they have seen by its source offset.
"""

from __future__ import annotations

import contextlib
import logging
import threading
import time
from concurrent.futures import Future
from typing import Any

import orjson
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from enforcer.deployment import formats
from enforcer.deployment.preparation import Deployment
from enforcer.diagnostics import EnforcerError
from enforcer.kafka.outbox import Outbox, Receipt
from enforcer.kafka.topics import TIMEOUT, raise_if_lasting, topic_ids, watermarks
from enforcer.router.intake import Intake
from enforcer.router.merge import Feed, Merge
from enforcer.worker.metrics import RouterCounts

log = logging.getLogger(__name__)

_READ = 2_000
_QUEUE_LIMIT = 40_000
_BATCH_BYTES = 256 * 1_024
_PROBE_EVERY, _TICK_EVERY, _BEAT_EVERY, _COMMIT_EVERY, _DISCOVER_EVERY = 0.1, 0.1, 1.0, 1.0, 10.0


class _Stopped(Exception):
    pass


class Router:
    def __init__(
        self, deployment: Deployment, counts: RouterCounts, stopping: threading.Event
    ) -> None:
        self._deployment = deployment
        self._counts = counts
        self._stopping = stopping
        settings = deployment.settings
        self._wall_clock = settings.clock == "wall"
        self._intake = Intake(deployment)
        self._merge = Merge(settings.skew, wall_clock=self._wall_clock)
        self._stop_by: float | None = None
        self._batches: list[list[formats.Item]] = [[] for _ in range(deployment.shards)]
        self._sizes = [0] * deployment.shards
        self._closes = -1
        #: For each shard: the last `closes` that it was sent, and when.
        self._told = [(-1, 0.0)] * deployment.shards
        self._probe: tuple[float, dict[TopicPartition, Future[Any]]] | None = None
        self._committing: tuple[Receipt, list[TopicPartition]] | None = None
        self._last = dict.fromkeys(("probe", "commit", "discover"), 0.0)

    def _keep_waiting(self) -> None:
        """It has a few seconds to commit. What it does not, the next router sends again."""
        if self._stopping.is_set():
            self._stop_by = self._stop_by or time.monotonic() + 5
            if time.monotonic() > self._stop_by:
                raise _Stopped

    def run(self) -> None:
        connection, name = self._deployment.connection, self._deployment.topics.name
        self._admin = AdminClient(connection.config())
        # Small fetches keep the partitions abreast. Pausing one throws away what was fetched.
        config = connection.consumer_config(f"{name}.router", max_partition_fetch_bytes=131_072)
        self._consumer = Consumer(config)
        producer = Producer(connection.producer_config(enable_gapless_guarantee=True))
        self._outbox = Outbox(producer, self._keep_waiting)
        with contextlib.closing(self._consumer), contextlib.suppress(_Stopped):
            try:
                self._route()
            finally:
                producer.purge()

    def _route(self) -> None:
        while not self._stopping.is_set() and not self._discover():
            time.sleep(0.5)
        log.info("routing", extra={"partitions": len(self._merge.feeds)})
        busy = False
        while not self._stopping.is_set():
            self._read(wait=not busy)
            now = time.time()
            self._probe_ends(now)
            busy = self._release() == _READ
            self._send(now)
            self._regulate()
            if self._is_time("commit", _COMMIT_EVERY, now) or self._committing:
                self._commit(wait=False)
            if self._is_time("discover", _DISCOVER_EVERY, now):
                self._discover()
        self._commit(wait=True)
        self._commit(wait=True)

    def _is_time(self, chore: str, period: float, now: float) -> bool:
        if 0 <= now - self._last[chore] < period:
            return False
        self._last[chore] = now
        return True

    def _discover(self) -> bool:
        """Take on the source partitions that are new. Return whether the broker answered."""
        deployment, feeds = self._deployment, self._merge.feeds
        try:
            new = [
                TopicPartition(topic, partition)
                for topic in deployment.sources
                for partition in self._consumer.list_topics(topic, 2).topics[topic].partitions
                if (topic, partition) not in feeds
            ]
            if new:
                ids = topic_ids(self._admin, deployment.sources)
                added = [
                    self._feed(p, ids[p.topic]) for p in self._consumer.committed(new, TIMEOUT)
                ]
                feeds.update(((feed.topic, feed.partition), feed) for feed in added)
                starts = [TopicPartition(f.topic, f.partition, f.position) for f in added]
                self._consumer.incremental_assign(starts)
        except KafkaException as error:
            raise_if_lasting(error.args[0])
            return False
        return bool(feeds)

    def _feed(self, committed: TopicPartition, topic_id: str) -> Feed:
        topic, partition = committed.topic, committed.partition
        low, _ = watermarks(self._consumer, topic, partition)
        if 0 <= committed.offset < low:
            self._lost(topic, partition, low - committed.offset)
        return Feed(topic, partition, f"{topic_id}:{partition}", max(low, committed.offset))

    def _lost(self, topic: str, partition: int, count: int) -> None:
        message = f"up to {count:,} records of {topic}[{partition}] expired before they were read"
        if not self._deployment.accepts_loss:
            raise EnforcerError(message, None, self._deployment.way_on)
        log.error(message)

    def _read(self, *, wait: bool) -> None:
        consumer, feeds, read = self._consumer, self._merge.feeds, self._intake.read
        # `consume` would wait to fill its batch, so only the first record is waited for.
        first = consumer.poll(0.02 if wait else 0)
        if first is None:
            return
        now = time.time()
        messages: Any = (first, *consumer.consume(_READ, 0))
        for message in messages:
            if (error := message.error()) and error.code() != KafkaError._PARTITION_EOF:
                raise_if_lasting(error)
                continue
            topic, offset = message.topic(), message.offset()
            feed = feeds[topic, message.partition()]
            if error:
                feed.position = max(feed.position, offset)
            elif offset >= feed.position:
                feed.queue.append(read(message, topic, offset, now))
                feed.position = offset + 1

    def _probe_ends(self, now: float) -> None:
        feeds = self._merge.feeds
        if self._probe and all(answer.done() for answer in self._probe[1].values()):
            (asked, answers), self._probe = self._probe, None
            for place, answer in answers.items():
                if not answer.exception():
                    feeds[place.topic, place.partition].saw_end(answer.result().offset, asked, now)
            self._counts.source_lag = {at: max(0, f.end - f.unreleased) for at, f in feeds.items()}
        if not self._probe and self._is_time("probe", _PROBE_EVERY, now):
            ends = {TopicPartition(*place): OffsetSpec.latest() for place in feeds}
            self._probe = now, self._admin.list_offsets(ends, request_timeout=5)

    def _release(self) -> int:
        count, batches, sizes, seen = 0, self._batches, self._sizes, self._counts.events
        latest, share_out = -1, self._intake.parts
        for feed, arrival in self._merge.release(_READ):
            ts, sent, offset, content, size, decider, extra, rejection = arrival
            count += 1
            if rejection:
                self._reject(rejection)
            if type(content) is int:
                # Later items must come after the tick, so it ends every shard's batch.
                self._closes = max(self._closes, content)
                for shard in range(len(batches)):
                    self._flush(shard)
                continue
            for shard, parts in share_out(arrival).items():
                item = (feed.name, offset, ts, sent, parts, extra if shard == decider else None)
                batches[shard].append(item)
                sizes[shard] += size
                if sizes[shard] > _BATCH_BYTES:
                    self._flush(shard)
            if type(content) is dict:
                for name in content:
                    seen[name] += len(content[name])
            if ts > latest:
                latest = ts
        if not self._wall_clock:
            self._closes = max(self._closes, latest - 1)
        return count

    def _reject(self, rejection: dict[str, Any]) -> None:
        key = "{topic}:{partition}:{offset}".format(**rejection["origin"]).encode()
        self._outbox.send(self._deployment.topics.rejected, orjson.dumps(rejection), key)
        self._counts.rejected[rejection["code"]] += 1

    def _send(self, now: float) -> None:
        """Send what there is at once. A shard with nothing to judge still hears the time."""
        if self._wall_clock:
            self._closes = max(self._closes, self._merge.closed_by_wall(now))
        for shard, (closes, when) in enumerate(self._told):
            period = _TICK_EVERY if closes < self._closes else _BEAT_EVERY
            if self._batches[shard] or not 0 <= now - when < period:
                self._flush(shard)
        self._outbox.poll()

    def _flush(self, shard: int) -> None:
        now, deployment = time.time(), self._deployment
        batch = formats.pack(
            self._batches[shard], self._closes, now, deployment.layout.shapes_digest
        )
        self._outbox.send(deployment.topics.shards, batch, partition=shard)
        self._batches[shard].clear()
        self._sizes[shard] = 0
        self._told[shard] = self._closes, now

    def _regulate(self) -> None:
        """Stop reading a partition that runs far ahead of the others."""
        feeds = self._merge.feeds.values()
        limit = max(_READ, _QUEUE_LIMIT // len(feeds))
        for feed in feeds:
            if feed.paused != (len(feed.queue) > (limit // 2 if feed.paused else limit)):
                feed.paused = not feed.paused
                change = self._consumer.pause if feed.paused else self._consumer.resume
                change([TopicPartition(feed.topic, feed.partition)])

    def _commit(self, *, wait: bool) -> None:
        """Commit source offsets, but only once the shard topic has all that came before them."""
        if self._committing is None:
            for shard, (closes, _) in enumerate(self._told):
                if closes < self._closes:
                    self._flush(shard)
            feeds = self._merge.feeds.values()
            offsets = [TopicPartition(f.topic, f.partition, f.unreleased) for f in feeds]
            self._committing = self._outbox.seal(), offsets
        receipt, offsets = self._committing
        if wait:
            self._outbox.wait(receipt)
        if receipt.is_complete():
            self._committing = None
            if offsets:
                self._consumer.commit(offsets=offsets, asynchronous=True)
