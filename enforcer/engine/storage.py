"""The narrow interface behind which all state lives, and its in-memory form."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from operator import itemgetter
from typing import Any, Protocol

from enforcer.model.values import Row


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
    def unordered(self, prefix: Row, /) -> Collection[Row]: ...
    def members(self, prefix: Row, /) -> list[Row]:
        """Sorted, so that commands come in one order whatever holds the state."""
        ...


class Storage(Protocol):
    def rows(self, name: str, kind: object = None, /) -> Rows:
        """``kind`` is the type of the values, if they hold named tuples."""
        ...

    def index(self, name: str, /) -> Index: ...

    def keys(self, name: str, first: Row, /) -> Iterator[Row]:
        """The keys of a table that start with ``first``."""
        ...


def in_order(keys: Collection[Row]) -> list[Row]:
    try:
        return sorted(keys)
    except TypeError:
        return sorted(keys, key=lambda key: [(value is None, value) for value in key])


def variants(key: Row, open_places: tuple[int, ...]) -> list[Any]:
    """``key``, and the keys that stand for it by having no value at some of ``open_places``."""
    found: list[Any] = [key]
    for place in open_places:
        found += [(*k[:place], None, *k[place + 1 :]) for k in found if k[place] is not None]
    return found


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


def index_name(table: str, places: tuple[int, ...]) -> str:
    return f"{table}/{','.join(map(str, places))}"


class IndexedRows:
    """Rows, with the indexes that the compiled code asks for kept in step."""

    def __init__(self, name: str, storage: Storage, kind: object = None) -> None:
        self.name = name
        self.rows = storage.rows(name, kind)
        #: By their stored names, each with the function from a key to its prefix.
        self.indexes: dict[str, tuple[Index, Callable[[Row], Row]]] = {}
        self._storage = storage

    def index(self, places: tuple[int, ...]) -> Index:
        """Lists the keys under their values at ``places``."""
        return self.index_by(index_name(self.name, places), picker(places))

    def index_by(self, name: str, prefix_of: Callable[[Row], Row]) -> Index:
        if name not in self.indexes:
            self.indexes[name] = self._storage.index(name), prefix_of
        return self.indexes[name][0]

    def insert(self, key: Row, row: object) -> None:
        self.rows[key] = row
        for index, prefix_of in self.indexes.values():
            index.add(prefix_of(key), key)

    def list_under(self, name: str, key: Row) -> None:
        index, prefix_of = self.indexes[name]
        index.add(prefix_of(key), key)

    def delete(self, key: Row) -> None:
        del self.rows[key]
        for index, prefix_of in self.indexes.values():
            index.remove(prefix_of(key), key)


def picker(places: tuple[int, ...]) -> Callable[[Row], Row]:
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))
