"""Commanded is not done: each cause command is kept, and sent again, until it is confirmed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

from enforcer.deployment.formats import UnconfirmedCommand, UnconfirmedHeader
from enforcer.engine.agenda import Agenda
from enforcer.engine.storage import Storage

_LONGEST_PAUSE = 3_600
_RESEND, _OVERDUE = "resend", "overdue"


class Unconfirmed:
    """Times here are the routers' wall clock, as the shard's log records it."""

    def __init__(self, storage: Storage, resend_after: float) -> None:
        self._rows = storage.rows("unconfirmed", UnconfirmedCommand)
        self._header = storage.rows("unconfirmed.counts", UnconfirmedHeader)
        header: UnconfirmedHeader = self._header.get(()) or UnconfirmedHeader()
        self._agenda = Agenda("unconfirmed.agenda", storage, header.lanes)
        self._pause = round(resend_after) or int(resend_after > 0)
        self.counts: Counter[str] = Counter(dict(header.counts))
        self.overdue: Counter[str] = Counter(dict(header.overdue))

    def save(self) -> None:
        counts, overdue = (tuple((+each).items()) for each in (self.counts, self.overdue))
        self._header[()] = UnconfirmedHeader(self._agenda.save(), counts, overdue)

    def track(self, command: dict[str, Any], key: bytes, data: bytes, at: int) -> None:
        if not self._pause:
            return
        identifier, rule = (command["id"],), command["rule"]
        row = UnconfirmedCommand(rule, key.decode(), data.decode(), self._pause, overdue=False)
        self._rows[identifier] = row
        self.counts[rule] += 1
        self._agenda.push(at + self._pause, _RESEND, identifier)
        # With no lead, the deadline is the moment of sending. The handler still gets one pause.
        allowed = max(self._pause, command.get("due", 0) - command["ts"])
        self._agenda.push(at + allowed, _OVERDUE, identifier)

    def confirm(self, identifier: str) -> None:
        if row := self._rows.get((identifier,)):
            del self._rows[identifier,]
            self.counts[row.rule] -= 1
            self.overdue[row.rule] -= row.overdue

    def due(self, at: int) -> Iterator[tuple[bytes, bytes]]:
        """The key and JSON of each command to send again."""
        while self._agenda.next_due <= at:
            for chore, identifier in self._agenda.pop():
                row: UnconfirmedCommand | None = self._rows.get(identifier)
                if row and chore == _OVERDUE:
                    self.overdue[row.rule] += not row.overdue
                    self._rows[identifier] = row._replace(overdue=True)
                elif row and self._pause:
                    pause = min(2 * row.pause, max(_LONGEST_PAUSE, self._pause))
                    self._agenda.push(at + pause, _RESEND, identifier)
                    self._rows[identifier] = row._replace(pause=pause)
                    yield row.key.encode(), row.json.encode()
