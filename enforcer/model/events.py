"""The events of a time-point, and what marks a time-point as late."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from enforcer.model.values import Row, Value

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


class Load(NamedTuple):
    """What marks a late time-point as history. That has happened, and is not itself judged."""

    #: When it was loaded.
    at: int
    #: No overdue duty is met before this, since later history may show that it was.
    due: int
    #: Whether the history has every ending that the state may have forgotten.
    is_complete: bool


@dataclass(slots=True)
class Late:
    """A time-point that came after its time had been closed, and what became of it."""

    #: Its own timestamp.
    dated: int
    load: Load | None = None
    #: Whether some state could not say what came first, or could not be dated back.
    is_uncertain: bool = False
    #: False if, for that reason, one of its events was left out of some state.
    is_applied: bool = True
    #: The rules for which it has given rise to a duty.
    opened_for: set[str] = field(default_factory=set)

    def despite_uncertainty(self, is_safe: bool) -> bool:
        """Whether to apply it though the state cannot say what came first."""
        if self.load and self.load.is_complete:
            return True
        self.is_uncertain = True
        self.is_applied &= is_safe
        return is_safe
