"""The commands that executing a plan gives."""

from __future__ import annotations

from typing import NamedTuple

from enforcer.language.specification import Rule
from enforcer.model.events import Bindings
from enforcer.model.values import Row

SUPPRESS, CAUSE, VIOLATION = "suppress", "cause", "violation"


class EngineCommand(NamedTuple):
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
