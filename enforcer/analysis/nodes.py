"""The atoms that stand for stored state in a query, and the tables behind them."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Container
from dataclasses import dataclass, field

from enforcer.language.intervals import Interval
from enforcer.language.tree import Aggregate, Atom, Formula, Var


def stored_name(kind: str, text: str) -> str:
    """The name under which state is stored, so that an edited policy finds what it can reuse."""
    return f"{kind}:{hashlib.sha256(text.encode()).hexdigest()[:12]}"


def unused_name(kind: str, text: str, taken: Container[str]) -> str:
    """A `stored_name` for state that no two places of a policy may share."""
    names = (stored_name(kind, text + "'" * copy) for copy in itertools.count())
    return next(name for name in names if name not in taken)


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


@dataclass(frozen=True)
class Stored(Atom):
    """The table has a row for ``args`` whose time lies within its interval."""

    table: Table


@dataclass(frozen=True)
class Tally(Atom):
    """An aggregate over the query ``body``. With a ``table``, it follows that table's changes."""

    name: str
    source: Aggregate = field(compare=False)
    body: Formula = field(compare=False)
    table: Table | None = field(compare=False)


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
