"""The narrow interface behind which all state lives."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any, Protocol

from enforcer.model.values import Row


class Rows(Protocol):
    """A mapping. Its values are scalars or nested tuples of them, and never None.

    Look `get` up for each read: a cache replaces it when it evicts rows.
    """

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
        """The keys of a table that start with ``first``. The table must not change meanwhile."""
        ...

    def page(self, name: str, after: Row | None, size: int, /) -> tuple[list[Row], Row | None]:
        """About ``size`` keys that a table may have, and the ``after`` of the next page, if any."""
        ...

    def drop(self, name: str, /, *, as_prefix: bool = False) -> None:
        """Delete a table or index that nothing will read again, or all whose names start so."""
        ...


def in_order(keys: Collection[Row]) -> list[Row]:
    try:
        return sorted(keys)
    except TypeError:
        return sorted(keys, key=lambda key: [(value is None, value) for value in key])
