"""The narrow interface behind which all state lives, and its in-memory form."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from enforcer.language.values import Row


class Rows(Protocol):
    """A mapping. Its values are scalars or nested tuples of them, and never None."""

    def __contains__(self, key: Row, /) -> bool: ...
    def get(self, key: Row, /) -> Any: ...
    def __setitem__(self, key: Row, value: Any, /) -> None: ...
    def __delitem__(self, key: Row, /) -> None: ...


class Index(Protocol):
    """Sets of keys, each under a prefix."""

    def add(self, prefix: Row, key: Row, /) -> None: ...
    def remove(self, prefix: Row, key: Row, /) -> None: ...
    def members(self, prefix: Row, /) -> list[Row]:
        """Sorted, so that commands come in one order whatever holds the state."""
        ...


class Storage(Protocol):
    def rows(self, name: str, kind: object = None, /) -> Rows:
        """``kind`` is the type of the values, if they hold named tuples."""
        ...

    def index(self, name: str, /) -> Index: ...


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
        return sorted(self.sets.get(prefix, ()))


class MemoryStorage:
    def __init__(self) -> None:
        self.tables: dict[str, dict[Row, Any]] = {}
        self.indexes: dict[str, MemoryIndex] = {}

    def rows(self, name: str, _kind: object = None) -> dict[Row, Any]:
        return self.tables.setdefault(name, {})

    def index(self, name: str) -> MemoryIndex:
        return self.indexes.setdefault(name, MemoryIndex())


def index_name(table: str, places: tuple[int, ...]) -> str:
    return f"{table}/{','.join(map(str, places))}"


class IndexedRows:
    """Rows, with the indexes that the compiled code asks for kept in step."""

    def __init__(self, name: str, storage: Storage, kind: object = None) -> None:
        self.name = name
        self.rows = storage.rows(name, kind)
        self.indexes: dict[tuple[int, ...], Index] = {}
        self._storage = storage

    def lookup(self, places: tuple[int, ...]) -> Callable[[Row], list[Row]]:
        """A function from the values at ``places`` to the keys that have them."""
        if places not in self.indexes:
            self.indexes[places] = self._storage.index(index_name(self.name, places))
        return self.indexes[places].members

    def insert(self, key: Row, row: object) -> None:
        self.rows[key] = row
        for places in self.indexes:
            self.list_under(places, key)

    def list_under(self, places: tuple[int, ...], key: Row) -> None:
        self.indexes[places].add(tuple([key[place] for place in places]), key)

    def delete(self, key: Row) -> None:
        del self.rows[key]
        for places, index in self.indexes.items():
            index.remove(tuple([key[place] for place in places]), key)
