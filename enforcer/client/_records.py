"""What the client sends, receives and raises."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from enforcer.diagnostics import EnforcerError


@dataclass(frozen=True)
class Event:
    name: str
    args: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class _Received:
    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        """Later versions may add fields, so those that are unknown are passed over."""
        given = {each.name: record[each.name] for each in fields(cls) if each.name in record}
        if "event" in given:
            given["event"] = Event(given["event"]["name"], given["event"]["args"])
        if "commands" in given:
            given["commands"] = tuple(given["commands"])
        return cls(**given | {"cites": tuple(given.get("cites", ()))})


@dataclass(frozen=True, kw_only=True)
class Decision(_Received):
    """True if the action is allowed. A refusal with no ``rule`` is a timeout or a bad record."""

    allow: bool
    reason: str = ""
    rule: str | None = None
    cites: tuple[str, ...] = ()
    ts: int | None = None
    #: Of the policy that decided.
    revision: str = ""
    #: For a dry run: the commands that it would have led to, as records with no `id`.
    commands: tuple[Mapping[str, Any], ...] = field(default=(), hash=False)

    def __bool__(self) -> bool:
        return self.allow


@dataclass(frozen=True, kw_only=True)
class Command(_Received):
    """The policy counts ``event`` as done at ``ts``, however late or often the command arrives."""

    id: str
    action: str
    ts: int
    rule: str
    event: Event | None = None
    bindings: Mapping[str, Any] = field(default_factory=dict)
    reason: str = ""
    cites: tuple[str, ...] = ()
    revision: str = ""
    #: For a cause that meets a deadline: when the duty arose, and the deadline.
    since: int | None = None
    due: int | None = None

    @property
    def args(self) -> Mapping[str, Any]:
        return self.event.args if self.event else {}


class Denied(EnforcerError):
    """The action must not happen. The reason, which may hold personal data, is in ``decision``."""

    def __init__(self, event: str, decision: Decision) -> None:
        why = f"by the rule `{decision.rule}`" if decision.rule else "for want of a decision"
        super().__init__(f"`{event}` is denied {why}")
        self.decision = decision


class NotDelivered(EnforcerError):
    """A report was rejected, or not acknowledged in time. In the second case it may yet arrive."""
