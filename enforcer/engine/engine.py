"""The step function: one time-point in, commands out."""

from __future__ import annotations

import gc
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property

from enforcer.analysis.plan import RulePlan
from enforcer.engine.commands import Command, Events
from enforcer.engine.compiler.program import compile_plans
from enforcer.engine.late import LateRecorder
from enforcer.engine.obligations import Monitored, Obligations
from enforcer.engine.point import Late
from enforcer.engine.recall import Judge
from enforcer.engine.state import State
from enforcer.engine.storage import MemoryStorage, Storage
from enforcer.language.values import Row

# Analysis shows that causing ends, but it takes a user's word that a function is stable.
_MAX_PASSES = 2_000

Due = Sequence[tuple[Obligations, list[Row]]]


def tune_garbage_collector() -> None:
    """For a process that runs engines: their many small rows form no cycles worth looking for."""
    gc.freeze()
    gc.set_threshold(200_000, 50, 50)


class Engine:
    """Enforces ``plans`` on one trace. Its answers depend on nothing but the calls so far."""

    def __init__(self, plans: Sequence[RulePlan], storage: Storage | None = None) -> None:
        self.state = State(storage or MemoryStorage())
        self.program = compile_plans(plans, self.state)
        #: Called with each time-point of the enforced trace.
        self.on_time_point: Callable[[int, Events], None] | None = None
        self._plans = plans
        self._point = self.state.point
        self._keeps_history = self.state.keeps_history
        self._is_eventful, self._record = self.program.is_eventful, self.program.record
        self._shortcuts = self.program.shortcuts

    @property
    def earliest(self) -> int:
        """The least timestamp that the next time-point may have."""
        return self.state.history.soonest

    def open_obligations(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for each in self.state.open:
            counts[each.rule.name] += each.count
        return counts

    def step(self, ts: int, events: Events) -> list[Command]:
        """Judge a time-point, after any deadline before it. ``events`` become the enforced ones."""
        point = self._point
        if ts != point.now or ts <= point.closed:
            return self._move_to(ts) + self.step(ts, events)
        point.events = events
        point.position += 1
        if self._is_eventful(events, ts):
            return self._judge(ts, events, ())
        if self._keeps_history or self.on_time_point:
            return self._conclude(ts, events)
        self._record(events, ts)
        return []

    def step_one(self, ts: int, name: str, row: Row) -> list[Command]:
        """`step`, for a time-point of one event."""
        point = self._point
        if self._keeps_history or self.on_time_point:
            return self.step(ts, {name: {row: None}})
        if ts != point.now or ts <= point.closed:
            return self._move_to(ts) + self.step_one(ts, name, row)
        point.position += 1
        if (commands := self._shortcuts[name](row, ts)) is None:
            point.events = {name: {row: None}}
            return self._judge(ts, point.events, ())
        return commands

    def step_late(self, ts: int, events: Events, late: Late) -> list[Command]:
        """`step`, for events that happened at the earlier ``late.dated``.

        They take effect from ``ts`` on, as of their own time. ``late`` is told how that went.
        """
        point = self._point
        commands = self._move_to(ts)
        point.events, point.late = events, late
        point.position += 1
        try:
            return commands + self._judge(ts, events, ())
        finally:
            point.late = None

    @cached_property
    def _late_recorder(self) -> LateRecorder:
        return LateRecorder(self._plans, self.state)

    def _move_to(self, ts: int) -> list[Command]:
        if ts < self.earliest:
            raise ValueError(f"the timestamp {ts} is before {self.earliest}")
        commands = self.close(ts - 1)
        self._point.now = ts
        return commands

    def close(self, time: int) -> list[Command]:
        """Take note that no more input will come up to ``time``, and meet the deadlines."""
        state, point = self.state, self._point
        commands: list[Command] = []
        if time <= point.closed:
            return commands
        while state.deadlines.next_due <= time:
            commands += self._meet_deadlines(int(state.deadlines.next_due))
        point.closed = time
        state.expire(time + 1)
        if state.watchlists:
            self._review_watchlists()
            commands += self._take_violations()
        return commands

    def _meet_deadlines(self, time: int) -> list[Command]:
        state, point = self.state, self._point
        keys: dict[str, set[Row]] = {}
        for owner, key in state.deadlines.pop():
            if owner in state.obligations and state.obligations[owner].is_due(key, time):
                keys.setdefault(owner, set()).add(key)
        due = [
            (each, sorted(keys[name])) for name, each in state.obligations.items() if name in keys
        ]
        commands = []
        point.closed = time
        if enforced := [(each, late) for each, late in due if not each.rule.monitored]:
            state.expire(time)
            point.now, point.events = time, {}
            point.position += 1
            commands = self._judge(time, point.events, enforced)
        for obligations, late in due:
            if isinstance(obligations, Monitored):
                for key in late:
                    obligations.miss(key, time)
        return commands + self._take_violations()

    def _judge(self, now: int, events: Events, due: Due) -> list[Command]:
        point = self._point
        self._settle(events, now, due)
        self.program.monitor(events, now)
        if point.reviewed or point.opened:
            self._store_obligations()
        return self._conclude(now, events)

    def _conclude(self, now: int, events: Events) -> list[Command]:
        """Take the enforced time-point into the state, and hand over the commands."""
        point = self._point
        if self._keeps_history:
            self._review_watchlists()
        if point.late:
            self._late_recorder.record(events, now, point.late)
        else:
            self._record(events, now)
        if self._keeps_history:
            self.state.record_history()
        if self.on_time_point:
            self.on_time_point(now, events)
        if not (point.suppressed or point.caused or point.violations):
            return []
        commands = point.suppressed + point.caused + self._take_violations()
        point.suppressed.clear()
        point.caused.clear()
        return commands

    def _settle(self, events: Events, now: int, due: Due) -> None:
        """Apply the rules until a pass changes nothing: suppressions first, and then causes.

        An event is only caused or only suppressed, so each pass moves one way. If causing leads
        to a suppression, the causes start over, lest one stand for an event that never happened.
        """
        point, program = self._point, self.program
        suppressions = -1
        while suppressions != len(point.suppressed):
            if point.caused:
                point.undo_causes()
            point.causing, point.changed = False, True
            # With no event left, there is nothing more to suppress.
            while point.changed and events:
                self._start_pass()
                program.suppress(events, now)
            if program.enforce is None:
                return
            suppressions = len(point.suppressed)
            point.causing = True
            for _ in range(_MAX_PASSES):
                self._start_pass()
                for obligations, keys in due:
                    obligations.visit(events, now, keys)
                program.enforce(events, now)
                if not point.changed or suppressions != len(point.suppressed):
                    break
            else:
                rule = point.caused[-1].rule
                point.give_up(rule, (), "causing did not end: a function is not stable as declared")

    def _start_pass(self) -> None:
        point = self._point
        point.changed = False
        if point.reviewed or point.opened:
            point.reviewed.clear()
            point.opened.clear()

    def _store_obligations(self) -> None:
        for (obligations, key), entries in self._point.reviewed.items():
            obligations.store(key, entries)
        for obligations, key, entry in self._point.opened:
            obligations.add(key, entry)
        self._start_pass()

    def _review_watchlists(self) -> None:
        judge = Judge(self.state.history, self._point)
        for watchlist in self.state.watchlists.values():
            if watchlist.count:
                watchlist.review(judge, self.state.history, self._point)

    def _take_violations(self) -> list[Command]:
        taken, self._point.violations = self._point.violations, []
        return taken
