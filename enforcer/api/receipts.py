"""Receipts: where a record is in its source, for each shard that must judge it."""

from __future__ import annotations

import base64
from collections.abc import Iterable
from typing import Annotated, Any, NamedTuple

from msgspec import DecodeError, Meta, msgpack

from enforcer.traces.items import BadRecord

_VERSION = "r1."
_MOST = 1_000
_Number = Annotated[int, Meta(ge=0, le=2**62)]


class Mark(NamedTuple):
    source: str
    shard: _Number
    offset: _Number
    #: When it was written. Once that is long ago, any shard that is fresh has judged it.
    at: _Number


class CallerReceipt(dict[tuple[str, int], Mark]):
    """The last mark of each source and shard. It stands for all that it was made of."""

    def add(self, marks: Iterable[Mark]) -> None:
        for mark in marks:
            known = self.get(key := (mark.source, mark.shard))
            self[key] = max(known, mark) if known else mark

    def offsets(self, shard: int) -> dict[str, int]:
        return {mark.source: mark.offset for mark in self.values() if mark.shard == shard}

    def __str__(self) -> str:
        return _text(list(self.values())) if self else _EMPTY


def _text(marks: list[Mark]) -> str:
    return _VERSION + base64.urlsafe_b64encode(msgpack.encode(marks)).decode()


_EMPTY = _text([])


def read_after(after: Any, oldest: float) -> list[Mark]:
    """The marks of one receipt or a list of them, but for those from before ``oldest``."""
    texts = [] if after is None else after if isinstance(after, list) else [after]
    try:
        if len(texts) <= _MOST and all(text.startswith(_VERSION) for text in texts):
            packed = (base64.urlsafe_b64decode(text.removeprefix(_VERSION)) for text in texts)
            marks = (mark for data in packed for mark in msgpack.decode(data, type=list[Mark]))
            return [mark for mark in marks if mark.at >= oldest]
    except (AttributeError, DecodeError, ValueError):
        pass
    raise BadRecord("bad_receipt", "`after` must be a receipt of this API, or a list of them")
