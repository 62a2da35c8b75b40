"""Keeping an item behind those that another shard may have answered before it was sent.

Whoever has had an answer may send the next event with a clock that trails by up to the skew. If
this shard still holds its share of the answered record, the new event must not overtake that.
"""

from __future__ import annotations

from enforcer.wire.formats import AnswerFloor, Item, Rank, Run, SourceSet
from enforcer.wire.watermarks import LATEST

#: There is a floor for each second that has such items, and beyond so many they share one.
_MOST = 64


def raise_ranks(
    items: list[Item],
    least: Rank,
    floors: list[AnswerFloor],
    run: Run,
    roster: SourceSet,
    at: float,
) -> None:
    """Put the new ``items`` of a run behind ``least`` and the ``floors``, and add their own.

    ``least`` is the rank that their source has reached. A router that starts without its
    forerunner's watermark ranks below it.
    """
    skew, heeded = roster.skew, [floor for floor in floors if run.seen >= floor.answered]
    if not (heeded or run.shares) and (items[0].time, items[0].sent) >= least:
        return
    for item in items:
        own_time, written = item.time, item.sent / 1000
        reach = own_time + int(skew)
        for floor in heeded:
            if floor.first <= reach and written >= floor.answered - skew:
                time, sent = floor.rank
                least = max(
                    least, (time, min(sent + 1, LATEST)) if floor.last <= reach else (reach, LATEST)
                )
        item.time, item.sent = least = max(least, (item.time, item.sent))
        if item.extra and item.extra.shared:
            # Under the event clock it must ripen too. An earlier router may have seen it sooner.
            ripe = 0 if roster.wall_clock else min(run.seen, written) + skew
            _add(floors, AnswerFloor(own_time, own_time, least, max(at, ripe)))


def _add(floors: list[AnswerFloor], new: AnswerFloor) -> None:
    def distance(floor: AnswerFloor) -> int:
        return max(floor.first - new.first, new.first - floor.last, 0)

    nearest = min(floors, key=distance, default=None)
    if nearest is None or (distance(nearest) and len(floors) < _MOST):
        floors.append(new)
    else:
        floors[floors.index(nearest)] = AnswerFloor(
            first=min(nearest.first, new.first),
            last=max(nearest.last, new.last),
            rank=max(nearest.rank, new.rank),
            answered=min(nearest.answered, new.answered),
        )
