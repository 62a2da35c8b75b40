"""The records of the rejected topic. Routers and shards both write them, and log that they do."""

from __future__ import annotations

import base64
import logging
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import orjson

from enforcer.kafka.outbox import Outbox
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


@dataclass
class Rejections:
    #: By code.
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(CODES, 0))
    #: When the last one was written.
    latest: float = 0.0
    _logged: dict[tuple[str, str], float] = field(default_factory=dict)

    def send(
        self,
        outbox: Outbox,
        topic: str,
        origin: Origin,
        code: str,
        reason: str,
        *,
        key: bytes | None = None,
        value: bytes | None = None,
        applied: bool | None = None,
    ) -> None:
        # A decoder's own words can end up in the reason, and need not be valid Unicode.
        reason = reason.encode(errors="replace").decode()
        record: dict[str, Any] = {"code": code, "reason": reason, "origin": origin._asdict()}
        for name, data in (("key", key), ("value", value)):
            if data is not None and len(data) <= MAX_RECORD_BYTES:
                try:
                    record[name] = data.decode()
                except UnicodeDecodeError:
                    record[f"{name}_base64"] = base64.b64encode(data).decode()
        if applied is not None:
            record["applied"] = applied
        outbox.send(topic, orjson.dumps(record), ":".join(map(str, origin)).encode())
        self.counts[code] += 1
        self.latest = now = time.time()
        # The reason may quote the record, so it stays out of the log.
        if not 0 <= now - self._logged.get((origin.topic, code), 0) < _LOG_EVERY:
            self._logged[origin.topic, code] = now
            facts = {"code": code, **origin._asdict(), "so_far": self.counts[code], "see": topic}
            log.warning("rejected a record", extra=facts)
