"""Batches, stored rows and statuses as bytes.

Version 2 is the byte ``2``, and then MessagePack. A struct that is `array_like` is written as the
list of its fields, so their order is part of the format: a new field goes last, with a default.
The package `compat` reads version 1.
"""

from __future__ import annotations

from typing import TypeVar

from msgspec import DecodeError, Struct, msgpack

from enforcer.diagnostics import EnforcerError, StateError

VERSION = b"2"

_Record = TypeVar("_Record")
_encode = msgpack.Encoder().encode


def pack(record: Struct) -> bytes:
    return VERSION + _encode(record)


def unpack(data: bytes | None, kind: type[_Record], place: str) -> _Record:
    """Raises `EnforcerError`, naming ``place``, if ``data`` is not a ``kind`` of this version."""
    version = (data or b"")[:1]
    if version.isdigit() and version > VERSION:
        advice = "run the version of enforcer that wrote it, or a later one"
        message = f"the record at {place} has the unknown format {version.decode()}"
        raise StateError(message, help=advice)
    try:
        if data and version == VERSION:
            return msgpack.decode(memoryview(data)[1:], type=kind)
    except DecodeError:
        pass
    raise foreign_record(kind.__name__.lower(), place)


def foreign_record(kind: str, place: str) -> EnforcerError:
    advice = "only the enforcer may write to that topic; send events to the events topic"
    return StateError(f"the record at {place} is not a {kind}", help=advice)
