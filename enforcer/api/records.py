"""Reading the input records of a call, so that a bad one is refused before any is judged."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from enforcer.config.settings import Settings
from enforcer.json_text import dump_json
from enforcer.model.values import Row
from enforcer.plan.deployed import DeployedPolicy
from enforcer.protocol import shard_of
from enforcer.traces.items import BadRecord, LateTimePoint, Tick
from enforcer.traces.records import (
    check_request,
    in_the_future,
    read_record,
    subject_of,
    too_large,
)
from enforcer.wire.facts import TopicFacts

#: Room for the fields that are added on the way to the log.
_ADDED_BYTES = 400


@dataclass(slots=True)
class Incoming:
    #: As it goes to the log.
    record: dict[str, Any]
    #: The shard that answers for it, and all that must hear of it.
    shard: int
    shards: set[int]
    ts: int = 0
    events: list[tuple[str, Row]] | None = None
    subject: tuple[str, Row] | None = None


class Records:
    def __init__(self, settings: Settings, policy: DeployedPolicy, facts: TopicFacts) -> None:
        self._ontology = policy.specification.events
        self._splitter = policy.splitter
        self._shards = facts.shards
        self._addresses = facts.addresses
        self._most_bytes = facts.record_bytes
        self._is_wall = settings.clock == "wall"
        self._max_future = settings.most_ahead

    def read(self, record: Any, now: float, size: int, *, is_request: bool) -> Incoming:
        """``size`` is that of the whole call. Raises `BadRecord`."""
        if type(record) is not dict:
            raise BadRecord("bad_record", "a record must be a JSON object")
        record = {field: value for field, value in record.items() if field != "after"}
        # Writing it again can make a number some times longer.
        if size * 8 > self._most_bytes and len(dump_json(record)) > self._most_bytes - _ADDED_BYTES:
            raise too_large(self._most_bytes)
        if "confirm" in record and not is_request:
            shards = self._addresses.confirmed(record)
            return Incoming(record, shards[0], set(shards))
        item = read_record(record, self._ontology, int(now))
        if isinstance(item, Tick):
            if is_request or self._is_wall:
                raise BadRecord("bad_record", "a tick is only reported, and under the event clock")
            return Incoming(record, 0, set(range(self._shards)))
        check_request(record)
        if record.get("dry_run") and not is_request:
            raise BadRecord("bad_record", "a dry run is a question", "send it to /v1/decide")
        ts = item.dated if isinstance(item, LateTimePoint) else item.ts
        if ts > now + self._max_future:
            raise in_the_future(ts, now + self._max_future)
        is_answered = is_request or "request" in record
        subject = subject_of(item.events, self._ontology) if is_answered else None
        shares = self._splitter.split(item.events)
        events = [(name, row) for name, rows in item.events.items() for row in rows]
        if (decider := self._splitter.decider(subject, shares)) is None:
            decider = shard_of(repr(events), self._shards)
        return Incoming(record, decider, set(shares), ts, events, subject)
