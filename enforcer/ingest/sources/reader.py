"""The fast path of admission: a reader made for one policy, which parses and checks in one pass.

It takes only what `admission.admit` would take, with the same meaning, and leaves two checks to its
caller: that the time is not in the future, and that a request has one subject. Any other record is
left to `admit`, which also knows what to say about a bad one.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable
from types import GenericAlias
from typing import Annotated, Any, ClassVar, Protocol

from msgspec import UNSET, DecodeError, Meta, Struct, UnsetType, defstruct, json
from msgspec.structs import astuple

from enforcer.language.specification import EventType, Ontology
from enforcer.model.events import Events, events_of
from enforcer.model.values import MAX_TIMESTAMP, Row, Type, in_form, normal_text
from enforcer.protocol import MAX_REQUEST_LENGTH
from enforcer.traces.records import MAX_RECORD_BYTES

_TYPES = {
    Type.STRING: str,
    Type.INT: Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)],
    Type.FLOAT: float,
    # Any other spelling is left to the general reader.
    Type.DECIMAL: Annotated[
        str, Meta(pattern=r"\A(?!-0\Z)-?(0|[1-9][0-9]{0,37})(\.[0-9]{0,37}[1-9])?\Z")
    ],
}
#: The fields of a record, besides its events.
_COMMON: list[Any] = [
    ("ts", Annotated[int, Meta(ge=0, le=MAX_TIMESTAMP)], -1),
    (
        "request",
        Annotated[str, Meta(min_length=1, max_length=MAX_REQUEST_LENGTH)] | UnsetType,
        UNSET,
    ),
    ("expires", float | UnsetType, UNSET),
    ("meta", Any, None),
]
_STRICT: dict[str, Any] = {"forbid_unknown_fields": True, "gc": False}


class FastRecord(Protocol):
    #: Negative if it was left out.
    ts: int
    #: These two are `UNSET`, which is false, if they were left out.
    request: Any
    expires: Any
    events: list[_Event]


class _Event(Struct, gc=False):
    event: ClassVar[str]
    #: Whether even ASCII values may need to be spelt anew, and `EventType.forms`.
    is_respelt: ClassVar[bool]
    forms: ClassVar[tuple[tuple[str, ...], ...]]
    args: Any


class FastReader:
    def __init__(self, ontology: Ontology, most_bytes: int = MAX_RECORD_BYTES) -> None:
        self._most_bytes = most_bytes
        listed: Any = _any_of(_struct(event, []) for event in ontology.values())
        several = defstruct("Several", [("events", list[listed]), *_COMMON], **_STRICT)
        single = _any_of(_struct(event, _COMMON) for event in ontology.values())
        self._several: Callable[[bytes], Any] = json.Decoder(several).decode
        self._single: Callable[[bytes], Any] = json.Decoder(single).decode

    def read(self, value: bytes | None) -> tuple[FastRecord, str, Row] | None:
        """The record, or None if the fast path does not take it.

        The name and the arguments of its one event follow. With more or fewer they are empty, and
        `events_in` gives the events.
        """
        if not value or len(value) > self._most_bytes:
            return None
        try:
            if b'"events"' not in value:
                record = event = self._single(value)
            elif len((record := self._several(value)).events) == 1:
                (event,) = record.events
            else:
                return record, "", ()
        except (DecodeError, UnicodeDecodeError, RecursionError):
            return None
        row = event.args
        if type(row) is not tuple:
            row = astuple(row)
        if event.is_respelt or not value.isascii() or b"\\u" in value:
            row = _normal(row, event.forms)
        return record, event.event, row


def events_in(record: FastRecord) -> Events:
    return events_of(
        [
            (
                each.event,
                _normal(each.args if type(each.args) is tuple else astuple(each.args), each.forms),
            )
            for each in record.events
        ]
    )


def _any_of(kinds: Iterable[Any]) -> Any:
    # With no events declared, it is one that no record names.
    return functools.reduce(operator.or_, [*kinds] or [_struct(EventType("\0", (), ()), [])])


def _struct(event: EventType, more: list[Any]) -> type[Struct]:
    """Users' names are only ever data here: the fields are numbered, and renamed to them."""
    fields = {f"argument_{column}": _TYPES[kind] for column, kind in enumerate(event.types)}
    names = dict(zip(fields, event.parameters, strict=True))
    by_name = defstruct("Arguments", list(fields.items()), rename=names, **_STRICT)
    in_order = GenericAlias(tuple, tuple(fields.values()))
    return defstruct(
        "Event",
        [("args", by_name | in_order if fields else by_name), *more],
        bases=(_Event,),
        namespace={
            "event": event.name,
            "is_respelt": Type.FLOAT in event.types or bool(event.forms),
            "forms": event.forms,
        },
        tag_field="name",
        tag=event.name,
        **_STRICT,
    )


def _normal(row: Row, forms: tuple[tuple[str, ...], ...]) -> Row:
    """One spelling for each text, and for zero."""
    values = [normal_text(value) if isinstance(value, str) else value + 0 for value in row]
    for column, steps in enumerate(forms):
        if steps:
            values[column] = in_form(str(values[column]), steps)
    return tuple(values)
