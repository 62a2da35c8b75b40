"""The types of data, and how a value of each is written."""

from __future__ import annotations

import itertools
import json
import re
import unicodedata
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from enum import StrEnum
from functools import lru_cache
from json.encoder import encode_basestring
from typing import Any

Value = int | float | str
Row = tuple[Value, ...]

MAX_TIMESTAMP = 2**62

_SHORT_TEXT = 256
# Smaller timestamps count steps or days, and would read oddly as dates in 1970.
_DATES = range(100_000_000, 253_402_300_800)
_ESCAPE = re.compile(r"\\(u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w|u(?![dD][89a-fA-F])\w{4}|.)", re.S)


class Exact(str):
    """A decimal that a policy spells out, and so has a type. In a trace it is plain text."""

    __slots__ = ()


class Type(StrEnum):
    INT = "int"
    FLOAT = "float"
    STRING = "string"
    DECIMAL = "decimal"

    @property
    def default(self) -> Value:
        """The value that the enforcer picks when any will do."""
        return _DEFAULTS[self]

    @property
    def carrier(self) -> Type:
        """The type that its values have in a trace, and in storage."""
        return Type.STRING if self is Type.DECIMAL else self

    def rank(self, value: Any) -> Any:
        """What puts ``value`` in order."""
        return Decimal(value) if self is Type.DECIMAL else value

    @staticmethod
    def of(value: object) -> Type | None:
        return _TYPES.get(type(value))


_TYPES: dict[type, Type] = {int: Type.INT, float: Type.FLOAT, str: Type.STRING, Exact: Type.DECIMAL}
_DEFAULTS: dict[Type, Value] = dict(zip(Type, (0, 0.0, "", Exact("0")), strict=True))


def normal_text(text: str) -> str:
    """The one spelling that all Unicode spellings of ``text`` share."""
    if text.isascii():
        return text
    if len(text) > _SHORT_TEXT and not unicodedata.is_normalized("NFC", text):
        # Python sorts accents by insertion, which takes minutes for a long run of them.
        pieces = (text[start : start + _SHORT_TEXT] for start in range(0, len(text), _SHORT_TEXT))
        apart = "".join(unicodedata.normalize("NFD", piece) for piece in pieces)
        runs = itertools.groupby(apart, lambda character: unicodedata.combining(character) > 0)
        text = "".join("".join(sorted(run, key=unicodedata.combining)) for _, run in runs)
    return unicodedata.normalize("NFC", text)


#: The steps by which a deployment may normalise an argument, in the order in which they apply.
STEPS: dict[str, Callable[[str], str]] = {
    "nfkc": lambda text: normal_text("".join(unicodedata.normalize("NFKD", c) for c in text)),
    "casefold": str.casefold,
    "lower": str.lower,
    "trim": lambda text: text.strip(_BLANKS),
}
#: White space, and what takes no room at all.
_BLANKS: str = "".join(c for c in map(chr, range(0x3001)) if c.isspace()) + "\u200b\u2060\ufeff"


def in_form(text: str, steps: Sequence[str]) -> str:
    for step in steps:
        text = STEPS[step](text)
    return normal_text(text)


def show(value: Value | None) -> str:
    """``value`` as a policy or a log writes it."""
    if isinstance(value, str):
        return str(value) if type(value) is Exact else encode_basestring(value)
    return "(no value)" if value is None else repr(value)


def unquote(literal: str) -> str:
    """Undo `show`. A backslash that starts no JSON escape stays, as regexes need."""
    text = literal[1:-1]
    return normal_text(_ESCAPE.sub(_unescape, text) if "\\" in text else text)


def _unescape(escape: re.Match[str]) -> str:
    try:
        return str(json.loads(f'"{escape[0]}"'))
    except ValueError:
        return escape[0]


@lru_cache(maxsize=4_096)
def show_time(timestamp: int) -> str:
    if timestamp in _DATES:
        return f"{datetime.fromtimestamp(timestamp, UTC).isoformat(' ')[:19]} UTC"
    return str(timestamp)
