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

    def page(self, name: str, after: Row | None, size: int) -> tuple[list[Row], Row | None]:
        keys = sorted(self.rows(name), key=repr)
        keys = [key for key in keys if after is None or repr(key) > repr(after)][:size]
        return keys, keys[-1] if len(keys) == size else None

    def drop(self, name: str, *, as_prefix: bool = False) -> None:
        parts = [*self.tables.items(), *((n, index.sets) for n, index in self.indexes.items())]
        for stored, part in parts:
            if stored.startswith(name) if as_prefix else stored == name:
                part.clear()

    def clear(self) -> None:
        """Empty each table and index, for whoever has them open."""
        self.drop("", as_prefix=True)
