"""Dealing out what waits for the future: obligations, and the questions of circuits."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

from enforcer.engine.runtime.obligations import Duties
from enforcer.engine.runtime.queues import HEAD, Queues
from enforcer.engine.runtime.rows import AwaitedRow, Gate, Leaf
from enforcer.engine.state import State
from enforcer.language.specification import Rule
from enforcer.lifecycle.reshard.owners import Mover, Old, Owners, at
from enforcer.model.values import Row, Value

#: An entry of a queue: its new shard, its key, and itself.
_Dealt = tuple[int, Row, Any]


def move_pending(
    owners: Owners, olds: Sequence[Old], news: Sequence[State], on_row: Callable[[], None]
) -> None:
    mover, state = _GateMover(owners, olds, news, on_row), news[0]
    for name in state.obligations:
        mover.move_obligations(name)
    for number in range(len(state.awaiting)):
        mover.move_awaited(number)
    for name, questions in state.verdicts.items():
        place = owners.key_in(questions.rule.body, questions.variables)
        mover.move_circuit(name, partial(_owner_of_question, place), is_alike=False)


def _owner_of_question(place: int | None, subject: Any) -> Value | None:
    _, _, values = subject
    return at(values, place)


def _owner_of_entry(place: int | None, subject: Any) -> Value | None:
    key, _ = subject
    return at(key, place)


class _GateMover(Mover):
    """Each old shard has numbered its gates from 2 on, so each is given a range of its own."""

    def __init__(
        self, owners: Owners, olds: Sequence[Old], news: Sequence[State], on_row: Callable[[], None]
    ) -> None:
        super().__init__(owners, olds, news, on_row)
        sizes = (
            max((c.next_gate() for c in o.state.circuits.all.values()), default=0) for o in olds
        )
        *self._bases, end = accumulate(sizes, initial=0)
        for circuit in (each for new in news for each in new.circuits.all.values()):
            circuit.skip_to(end)
        #: By new shard and gate: the page of the entry that a question is about.
        self._pages: dict[tuple[int, int], int] = {}

    def _wire(self, shard: int, wire: int) -> int:
        return wire if abs(wire) <= 1 else wire + self._bases[shard] * (1 if wire > 0 else -1)

    def _entries(
        self, queues_of: Callable[[State], Queues], kind: object
    ) -> Iterator[tuple[int, Row, Any]]:
        """Each with its old shard and its key."""
        for shard, old in enumerate(self._olds):
            queues = queues_of(old.state)
            for key, _ in old.scan(queues.name, kind):
                yield from ((shard, key, entry) for entry in list(queues.entries(key)))
                self._on_row()

    def move_obligations(self, name: str) -> None:
        first = self._news[0].obligations[name]
        place = self._owners.key_in(first.step.formula, first.step.formula.free)
        variable = self._key_of(first.rule)

        def dealt() -> Iterator[_Dealt]:
            for shard, key, entry in self._entries(lambda state: state.obligations[name], Duties):
                # A monitored rule may await an event with no key on behalf of each key.
                owner = dict(entry.origin.bindings).get(variable) if place is None else key[place]
                moved = entry._replace(cancellation=self._wire(shard, entry.cancellation))
                yield from ((home, key, moved) for home in self._owners.homes(shard, owner))

        for home, key, entry in _in_turn(dealt(), place):
            page = self._news[home].obligations[name].adopt(key, entry)
            if entry.cancellation:
                self._pages[home, entry.cancellation] = page
        if first.cancellations:
            self.move_circuit(
                first.cancellations.name, partial(_owner_of_entry, place), is_alike=True
            )

    def _key_of(self, rule: Rule) -> str:
        place = self._owners.key_in(rule.body, rule.variables)
        return "" if place is None else rule.variables[place].name

    def move_awaited(self, number: int) -> None:
        """Questions of any key may be linked to a row that has none, so every copy is kept."""
        first = self._news[0].awaiting[number]
        place, kind = self._owners.key_in(first.source, first.variables), tuple[AwaitedRow, ...]
        dealt = (
            (home, key, row._replace(gate=self._wire(shard, row.gate)))
            for shard, key, row in self._entries(lambda state: state.awaiting[number].awaited, kind)
            for home in self._owners.homes(shard, at(key, place), is_alike=False)
        )
        for home, key, row in _in_turn(dealt, place):
            self._pages[home, row.gate] = self._news[home].awaiting[number].awaited.append(key, row)
        self.move_circuit(first.circuit.name, partial(_owner_of_entry, place), is_alike=False)

    def move_circuit(self, name: str, owner_of: Callable[[Any], Any], *, is_alike: bool) -> None:
        """A gate or a leaf goes where its question does. One whose question is answered is left."""
        is_of_entries = name not in self._news[0].verdicts

        def homes_of(shard: int, wire: int) -> Sequence[int]:
            gates = self._olds[shard].state.circuits.all[name].gates
            while (gate := gates.get((abs(wire),))) and not gate.is_topmost:
                wire = gate.wire
            return (
                self._owners.homes(shard, owner_of(gate.subject), is_alike=is_alike) if gate else ()
            )

        for shard, old in enumerate(self._olds):
            for (before,), gate in old.scan(f"{name}.gates", Gate):
                number = self._wire(shard, int(before))
                links = tuple((to, self._wire(shard, wire)) for to, wire in gate.links)
                moved = gate._replace(wire=self._wire(shard, gate.wire), links=links)
                for home in homes_of(shard, int(before)):
                    if gate.is_topmost and is_of_entries:
                        key, _ = gate.subject
                        moved = moved._replace(subject=(key, self._pages.pop((home, number), HEAD)))
                    self._news[home].circuits.all[name].adopt(number, moved)
                self._on_row()
        self._pages.clear()
        for waiting in self._news[0].circuits.all[name].waitings:
            queues_of = partial(_waiting, waiting.name)
            dealt = (
                (home, key, leaf._replace(wire=self._wire(shard, leaf.wire)))
                for shard, key, leaf in self._entries(queues_of, tuple[Leaf, ...])
                for home in homes_of(shard, leaf.wire)
            )
            place = self._owners.key_in(waiting.source, waiting.source.free)
            for home, key, leaf in _in_turn(dealt, place):
                queues_of(self._news[home]).append(key, leaf)


def _waiting(name: str, state: State) -> Queues:
    return state.circuits.waitings[name]


def _in_turn(dealt: Iterator[_Dealt], place: int | None) -> Iterable[_Dealt]:
    """A queue whose key has no owner gets entries from every old shard."""

    def window(each: _Dealt) -> tuple[int, float]:
        _, _, entry = each
        return entry.first, math.inf if entry.last is None else entry.last

    return sorted(dealt, key=window) if place is None else dealt
