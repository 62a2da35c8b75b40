"""Where each row of the old shards belongs, once there is another number of shards."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from enforcer.engine.state.keyed import KeyedTable
from enforcer.model.values import Row, Value
from enforcer.protocol import key_hash


@dataclass(frozen=True)
class Repartition:
    #: The number of shards.
    before: int
    after: int
    #: To be called between two rows. It may write out what the storages have gathered.
    on_row: Callable[[], None]

    def homes(self, shard: int, owner: Value | None, *, is_replicated: bool) -> Sequence[int]:
        """The new shards for what the old ``shard`` has of ``owner``.

        An event with no key reaches every shard, and may leave rows there about keys that are
        another shard's. Those rows never counted, and are left behind. What has no owner goes to
        every new shard: from one old shard if it ``is_replicated``, and else from each.
        """
        if owner is None:
            return range(0 if shard and is_replicated else self.after)
        hashed = key_hash(owner)
        return (hashed % self.after,) if hashed % self.before == shard else ()

    def rows(self, olds: Iterable[KeyedTable]) -> Iterator[tuple[int, Row, Any]]:
        """Given one table on each old shard: the new shard, key and value of each of its rows."""
        for shard, table in enumerate(olds):
            for row_key, value in table.items():
                owner = table.owner_of(row_key)
                for home in self.homes(shard, owner, is_replicated=table.is_replicated):
                    yield home, row_key, value
                self.on_row()

    def copy(self, olds: Iterable[KeyedTable], news: Iterable[KeyedTable]) -> None:
        """Move a table that has no indexes to keep up."""
        targets = [table.storage.rows(table.name) for table in news]
        for home, row_key, value in self.rows(olds):
            targets[home][row_key] = value
