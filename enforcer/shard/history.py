"""Taking loaded history into the engines of a shard, or into those of a dry run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from enforcer.analysis.sharding import ShardPlan
from enforcer.engine import Engine
from enforcer.model.events import Events, Late, Load
from enforcer.plan.commands import EngineCommand
from enforcer.plan.splitter import Splitter
from enforcer.wire.items import EventItem, HistoryItem, parts_of, unwrapped


class HistoryTaker:
    def __init__(self, plan: ShardPlan, engines: Mapping[str, Engine]) -> None:
        self._engines = engines
        self._groups = {name: route.group for name, route in Splitter(plan, 1).sole_routes.items()}

    def take(
        self,
        items: Sequence[HistoryItem],
        now: int,
        load: Load,
        on_commands: Callable[[list[EngineCommand], str], object],
        on_left_out: Callable[[HistoryItem, Late, Events], object],
    ) -> Counter[str]:
        """Return how many time-points were `taken`, and of those `in_doubt` and `left_out`."""
        counts = Counter(taken=len(items))
        for group, engine in self._engines.items():
            on_commands(engine.move_to(now), group)
        for entry in items:
            item = entry if type(entry) is EventItem else unwrapped(entry)
            late = Late(item.ts, load)
            if isinstance(item, EventItem):
                group = self._groups[item.event]
                if commands := self._engines[group].step_one(now, item.event, item.row, late):
                    on_commands(commands, group)
            else:
                for group, events in item.parts.items():
                    copy = {name: dict(rows) for name, rows in events.items()}
                    on_commands(self._engines[group].step(now, copy, late), group)
            if not late.is_applied:
                counts["left_out"] += 1
                on_left_out(entry, late, next(iter(parts_of(item).values())))
            elif late.is_uncertain:
                counts["in_doubt"] += 1
        return counts
