"""Reading a shard's changelog into RocksDB: all along as a standby, and to its end as an owner."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from enforcer.diagnostics import StateError
from enforcer.kafka.partition_reader import PartitionReader
from enforcer.shard.changelog import MARKER
from enforcer.store.cache import Change
from enforcer.store.rocks import Rocks

_ROWS_AT_ONCE = 20_000


class Follower:
    def __init__(self, reader: PartitionReader, rocks: Rocks, tombstone_life: float) -> None:
        self._reader = reader
        self._rocks = rocks
        self._tombstone_life = tombstone_life
        self._is_reading = False
        #: The rows since the last marker.
        self._pending: list[Change] = []

    @property
    def lag(self) -> int | None:
        """About how many records it has still to read, if it is reading."""
        return self._reader.lag if self._is_reading else None

    def _start(self) -> None:
        first, end = self._reader.span()
        offset, written = self._rocks.position()
        if offset > end:
            raise StateError(
                f"the broker has lost data: {self._reader} is behind the data folder",
                help="restore the broker, or delete the folder to go on from what the broker has",
            )
        # Compaction may since have removed the news that a row was deleted.
        if offset and time.time() - written > self._tombstone_life / 2 and end > offset + 1:
            self._rocks.clear()
            offset = 0
        self._pending = []
        self._reader.seek(max(first, offset))
        self._is_reading = True

    def follow(self, timeout: float) -> None:
        """Take in what has come, or comes within ``timeout`` seconds."""
        if not self._is_reading:
            self._start()
        messages: Any = self._reader.read(timeout)
        pending, before = self._pending, len(self._pending)
        pending += [(message.key(), message.value()) for message in messages]
        markers = (n + 1 for n in reversed(range(before, len(pending))) if pending[n][0] == MARKER)
        # Compaction leaves only the last marker, so a long run is written without one.
        whole = len(pending) if messages and len(pending) >= _ROWS_AT_ONCE else 0
        if whole := next(markers, whole):
            self._rocks.write(pending[:whole], messages[whole - before - 1].offset() + 1)
            del pending[:whole]

    def catch_up(self, keep_waiting: Callable[[], None]) -> list[bytes]:
        """Read all that the changelog has now, and stop. Return the keys after the last marker."""
        if not self._is_reading:
            self._start()
        _, end = self._reader.span()
        while self._reader.position < end:
            keep_waiting()
            self.follow(0.02)
        self.stop()
        return [key for key, _ in self._pending]

    def stop(self) -> None:
        self._reader.stop()
        self._is_reading = False
