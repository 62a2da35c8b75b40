"""The stored form of keys and rows. It is JSON throughout, and never pickle.

A key is ``TABLE NUL KEY`` for a row, and ``INDEX NUL PREFIX NUL KEY`` for a member of an index.
JSON escapes NUL, so the parts cannot run together. A value is one byte that names its format, and
then JSON.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Collection
from typing import Any

import msgspec
import orjson

from enforcer.diagnostics import StateError
from enforcer.json_text import dump_wide_json

SEPARATOR = b"\0"
#: Version 1, and version 1 with an integer beyond 64 bits, which orjson would round.
_NARROW, _WIDE = b"1", b"w"
#: orjson asks what to do with a named tuple.
_fields: Callable[[Any], Any] = tuple


def encode(value: object) -> bytes:
    try:
        return _NARROW + orjson.dumps(value, _fields)
    except orjson.JSONEncodeError:
        return _WIDE + dump_wide_json(value)


def encode_rows(
    prefix: bytes, keys: Collection[Any], value_of: Callable[[Any], Any]
) -> list[tuple[bytes, bytes | None]]:
    """Each key after ``prefix``, with its value or None. It is `encode`, with fewer calls."""
    start, dumps = prefix + _NARROW, orjson.dumps
    try:
        return [
            (
                start + dumps(key),
                None if (v := value_of(key)) is None else _NARROW + dumps(v, _fields),
            )
            for key in keys
        ]
    except orjson.JSONEncodeError:
        return [
            (prefix + encode(k), None if (v := value_of(k)) is None else encode(v)) for k in keys
        ]


def starts_of(first: tuple[Any, ...]) -> list[bytes]:
    """How the keys begin whose first values are ``first``."""
    if not first:
        return [b""]
    start = encode(first)[1:-1]
    return [version + start + end for version in (_NARROW, _WIDE) for end in (b",", b"]")]


def decode(data: bytes) -> Any:
    if data[:1] == _NARROW:
        return frozen(orjson.loads(data[1:]))
    if data[:1] == _WIDE:
        return frozen(json.loads(data[1:]))
    raise StateError(
        "the stored state has a format that this version does not know",
        help="run the version of enforcer that wrote it, or a later one",
    )


def decoder(kind: Any) -> Callable[[bytes], Any]:
    """`decode`, for values of a type that has named tuples in it. None is for plain values."""
    return decode if kind is None else lambda data: msgspec.convert(decode(data), kind)


def frozen(value: Any) -> Any:
    """``value`` with tuples for its lists, as the engine wrote it."""
    if type(value) is list:
        return tuple([frozen(item) if type(item) is list else item for item in value])
    return value
