"""Residual formulas, stored so that an event touches only the residuals that it concerns.

A residual is a small circuit. Its leaves wait in a queue for each key, as obligations do. Each gate
is an OR that counts its open inputs, and a wire may negate. An answer travels from a leaf upwards,
so its cost does not depend on how many residuals are open, or how wide they are.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from enforcer.analysis.nodes import Awaited
from enforcer.engine.runtime.last_seen import KeyQuery, Projected
from enforcer.engine.runtime.point import OpenTimePoint
from enforcer.engine.runtime.queues import HEAD, Page, Queues
from enforcer.engine.runtime.residuals import (
    Either,
    GateLink,
    Opposite,
    Residual,
    Ternary,
    Window,
    every,
    some,
)
from enforcer.engine.runtime.rows import Gate, Leaf
from enforcer.model.events import Events
from enforcer.model.logic import events_in
from enforcer.model.storage import Storage
from enforcer.model.timers import TimerQueue
from enforcer.model.tree import Next
from enforcer.model.values import Row

#: A wire is the number of the gate that it leads to, negative if it negates. This one leads out.
_OUT = 1

#: Takes the subject and the answer of each residual that a time-point has decided.
Listener = Callable[[list[tuple[int, Any, bool]]], None]


class Waiting(Queues):
    """The leaves of one future operator, by the values of its free variables."""

    #: Compiled: the keys whose leaves this time-point may concern, and the operands' residuals.
    touched: KeyQuery
    completes: Callable[..., Ternary]
    lasts: Callable[..., Ternary]
    #: Compiled, if the operator has an expiry condition: whether that holds.
    lapses: Callable[..., bool] | None = None

    def __init__(self, name: str, node: Awaited, circuit: Circuit, storage: Storage) -> None:
        super().__init__(name, storage, tuple[Leaf, ...])
        self.circuit, self.source = circuit, node.source
        #: When the operator was last completed, if that is remembered.
        self.completions: Projected | None = None
        self.is_next = isinstance(node.source, Next)
        self.reads = {event.name for event in events_in(node.source)}
        self._interval = node.source.interval

    def ask(self, key: Row, now: int) -> Ternary:
        point = self.circuit.point
        since = point.late.dated if point.late and not (self.is_next or point.caused) else now
        first, last = self._interval.window(since)
        if since < now and self.completions and (met := self.completions.last(key)) >= first:
            if last is None or met <= last:
                return True
        if self.lapses and last is not None and point.closed < now:
            last = max(last, now)
        is_over = last is not None and last < max(now, point.closed + 1)
        if is_over:
            return bool(self.lapses and self.lapses(point.events, now, *key))
        return Window(self, key, first, last, since)


class Circuit:
    """The residuals of one place in a policy."""

    listener: Listener

    def __init__(self, name: str, circuits: Circuits, storage: Storage) -> None:
        self.name = name
        self.point = circuits.point
        self._gates_name = f"{name}.gates"
        self.gates = storage.rows(self._gates_name, Gate)
        self.waitings: list[Waiting] = []
        self._circuits = circuits
        self._storage = storage
        self._counts = storage.rows(f"{name}.counts")
        self.reload()

    def reload(self) -> None:
        #: The number of its newest gate, and how many residuals are open.
        self._saved: tuple[int, int] = self._counts.get(()) or (_OUT, 0)
        self._serial: int = self._saved[0]
        self.count: int = self._saved[1]
        for waiting in self.waitings:
            waiting.reload()

    def save(self) -> None:
        if (self._serial, self.count) != self._saved:
            self._counts[()] = self._saved = self._serial, self.count

    def copy_from(self, other: Circuit) -> None:
        self._serial, self.count = other._serial, other.count
        for waiting, theirs in zip(self.waitings, other.waitings, strict=True):
            waiting.spilled = theirs.spilled

    def add_waiting(self, name: str, node: Awaited) -> Waiting:
        waiting = Waiting(name, node, self, self._storage)
        self.waitings.append(waiting)
        self._circuits.waitings[waiting.name] = waiting
        return waiting

    def next_gate(self) -> int:
        """The number that the next residual will have."""
        return self._serial + 1

    def all_gates(self) -> Iterator[tuple[int, Gate]]:
        keys = self._storage.keys(self._gates_name, ())
        return ((int(key[0]), self.gates.get(key)) for key in keys)

    def root_of(self, wire: int) -> int | None:
        """The topmost gate that ``wire`` leads to, or None if a gate on the way is decided."""
        while (gate := self.gates.get((abs(wire),))) and not gate.is_topmost:
            wire = gate.wire
        return abs(wire) if gate else None

    def discard(self, is_unwanted: Callable[[int, Any], bool]) -> list[tuple[str, int]]:
        """Remove the gates of residuals, by topmost gate and subject. Return the links they had."""
        gates = dict(self.all_gates())
        roots = {n for n, gate in gates.items() if gate.is_topmost and is_unwanted(n, gate.subject)}
        # A gate under a decided one waits for its leaves, which may be about to go too.
        gone = {None, *roots}
        for number in [number for number in gates if self.root_of(number) in gone]:
            del self.gates[number,]
        self.count -= len(roots)
        return [link for root in sorted(roots) for link in gates[root].links]

    def adopt(self, number: int, gate: Gate) -> None:
        self.gates[number,] = gate
        self.count += gate.is_topmost

    def skip_to(self, number: int) -> None:
        """Let no later residual have a number below this."""
        self._serial = max(self._serial, number)

    def open(self, residual: Residual, subject: Any) -> int:
        self.count += 1
        wire = _OUT
        if isinstance(residual, Opposite):
            residual, wire = residual.residual, -_OUT
        return self._gate(residual, wire, subject)

    def connect(self, residual: Residual, wire: int) -> None:
        match residual:
            case Opposite(inner):
                self.connect(inner, -wire)
            case Either():
                self._gate(residual, wire, None)
            case Window(waiting, key, first, last, since):
                waiting.append(key, Leaf(first, last, wire, since))
                if last is not None:
                    self._circuits.deadlines.push(last, waiting.name, key)
            case GateLink(other, number):
                gate = other.gates.get((number,))
                other.gates[number,] = gate._replace(links=(*gate.links, (self.name, wire)))

    def _gate(self, residual: Residual, wire: int, subject: Any) -> int:
        options = residual.options if isinstance(residual, Either) else (residual,)
        self._serial = number = self.next_gate()
        self.gates[number,] = Gate(len(options), wire, subject)
        for option in options:
            self.connect(option, number)
        return number

    def has_answers(self, events: Events, now: int) -> bool:
        return self in self._circuits.preview(events, now).answers

    def answer(self, gate: int, events: Events | None, now: int) -> Ternary:
        """The value of a residual if the time-point stays as it is. If it is gone, false."""
        if (gate,) not in self.gates:
            return False
        decided = self._circuits.preview(events, now).answers.get(self, {}).get(gate)
        return GateLink(self, gate) if decided is None else decided


class CircuitChanges:
    """What a time-point does to the circuits, worked out before any of it is stored."""

    def __init__(self, circuits: dict[str, Circuit]) -> None:
        self._circuits = circuits
        #: How many inputs each gate that it reaches has left. With none, the gate is decided.
        self.inputs: dict[tuple[Circuit, int], int] = {}
        self.answers: dict[Circuit, dict[int, bool]] = {}
        self.queues: list[tuple[Waiting, Row, list[Page]]] = []
        #: The leaves whose operands have left residuals of their own.
        self.grown: list[tuple[Circuit, Residual, int]] = []

    def send(self, circuit: Circuit, wire: int, value: bool) -> None:
        signals = [(circuit, wire, value)]
        while signals:
            circuit, wire, value = signals.pop()
            gate, value = circuit.gates.get((number := abs(wire),)), value == (wire > 0)
            if gate is None or not (left := self.inputs.get((circuit, number), gate.inputs)):
                continue
            self.inputs[circuit, number] = left = 0 if value else left - 1
            if not left and abs(gate.wire) != _OUT:
                signals.append((circuit, gate.wire, value))
            elif not left:
                self.answers.setdefault(circuit, {})[number] = value = value == (gate.wire > 0)
                # An edit of the policy may have removed a circuit.
                known = self._circuits
                signals += ((known[name], to, value) for name, to in gate.links if name in known)


class Circuits:
    def __init__(self, storage: Storage, point: OpenTimePoint, deadlines: TimerQueue) -> None:
        self.point = point
        self.deadlines = deadlines
        #: Each comes after those that it reads.
        self.all: dict[str, Circuit] = {}
        self.waitings: dict[str, Waiting] = {}
        #: The keys with a leaf whose window ends at the time that is being closed.
        self.ending: dict[str, set[Row]] = {}
        self._storage = storage
        self._progress = CircuitChanges(self.all)
        self._version: object = None
        self._advanced = -2

    def add(self, name: str) -> Circuit:
        self.all[name] = Circuit(name, self, self._storage)
        return self.all[name]

    def copy_from(self, other: Circuits) -> None:
        self._version, self._advanced, self.ending = None, other._advanced, {}
        for name, circuit in self.all.items():
            circuit.copy_from(other.all[name])

    def put_last(self, circuit: Circuit) -> None:
        self.all[circuit.name] = self.all.pop(circuit.name)

    def preview(self, events: Events | None, now: int) -> CircuitChanges:
        """With no ``events`` there is no time-point, and only windows end."""
        point = self.point
        version = point.position, point.closed, events is None or len(point.journal) + 2
        if version != self._version and (events is None or self._advanced != point.position):
            self._version, self._progress = version, CircuitChanges(self.all)
            for waiting in (w for each in self.all.values() for w in each.waitings):
                for key, completes, lasts in self._concerned(waiting, events, now):
                    self._follow(waiting, key, completes, lasts, now, events or {})
        return self._progress

    def _concerned(
        self, waiting: Waiting, events: Events | None, now: int
    ) -> Iterator[tuple[Row, Ternary, Ternary]]:
        ending = self.ending.get(waiting.name, ())
        keys = () if events is None else waiting.touched(events, now)
        for key in keys:
            completes, lasts = (
                waiting.completes(events, now, *key),
                waiting.lasts(events, now, *key),
            )
            if completes is not False or lasts is not True or key in ending:
                yield key, completes, lasts
        if ending:
            yield from ((key, False, True) for key in sorted(ending, key=repr) if key not in keys)

    def _follow(
        self,
        waiting: Waiting,
        key: Row,
        completes: Ternary,
        lasts: Ternary,
        now: int,
        events: Events,
    ) -> None:
        point, progress, pages = self.point, self._progress, []
        is_late = point.late and not (waiting.is_next or point.caused)
        moment = point.late.dated if point.late and is_late else now
        for number, leaves in waiting.pages(key):
            rest = []
            for leaf in leaves:
                is_open = leaf.last is None or leaf.last > point.closed
                done = leaf.first <= moment and completes
                if is_open and ((done is False and lasts is True) or leaf.since > moment):
                    rest.append(leaf)
                    continue
                again = is_open and Window(waiting, key, leaf.first, leaf.last, leaf.since)
                if not is_open and waiting.lapses and waiting.lapses(events, now, *key):
                    done = True
                answer = done is True or some([done, every([lasts, again])])
                if isinstance(answer, bool):
                    progress.send(waiting.circuit, leaf.wire, answer)
                else:
                    progress.grown.append((waiting.circuit, answer, leaf.wire))
            if len(rest) < len(leaves):
                pages.append((number, tuple(rest)))
            if rest and number != HEAD:
                break
        if pages:
            progress.queues.append((waiting, key, pages))

    def advance(self, events: Events | None, now: int) -> None:
        """Store the progress, and tell the listener of each circuit of its answers."""
        progress = self.preview(events, now)
        self._version, self._progress, self.ending = None, CircuitChanges(self.all), {}
        self._advanced = self._advanced if events is None else self.point.position
        self._store(progress)

    def falsify(self, links: list[tuple[str, int]]) -> None:
        """Between time-points: send false along links whose residuals have been discarded."""
        progress = CircuitChanges(self.all)
        for name, wire in links:
            if name in self.all:
                progress.send(self.all[name], wire, False)
        self._version = None
        self._store(progress)

    def _store(self, progress: CircuitChanges) -> None:
        for waiting, key, pages in progress.queues:
            waiting.rewrite(key, pages)
        told = {
            circuit: [(n, circuit.gates.get((n,)).subject, value) for n, value in answers.items()]
            for circuit, answers in progress.answers.items()
        }
        for (circuit, number), left in progress.inputs.items():
            if left:
                circuit.gates[number,] = circuit.gates.get((number,))._replace(inputs=left)
            else:
                del circuit.gates[number,]
        for circuit, residual, wire in progress.grown:
            if (abs(wire),) in circuit.gates:
                circuit.connect(residual, wire)
        for circuit, answers in told.items():
            circuit.count -= len(answers)
            circuit.listener(answers)
