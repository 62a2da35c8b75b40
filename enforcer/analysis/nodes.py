"""The atoms that stand for stored state in a query, and the tables behind them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from enforcer.model.intervals import Interval
from enforcer.model.tree import Aggregate, Atom, Formula, Next, Until, Var, computed_once


@dataclass(frozen=True)
class Table:
    """For each ``key``: when ``begin`` held at earlier time-points, with ``keep`` ever since."""

    name: str
    key: tuple[Var, ...] = field(compare=False)
    interval: Interval = field(compare=False)
    begin: Formula = field(compare=False)
    keep: Formula = field(compare=False)
    #: The subformula that it serves, as the author wrote it.
    source: Formula = field(compare=False)
    #: The columns of the key that can be undefined. Such a row stands for every value there.
    open_columns: tuple[int, ...] = field(default=(), compare=False)
    #: If the future decides the operand: its residual. ``begin`` then says where it may hold.
    residual: Formula | None = field(default=None, compare=False)
    #: The name under which version 1 kept these rows, if that was another.
    former_name: str | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Stored(Atom):
    """The table has a row for ``args`` whose time lies within its interval."""

    table: Table


@dataclass(frozen=True)
class StoredAggregate(Atom):
    """An aggregate over the query ``body``. With a ``table``, it follows that table's changes."""

    name: str
    source: Aggregate = field(compare=False)
    body: Formula = field(compare=False)
    table: Table | None = field(compare=False)
    #: Comparisons that a row of the table must pass.
    filter: Formula = field(compare=False)
    #: If an undefined value can leave open whether a row belongs: the count of those that may.
    wider: StoredAggregate | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Undecided(Atom):
    """The table awaits a row for ``args``: now certain if ``sure``, or else possible."""

    table: Table
    sure: bool


class DirtySource(NamedTuple):
    """An event or a table, and the columns that hold a key."""

    source: str | Table
    columns: tuple[int, ...]


@dataclass(frozen=True)
class Dirty(Atom):
    """One of the ``feeds`` has changed for ``args`` since the last time-point."""

    name: str
    feeds: tuple[DirtySource, ...] = field(compare=False)


@dataclass(frozen=True)
class Promised(Atom):
    """An open obligation gives ``EVENTUALLY interval …`` the value ``truth``."""

    obligation: str
    interval: Interval
    truth: bool


@dataclass(frozen=True)
class Recall(Formula):
    """Judged on retained history, ``body`` is certain if ``sure``, and else possible."""

    body: Formula
    sure: bool

    @property
    def children(self) -> tuple[Formula, ...]:
        return (self.body,)


@dataclass(frozen=True)
class Unfolding(Formula):
    """A part of a *residual*: a query whose value may be left to later time-points."""


@dataclass(frozen=True)
class Awaited(Unfolding):
    """``source`` from the next time-point on. Nothing changes for it unless ``concern`` holds."""

    source: Until | Next
    completes: Formula
    lasts: Formula
    concern: Formula
    lapses: Formula

    @property
    def children(self) -> tuple[Formula, ...]:
        return self.completes, self.lasts, self.concern, self.lapses

    @computed_once
    def free(self) -> tuple[Var, ...]:
        return self.source.free


@dataclass(frozen=True)
class Some(Unfolding):
    """``body`` for one of the values that ``guard`` finds."""

    variables: tuple[Var, ...]
    guard: Formula
    body: Formula

    @property
    def children(self) -> tuple[Formula, ...]:
        return self.guard, self.body

    @computed_once
    def free(self) -> tuple[Var, ...]:
        inner = dict.fromkeys((*self.guard.free, *self.body.free))
        return tuple(var for var in inner if var not in self.variables)


@dataclass(frozen=True)
class Carried(Unfolding):
    """One of the rows that a table awaits turns out to be there."""

    row: Undecided

    @property
    def children(self) -> tuple[Formula, ...]:
        return (self.row,)
