"""Judging a time-point without keeping it: on a second engine, over a view of the first's state."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from enforcer.analysis.steps import RulePlan
from enforcer.engine.evaluator import Evaluator
from enforcer.engine.memory import MemoryStorage
from enforcer.engine.runtime.calls import Faults
from enforcer.engine.state import State
from enforcer.model.events import Events
from enforcer.model.storage import Storage, in_order
from enforcer.model.values import Row
from enforcer.plan.commands import CAUSE, Command


class DryRun(NamedTuple):
    commands: list[Command]
    #: Whether judging it for real would change any state.
    leaves_trace: bool


class TooFarAhead(Exception):
    """More would have to happen before that time than the dry run may work through."""


class DryRunner:
    """One serves any number of engines that have the same plans, one call at a time."""

    def __init__(self, plans: Sequence[RulePlan], faults: Faults | None = None) -> None:
        self._view = _View()
        self._evaluator = Evaluator(plans, self._view, faults=faults)
        self._opened: WeakKeyDictionary[State, _Opened] = WeakKeyDictionary()

    def judge(self, real: State, ts: int, events: Events, most_changes: int) -> DryRun:
        """What `Engine.step` would give. Deadlines on the way may make ``most_changes`` changes."""
        view, evaluator = self._view, self._evaluator
        if (opened := self._opened.get(real)) is None:
            opened = self._opened[real] = _Opened(real.storage)
        view.start(opened, most_changes)
        try:
            evaluator.state.copy_from(real)
            evaluator.move_to(ts)
            view.changes, view.most_changes = 0, math.inf
            commands = evaluator.step(ts, {name: dict(rows) for name, rows in events.items()})
        finally:
            changes = view.finish()
        causes = any(command.action == CAUSE for command in commands)
        return DryRun(commands, bool(changes or causes or real.keeps_history))


class _Opened(dict[Any, Any]):
    """The real table or index behind each of the view's."""

    def __init__(self, storage: Storage) -> None:
        self.storage = storage

    def __missing__(self, part: _Rows | _Index) -> Any:
        storage = self.storage
        is_index = isinstance(part, _Index)
        self[part] = storage.index(part.name) if is_index else storage.rows(part.name, part.kind)
        return self[part]


class _View:
    """A storage that reads another, and keeps its own changes only until `finish`."""

    def __init__(self) -> None:
        self._nothing = self.opened = _Opened(MemoryStorage())
        self.changes, self.most_changes = 0, math.inf
        self._parts: dict[tuple[type, str], Any] = {}
        self._changed: list[_Part] = []

    def rows(self, name: str, kind: object = None) -> _Rows:
        rows: _Rows = self._parts.setdefault((_Rows, name), _Rows(self, name, kind))
        return rows

    def index(self, name: str) -> _Index:
        index: _Index = self._parts.setdefault((_Index, name), _Index(self, name, None))
        return index

    def keys(self, name: str, first: Row) -> Iterator[Row]:
        """No rule lists a table, so this leaves out the view's own changes."""
        return self.opened.storage.keys(name, first)

    def start(self, opened: _Opened, most_changes: int) -> None:
        self.opened, self.changes, self.most_changes = opened, 0, most_changes

    def note(self, part: _Part) -> None:
        if not part.changed:
            self._changed.append(part)
        self.changes += 1
        if self.changes > self.most_changes:
            raise TooFarAhead

    def finish(self) -> int:
        while self._changed:
            self._changed.pop().changed.clear()
        self.opened = self._nothing
        return self.changes


class _Part:
    def __init__(self, view: _View, name: str, kind: object) -> None:
        self.name, self.kind = name, kind
        self.changed: dict[Row, Any] = {}
        self._view = view


class _Rows(_Part):
    def get(self, key: Row) -> Any:
        return self.changed[key] if key in self.changed else self._view.opened[self].get(key)

    def __contains__(self, key: Row) -> bool:
        return self.get(key) is not None

    def __setitem__(self, key: Row, value: Any) -> None:
        if value != self.get(key):
            self._view.note(self)
            self.changed[key] = value

    def __delitem__(self, key: Row) -> None:
        self[key] = None


class _Index(_Part):
    def add(self, prefix: Row, key: Row) -> None:
        self._view.note(self)
        self.changed.setdefault(prefix, {})[key] = True

    def remove(self, prefix: Row, key: Row) -> None:
        self._view.note(self)
        self.changed.setdefault(prefix, {})[key] = False

    def unordered(self, prefix: Row) -> Collection[Row]:
        keys: Collection[Row] = self._view.opened[self].unordered(prefix)
        if changed := self.changed.get(prefix):
            return [key for key, is_in in (dict.fromkeys(keys, True) | changed).items() if is_in]
        return keys

    def members(self, prefix: Row) -> list[Row]:
        return in_order(self.unordered(prefix))
