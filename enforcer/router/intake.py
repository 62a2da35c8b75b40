"""From a source record to what each shard must hear of it, or to a rejection."""

from __future__ import annotations

import base64
import re
import time
from math import inf
from typing import Any, NamedTuple

import orjson
from confluent_kafka import Message

from enforcer.deployment import formats
from enforcer.deployment.preparation import Deployment
from enforcer.engine.commands import Events, new_tuple
from enforcer.engine.routing import Splitter, shard_of
from enforcer.sources.mapping import Mapper
from enforcer.traces.items import BadRecord, Tick, TimePoint
from enforcer.traces.records import MAX_RECORD_BYTES, TOO_LARGE, load_json, read_record, subject_of

MAX_REQUEST_LENGTH = 200
_OVERHEAD = 100
_COMMAND_ID = re.compile("[0-9a-f]{32}")


class Arrival(NamedTuple):
    """One source record, read. Arrivals sort by the time that they claim."""

    ts: int
    sent: int
    offset: int
    #: The events, None if it is no time-point, or the timestamp that a tick closes.
    content: Events | int | None
    #: About how many bytes it adds to a batch.
    size: int = _OVERHEAD
    #: The shard that must act on ``extra``, if any must.
    shard: int = 0
    extra: dict[str, Any] | None = None
    rejection: dict[str, Any] | None = None


#: The time of a record that has none of its own, and so waits for no other.
AT_ONCE = -1


