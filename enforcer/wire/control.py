"""What reaches a shard from the API and the command line, and not through a router."""

from __future__ import annotations

from msgspec import Struct

from enforcer.model.values import Row
from enforcer.wire.items import Item


class Ask(Struct, array_like=True):
    """A request over HTTP, for the shard that decides it."""

    request: str
    ts: int
    events: list[tuple[str, Row]]
    subject: tuple[str, Row] | None
    dry_run: bool


class Note(Struct, array_like=True):
    """An answer that was given directly. Its decision and commands, by group, are JSON."""

    at: float
    events: list[tuple[str, Row]]
    subject: tuple[str, Row] | None
    decision: bytes
    commands: list[tuple[str, bytes]]


class Inquiry(Struct, array_like=True):
    """About one key or, with none, for a page of all for whom a condition holds."""

    key: str | None = None
    where: str = ""
    cursor: tuple[int, Row | None] = (0, None)


class HistoryPiece(Struct, array_like=True):
    """A part of what `enforcer load` sends. It has the items of each key together, oldest first."""

    items: list[Item]
    #: The newest timestamp of the whole load.
    until: int
    #: For how many seconds an overdue duty waits, since more of its key's history is to come.
    grace: int = 0
    #: `Load.is_complete`.
    is_complete: bool = False


class ControlMessage(Struct, omit_defaults=True):
    """What a shard's log holds besides input. Only history changes the state of a rule."""

    notes: list[Note] = []
    #: How often each event was allowed directly with no note, which only an audit trail needs.
    counts: dict[str, int] = {}
    #: Pairs an inquiry or history from the command line with its report, which is JSON.
    id: str = ""
    inquiry: Inquiry | None = None
    report: bytes = b""
    history: HistoryPiece | None = None
