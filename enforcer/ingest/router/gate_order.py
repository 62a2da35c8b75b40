"""Keeping a gate's tombstones in order with the other records of their key.

Each shard commits its own copies, so two records stay in order only if one shard passes both. Where
a tombstone and another record of its key go to different shards, the second waits here until the
first has been committed.
"""

from __future__ import annotations

from typing import NamedTuple

_MOST_KEYS = 100_000
_SEVERAL = -1


class _Underway(NamedTuple):
    """The records of one key that may not have been committed yet."""

    shard: int
    last: int
    has_tombstone: bool


class GateOrder:
    def __init__(self, start: int, last_tombstone: int) -> None:
        self.last_tombstone = last_tombstone
        #: Every copy below this offset has been committed.
        self._settled = 0
        self._underway: dict[bytes, _Underway] = {}
        #: Of the records before those: the offset of the last, and of the last tombstone.
        self._unknown = start - 1, last_tombstone

    def settle(self, offset: int) -> None:
        if offset > self._settled:
            self._settled = offset
            self._underway = {k: each for k, each in self._underway.items() if each.last >= offset}

    def admit(self, key: bytes, shard: int, offset: int, *, is_tombstone: bool) -> bool:
        """Whether the record may go now. If so, it counts as gone."""
        last, last_tombstone = self._unknown
        if (last if is_tombstone else last_tombstone) >= self._settled:
            return False
        before = self._underway.get(key) or _Underway(shard, offset, False)
        has_tombstone = is_tombstone or before.has_tombstone
        if before.shard != shard and has_tombstone:
            return False
        shard = shard if before.shard == shard else _SEVERAL
        self._underway[key] = _Underway(shard, offset, has_tombstone)
        self.last_tombstone = offset if is_tombstone else self.last_tombstone
        if len(self._underway) > _MOST_KEYS:
            self._underway, self._unknown = {}, (offset, self.last_tombstone)
        return True
