"""From a source record to what each shard must hear of it, or to a rejection."""

from __future__ import annotations

import logging
from typing import Any, NamedTuple

from confluent_kafka import Message
from msgspec import UNSET

from enforcer.config.settings import Settings
from enforcer.diagnostics import TryAgain
from enforcer.ingest.entries import MAPPED, Entries
from enforcer.ingest.router.counts import RouterCounts
from enforcer.ingest.router.feed import ITEM_BYTES, PartitionFeed
from enforcer.ingest.router.feed_state import FeedEvent
from enforcer.ingest.sources.mappers import mappers_of
from enforcer.ingest.sources.reader import Reader, Record, events_in
from enforcer.kafka.outbox import Outbox
from enforcer.model.events import Events
from enforcer.model.values import Row
from enforcer.plan.deployed import DeployedPolicy
from enforcer.plan.splitter import Shares
from enforcer.protocol import shard_of
from enforcer.traces.items import BadRecord, Tick, TimePoint
from enforcer.traces.records import (
    check_request,
    is_request,
    subject_of,
    too_large,
)
from enforcer.wire import resubmissions
from enforcer.wire.facts import TopicFacts
from enforcer.wire.items import EVERYWHERE, Copy, Extra, Item
from enforcer.wire.rejections import Origin, Original, Rejection, original_of

log = logging.getLogger(__name__)

#: The time of a record that has none of its own.
_TIMELESS = -1


class _OutOfOrder(Exception):
    """A gated record would overtake one of its key."""


class _Routed(NamedTuple):
    """One source record, read and split."""

    ts: int
    shares: Shares
    #: For the shards that must do more than judge it. Each of those has a share.
    extras: dict[int, Extra]


_NOTHING = _Routed(_TIMELESS, {}, {})


