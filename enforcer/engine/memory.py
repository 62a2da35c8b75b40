"""A storage in plain dicts, for an engine whose state need not outlive the process."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

from enforcer.model.storage import in_order
from enforcer.model.values import Row


class MemoryIndex:
    def __init__(self) -> None:
        self.sets: dict[Row, set[Row]] = {}

    def add(self, prefix: Row, key: Row) -> None:
        self.sets.setdefault(prefix, set()).add(key)

    def remove(self, prefix: Row, key: Row) -> None:
        self.sets[prefix].remove(key)
        if not self.sets[prefix]:
            del self.sets[prefix]

    def members(self, prefix: Row) -> list[Row]:
        return in_order(self.sets.get(prefix, ()))

    def unordered(self, prefix: Row) -> Collection[Row]:
        return self.sets.get(prefix, ())


class MemoryStorage:
    def __init__(self) -> None:
        self.tables: dict[str, dict[Row, Any]] = {}
        self.indexes: dict[str, MemoryIndex] = {}

    def rows(self, name: str, _kind: object = None) -> dict[Row, Any]:
        return self.tables.setdefault(name, {})

    def index(self, name: str) -> MemoryIndex:
        return self.indexes.setdefault(name, MemoryIndex())

    def keys(self, name: str, first: Row) -> Iterator[Row]:
        return (key for key in list(self.rows(name)) if key[: len(first)] == first)

    def clear(self) -> None:
        """Empty each table and index, for whoever has them open."""
        for part in (*self.tables.values(), *(index.sets for index in self.indexes.values())):
            part.clear()
