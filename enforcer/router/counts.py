"""What a router counts, for its worker's metrics."""

from __future__ import annotations

from dataclasses import dataclass, field

from enforcer.language.specification import Specification

REJECTION_CODES = (
    "not_json", "undecodable", "too_large", "bad_record", "bad_timestamp", "future_timestamp",
    "unknown_event", "bad_argument", "unmatched",
)  # fmt: skip


@dataclass
class RouterCounts:
    events: dict[str, int]
    rejected: dict[str, int]
    #: By topic and partition, for those that it routes.
    source_lag: dict[tuple[str, int], int] = field(default_factory=dict)
    #: The batches that it has sent with items in them, and those with only watermarks.
    item_batches: int = 0
    watermark_batches: int = 0

    @staticmethod
    def zero(specification: Specification) -> RouterCounts:
        events = dict.fromkeys(specification.events, 0)
        return RouterCounts(events, dict.fromkeys(REJECTION_CODES, 0))
