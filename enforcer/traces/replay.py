"""Running one engine over a whole trace."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from enforcer.engine.commands import Command
from enforcer.engine.engine import Engine
from enforcer.engine.point import Late
from enforcer.model.values import MAX_TIMESTAMP
from enforcer.traces.items import Entry, LateTimePoint, Run, Tick, TimePoint


def replay(
    engine: Engine, trace: Iterable[Entry | Run], until: int | None = None
) -> Iterator[Command]:
    """The clock stops at the last timestamp or at ``until``, whichever is later."""
    last, step = -1, engine.step
    for item in trace:
        if type(item) is TimePoint:
            last, events = item
            if commands := step(last, events):
                yield from commands
        elif type(item) is Run:
            last = item.times[-1]
            yield from engine.step_each(item.times, item.names, item.rows, item.unread)
        elif type(item) is LateTimePoint:
            last = item.ts
            yield from engine.step_late(last, item.events, Late(item.dated, item.load))
        elif type(item) is Tick:
            last = max(last, item.ts)
            yield from engine.close(item.closes)
    yield from engine.close(last if until is None else max(last, until))


def end_of_time(engine: Engine) -> Iterator[Command]:
    """MonPoly ends a log with an empty time-point beyond every window, and reports none there."""
    point, engine.on_time_point = engine.state.point, None
    last = point.position
    yield from (
        command for command in engine.step(2 * MAX_TIMESTAMP, {}) if command.position <= last
    )
    point.position = last
