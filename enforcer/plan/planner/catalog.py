"""The state that a plan declares, in the order in which the planner meets it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from enforcer.analysis.nodes import Dirty, StoredAggregate, Table
from enforcer.model.tree import EventAtom, Formula, Var
from enforcer.plan.physical import CircuitDecl, ComputedIndexDecl, IndexDecl, RecallDecl, StateDecl
from enforcer.plan.statements import Routine, RoutineSet
from enforcer.plan.terminals import IndexRef, StateRef


class MissingIndex(Exception):
    """A query needs an index, and the catalog takes no more."""


class Visit(NamedTuple):
    """State that needs the passes at a time-point, even though no rule is broken there."""

    #: If given, it needs them only while this has something open.
    state: StateRef | None
    #: If given, it needs them only if one of these occurs.
    events: list[EventAtom] | None


class Catalog(ABC):
    def __init__(self) -> None:
        self.routines = RoutineSet()
        self.labels: dict[str, str] = {}
        self.visits: list[Visit] = []
        #: A set that keeps its order: each circuit comes after those whose answers it reads.
        self.circuits: dict[str, None] = {}
        #: Once it is closed, a query that needs a new index raises `MissingIndex`.
        self.is_closed = False
        self._declared: dict[object, StateDecl | None] = {}

    @abstractmethod
    def table(self, table: Table) -> StateRef: ...

    @abstractmethod
    def aggregate(self, atom: StoredAggregate) -> StateRef: ...

    @abstractmethod
    def dirty_keys(self, atom: Dirty) -> StateRef: ...

    @property
    def declarations(self) -> tuple[StateDecl, ...]:
        return tuple(each for each in self._declared.values() if each is not None)

    def __contains__(self, key: object) -> bool:
        return key in self._declared

    def reserve(self, key: object) -> None:
        """Fix the position of a declaration whose routines may use the state that it declares."""
        self._declared.setdefault(key, None)

    def declare(self, declaration: StateDecl, key: object = None) -> None:
        self._declared[len(self._declared) if key is None else key] = declaration

    def index(self, state: StateRef, columns: tuple[int, ...], is_ordered: bool = True) -> IndexRef:
        if self._is_new_index(state, columns):
            self.declare(IndexDecl(state, columns), (state, columns))
        return IndexRef(state, columns, is_ordered)

    def computed_index(self, state: StateRef, name: str, prefix_of: Routine) -> IndexRef:
        if self._is_new_index(state, name):
            routine = self.routines.add("computed key", prefix_of.parameters, prefix_of.body)
            self.declare(ComputedIndexDecl(state, name, routine), (state, name))
        return IndexRef(state, name)

    def _is_new_index(self, state: StateRef, by: tuple[int, ...] | str) -> bool:
        if (is_new := (state, by) not in self) and self.is_closed:
            raise MissingIndex
        return is_new

    def circuit(self, name: str) -> StateRef:
        self.circuits[name] = None
        self.declare(CircuitDecl(name), state := StateRef("circuit", name))
        return state

    def recall(self, formula: Formula, known: tuple[Var, ...]) -> StateRef:
        state = StateRef("recall", f"recall {len(self._declared)}")
        self.declare(RecallDecl(state.name, formula, known))
        return state
