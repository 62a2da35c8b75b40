"""What the engine answers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from enforcer.language.specification import Rule
from enforcer.model.values import Row, Value

SUPPRESS, CAUSE, VIOLATION = "suppress", "cause", "violation"

#: The events of a time-point by name. The inner dicts are sets that keep their order.
Events = dict[str, dict[Row, None]]
Bindings = tuple[tuple[str, Value], ...]

#: A named tuple's own constructor is a Python function, too slow to call for every event.
new_tuple = tuple.__new__


def events_of(pairs: Sequence[Any]) -> Events:
    """Group pairs of a name and its arguments."""
    if len(pairs) == 1:
        return {pairs[0][0]: {tuple(pairs[0][1]): None}}
    events: Events = {}
    for name, args in pairs:
        events.setdefault(name, {})[tuple(args)] = None
    return events


class Command(NamedTuple):
    action: str
    ts: int
    #: The index of the time-point that it is about, among those that this engine has seen.
    position: int
    rule: Rule
    #: The event to suppress or cause. A violation has none.
    event: str | None
    args: Row
    bindings: Bindings
    reason: str
    #: For a cause that meets a deadline: when the duty arose, and the deadline.
    duty: tuple[int, int] | None = None
