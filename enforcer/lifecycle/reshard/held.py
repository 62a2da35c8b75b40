"""Dealing out the items that the old shards still hold, since they wait for another source."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from msgspec import msgpack
from msgspec.structs import replace

from enforcer.model.events import Events
from enforcer.plan.deployed import DeployedPolicy
from enforcer.plan.splitter import Shares
from enforcer.shard.merge import Merge
from enforcer.wire.items import Extra, Item
from enforcer.wire.rows import Held, MergeState
from enforcer.wire.watermarks import furthest


class _Record(NamedTuple):
    """A source record, put together from its items."""

    item: Item
    shares: Shares
    extra: Extra | None
    #: The shard that answers for it, if a rule says which.
    decider: int | None


def joint_state(merges: Sequence[Merge]) -> MergeState:
    """They have heard of the same offsets, and have the same horizon."""
    joint = MergeState(horizon=max(merge.state.horizon for merge in merges))
    for state in (merge.state for merge in merges):
        joint.source_set = joint.source_set or state.source_set
        joint.idle_timeouts = sorted({*joint.idle_timeouts, *state.idle_timeouts})
        joint.barriers += state.barriers
        for source, front in state.fronts.items():
            known = joint.fronts.setdefault(source, replace(front))
            known.position, known.last = (
                max(known.position, front.position),
                max(known.last, front.last),
            )
            known.watermark = furthest(known.watermark, front.watermark)
    return joint


def held_rows(
    merges: Sequence[Merge], new: DeployedPolicy, most_bytes: int
) -> Iterator[tuple[int, Held]]:
    """Each with its new shard."""
    by_source: dict[str, dict[int, list[Item]]] = {}
    for row in (row for merge in merges for row in merge.held()):
        for item in row.items:
            by_source.setdefault(row.source, {}).setdefault(item.offset, []).append(item)
    for source, by_offset in by_source.items():
        dealt: dict[int, list[Item]] = {}
        for shard, item in _dealt(
            [_joined(by_offset[n], new) for n in sorted(by_offset)], new.shards
        ):
            dealt.setdefault(shard, []).append(item)
        for shard, items in dealt.items():
            for some in _in_rows(items, most_bytes):
                yield shard, Held(source, some[0].offset, new.routing.digest, some)


def _joined(items: list[Item], new: DeployedPolicy) -> _Record:
    events: Events = {}
    for item in items:
        for part in item.events_by_group("").values():
            for name, rows in part.items():
                events.setdefault(name, {}).update(rows)
    shares = new.splitter.split(events) if any(item.event or item.parts for item in items) else {}
    extras = [item.extra for item in items if item.extra]
    extra = max(extras, key=lambda each: bool(each.request or each.copy), default=None)
    last = max(items, key=lambda item: (item.time, item.sent))
    return _Record(
        last, shares, extra, new.splitter.decider(extra.subject if extra else None, shares)
    )


def _dealt(records: list[_Record], shards: int) -> Iterator[tuple[int, Item]]:
    # A tombstone stays in order with the other gated records of its key if one shard passes them.
    by_key = {
        each.extra.copy.key: each.decider
        for each in records
        if each.extra and each.extra.copy and each.decider is not None
    }
    rank = (-1, 0)
    for item, shares, extra, decider in records:
        extras: dict[int, Extra] = {}
        if extra and (extra.tick is not None or extra.confirm):
            extras = dict.fromkeys(range(shards), extra)
        elif extra:
            if decider is None:
                decider = by_key.get(extra.copy.key, 0) if extra.copy else 0
            if extra.dry_run:
                shares = {decider: shares.get(decider, {})}
            others = Extra(subject=extra.subject, expires=extra.expires, once=extra.once)
            # Every shard has its share already, so the answer need not wait for that.
            extras = dict.fromkeys(shares, others) | {decider: replace(extra, shared=None)}
        rank = max(rank, (item.time, item.sent))
        for shard in {*shares, *extras}:
            parts = shares.get(shard, {})
            yield shard, Item(item.offset, item.ts, *rank, "", (), parts, extras.get(shard))


def _in_rows(items: list[Item], most_bytes: int) -> Iterator[list[Item]]:
    some, size = list[Item](), 0
    for item in items:
        some.append(item)
        if (size := size + len(msgpack.encode(item))) >= most_bytes:
            yield some
            some, size = [], 0
    if some:
        yield some
