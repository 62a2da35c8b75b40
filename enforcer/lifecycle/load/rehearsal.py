"""A dry run of a load: what it would lead to in a deployment that knows nothing else."""

from __future__ import annotations

import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from enforcer.analysis.sharding import ShardPlan
from enforcer.engine import Engine
from enforcer.lifecycle.load.sending import Pieces
from enforcer.model.events import Load
from enforcer.plan.commands import EngineCommand
from enforcer.shard.history import HistoryTaker
from enforcer.store.cache import Cache, Namespace
from enforcer.store.rocks import scratch

_CACHED_ROWS = 200_000


def rehearse(
    plan: ShardPlan,
    pieces: Pieces,
    now: int,
    on_command: Callable[[EngineCommand], None],
    on_taken: Callable[[int], None],
) -> Counter[str]:
    """``pieces`` are for one shard. The state is on disk, since it may not fit in memory."""
    counts = Counter[str]()

    def on_commands(commands: list[EngineCommand], _group: str = "") -> None:
        for command in commands:
            on_command(command)

    with tempfile.TemporaryDirectory() as folder, scratch(Path(folder)) as rocks:
        cache = Cache(rocks, _CACHED_ROWS)
        engines = {g.name: Engine(g.plans, Namespace(cache, f"{g.name}/")) for g in plan.groups}
        taker = HistoryTaker(plan, engines)
        for _, piece in pieces:
            load = Load(now, now, piece.is_complete)
            counts += taker.take(piece.items, now, load, on_commands, lambda *_: None)
            if cache.size > _CACHED_ROWS:
                rocks.write(cache.take_changes(), 0)
                cache.written()
            on_taken(len(piece.items))
        for engine in engines.values():
            on_commands(engine.close(now))
    return counts
