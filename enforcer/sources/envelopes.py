"""Common wrappers around records, opened so that mappings see one shape.

Each takes a record's ``key``, ``value`` and ``header``, and changes them in place.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from enforcer.traces.items import BadRecord


@dataclass(frozen=True)
class Envelope:
    open: Callable[[dict[str, Any]], None]
    #: Where its time is, unless the source says otherwise.
    ts: str
    ts_unit: str = "s"


def _cloudevents(record: dict[str, Any]) -> None:
    """Binary mode has the attributes in ``ce_`` headers. Give it the shape of structured mode."""
    headers = record["header"]
    if "ce_specversion" in headers:
        attributes = {name[3:]: text for name, text in headers.items() if name.startswith("ce_")}
        record["value"] = attributes | {"data": record["value"]}
    elif not isinstance(record["value"], dict) or "specversion" not in record["value"]:
        raise BadRecord("bad_record", "not a CloudEvent: it has no `specversion`")


def _debezium(record: dict[str, Any]) -> None:
    """Take off the schemas, and add ``row``: the row after the change, or before a delete."""
    for part in ("key", "value"):
        if isinstance(record[part], dict) and record[part].keys() == {"schema", "payload"}:
            record[part] = record[part]["payload"]
    change = record["value"]
    # A null value is the tombstone that follows a delete, and says nothing new.
    if change is not None:
        if not isinstance(change, dict) or "op" not in change:
            raise BadRecord("bad_record", "not a Debezium change: it has no `op`")
        record["value"] = change | {"row": change.get("after") or change.get("before")}


ENVELOPES = {
    "cloudevents": Envelope(_cloudevents, "value.time"),
    "debezium": Envelope(_debezium, "value.source.ts_ms", "ms"),
}
