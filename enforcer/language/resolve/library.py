"""Definitions as a rule sees them, each resolved once for all its uses."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from enforcer.diagnostics import Diagnostic
from enforcer.language.resolve.terms import Terms
from enforcer.language.surface import Definition
from enforcer.model.logic import functions_in
from enforcer.model.tree import Formula, Var
from enforcer.model.values import Type

#: More serials than one walk can use.
_SERIALS = 10**11


@dataclass(frozen=True)
class Closure:
    """A definition, with the definitions that it can see."""

    definition: Definition
    visible: Mapping[str, Closure]
    library: Library | None = None


Visible = Mapping[str, Closure]


@dataclass(frozen=True)
class Expansion:
    """A definition's formula, and what resolving it in place would have noted."""

    parameters: list[Var]
    body: Formula
    warnings: list[Diagnostic]
    definitions: dict[int, Definition]
    named: set[str]
    size: int
    depth: int
    reads_schedule: bool


class DefinitionWalk(Protocol):
    """What the library needs of the resolver of formulas."""

    terms: Terms

    def expand(
        self, closure: Closure, *, given: list[Var] | None = None
    ) -> tuple[list[Var], Formula]: ...
    def rewind(self) -> None: ...
    def noted(self, parameters: list[Var], body: Formula) -> Expansion: ...


class Library:
    """Resolves each definition once, so that its uses share one tree and all that is known of it.

    Parameters of one name are one variable everywhere, so most uses substitute nothing.
    """

    def __init__(self, start_walk: Callable[[int], DefinitionWalk]) -> None:
        """``start_walk`` takes the first serial that the walk may give a variable."""
        self._start_walk = start_walk
        self._known: dict[int, Expansion | None] = {}
        self._parameters: dict[tuple[str, Type], Var] = {}
        self._starts = itertools.count(2 * _SERIALS, _SERIALS)

    def expansion(self, closure: Closure) -> Expansion | None:
        """None if its uses decide its types, or if copies of it must have variables apart."""
        if (key := id(closure.definition)) not in self._known:
            # One that uses itself is then expanded in place, which says so.
            self._known[key] = None
            self._known[key] = self._resolve(closure)
        return self._known[key]

    def _resolve(self, closure: Closure) -> Expansion | None:
        formulas = self._start_walk(next(self._starts))
        slots = formulas.terms.slots
        first, body = formulas.expand(closure)
        if not all(slots.is_fixed(var.serial) for var in first) or any(functions_in(body)):
            return None
        shared = [self._parameter(var.name, slots.type_of(var.serial)) for var in first]
        formulas.rewind()
        for var in shared:
            slots.adopt(var.serial, var.type)
        return formulas.noted(*formulas.expand(closure, given=shared))

    def _parameter(self, name: str, kind: Type) -> Var:
        new = Var(name, kind, _SERIALS + len(self._parameters))
        return self._parameters.setdefault((name, kind), new)
