"""A large policy is compiled once, and each engine gets a copy of that on its own storage."""

from __future__ import annotations

import io
import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from enforcer.analysis.nodes import Table
from enforcer.analysis.steps import RulePlan, Step
from enforcer.engine.backend.program import Draft, compile_plans
from enforcer.engine.memory import MemoryStorage
from enforcer.engine.state import State
from enforcer.language.saved import Saved
from enforcer.language.specification import Rule
from enforcer.model.functions import Function
from enforcer.model.storage import Storage
from enforcer.model.tree import Formula

#: Fewer rules compile about as fast as they are copied.
_WORTH_SAVING = 12
_MOST_IN_MEMORY = 8
#: These never change, so all copies share them.
_SHARED = (Formula, Function, Rule, RulePlan, Step, Table)

_in_memory: dict[bytes, Blueprint] = {}


@dataclass(frozen=True)
class Blueprint:
    """A pickled `Draft`. It refers by number to the storage, its parts, and the shared objects."""

    pickled: bytes
    #: The names of the tables, each with the type of its values, and those of the indexes.
    tables: dict[str, object]
    indexes: list[str]
    shared: list[object]

    @classmethod
    def of(cls, plans: Sequence[RulePlan], takes_late: bool) -> Blueprint:
        storage = _NotingStorage()
        draft = compile_plans(tuple(plans), State(storage, takes_late))
        own = [storage, *storage.tables.values(), *storage.indexes.values()]
        pickler = _Pickler(file := io.BytesIO(), own)
        pickler.dump(draft)
        return cls(file.getvalue(), storage.kinds, list(storage.indexes), pickler.shared)

    def on(self, storage: Storage) -> Draft:
        tables = (storage.rows(name, kind) for name, kind in self.tables.items())
        objects = [storage, *tables, *map(storage.index, self.indexes), *self.shared]
        draft: Draft = _Unpickler(io.BytesIO(self.pickled), objects).load()
        return draft


def draft_of(plans: Sequence[RulePlan], storage: Storage, takes_late: bool) -> Draft:
    if blueprint := _blueprint_of(plans, takes_late):
        draft = blueprint.on(storage)
        # Instances that version 1 left open need code of their own.
        if draft.state.left_open.isdisjoint(draft.state.verdicts):
            return draft
    return compile_plans(plans, State(storage, takes_late))


def _blueprint_of(plans: Sequence[RulePlan], takes_late: bool) -> Blueprint | None:
    fingerprints = [plan.fingerprint for plan in plans]
    if len(plans) < _WORTH_SAVING or not all(fingerprints):
        return None
    saved = Saved("program", fingerprints, takes_late)
    blueprint: Blueprint | None = _in_memory.get(saved.key) or saved.load()
    if blueprint is None:
        try:
            saved.save(blueprint := Blueprint.of(plans, takes_late))
        except RecursionError:
            return None
    if saved.key not in _in_memory and len(_in_memory) >= _MOST_IN_MEMORY:
        _in_memory.clear()
    _in_memory[saved.key] = blueprint
    return blueprint


class _NotingStorage(MemoryStorage):
    def __init__(self) -> None:
        super().__init__()
        self.kinds: dict[str, object] = {}

    def rows(self, name: str, kind: object = None) -> dict[Any, Any]:
        self.kinds.setdefault(name, kind)
        return super().rows(name)


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, own: list[Any]) -> None:
        super().__init__(file)
        self.shared: list[object] = []
        self._numbers = {id(each): number for number, each in enumerate(own)}

    def persistent_id(self, value: object) -> int | None:
        if isinstance(value, _SHARED) and id(value) not in self._numbers:
            self._numbers[id(value)] = len(self._numbers)
            self.shared.append(value)
        return self._numbers.get(id(value))


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, objects: list[Any]) -> None:
        super().__init__(file)
        self._objects = objects

    def persistent_load(self, number: int) -> Any:
        return self._objects[number]
