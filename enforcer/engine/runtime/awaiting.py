"""The table of a past operator whose operand the future decides."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from enforcer.analysis.nodes import Table
from enforcer.engine.runtime.circuits import Circuit
from enforcer.engine.runtime.last_seen import KeyQuery
from enforcer.engine.runtime.queues import HEAD, Queues
from enforcer.engine.runtime.residuals import Ternary, some
from enforcer.engine.runtime.rows import AwaitedRow
from enforcer.engine.runtime.tables import PastTable
from enforcer.model.events import Events
from enforcer.model.storage import Storage
from enforcer.model.timers import TimerQueue
from enforcer.model.values import Row


class AwaitingTable(PastTable):
    """A beginning waits as a residual. If that comes true, it becomes a row of its own time."""

    #: Compiled: the operand's residual, and the keys that await a row but whose left operand fails.
    residual: Callable[..., Ternary]
    abandoned: KeyQuery

    def __init__(
        self, table: Table, storage: Storage, expiries: TimerQueue, circuit: Circuit
    ) -> None:
        super().__init__(table, storage, expiries)
        self.awaited = Queues(f"{table.name}.awaited", storage, tuple[AwaitedRow, ...])
        self.circuit = circuit
        circuit.listener = self._take_answers
        self._asked: list[tuple[Row, Ternary]] = []

    def ask(self, events: Events, now: int) -> None:
        """Find what begins at this time-point, before the circuits move on."""
        self._asked = [(key, self.residual(events, now, *key)) for key in self.begun(events, now)]

    def record(self, events: Events, now: int) -> None:
        ended, abandoned = self.ended(events, now), self.abandoned(events, now)
        asked, self._asked = self._asked, []
        for key in ended:
            self.remove(key)
        for key in abandoned:
            self.awaited.rewrite(key, [(number, ()) for number, _ in self.awaited.pages(key)])
        for key, answer in asked:
            if answer is True:
                self.begin(key, now)
            elif answer is not False:
                row = AwaitedRow(*self.interval.window(now), self.circuit.next_gate(), now)
                self.circuit.open(answer, (key, self.awaited.append(key, row)))

    def _take_answers(self, answers: list[tuple[int, Any, bool]]) -> None:
        point = self.circuit.point
        now = max(point.now, point.closed)
        for gate, (key, number), is_true in answers:
            for row in self.awaited.take_out(
                key, {number, HEAD}, lambda row, g=gate: row.gate == g
            ):
                if is_true and (row.last is None or row.last >= now):
                    self.begin(key, now, row.ts)

    def carried(self, events: Events, now: int, key: Row) -> Ternary:
        """Whether a row that is awaited is within the window, and comes true."""
        return some(map(self._answer(events, now), self.awaited.entries(key)))

    def may_hold(self, events: Events, now: int, key: Row, sure: bool) -> bool:
        answers = map(self._answer(events, now), self.awaited.entries(key))
        if not sure:
            return any(answer is not False for answer in answers)
        # Few are decided at any one time-point, however many are awaited.
        return self.circuit.has_answers(events, now) and any(answer is True for answer in answers)

    def _answer(self, events: Events, now: int) -> Callable[[AwaitedRow], Ternary]:
        return lambda row: (
            row.first <= now
            and (row.last is None or now <= row.last)
            and self.circuit.answer(row.gate, events, now)
        )
