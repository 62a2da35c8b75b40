"""What a record of any source means to a deployment: a time-point, a tick, or nothing."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

from enforcer.config.settings import Settings
from enforcer.ingest.sources.mapping import Mapper
from enforcer.json_text import dump_json
from enforcer.kafka.topics import Topics
from enforcer.language.specification import Ontology
from enforcer.traces.items import BadRecord, LateTimePoint, Tick, TimePoint
from enforcer.traces.records import in_the_future, load_json, read_record, too_large
from enforcer.wire.rejections import Original, Rejection

#: In the place of a record that is not of the form of NAME.events.
MAPPED: Any = object()


class Entries:
    """Its methods raise `BadRecord`, or `TryAgain` if a decoder does."""

    def __init__(
        self, settings: Settings, ontology: Ontology, mappers: Mapping[str, Mapper], most_bytes: int
    ) -> None:
        self._ontology = ontology
        self._mappers = mappers
        self._most_bytes = most_bytes
        self._events_topic = Topics(settings.name).events
        self._gated = {source.topic for source in settings.sources if source.gate}
        self._mapped = {source.topic for source in settings.sources if source.events}
        self._decoded = {source.topic for source in settings.sources if source.decoder != "json"}
        self._size = 0

    def take_size(self) -> int:
        """How many bytes the last events take, if they may be larger than their record."""
        size, self._size = self._size, 0
        return size

    def plain_record(self, topic: str, original: Original) -> Any:
        if topic in self._mapped or self._is_tombstone(topic, original):
            return MAPPED
        mapper, value = self._mappers.get(topic), original.value
        return mapper.decode(value, original.headers) if mapper and value else load_json(value)

    def entry(
        self, topic: str, original: Original, record: Any, default_ts: int, latest: float
    ) -> TimePoint | Tick | None:
        """``record`` is what `plain_record` gave."""
        key, value, headers, _ = original
        if self._is_tombstone(topic, original):
            item = self._facts_of_tombstone(topic, original, default_ts)
        elif record is MAPPED:
            item = self._mappers[topic].time_point(key, value, headers, default_ts)
        elif isinstance(read := read_record(record, self._ontology, default_ts), Tick):
            return read
        else:
            item = TimePoint(read.dated, read.events) if isinstance(read, LateTimePoint) else read
        if item and item.ts > latest:
            raise in_the_future(item.ts, latest)
        if item and (record is MAPPED or topic in self._decoded):
            size = len(dump_json([[*rows] for rows in item.events.values()]))
            if size > self._most_bytes:
                raise BadRecord(
                    "too_large", f"its events may take at most {self._most_bytes:,} bytes"
                )
            self._size = size
        return item

    def resubmitted(self, rejection: Rejection, latest: float) -> tuple[TimePoint | None, bool]:
        """Its time-point, and whether it is for the gate."""
        topic, original = rejection.origin.topic, rejection.record
        if topic != self._events_topic and topic not in self._mappers:
            raise BadRecord("bad_record", f"the topic {topic[:200]} is no source any more")
        # It must not pass for a tombstone.
        if original.value is None and (topic in self._gated or rejection.code == "too_large"):
            raise BadRecord("too_large", "its value was not kept, and its topic no longer has it")
        if len(original.value or b"") > self._most_bytes:
            raise too_large(self._most_bytes)
        record = self.plain_record(topic, original)
        item = self.entry(topic, original, record, original.timestamp // 1000, latest)
        asked = record if type(record) is dict else {}
        if isinstance(item, Tick) or asked.get("dry_run"):
            raise BadRecord("bad_record", "a tick or a dry run cannot be resubmitted")
        is_gated = topic in self._gated
        # Its caller was refused, so the action did not happen. The facts beside it stand.
        return self._facts_in(item) if "request" in asked and not is_gated else item, is_gated

    def _is_tombstone(self, topic: str, original: Original) -> bool:
        return original.value is None and original.key is not None and topic in self._gated

    def _facts_of_tombstone(self, topic: str, original: Original, ts: int) -> TimePoint | None:
        """A tombstone always passes the gate, since it uses nothing. It may still report a fact."""
        if topic in self._mapped:
            with contextlib.suppress(BadRecord):
                found = self._mappers[topic].time_point(original.key, None, original.headers, ts)
                return self._facts_in(found)
        return None

    def _facts_in(self, item: TimePoint | None) -> TimePoint | None:
        events = item.events if item else {}
        facts = {n: rows for n, rows in events.items() if not self._ontology[n].suppressable}
        return TimePoint(item.ts, facts) if item and facts else None
