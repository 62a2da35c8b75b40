"""Keeping an item behind those that another shard may have answered before it was sent.

Whoever has had an answer may send the next event with a clock that trails by up to the skew. If
this shard still holds its share of the answered record, the new event must not overtake that.
"""

from __future__ import annotations

from enforcer.wire.batches import Run, SourceSet
from enforcer.wire.items import Item, Rank, is_shared
from enforcer.wire.rows import CausalBarrier
from enforcer.wire.watermarks import LATEST

#: There is a barrier for each second that has such items, and beyond so many they share one.
_MOST = 64


def raise_ranks(
    items: list[Item],
    least: Rank,
    barriers: list[CausalBarrier],
    run: Run,
    source_set: SourceSet,
    at: float,
) -> None:
    """Put the new ``items`` of a run behind ``least`` and the ``barriers``, and add their own.

    ``least`` is the rank that their source has reached. A router that starts without its
    predecessor's watermark ranks below it.
    """
    skew = source_set.skew
    binding = [barrier for barrier in barriers if run.seen >= barrier.answered]
    if not (binding or run.shares) and (items[0].time, items[0].sent) >= least:
        return
    for item in items:
        own_time, written = item.time, item.sent / 1000
        reach = own_time + int(skew)
        for barrier in binding:
            if barrier.first <= reach and written >= barrier.answered - skew:
                time, sent = barrier.rank
                least = max(
                    least,
                    (time, min(sent + 1, LATEST)) if barrier.last <= reach else (reach, LATEST),
                )
        item.time, item.sent = least = max(least, (item.time, item.sent))
        if is_shared(item):
            # Under the event clock its idle timeout must pass too.
            # An earlier router may have seen it sooner.
            timeout = 0 if source_set.wall_clock else min(run.seen, written) + skew
            _add(barriers, CausalBarrier(own_time, own_time, least, max(at, timeout)))


def _add(barriers: list[CausalBarrier], new: CausalBarrier) -> None:
    def distance(barrier: CausalBarrier) -> int:
        return max(barrier.first - new.first, new.first - barrier.last, 0)

    nearest = min(barriers, key=distance, default=None)
    if nearest is None or (distance(nearest) and len(barriers) < _MOST):
        barriers.append(new)
    else:
        barriers[barriers.index(nearest)] = CausalBarrier(
            first=min(nearest.first, new.first),
            last=max(nearest.last, new.last),
            rank=max(nearest.rank, new.rank),
            answered=min(nearest.answered, new.answered),
        )
