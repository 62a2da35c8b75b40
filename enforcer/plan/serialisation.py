"""A physical plan as JSON, and back.

The document is a list of objects, in which each refers to earlier ones by number. So what the plan
shares stays shared, and reading it back needs no recursion. Only the plan's own types can be read,
and a function is stored as its signature: nothing in a document is ever run as code.
"""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterable
from functools import cache
from typing import Any

from msgspec import Struct

from enforcer import diagnostics
from enforcer.analysis import fanout, nodes, steps
from enforcer.diagnostics import PolicyError
from enforcer.language import specification
from enforcer.model import calendars, intervals, schedules, tree
from enforcer.model.functions import BUILT_IN, OPERATORS, Function
from enforcer.model.values import Exact, Type
from enforcer.plan import expressions, physical, statements, terminals
from enforcer.plan.physical import PhysicalPlan

#: Raise it whenever a type of the plan changes. A plan is cheap to make anew, so none is migrated.
VERSION = 1

_MODULES = (
    terminals, expressions, statements, physical,
    tree, intervals, calendars, schedules, nodes, steps,
)  # fmt: skip
_OTHERS = (specification.Rule, fanout.Deferred, diagnostics.Diagnostic, diagnostics.Span)
#: The rule as it was written serves reports, and no engine.
_LEFT_OUT = {(specification.Rule, "draft"), (specification.Rule, "definitions")}
_WRAPPERS: dict[str, Any] = {"tuple": tuple, "frozenset": frozenset}
_TEXTS: dict[str, Any] = {"Type": Type, "Exact": Exact}


def dump_plan(plan: PhysicalPlan) -> bytes:
    writer = _Writer()
    writer.write(plan)
    return json.dumps({"v": VERSION, "objects": writer.objects}, separators=(",", ":")).encode()


def load_plan(data: bytes, functions: Iterable[Function] = ()) -> PhysicalPlan:
    """``functions`` are the user's functions that the plan calls, with their implementations."""
    built_in = (*BUILT_IN.values(), *OPERATORS.values())
    known = {_signature(each): each for each in (*built_in, *functions)}
    try:
        document = json.loads(data)
        if document["v"] != VERSION:
            raise PolicyError(f"the plan has version {document['v']}, and not {VERSION}")
        objects: list[Any] = []
        for kind, *fields in document["objects"]:
            values = [objects[each[0]] if isinstance(each, list) else each for each in fields]
            objects.append(_function(values, known) if kind == "Function" else _made(kind, values))
        if not isinstance(objects[-1], PhysicalPlan):
            raise TypeError(objects[-1])
    except (ValueError, TypeError, LookupError) as error:
        raise PolicyError("this is not a plan") from error
    return objects[-1]


class _Writer:
    def __init__(self) -> None:
        #: Each is the name of a type, and then its fields. A field `[n]` is object number n.
        self.objects: list[list[object]] = []
        self._written: dict[int, tuple[object, list[int]]] = {}

    def write(self, value: Any) -> object:
        if value is None or isinstance(value, bool | int | float):
            return value
        if isinstance(value, str) and not isinstance(value, Type | Exact):
            return str(value)
        if id(value) not in self._written:
            entry = [type(value).__name__, *map(self.write, _fields(value))]
            self._written[id(value)] = value, [len(self.objects)]
            self.objects.append(entry)
        return self._written[id(value)][1]


def _fields(value: Any) -> Iterable[object]:
    match value:
        case Type() | Exact():
            return [str(value)]
        case Function():
            return _signature(value)
        case dict():
            return [each for pair in value.items() for each in pair]
        case frozenset():
            return sorted(value)
        case tuple():
            return value
    return [getattr(value, name) for name in _field_names(_types()[type(value).__name__])]


def _made(kind: str, values: list[Any]) -> object:
    if kind in _WRAPPERS:
        return _WRAPPERS[kind](values)
    if kind in _TEXTS:
        return _TEXTS[kind](*values)
    if kind == "dict":
        return dict(zip(values[::2], values[1::2], strict=True))
    made = _types()[kind]
    if made is calendars.Calendar:
        # Reading the zone's rules now leaves no file for the engine to open.
        calendars.zone_named(values[0])
    return made(**dict(zip(_field_names(made), values, strict=True)))


def _signature(function: Function) -> tuple[object, ...]:
    return function.name, function.parameters, function.span is not None, function.version


def _function(signature: list[Any], known: dict[tuple[object, ...], Function]) -> Function:
    if (function := known.get(tuple(signature))) is None:
        raise PolicyError(f"the plan was made for another version of the function `{signature[0]}`")
    return function


@cache
def _types() -> dict[str, type]:
    defined = (
        each
        for module in _MODULES
        for each in vars(module).values()
        if isinstance(each, type) and each.__module__ == module.__name__
        if dataclasses.is_dataclass(each) or issubclass(each, Struct | tuple)
    )
    return {each.__name__: each for each in (*defined, *_OTHERS)}


@cache
def _field_names(kind: Any) -> tuple[str, ...]:
    if dataclasses.is_dataclass(kind):
        names = (field.name for field in dataclasses.fields(kind))
        return tuple(name for name in names if (kind, name) not in _LEFT_OUT)
    return tuple(kind.__struct_fields__ if issubclass(kind, Struct) else kind._fields)
