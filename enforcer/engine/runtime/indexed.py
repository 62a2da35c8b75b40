"""A stored table with its indexes."""

from __future__ import annotations

from collections.abc import Callable
from operator import itemgetter
from typing import Any

from enforcer.model.storage import Index, Storage
from enforcer.model.values import Row


def variants(key: Row, open_columns: tuple[int, ...]) -> list[Any]:
    """``key``, and the keys that stand for it by having no value at some of ``open_columns``."""
    found: list[Any] = [key]
    for column in open_columns:
        found += [(*k[:column], None, *k[column + 1 :]) for k in found if k[column] is not None]
    return found


def index_name(table: str, columns: tuple[int, ...]) -> str:
    return f"{table}/{','.join(map(str, columns))}"


class IndexedRows:
    """Rows, with the indexes that the compiled code asks for kept in step."""

    def __init__(self, name: str, storage: Storage, kind: object = None) -> None:
        self.name = name
        self.rows = storage.rows(name, kind)
        #: By their stored names, each with the function from a key to its prefix.
        self.indexes: dict[str, tuple[Index, Callable[[Row], Row]]] = {}
        self._storage = storage

    def index(self, columns: tuple[int, ...]) -> Index:
        """Lists the keys under their values at ``columns``."""
        return self.index_by(index_name(self.name, columns), picker(columns))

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


def picker(columns: tuple[int, ...]) -> Callable[[Row], Row]:
    if len(columns) > 1:
        return itemgetter(*columns)
    return itemgetter(slice(columns[0], columns[0] + 1) if columns else slice(0))
