"""Reading an existing topic's records as events."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

from enforcer.deployment.settings import Constant, EventMapping, SourceSettings
from enforcer.diagnostics import EnforcerError, did_you_mean
from enforcer.engine.commands import Events
from enforcer.language.specification import Ontology
from enforcer.language.values import Value, normal_text
from enforcer.sources.decoders import find_decoder
from enforcer.sources.envelopes import ENVELOPES, text_of
from enforcer.traces.items import BadRecord, TimePoint, convert
from enforcer.traces.records import read_timestamp

Headers = Sequence[tuple[str, bytes | None]]

_ROOTS = ("value", "key", "header")
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class Mapper:
    def __init__(self, source: SourceSettings, ontology: Ontology) -> None:
        self._source = source
        self._ontology = ontology
        self.decode = find_decoder(source.decoder)
        self._envelope = envelope = ENVELOPES.get(source.envelope or "")
        self._ts = source.ts or (envelope.ts if envelope else None)
        self._unit = envelope.ts_unit if envelope and not source.ts else source.ts_unit
        # A gate that cannot tell what a record means does not let it through.
        self._rejects_unmatched = (source.unmatched or (source.gate and "reject")) == "reject"
        paths = [self._ts] if self._ts else []
        for mapping in source.events:
            self._check(mapping)
            paths += [*mapping.when, *mapping.unless]
            paths += [path for path in mapping.args.values() if isinstance(path, str)]
        for path in paths:
            if path.partition(".")[0] not in _ROOTS:
                advice = f"write `value.{path}`, or `{{ const = … }}` for a fixed value"
                raise self._misfit(
                    f"the path `{path}` must start with value, key or header", advice
                )
        self.reads_headers = bool(envelope and envelope.reads_headers) or any(
            path.startswith("header") for path in paths
        )
        self._key_has_fields = any(path.startswith("key.") for path in paths)

    def _misfit(self, message: str, advice: str | None) -> EnforcerError:
        return EnforcerError(f"in the source `{self._source.topic}`: {message}", None, advice)

    def _check(self, mapping: EventMapping) -> None:
        event = self._ontology.get(mapping.name)
        if event is None:
            hint = did_you_mean(mapping.name, self._ontology)
            raise self._misfit(f"unknown event `{mapping.name}`", hint)
        if set(mapping.args) != set(event.parameters):
            raise self._misfit(f"`args` must name each argument of {event}, and no other", None)
        for place, name in enumerate(event.parameters):
            if isinstance(given := mapping.args[name], Constant):
                try:
                    convert(given.const, event, place)
                except BadRecord as fault:
                    raise self._misfit(fault.reason, None) from None

    def time_point(
        self, key: bytes | None, value: bytes | None, headers: Headers, default_ts: int
    ) -> TimePoint | None:
        """The record's events, or None if no mapping is for it."""
        return self.time_point_of(self._open(key, value, headers), default_ts)

    def time_point_of(self, record: dict[str, Any], default_ts: int) -> TimePoint | None:
        """``record`` has what the paths start with."""
        events: Events = {}
        for mapping in self._source.events:
            if _all_match(record, mapping.when) and not (
                mapping.unless and _all_match(record, mapping.unless)
            ):
                events.setdefault(mapping.name, {})[self._arguments(mapping, record)] = None
        if not events:
            if reason := self._envelope and self._envelope.needs_mapping(record["value"]):
                raise BadRecord("unmatched", reason)
            if self._rejects_unmatched:
                raise BadRecord("unmatched", "no mapping of the source matches this record")
            return None
        ts = _at(record, self._ts) if self._ts else None
        if ts is None and self._source.ts:
            raise BadRecord("bad_timestamp", f"the record has nothing at `{self._ts}`")
        if isinstance(ts, str) and ts.isascii() and ts.isdigit():
            ts = int(ts[:30])
        if isinstance(ts, int | float) and not isinstance(ts, bool):
            ts //= _PER_SECOND[self._unit]
        return TimePoint(default_ts if ts is None else read_timestamp(ts, self._ts or ""), events)

    def _open(self, key: bytes | None, value: bytes | None, headers: Headers) -> dict[str, Any]:
        record = {"key": self._key(key), "header": {name: text_of(data) for name, data in headers}}
        if self._envelope:
            self._envelope.open(record, value, self.decode)
        else:
            record["value"] = None if value is None else self.decode(value)
        return record

    def argument_in_key(self, key: bytes, places: Mapping[str, int]) -> Value | None:
        """The argument at one of these events' ``places``, if a mapping takes it from the key."""
        for mapping in (each for each in self._source.events if each.name in places):
            event, place = self._ontology[mapping.name], places[mapping.name]
            path = mapping.args[event.parameters[place]]
            if isinstance(path, str) and path.partition(".")[0] == "key":
                with contextlib.suppress(BadRecord):
                    return convert(_at(self._open(key, None, ()), path), event, place)
        return None

    def _key(self, key: bytes | None) -> Any:
        if key is not None and self._key_has_fields:
            with contextlib.suppress(BadRecord):
                return self.decode(key)
        return text_of(key)

    def _arguments(self, mapping: EventMapping, record: dict[str, Any]) -> tuple[Any, ...]:
        event, row = self._ontology[mapping.name], []
        for place, name in enumerate(event.parameters):
            given = mapping.args[name]
            value = given.const if isinstance(given, Constant) else _at(record, given)
            if value is None:
                message = f"the record has nothing at `{given}` for `{name}` of `{event.name}`"
                raise BadRecord("bad_argument", message)
            row.append(convert(value, event, place))
        return tuple(row)


def _at(value: Any, path: str) -> Any:
    """Follow a dotted path. A field's own name may have dots in it, and a number indexes a list."""
    while isinstance(value, dict | list):
        if isinstance(value, dict) and path in value:
            return value[path]
        step, _, path = path.partition(".")
        if isinstance(value, dict):
            value = value.get(step)
        else:
            value = value[int(step)] if step.isdecimal() and int(step) < len(value) else None
        if not path:
            return value
    return None


def _all_match(record: dict[str, Any], conditions: Mapping[str, Any]) -> bool:
    return all(_matches(_at(record, path), wanted) for path, wanted in conditions.items())


def _matches(value: Any, wanted: Any) -> bool:
    """Compared as text, so that 7 is "7" and 7.0, and true is "true" but not 1."""
    options = wanted if isinstance(wanted, list) else [wanted]
    return value is not None and any(_spellings(value) & _spellings(each) for each in options)


def _spellings(item: Any) -> set[str]:
    if isinstance(item, float) and item.is_integer():
        return {str(item), str(int(item))}
    return {str(item).lower() if isinstance(item, bool) else normal_text(str(item))}
