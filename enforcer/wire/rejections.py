"""The records of the rejected topic. Routers and shards both write them, and log that they do."""

from __future__ import annotations

import base64
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import orjson
from confluent_kafka import Message

from enforcer.kafka.headers import headers_of
from enforcer.kafka.outbox import Outbox
from enforcer.traces.items import BadRecord
from enforcer.traces.records import MAX_RECORD_BYTES

log = logging.getLogger(__name__)

CODES = (
    "not_json", "undecodable", "too_large", "bad_record", "bad_timestamp", "future_timestamp",
    "unknown_event", "bad_argument", "unmatched", "late", "unjudged",
)  # fmt: skip
_LOG_EVERY = 10


class Origin(NamedTuple):
    topic: str
    partition: int
    offset: int


class Original(NamedTuple):
    """A record as its source had it."""

    key: bytes | None = None
    value: bytes | None = None
    headers: Sequence[tuple[str, bytes | None]] = ()
    #: Kafka's, in milliseconds, or 0.
    timestamp: int = 0


def original_of(message: Message, *, with_headers: bool | None) -> Original:
    """With None for ``with_headers``, it has them if they can be read."""
    headers = () if with_headers is False else headers_of(message)
    if headers is None and with_headers:
        raise BadRecord("bad_record", "the name of one of its headers is not UTF-8")
    _, stamp = message.timestamp()
    return Original(message.key(), message.value(), headers or (), max(stamp, 0))


class Rejection(NamedTuple):
    code: str
    reason: str
    origin: Origin
    record: Original
    applied: bool | None = None

    def as_json(self) -> dict[str, Any]:
        # A decoder's own words can end up in the reason, and need not be valid Unicode.
        reason = self.reason.encode(errors="replace").decode()
        found: dict[str, Any] = {
            "code": self.code,
            "reason": reason,
            "origin": self.origin._asdict(),
        }
        key, value, headers, timestamp = self.record
        found |= _written("key", key) | _written("value", value)
        if headers:
            found["headers"] = [{"name": name, **_written("value", data)} for name, data in headers]
        if timestamp:
            found["timestamp"] = timestamp
        if self.applied is not None:
            found["applied"] = self.applied
        return found

    @staticmethod
    def from_json(found: Any) -> Rejection:
        """Raises `BadRecord` if it is none."""
        try:
            headers = [(_text(h["name"]), _read("value", h)) for h in found.get("headers", ())]
            timestamp, origin = int(found.get("timestamp", 0)), found["origin"]
            record = Original(_read("key", found), _read("value", found), headers, timestamp)
            parsed = Origin(_text(origin["topic"]), int(origin["partition"]), int(origin["offset"]))
            return Rejection(str(found["code"]), str(found.get("reason", "")), parsed, record)
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
            raise BadRecord("bad_record", "this is not a record of the rejected topic") from None


def _text(found: object) -> str:
    if not isinstance(found, str):
        raise TypeError
    return found


def _written(name: str, data: bytes | None) -> dict[str, str]:
    if data is None or len(data) > MAX_RECORD_BYTES:
        return {}
    try:
        return {name: data.decode()}
    except UnicodeDecodeError:
        return {f"{name}_base64": base64.b64encode(data).decode()}


def _read(name: str, found: dict[str, Any]) -> bytes | None:
    """Whoever fixes a record may write its JSON out, and not as a string."""
    if (value := found.get(name)) is not None:
        return value.encode() if isinstance(value, str) else orjson.dumps(value)
    encoded = found.get(f"{name}_base64")
    return None if encoded is None else base64.b64decode(encoded, validate=True)


@dataclass
class Rejections:
    #: By code.
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(CODES, 0))
    #: When the last one was written.
    latest: float = 0.0
    _logged: dict[tuple[str, str], float] = field(default_factory=dict)

    def send(self, outbox: Outbox, topic: str, rejection: Rejection, message_bytes: int) -> None:
        code, origin = rejection.code, rejection.origin
        data = orjson.dumps(rejection.as_json())
        if len(data) > message_bytes // 2:
            emptied = Original(timestamp=rejection.record.timestamp)
            data = orjson.dumps(rejection._replace(record=emptied).as_json())
        outbox.send(topic, data, ":".join(map(str, origin)).encode())
        self.counts[code] += 1
        self.latest = now = time.time()
        # The reason may quote the record, so it stays out of the log.
        if not 0 <= now - self._logged.get((origin.topic, code), 0) < _LOG_EVERY:
            self._logged[origin.topic, code] = now
            facts = {"code": code, **origin._asdict(), "so_far": self.counts[code], "see": topic}
            log.warning("rejected a record", extra=facts)
