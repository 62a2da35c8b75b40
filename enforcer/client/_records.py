"""What the client sends, receives and raises."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from enforcer.diagnostics import EnforcerError


@dataclass(frozen=True)
class Event:
    """An event, to be sent or as a command names it.

    Attributes:
        name: As the policy declares it.
        args: Its arguments, by name.
    """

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
    """The answer to a request. It is true if the action is allowed.

    Attributes:
        allow: Whether it is.
        reason: For a refusal, why. It may hold personal data, and its wording may change.
        rule: The rule that forbids it. A refusal with none is a timeout or a bad record.
        cites: The provisions that the rule cites.
        ts: When it was judged, in seconds.
        revision: Of the policy that decided.
        commands: For a dry run, those that it would have led to, as records with no `id`.
        unanswered: Whether it is a refusal only because no answer came, so that asking again may
            help. It is false for a bad record.
    """

    allow: bool
    reason: str = ""
    rule: str | None = None
    cites: tuple[str, ...] = ()
    ts: int | None = None
    revision: str = ""
    commands: tuple[Mapping[str, Any], ...] = field(default=(), hash=False)
    unanswered: bool = False

    def __bool__(self) -> bool:
        return self.allow


@dataclass(frozen=True, kw_only=True)
class Command(_Received):
    """What the enforcer asks for or reports. It may be delivered again, with the same id.

    Attributes:
        id: Tells it from every other.
        action: ``cause``, ``suppress`` or ``violation``.
        ts: When the policy counts it as done, however late it arrives.
        rule: The rule that calls for it.
        event: What to cause or suppress. None for a violation.
        bindings: The values of the rule's variables.
        reason: Why, for people.
        cites: The provisions that the rule cites.
        revision: Of the policy.
        since: For a cause that meets a deadline, when the duty arose.
        due: And that deadline.
    """

    id: str
    action: str
    ts: int
    rule: str
    event: Event | None = None
    bindings: Mapping[str, Any] = field(default_factory=dict)
    reason: str = ""
    cites: tuple[str, ...] = ()
    revision: str = ""
    since: int | None = None
    due: int | None = None

    @property
    def args(self) -> Mapping[str, Any]:
        """The arguments of its event by name, or none."""
        return self.event.args if self.event else {}


class Denied(EnforcerError):
    """A guarded action must not happen.

    Args:
        event: The name of its event.
        decision: The refusal, which stays as an attribute. Its reason is not in the error's text,
            since it may hold personal data.
    """

    def __init__(self, event: str, decision: Decision) -> None:
        why = f"by the rule `{decision.rule}`" if decision.rule else "for want of a decision"
        super().__init__(f"`{event}` is denied {why}")
        self.decision = decision


class NotDelivered(EnforcerError):
    """A report was rejected, or not acknowledged in time. In the second case it may yet arrive."""


class Rejected(Exception):
    """Ends the future of a record that the API has found bad. It never reaches the caller."""
