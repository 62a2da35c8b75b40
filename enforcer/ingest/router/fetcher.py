"""Fetching source records into their feeds, with back pressure on a feed that is not emptied."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from confluent_kafka import KafkaError, Message

from enforcer.ingest.router.feed import PartitionFeed
from enforcer.kafka.inspector import Partition
from enforcer.kafka.partition_reader import is_out_of_range
from enforcer.kafka.sources import SourceReader
from enforcer.kafka.topics import is_unknown_topic, raise_if_lasting

#: A partition is paused when so many bytes of it wait to be routed, and resumed at half of that.
_WAITING_BYTES = 8 * 2**20


class Fetcher:
    def __init__(self, reader: SourceReader, on_suspect_topic: Callable[[str], None]) -> None:
        """``on_suspect_topic`` is called with a topic that may have been deleted."""
        self._reader = reader
        self._on_suspect_topic = on_suspect_topic
        #: The feeds that are open.
        self.feeds: dict[Partition, PartitionFeed] = {}
        self._paused: set[PartitionFeed] = set()
        #: The broker no longer has the offset after the records that these have fetched.
        self._out_of_range: set[PartitionFeed] = set()

    def start(self, feed: PartitionFeed) -> None:
        self.feeds[feed.topic_partition] = feed
        self._reader.start(feed.topic_partition, feed.position)

    def stop(self, feed: PartitionFeed) -> None:
        self._reader.stop(feed.topic_partition)
        del self.feeds[feed.topic_partition]
        self._paused.discard(feed)
        self._out_of_range.discard(feed)

    def is_exhausted(self, feed: PartitionFeed) -> bool:
        """Whether its next record has expired, and all that was fetched before has been routed."""
        return feed in self._out_of_range and not feed.waiting

    @property
    def is_full(self) -> bool:
        """If so, nothing should be fetched. Left alone, the consumer keeps what it has."""
        feeds = self.feeds.values()
        return bool(feeds) and all(feed.waiting_bytes > _WAITING_BYTES // 2 for feed in feeds)

    def fetch(self, timeout: float) -> None:
        feeds = self.feeds
        messages: Any = self._reader.read(timeout)
        for message in messages:
            feed = feeds.get((message.topic(), message.partition()))
            if error := message.error():
                self._on_error(error, message, feed)
            elif feed:
                feed.waiting.append(message)
        for feed in feeds.values():
            is_paused = feed in self._paused
            limit = _WAITING_BYTES // 2 if is_paused else _WAITING_BYTES
            if is_paused != (feed.waiting_bytes > limit):
                self._paused ^= {feed}
                self._reader.pause(feed.topic_partition, not is_paused)

    def _on_error(self, error: KafkaError, message: Message, feed: PartitionFeed | None) -> None:
        if feed and error.code() == KafkaError._PARTITION_EOF:
            feed.read_to = max(feed.read_to, message.offset() or 0)
        elif feed and is_out_of_range(error):
            if feed not in self._out_of_range:
                self._out_of_range.add(feed)
                self._on_suspect_topic(feed.topic)
        elif is_unknown_topic(error):
            self._on_suspect_topic(message.topic() or "")
        else:
            raise_if_lasting(error)
