"""Moving and dropping the residuals of a circuit, for the kinds whose entries they are about."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any

from enforcer.engine.runtime.circuits import Circuit
from enforcer.engine.runtime.queues import HEAD, Queues
from enforcer.engine.state.keyed import KeyedTable
from enforcer.engine.state.repartition import Repartition
from enforcer.engine.state.structures import Structures
from enforcer.model.values import Row, Value

#: An entry of a queue: a shard, the key of the queue, and the entry.
QueueEntry = tuple[int, Row, Any]


class ResidualMover:
    """Each old shard has numbered its gates from 2 on, so each is given a range of its own."""

    def __init__(
        self, olds: Iterable[Structures], news: Iterable[Structures], repartition: Repartition
    ) -> None:
        self._olds, self._news, self._repartition = list(olds), list(news), repartition
        sizes = (
            max((circuit.next_gate() for circuit in old.circuits.all.values()), default=0)
            for old in self._olds
        )
        *self._bases, self.end = accumulate(sizes, initial=0)

    def wire(self, shard: int, wire: int) -> int:
        """The new number of a wire or gate of the old ``shard``."""
        return wire if abs(wire) <= 1 else wire + self._bases[shard] * (1 if wire > 0 else -1)

    def entries(self, olds: Iterable[Queues]) -> Iterator[QueueEntry]:
        """Given one table of queues on each old shard: every entry, with its old shard."""
        for shard, queues in enumerate(olds):
            for row_key in self._olds[shard].storage.keys(queues.name, ()):
                yield from ((shard, row_key, entry) for entry in list(queues.entries(row_key)))
                self._repartition.on_row()

    def move(
        self,
        name: str,
        owner_of: Callable[[Any], Value | None],
        *,
        is_replicated: bool,
        pages: Mapping[tuple[int, int], int] | None = None,
    ) -> None:
        """Move each gate and leaf to the owner of its residual's subject, unless that is decided.

        If the subjects are entries of queues, ``pages`` has their new pages, by new shard and gate.
        """
        olds = [old.circuits.all[name] for old in self._olds]
        news = [new.circuits.all[name] for new in self._news]

        def homes_of(shard: int, wire: int) -> Sequence[int]:
            if (root := olds[shard].root_of(wire)) is None:
                return ()
            owner = owner_of(olds[shard].gates.get((root,)).subject)
            return self._repartition.homes(shard, owner, is_replicated=is_replicated)

        for shard, old in enumerate(olds):
            for before, gate in old.all_gates():
                number = self.wire(shard, before)
                links = tuple((to, self.wire(shard, wire)) for to, wire in gate.links)
                moved = gate._replace(wire=self.wire(shard, gate.wire), links=links)
                for home in homes_of(shard, before):
                    if gate.is_topmost and pages is not None:
                        row_key, _ = gate.subject
                        moved = moved._replace(subject=(row_key, pages.get((home, number), HEAD)))
                    news[home].adopt(number, moved)
                self._repartition.on_row()
        for number, waiting in enumerate(news[0].waitings):
            leaves = (
                (home, row_key, leaf._replace(wire=self.wire(shard, leaf.wire)))
                for shard, row_key, leaf in self.entries(old.waitings[number] for old in olds)
                for home in homes_of(shard, leaf.wire)
            )
            for home, row_key, leaf in in_window_order(leaves, self._news[0].keyed[waiting.name]):
                news[home].waitings[number].append(row_key, leaf)


def in_window_order(entries: Iterator[QueueEntry], table: KeyedTable) -> Iterable[QueueEntry]:
    """A queue that belongs to no key gets entries from every old shard, which must be sorted."""

    def window(each: QueueEntry) -> tuple[int, float]:
        _, _, entry = each
        return entry.first, math.inf if entry.last is None else entry.last

    return sorted(entries, key=window) if table.column is None else entries


def drop_residuals(
    structures: Structures, key: str, tests: Mapping[Circuit, Callable[[int, Any], bool]]
) -> None:
    """Drop the residuals whose gate and subject pass their circuit's test, with their leaves.

    A residual of another key that is linked to a dropped one takes that as false.
    """
    links = [link for circuit, test in tests.items() for link in circuit.discard(test)]
    for circuit in tests:
        for waiting in circuit.waitings:
            table = structures.keyed[waiting.name]
            for row_key in table.owned_by(key) if table.has_owners else list(table.row_keys()):
                waiting.discard(row_key, lambda leaf, c=circuit: c.root_of(leaf.wire) is None)
    structures.circuits.falsify(links)