class Intake:
    def __init__(self, deployment: Deployment) -> None:
        settings, self._deployment = deployment.settings, deployment
        self._ontology = deployment.specification.events
        self._shards = deployment.shards
        self._split = Splitter(deployment.shard_plan, deployment.shards).split
        self._mappers = deployment.mappers
        self._gates = {source.topic: source.gate for source in settings.sources if source.gate}
        self._mapped = {source.topic for source in settings.sources if source.events}
        self._max_future = settings.max_future if settings.clock == "wall" else None

    def read(self, message: Message, topic: str, offset: int, now: float) -> Arrival:
        sent = message.timestamp()[1]
        sent = sent if sent > 0 else int(now * 1000)
        record: Any = None
        try:
            item: TimePoint | Tick | None
            if (size := len(message)) > MAX_RECORD_BYTES:
                raise BadRecord("too_large", TOO_LARGE)
            if topic in self._mapped:
                item = self._map(self._mappers[topic], message, sent // 1000)
            else:
                value = message.value()
                mapper = self._mappers.get(topic)
                record = mapper.decode(value) if mapper and value else load_json(value)
                if type(record) is dict and "confirm" in record and topic not in self._gates:
                    return self._confirmation(record, sent, offset)
                item = read_record(record, self._ontology, sent // 1000)
            if isinstance(item, Tick):
                return self._tick(item, topic, offset)
            if item and self._max_future is not None and item.ts > now + self._max_future:
                hint = "it must count seconds, not milliseconds" if item.ts > 100 * now else None
                raise BadRecord("future_timestamp", "the timestamp lies in the future", hint)
            if topic in self._gates or (record and "request" in record):
                return self._asking(item, record or {}, message, sent)
            if item is None:
                return Arrival(AT_ONCE, sent, offset, None)
            return new_tuple(Arrival, (item[0], sent, offset, item[1], size, 0, None, None))
        except BadRecord as fault:
            return self._rejected(fault, record, message, sent)

    def _map(self, mapper: Mapper, message: Message, default_ts: int) -> TimePoint | None:
        headers: Any = message.headers() or ()
        return mapper.time_point(message.key(), message.value(), headers, default_ts)

    def _tick(self, tick: Tick, topic: str, offset: int) -> Arrival:
        if self._max_future is not None or topic in self._gates:
            raise BadRecord("bad_record", "a tick counts only under the event clock, and ungated")
        # It sorts after every time-point of its timestamp.
        return Arrival(tick.ts, 2**63, offset, tick.closes)

    def _confirmation(self, record: dict[str, Any], sent: int, offset: int) -> Arrival:
        identifier = record["confirm"]
        is_id = isinstance(identifier, str) and _COMMAND_ID.fullmatch(identifier)
        if len(record) > 1 or not is_id or formats.shard_in(identifier) >= self._shards:
            raise BadRecord("bad_record", "`confirm` must stand alone, and be the id of a command")
        return Arrival(
            AT_ONCE, sent, offset, None, shard=formats.shard_in(identifier), extra=record
        )

    def _asking(
        self, item: TimePoint | None, record: dict[str, Any], message: Message, sent: int
    ) -> Arrival:
        """A record that waits for a decision. One shard must be able to make it alone."""
        extra: dict[str, Any] = {}
        events = item.events if item else {}
        if "request" in record:
            if not _is_request(record["request"]):
                wanted = f"a string of 1 to {MAX_REQUEST_LENGTH} characters"
                raise BadRecord("bad_record", f"`request` must be {wanted}")
            if type(record.get("expires", 0)) not in (int, float):
                raise BadRecord("bad_record", "`expires` must be a number of seconds since 1970")
            extra |= {key: record[key] for key in ("request", "expires") if key in record}
        if gate := self._gates.get(message.topic() or ""):
            extra["gate"] = formats.pack_copy(message, gate, self._deployment.partitions[gate])
        if subject := subject_of(events, self._ontology):
            extra["subject"] = subject
        # A rule that suppresses an event sees it on just one shard. With no such event, the
        # record goes where its first key does, and so stays in order with that key's others.
        seen = self._split({subject[0]: {subject[1]: None}} if subject else events)
        keyed = (shard for shard, parts in seen.items() if any(parts.values()))
        shard = next(keyed, (message.partition() or 0) % self._shards)
        size = len(message) + len(orjson.dumps(extra))
        ts, content = (item.ts, events) if item else (AT_ONCE, None)
        return Arrival(ts, sent, message.offset() or 0, content, size, shard, extra)

    def _rejected(self, fault: BadRecord, record: Any, message: Message, sent: int) -> Arrival:
        offset, value = message.offset() or 0, message.value()
        rejection: dict[str, Any] = {
            "code": fault.code,
            "reason": str(fault),
            "origin": {
                "topic": message.topic(),
                "partition": message.partition(),
                "offset": offset,
            },
        }
        for name, data in (("key", message.key()), ("value", value)):
            if data is not None and len(data) <= MAX_RECORD_BYTES:
                try:
                    rejection[name] = data.decode()
                except UnicodeDecodeError:
                    rejection[f"{name}_base64"] = base64.b64encode(data).decode()
        request = record.get("request") if isinstance(record, dict) else None
        if not _is_request(request):
            return Arrival(AT_ONCE, sent, offset, None, rejection=rejection)
        # The refusal goes through a shard, which makes sure that it is given once.
        extra = {"request": request, "refusal": f"the record was rejected: {fault}"}
        shard = shard_of(str(request), self._shards)
        return Arrival(AT_ONCE, sent, offset, None, _OVERHEAD, shard, extra, rejection)

    def parts(self, arrival: Arrival) -> dict[int, formats.Parts]:
        """Each shard's share of an arrival, at the moment that it is admitted."""
        events, extra = arrival.content, arrival.extra
        if not extra:
            return self._split(events) if type(events) is dict else {}
        if type(events) is dict and "subject" in extra and extra.get("expires", inf) < time.time():
            # Its sender has given up, so the action did not happen. The facts beside it stand.
            extra["refusal"] = "the request had expired when it was admitted"
            del events[extra["subject"][0]]
            events = events or None
        return {arrival.shard: {}, **(self._split(events) if type(events) is dict else {})}


def _is_request(value: object) -> bool:
    return isinstance(value, str) and 0 < len(value) <= MAX_REQUEST_LENGTH
