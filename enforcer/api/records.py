"""Reading the input records of a call, so that a bad one is refused before any is judged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from enforcer.config.settings import Settings
from enforcer.ingest.admission import Channel, Confirmation, Request, admit, check_size
from enforcer.ingest.source_records import limits_of
from enforcer.json_text import dump_json
from enforcer.model.values import Row
from enforcer.plan.deployed import DeployedPolicy
from enforcer.protocol import shard_of
from enforcer.traces.items import BadRecord, LateTimePoint, Tick, TimePoint
from enforcer.wire.facts import TopicFacts
from enforcer.wire.items import Subject

#: Room for the fields that are added on the way to the log.
_ADDED_BYTES = 400
_CHANNELS = {False: Channel.REPORTED, True: Channel.ASKED}


@dataclass(slots=True)
class Incoming:
    #: As it goes to the log.
    record: dict[str, Any]
    #: The shard that answers for it, and all that must hear of it.
    shard: int
    shards: set[int]
    ts: int = 0
    events: list[tuple[str, Row]] | None = None
    subject: Subject | None = None


class Records:
    def __init__(
        self,
        settings: Settings,
        policy: DeployedPolicy,
        facts: TopicFacts,
        slow_by: Callable[[], float] = lambda: 0,
    ) -> None:
        """``slow_by`` gives the seconds by which the worker's clock is behind the broker's."""
        self._slow_by = slow_by
        self._ontology = policy.specification.events
        self._splitter = policy.splitter
        self._shards = facts.shards
        self._addresses = facts.addresses
        self._limits = limits_of(settings, facts)

    def read(self, record: Any, now: float, size: int, *, is_request: bool) -> Incoming:
        """``size`` is that of the whole call. Raises `BadRecord`."""
        limits, brokers_now = self._limits, now
        if type(record) is dict:
            if "after" in record:
                record = {field: value for field, value in record.items() if field != "after"}
            if not is_request and record.get("dry_run") is True:
                raise BadRecord("bad_record", "a dry run is a question", "send it to /v1/decide")
            if "ts" in record:
                brokers_now += self._slow_by()
        # Writing it again can make a number some times longer.
        if size * 8 > limits.record_bytes:
            check_size(len(dump_json(record)), limits, _ADDED_BYTES)
        match admit(record, self._ontology, limits, brokers_now, int(now), _CHANNELS[is_request]):
            case Request() as request if request.point:
                return self._incoming(record, request.point, request.subject)
            case TimePoint() | LateTimePoint() as point:
                return self._incoming(record, point, None)
            case Confirmation(command):
                shards = self._addresses.shards_for(command)
                return Incoming(record, shards[0], set(shards))
            case tick:
                assert isinstance(tick, Tick)
                return Incoming(record, 0, set(range(self._shards)))

    def _incoming(
        self, record: dict[str, Any], point: TimePoint | LateTimePoint, subject: Subject | None
    ) -> Incoming:
        shares = self._splitter.split(point.events)
        events = [(name, row) for name, rows in point.events.items() for row in rows]
        if (decider := self._splitter.decider(subject, shares)) is None:
            decider = shard_of(repr(events), self._shards)
        return Incoming(record, decider, set(shares), point.dated, events, subject)
