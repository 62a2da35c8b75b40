"""The three types of data, and how a value of each is written."""

from __future__ import annotations

import json
import re
import unicodedata
from datetime import UTC, datetime
from enum import StrEnum
from functools import lru_cache
from json.encoder import encode_basestring

Value = int | float | str
Row = tuple[Value, ...]

MAX_TIMESTAMP = 2**62

# Smaller timestamps count steps or days, and would read oddly as dates in 1970.
_DATES = range(100_000_000, 253_402_300_800)
_ESCAPE = re.compile(r"\\(u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w|u(?![dD][89a-fA-F])\w{4}|.)", re.S)


class Type(StrEnum):
    INT = "int"
    FLOAT = "float"
    STRING = "string"

    @property
    def default(self) -> Value:
        """The value that the enforcer picks when any will do."""
        return {Type.INT: 0, Type.FLOAT: 0.0}.get(self, "")

    @staticmethod
    def of(value: object) -> Type | None:
        return _TYPES.get(type(value))


_TYPES: dict[type, Type] = {int: Type.INT, float: Type.FLOAT, str: Type.STRING}


def normal_text(text: str) -> str:
    """The one spelling that all Unicode spellings of ``text`` share."""
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def show(value: Value) -> str:
    """``value`` as a policy or a log writes it."""
    return encode_basestring(value) if isinstance(value, str) else repr(value)


def unquote(literal: str) -> str:
    """Undo `show`. A backslash that starts no JSON escape stays, as regexes need."""
    text = literal[1:-1]
    return normal_text(_ESCAPE.sub(_unescape, text) if "\\" in text else text)


def _unescape(escape: re.Match[str]) -> str:
    try:
        return str(json.loads(f'"{escape[0]}"'))
    except ValueError:
        return escape[0]


@lru_cache(maxsize=256)
def show_time(timestamp: int) -> str:
    if timestamp in _DATES:
        return datetime.fromtimestamp(timestamp, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
    return str(timestamp)
