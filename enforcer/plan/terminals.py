"""The leaves of a plan's expressions: inputs, constants, and references to state by its name."""

from __future__ import annotations

from typing import ClassVar, Literal

from msgspec import Struct

from enforcer.model.functions import Function
from enforcer.model.intervals import Interval
from enforcer.model.tree import Var
from enforcer.model.values import Type, Value


class PlanNode(Struct, frozen=True, cache_hash=True):
    #: The locals that the node reads without naming them in a field.
    reads: ClassVar[tuple[Local, ...]] = ()


class Terminal(PlanNode, frozen=True):
    """A node that has no expression inside it."""


class Local(Terminal, frozen=True):
    """A variable of the plan's own. The policy's variables are `Var`s."""

    name: str


#: The events of the time-point, its timestamp, and the obligation that is being acted on.
EVENTS, NOW, ENTRY = Local("events"), Local("now"), Local("entry")


#: The name and the arguments of one event.
NAME, ARGS = Local("name"), Local("args")


KEY, ROW, RESULT, WHEN = Local("key"), Local("row"), Local("result"), Local("when")


StructureKind = Literal[
    "table", "awaited rows", "aggregate", "dirty keys", "last seen", "obligations", "deferrals",
    "circuit", "leaves", "verdicts", "watchlist", "recall",
]  # fmt: skip


class StateRef(Terminal, frozen=True):
    kind: StructureKind
    name: str


class Template(Terminal, frozen=True):
    """Text with slots: ``texts[0]``, the value of ``variables[slots[0]]``, ``texts[1]``, …"""

    texts: tuple[str, ...]
    slots: tuple[int, ...]
    variables: tuple[Var, ...]


class Static(Terminal, frozen=True):
    """A part of the policy that an operation on state takes as it is."""

    value: Interval | tuple[Var, ...]


class LiteralValue(Terminal, frozen=True):
    value: Value | None
    #: It also tells apart 1 and 1.0, which are equal.
    type: Type | None


UNDEFINED = LiteralValue(None, None)


class PointIndex(Terminal, frozen=True):
    """The index of the time-point."""


class EntryField(Terminal, frozen=True):
    """The obligation's deadline, its origin, or a field of that origin."""

    reads = (ENTRY,)
    field: Literal["due", "origin", "ts", "position", "bindings"]


class FunctionRef(Terminal, frozen=True):
    function: Function
    #: It also tells a user's function from a built-in with the same signature, which is equal.
    is_built_in: bool


class OnlyEvent(Terminal, frozen=True):
    """`EVENTS`, at a time-point that has one event or, with no name, none."""

    reads = (ARGS,)
    name: str | None


class Known(Terminal, frozen=True):
    value: bool


ALWAYS, NEVER = Known(True), Known(False)


class Occurs(Terminal, frozen=True):
    """The time-point has an event with one of these names."""

    reads = (EVENTS,)
    names: tuple[str, ...]


class MayCause(Terminal, frozen=True):
    """The current pass may cause events."""


class EventRows(Terminal, frozen=True):
    reads = (EVENTS,)
    name: str


class FreshRows(Terminal, frozen=True):
    """The rows of the event that the last pass caused."""

    name: str


class StoredKeys(Terminal, frozen=True):
    """Only for `Contains`: storage cannot be listed without an index."""

    state: StateRef


class IndexRef(Terminal, frozen=True):
    """An index by some columns or, if ``by`` is a name, by a computed value."""

    state: StateRef
    by: tuple[int, ...] | str
    is_ordered: bool = True