class Intake:
    def __init__(
        self,
        settings: Settings,
        policy: DeployedPolicy,
        facts: TopicFacts,
        counts: RouterCounts,
        outbox: Outbox,
    ) -> None:
        self._facts = facts
        self._mappers = mappers_of(settings, policy.specification)
        self._counts = counts
        self._outbox = outbox
        self._ontology = ontology = policy.specification.events
        self._shards = facts.shards
        splitter = policy.splitter
        self._split, self._decider = splitter.split, splitter.decider
        self._sole_routes = splitter.sole_routes
        self._record_bytes = facts.record_bytes
        self._reader = Reader(ontology, self._record_bytes)
        self._entries = Entries(settings, ontology, self._mappers, facts.events_bytes)
        self._events_topic = facts.topics.events
        self._reads_headers = {t for t, each in self._mappers.items() if each.reads_headers}
        #: Besides once as it came, an item can hold its events for each group, and as its subject.
        self._copies = len(policy.shard_plan.groups) + 1
        self._gates = settings.gates
        self._mapped = {source.topic for source in settings.sources if source.events}
        self._decoded = {source.topic for source in settings.sources if source.decoder != "json"}
        self._wall_clock = settings.clock == "wall"
        self._max_future = settings.most_ahead

    def route(self, feed: PartitionFeed, room: int, now: float, slow_by: float = 0) -> int:
        """Turn the waiting records of ``feed`` into its items, until they fill ``room`` bytes.

        Return the bytes that they take. ``slow_by`` is how far ``now`` is behind the broker.
        """
        topic, items, seen = feed.topic, feed.items, self._counts.events
        is_plain = not (topic in self._mapped or topic in self._gates or topic in self._decoded)
        read, sole_routes, shards = self._reader.read, self._sole_routes, self._shards
        now_ms, latest = int(now * 1000), now + slow_by + self._max_future
        # A record that is stamped ahead of the clock waits for no other, and holds none back.
        highest = int(now) if self._wall_clock else 2**63
        time, sent, size, count = feed.time, feed.sent, 0, 0
        message: Any
        for message in feed.waiting:
            count += 1
            offset, (_, stamp) = message.offset(), message.timestamp()
            if stamp <= 0:
                stamp = now_ms
            if stamp > sent:
                sent = stamp if stamp < now_ms else max(sent, now_ms)
            size += len(message) + ITEM_BYTES
            if usual := is_plain and read(message.value()):
                record, name, row = usual
                if (ts := record.ts) < 0:
                    ts = stamp // 1000
            if usual and ts <= latest and not record.request and (route := sole_routes.get(name)):
                # The commonest record of all, one keyed event, goes on with no step to spare.
                if ts > time:
                    time = ts if ts < highest else max(time, highest)
                shard = shard_of(row[route.place], shards)
                items[shard].append(Item(offset, ts, time, sent, name, row))
                seen[name] += 1
            else:
                if usual and ts <= latest:
                    ts, shares, extras = self._read_usual(message, feed, record, ts, name, row)
                elif routed := self._try(message, feed, stamp // 1000, latest, now):
                    ts, shares, extras = routed
                else:
                    count, offset, size = count - 1, offset - 1, size - len(message) - ITEM_BYTES
                    break
                size += self._copies * max(len(message), self._entries.take_size())
                # Under the event clock, a dry run must not move time.
                if self._wall_clock or not any(extra.dry_run for extra in extras.values()):
                    time = max(time, min(ts, highest))
                for shard, parts in shares.items():
                    items[shard].append(
                        Item(offset, ts, time, sent, "", (), parts, extras.get(shard))
                    )
            if size >= room:
                break
        if count:
            feed.time, feed.sent = time, sent
            del feed.waiting[:count]
            feed.routed(offset + 1, size, now)
        return size

    def _count(self, events: Events) -> None:
        for name, rows in events.items():
            self._counts.events[name] += len(rows)

    def _shares(self, events: Events) -> Shares:
        self._count(events)
        return self._split(events)

    def _read_usual(
        self, message: Message, feed: PartitionFeed, record: Record, ts: int, name: str, row: Row
    ) -> _Routed:
        events = {name: {row: None}} if name else events_in(record)
        if not record.request:
            return _Routed(ts, self._shares(events), {})
        extra = Extra(record.request, expires=None if record.expires is UNSET else record.expires)
        try:
            return self._asking(message, feed, TimePoint(ts, events), extra)
        except BadRecord as fault:
            return self._rejected(message, fault, extra.request)

    def _try(
        self, message: Message, feed: PartitionFeed, default_ts: int, latest: float, now: float
    ) -> _Routed | None:
        """None if the record must wait, and with it the rest of its partition."""
        try:
            routed = self._read_any(message, feed, default_ts, latest)
        except _OutOfOrder:
            feed.handle(FeedEvent.RECORD_OUT_OF_ORDER, now)
        except TryAgain as error:
            if not feed.failures:
                where = {"topic": feed.topic, "partition": feed.partition, "cause": str(error)}
                log.warning("a decoder has failed, and is tried again", extra=where)
            feed.handle(FeedEvent.DECODER_FAILED, now)
        except (ArithmeticError, AttributeError, RecursionError, TypeError, ValueError) as error:
            # A decoder can return anything, and no record may stop the deployment.
            fault = BadRecord("bad_record", f"reading it raised {type(error).__name__}")
            return self._rejected(message, fault, None)
        else:
            feed.handle(FeedEvent.RECORD_ROUTED)
            return routed
        return None

    def _read_any(
        self, message: Message, feed: PartitionFeed, default_ts: int, latest: float
    ) -> _Routed:
        topic, value, record = feed.topic, message.value(), None
        try:
            if topic == self._events_topic and value and value.startswith(resubmissions.START):
                return self._resubmitted(value, latest)
            if len(message) > self._record_bytes:
                raise too_large(self._record_bytes)
            original = original_of(message, with_headers=topic in self._reads_headers)
            if (record := self._entries.plain_record(topic, original)) is not MAPPED:
                if type(record) is dict and "confirm" in record and topic not in self._gates:
                    return self._confirmation(record)
            item = self._entries.entry(topic, original, record, default_ts, latest)
            if isinstance(item, Tick):
                return self._tick(item, topic)
            asked = record if type(record) is dict else {}
            if item and asked.get("dry_run"):
                return self._dry_run(message, feed, item, asked)
            if topic in self._gates or "request" in asked:
                return self._asking(message, feed, item, _request_in(asked))
            return _Routed(item.ts, self._shares(item.events), {}) if item else _NOTHING
        except BadRecord as fault:
            request = record.get("request") if isinstance(record, dict) else None
            return self._rejected(message, fault, request if is_request(request) else None)

    def _resubmitted(self, data: bytes, latest: float) -> _Routed:
        rejection, request = resubmissions.open_envelope(data, self._facts.log_identity)
        (topic, partition, _), original = rejection.origin, rejection.record
        once = EVERYWHERE, resubmissions.fingerprint(rejection)
        extra = Extra(request, once=once)
        try:
            item, is_gated = self._entries.resubmitted(rejection, latest)
            events = item.events if item else {}
            if is_gated:
                extra.subject = subject_of(events, self._ontology)
                extra.copy = self._copy(original, topic, partition)
        except BadRecord as fault:
            return self._reject(rejection._replace(code=fault.code, reason=str(fault)), request)
        shares = self._shares(events) if item else {}
        if (decider := self._decider(extra.subject, shares)) is None:
            decider = partition % self._shards
        shares.setdefault(decider, {})
        extras = {shard: Extra(subject=extra.subject, once=once) for shard in shares}
        return _Routed(item.ts if item else _TIMELESS, shares, extras | {decider: extra})

    def _dry_run(
        self, message: Message, feed: PartitionFeed, item: TimePoint, record: dict[str, Any]
    ) -> _Routed:
        if "request" not in record or feed.topic in self._gates:
            raise BadRecord("bad_record", "a dry run needs a `request`, and cannot pass a gate")
        if not self._wall_clock and record.get("ts") is None:
            item = item._replace(ts=0)
        extra = _request_in(record)
        extra.dry_run = True
        return self._asking(message, feed, item, extra)

    def _home_of(self, copy: Copy, key: bytes, topic: str) -> int:
        """The shard that most likely has the other records with this Kafka key."""
        places = {name: route.place for name, route in self._sole_routes.items()}
        found = self._mappers[topic].argument_in_key(key, places, copy.headers)
        return shard_of(key.decode(errors="replace") if found is None else found, self._shards)

    def _copy(self, original: Original, topic: str, partition: int) -> Copy:
        gate, (key, value, headers, timestamp) = self._gates[topic], original
        partition %= self._facts.partitions[gate]
        return Copy(gate, partition, timestamp, key, value, list(headers))

    def _tick(self, tick: Tick, topic: str) -> _Routed:
        if self._wall_clock or topic in self._gates:
            raise BadRecord("bad_record", "a tick counts only under the event clock, and ungated")
        everywhere = range(self._shards)
        extras = {shard: Extra(tick=tick.closes) for shard in everywhere}
        # It comes after every time-point of its timestamp.
        return _Routed(tick.closes + 1, {shard: {} for shard in everywhere}, extras)

    def _confirmation(self, record: dict[str, Any]) -> _Routed:
        shards = self._facts.addresses.confirmed(record)
        extra = Extra(confirm=record["confirm"], service=record.get("service"))
        return _Routed(_TIMELESS, {shard: {} for shard in shards}, dict.fromkeys(shards, extra))

    def _asking(
        self, message: Message, feed: PartitionFeed, item: TimePoint | None, extra: Extra
    ) -> _Routed:
        """A record that waits for a decision. One shard must be able to make it alone."""
        events = item.events if item else {}
        extra.subject = subject_of(events, self._ontology)
        if feed.topic in self._gates:
            original = original_of(message, with_headers=True)
            extra.copy = self._copy(original, feed.topic, feed.partition)
        shares = self._split(events) if item else {}
        if (decider := self._decider(extra.subject, shares)) is None:
            decider = feed.partition % self._shards
        if extra.dry_run:
            ts = item.ts if item else _TIMELESS
            return _Routed(ts, {decider: shares.get(decider, {})}, {decider: extra})
        if extra.copy and (key := extra.copy.key) is not None:
            is_tombstone = extra.copy.value is None
            if is_tombstone and not item:
                decider = self._home_of(extra.copy, key, feed.topic)
            offset = message.offset() or 0
            if not feed.gate_order.admit(key, decider, offset, is_tombstone=is_tombstone):
                raise _OutOfOrder
        self._count(events)
        extras = {decider: extra}
        if extra.request and shares.keys() - {decider}:
            extra.shared = feed.source
            others = Extra(subject=extra.subject, expires=extra.expires, shared=feed.source)
            extras = dict.fromkeys(shares, others) | extras
            feed.sharing.update(extras)
        shares.setdefault(decider, {})
        return _Routed(item.ts if item else _TIMELESS, shares, extras)

    def _rejected(self, message: Message, fault: BadRecord, request: str | None) -> _Routed:
        origin = Origin(message.topic() or "", message.partition() or 0, message.offset() or 0)
        original = original_of(message, with_headers=None)
        return self._reject(Rejection(fault.code, str(fault), origin, original), request)

    def _reject(self, rejection: Rejection, request: str | None) -> _Routed:
        topic, most = self._facts.topics.rejected, self._facts.message_bytes
        self._counts.rejected.send(self._outbox, topic, rejection, most)
        if request is None:
            return _NOTHING
        # The refusal goes through a shard, which makes sure that it is given once.
        shard = shard_of(request, self._shards)
        refusal = Extra(request, refusal=f"the record was rejected: {rejection.reason}")
        return _Routed(_TIMELESS, {shard: {}}, {shard: refusal})


def _request_in(record: dict[str, Any]) -> Extra:
    if "request" not in record:
        return Extra()
    check_request(record)
    return Extra(record["request"], expires=record.get("expires"))
