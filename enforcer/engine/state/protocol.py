"""The protocol that every kind of state follows."""

# The hooks that most kinds do not need are empty on purpose.
# ruff: noqa: B027

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from enforcer.engine.runtime.indexed import IndexedRows
from enforcer.engine.state.findings import Finding
from enforcer.engine.state.repartition import Repartition
from enforcer.engine.state.structures import Structures
from enforcer.model.events import Events
from enforcer.model.values import Row


class Backfill(NamedTuple):
    """How derived rows are made when an edit of the policy adds them: from each key of a table."""

    table: str
    take_in: Callable[[Row], None]


@dataclass
class Inventory:
    """What the kinds store, by stored name. Each text says what the rows are, for a message."""

    #: Knowledge of the past. An edit that needs a new table starts without it, which is a loss.
    tables: dict[str, str] = field(default_factory=dict)
    #: Open duties. An edit that removes them is a loss.
    obligations: dict[str, str] = field(default_factory=dict)
    #: The formulas that need the retained history, by their canonical text.
    recalled: dict[str, str] = field(default_factory=dict)
    #: The tables whose indexes are to be listed, and built when an edit adds one.
    indexed: list[IndexedRows] = field(default_factory=list)
    #: Other rows that may be missing with no loss. Each entry comes after those that it reads.
    derived: dict[str, Backfill | None] = field(default_factory=dict)


class StateKind(ABC):
    """All the state of one kind in one engine. A new kind subclasses this, and joins `KINDS`.

    A kind opens its tables in `Structures.storage` when it is made, after the backend has added its
    structures. Those rows are checkpointed and hidden from dry runs with no help from the kind.
    `save`, `load` and `fork` are for what a kind holds in memory, and go together.
    """

    #: Whether `record` must be called. That turns off the fast paths and direct answers.
    observes = False

    def __init__(self, structures: Structures) -> None:
        self.structures = structures

    def record(self, events: Events, now: int) -> None:
        """Take in an enforced time-point, for a kind that compiled code does not update."""

    def save(self, header: dict[str, Any]) -> None:
        """Before a checkpoint: write what is in memory to ``header``, or to the storage."""

    def load(self, header: Mapping[str, Any]) -> None:
        """Read what `save` wrote. A field is missing if this kind has never been saved."""

    def fork(self, original: Self) -> None:
        """Before a dry run: copy what ``original`` has in memory, sharing nothing mutable."""

    def scan(self, key: str, now: int) -> Iterable[Finding]:
        """What inspection shows about ``key``. It must change nothing."""
        return ()

    def count_open(self, counts: Counter[str]) -> None:
        """Add the open duties of each rule."""

    @abstractmethod
    def describe(self, inventory: Inventory) -> None:
        """Add what this kind stores. Migration keeps, builds and deletes tables by it."""

    def prune(self) -> None:
        """After migration: delete obsolete rows that no layout lists."""

    def prepare_to_move(self) -> None:
        """Before a reshard, on an old shard: bring the rows into the form that `adopt` reads."""

    @classmethod
    @abstractmethod
    def adopt(cls, olds: Sequence[Self], news: Sequence[Self], repartition: Repartition) -> None:
        """Fill the empty ``news`` from the ``olds``. Both have one entry for each shard."""

    @abstractmethod
    def drop(self, key: str) -> None:
        """Delete all that belongs to ``key``, as if the key had never been seen."""
