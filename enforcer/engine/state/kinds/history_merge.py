"""Resharding the retained history, and the instances that are judged on it.

The old shards' histories are merged into one. Each new shard gets all its time-points, with its own
events in them, so a position means the same on every shard.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from enforcer.analysis.keys import KeyColumns
from enforcer.engine.runtime.rows import RetainedTimePoint
from enforcer.engine.state.repartition import Repartition
from enforcer.engine.state.structures import Structures
from enforcer.model.events import Events
from enforcer.model.values import Row
from enforcer.protocol import shard_of


@dataclass
class _MergedPoint:
    ts: int
    events: Events
    #: What it has that every shard has: events and instances with no key.
    common: set[tuple[str, Row]]
    #: By watchlist and known values: the new shards of each instance, and what it has reported.
    instances: list[tuple[str, Row, Sequence[int], tuple[Row, ...]]] = field(default_factory=list)


def merge_histories(
    olds: Sequence[Structures], news: Sequence[Structures], repartition: Repartition
) -> None:
    seconds: dict[int, list[list[_MergedPoint]]] = {}
    for shard, old in enumerate(olds):
        for each in _time_points(repartition, shard, old):
            seconds.setdefault(each.ts, [[] for _ in olds])[shard].append(each)
    merged = [each for ts in sorted(seconds) for each in reversed(list(_merged(seconds[ts])))]
    for home, new in enumerate(news):
        new.history.adopt([_share(each, new.keys, home, len(news)) for each in merged])
    for position, each in enumerate(merged, news[0].history.first):
        for name, known, homes, reported in each.instances:
            for watchlist in (news[home].watchlists[name] for home in homes):
                if (key := (position, *known)) not in watchlist.rows:
                    watchlist.open(key)
                watchlist.rows[key] = tuple(dict.fromkeys([*watchlist.rows.get(key), *reported]))


def _time_points(repartition: Repartition, shard: int, old: Structures) -> list[_MergedPoint]:
    history, found = old.history, []
    for position in range(history.first, history.last + 1):
        events = history.events_at(position)
        common = {
            (n, row) for n, rows in events.items() if n not in old.keys.events for row in rows
        }
        found.append(_MergedPoint(history.time(position), events, common))
    for name in old.watchlists:
        for key, reported in old.keyed[name].items():
            each, known = found[int(key[0]) - history.first], key[1:]
            owner = old.keyed[name].owner_of(key)
            homes = repartition.homes(shard, owner, is_replicated=False)
            each.instances.append((name, known, homes, reported))
            if owner is None:
                each.common.add((name, known))
    return found


def _merged(shards: list[list[_MergedPoint]]) -> Iterator[_MergedPoint]:
    """The time-points of one second, from the last, since each shard has forgotten at its own pace.

    Those of different keys may come in any order. One that all shards have seen comes once.
    """
    while any(shards):
        for points in shards:
            while points and not points[-1].common:
                yield points.pop()
        if not any(shards):
            return
        first, *others = (points for points in shards if points)
        whole = first.pop()
        for other in [each.pop() for each in others if each[-1].common & whole.common]:
            whole.instances += other.instances
            for name, rows in other.events.items():
                whole.events.setdefault(name, {}).update(rows)
        yield whole


def _share(point: _MergedPoint, keys: KeyColumns, home: int, shards: int) -> RetainedTimePoint:
    def is_ours(name: str, row: Row) -> bool:
        column = keys.events.get(name)
        return column is None or shard_of(row[column.position], shards) == home

    events = (
        (n, tuple(row for row in rows if is_ours(n, row))) for n, rows in point.events.items()
    )
    return RetainedTimePoint(point.ts, tuple((name, rows) for name, rows in events if rows))
