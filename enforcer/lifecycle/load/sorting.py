"""Sorting history by key and then by time, on disk, so that each key's comes in one piece."""

from __future__ import annotations

import contextlib
import itertools
import marshal
import tempfile
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import IO, Any

from enforcer.analysis.lateness import permissive_events
from enforcer.analysis.sharding import Group, ShardPlan
from enforcer.model.events import Events
from enforcer.model.values import Row

#: Its owner, its timestamp, its order within that second, and an event's name and arguments. For
#: several events the name is empty, and the arguments are pairs of the two.
SortEntry = tuple[str, int, bool, str, tuple[Any, ...]]

#: An owner is one of these stages, the number of a group of rules, and a key. What concerns every
#: key comes first if it can only allow more, and else last, when the state that it bears on is in.
FIRST, KEYED, UNSHARDED, LAST = "0123"
_IN_MEMORY, _AT_ONCE, _MOST_FILES = 250_000, 1_000, 100
#: Where an owner's key starts.
KEY = 5


class Sorter(contextlib.ExitStack):
    """Its files have no names, so nothing of them outlives the process."""

    def __init__(self, plan: ShardPlan) -> None:
        super().__init__()
        #: The latest timestamp.
        self.until = 0
        self._spilled = 0
        #: The events that no rule reads.
        self.unread: set[str] = set()
        self._entries: list[SortEntry] = []
        self._files: list[IO[bytes]] = []
        self._routes: dict[str, list[tuple[str, int | None, bool]]] = {}
        for number, group in enumerate(plan.groups):
            self._add_routes(number, group)

    @property
    def count(self) -> int:
        return self._spilled + len(self._entries)

    def _add_routes(self, number: int, group: Group) -> None:
        permissive = permissive_events(group.plans)
        for name, column in group.routes.items():
            keyless = FIRST if name in permissive else LAST
            stage = UNSHARDED if not group.key else keyless if column is None else KEYED
            route = f"{stage}{number:0{KEY - 1}}", column, name not in permissive
            self._routes.setdefault(name, []).append(route)

    def add_one(self, ts: int, name: str, row: Row) -> None:
        if name not in self._routes:
            self.unread.add(name)
            return
        for start, column, is_strict in self._routes[name]:
            owner = start if column is None else f"{start}{row[column]}"
            self._entries.append((owner, ts, is_strict, name, row))
        if ts > self.until:
            self.until = ts
        if len(self._entries) >= _IN_MEMORY:
            self._spill()

    def add(self, ts: int, events: Events) -> None:
        owned: dict[str, list[tuple[bool, str, Row]]] = {}
        for name, rows in events.items():
            if name not in self._routes:
                self.unread.add(name)
                continue
            for start, column, is_strict in self._routes[name]:
                for row in rows:
                    owner = start if column is None else f"{start}{row[column]}"
                    owned.setdefault(owner, []).append((is_strict, name, row))
        for owner, found in owned.items():
            if len(found) == 1:
                self._entries.append((owner, ts, *found[0]))
            else:
                pairs = tuple(sorted((name, row) for _, name, row in found))
                self._entries.append((owner, ts, max(found)[0], "", pairs))
            self.until = max(self.until, ts)
        if len(self._entries) >= _IN_MEMORY:
            self._spill()

    def _spill(self) -> None:
        entries, self._entries = sorted(self._entries), []
        self._spilled += len(entries)
        self._files.append(self._written([entries]))
        if len(self._files) >= _MOST_FILES:
            self._files = [self._written(_merged([_read(file) for file in self._files]))]

    def _written(self, runs: Iterable[list[SortEntry]]) -> IO[bytes]:
        file = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        for block in (block for run in runs for block in _blocks(run)):
            data = marshal.dumps(block)
            file.write(len(data).to_bytes(8) + data)
        return file

    def in_order(self) -> Iterator[SortEntry]:
        self._entries.sort()
        runs = [_blocks(self._entries), *map(_read, self._files)]
        return itertools.chain.from_iterable(_merged(runs))


def _blocks(entries: list[SortEntry]) -> Iterator[list[SortEntry]]:
    return (entries[start : start + _AT_ONCE] for start in range(0, len(entries), _AT_ONCE))


def _read(file: IO[bytes]) -> Iterator[list[SortEntry]]:
    with file:
        file.seek(0)
        while size := int.from_bytes(file.read(8)):
            yield marshal.loads(file.read(size))


def _merged(runs: list[Iterator[list[SortEntry]]]) -> Iterator[list[SortEntry]]:
    """A block at a time, since sorting finds the runs in it far sooner than `heapq` merges them."""
    heads = [(block, run) for run in runs if (block := next(run, None))]
    while heads:
        bound, taken, rest = min(block[-1] for block, _ in heads), list[SortEntry](), []
        for block, run in heads:
            taken += block[: (cut := bisect_right(block, bound))]
            if following := block[cut:] or next(run, []):
                rest.append((following, run))
        heads = rest
        yield sorted(taken)
