"""Reading the batches and the marker of format version 1, which a single router wrote as JSON."""

from __future__ import annotations

from typing import NamedTuple

from msgspec import DecodeError, Struct, convert, json
from msgspec.structs import asdict

from enforcer.model.events import events_of
from enforcer.model.values import Row
from enforcer.store.codec import decode
from enforcer.wire import packing
from enforcer.wire.items import Copy, Extra, Item
from enforcer.wire.rows import Marker, MergeState, SourcePosition


class _Copy(Struct):
    """JSON has its bytes in base64."""

    topic: str
    partition: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes | None]]


class _Extra(Struct):
    request: str | None = None
    subject: tuple[str, Row] | None = None
    refusal: str | None = None
    gate: _Copy | None = None
    confirm: str | None = None


class _Item(Struct, array_like=True):
    source: str
    offset: int
    ts: int
    sent: int
    parts: dict[str, list[tuple[str, Row]]]
    extra: _Extra | None


class _Batch(Struct):
    v: int
    at: int
    closes: int
    items: list[_Item]


class _Admission(NamedTuple):
    now: int
    closed: int
    #: The offset of the last item from each source.
    offsets: tuple[tuple[str, int], ...]


class _Marker(NamedTuple):
    offset: int
    admission: _Admission
    generations: tuple[tuple[str, int], ...]


class MergedBatch(NamedTuple):
    """Its router has merged the sources already."""

    at: float
    #: Each with its source, in the order to judge them.
    items: list[tuple[str, Item]]
    #: No more time-points will come up to this timestamp.
    closes: int


def is_batch(data: bytes | None) -> bool:
    return (data or b"").startswith(b"{")


def unpack_batch(data: bytes | None, place: str) -> MergedBatch:
    try:
        batch = json.decode(data or b"", type=_Batch)
    except DecodeError:
        raise packing.foreign_record("batch", place) from None
    return MergedBatch(batch.at, [(item.source, _item(item)) for item in batch.items], batch.closes)


def _item(item: _Item) -> Item:
    parts = {group: events_of(pairs) for group, pairs in item.parts.items()}
    extra = None
    if old := item.extra:
        copy = Copy(**asdict(old.gate)) if old.gate else None
        extra = Extra(old.request, old.subject, refusal=old.refusal, copy=copy, confirm=old.confirm)
    return Item(item.offset, item.ts, item.ts, item.sent, parts=parts, extra=extra)


def unpack_marker(data: bytes) -> Marker:
    offset, (now, closed, offsets), generations = convert(decode(data), _Marker)
    fronts = {source: SourcePosition(last + 1) for source, last in offsets}
    return Marker(
        offset=offset,
        now=now,
        closed=closed,
        generations=dict(generations),
        merge=MergeState(fronts),
    )
