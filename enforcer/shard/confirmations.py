"""Commanded is not done: each cause command is kept, and sent again, until it is confirmed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

from enforcer.engine.agenda import Agenda
from enforcer.engine.storage import Storage

_LONGEST_PAUSE = 3_600
_RESEND, _OVERDUE = "resend", "overdue"


class Unconfirmed:
    """Times here are the router's wall clock, as the shard's log records it.

    A row is the command's rule, key and JSON, the pause before its next sending, and whether it
    is overdue.
    """

    def __init__(self, storage: Storage, resend_after: float) -> None:
        self._rows = storage.rows("unconfirmed")
        self._header = storage.rows("unconfirmed.counts")
        lanes, counts, overdue = self._header.get(()) or ((), (), ())
        self._agenda = Agenda("unconfirmed.agenda", storage, lanes)
        self._pause = round(resend_after) or int(resend_after > 0)
        self.counts: Counter[str] = Counter(dict(counts))
        self.overdue: Counter[str] = Counter(dict(overdue))

    def save(self) -> None:
        counts = (tuple((+each).items()) for each in (self.counts, self.overdue))
        self._header[()] = (self._agenda.save(), *counts)

    def track(self, command: dict[str, Any], key: bytes, data: bytes, at: int) -> None:
        if not self._pause:
            return
        identifier = (command["id"],)
        self._rows[identifier] = (command["rule"], key.decode(), data.decode(), self._pause, False)
        self.counts[command["rule"]] += 1
        self._agenda.push(at + self._pause, _RESEND, identifier)
        # With no lead, the deadline is the moment of sending. The handler still gets one pause.
        allowed = max(self._pause, command.get("due", 0) - command["ts"])
        self._agenda.push(at + allowed, _OVERDUE, identifier)

    def confirm(self, identifier: str) -> None:
        if row := self._rows.get((identifier,)):
            del self._rows[identifier,]
            self.counts[row[0]] -= 1
            self.overdue[row[0]] -= row[4]

    def due(self, at: int) -> Iterator[tuple[bytes, bytes]]:
        """The key and JSON of each command to send again."""
        while self._agenda.next_due <= at:
            for chore, identifier in self._agenda.pop():
                if not (row := self._rows.get(identifier)):
                    continue
                rule, key, data, pause, overdue = row
                if chore == _OVERDUE:
                    self.overdue[rule] += not overdue
                    overdue = True
                elif self._pause:
                    pause = min(2 * pause, max(_LONGEST_PAUSE, self._pause))
                    self._agenda.push(at + pause, _RESEND, identifier)
                    yield key.encode(), data.encode()
                self._rows[identifier] = (rule, key, data, pause, overdue)
