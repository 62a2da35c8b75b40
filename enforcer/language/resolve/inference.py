"""Type inference: each term has a slot, and each use narrows or joins slots."""

from __future__ import annotations

from collections.abc import Iterable

from enforcer.diagnostics import PolicyError, Span
from enforcer.model.values import Type

FRACTIONS = (Type.FLOAT, Type.DECIMAL)
NUMBERS = (Type.INT, *FRACTIONS)


class Slots:
    """A union-find over the types that each slot may still have.

    Slots are numbered in order of creation. After `rewind`, a second walk over the same rule gets
    the same numbers, and so knows each final type from the start.
    """

    def __init__(self, first: int = 0) -> None:
        self._parent: dict[int, int] = {}
        self._options: dict[int, tuple[Type, ...]] = {}
        self._floats: list[int] = []
        self._first = self._next = first

    def rewind(self) -> None:
        self._next = self._first
        for root in map(self._root, self._floats):
            if Type.FLOAT in self._options[root]:
                self._options[root] = (Type.FLOAT,)

    def prefer_float(self, slot: int) -> None:
        """Unless some use of the slot rules that out."""
        self._floats.append(slot)

    def new(self, options: Iterable[Type] = Type) -> int:
        if self._next not in self._parent:
            self._parent[self._next] = self._next
            self._options[self._next] = tuple(options)
        self._next += 1
        return self._next - 1

    def adopt(self, slot: int, kind: Type) -> None:
        """Take in a slot that was numbered elsewhere."""
        self._parent[slot], self._options[slot] = slot, (kind,)

    def is_fixed(self, slot: int) -> bool:
        return len(self._options[self._root(slot)]) == 1

    def type_of(self, slot: int) -> Type:
        return self._options[self._root(slot)][0]

    def require(self, slot: int, options: Iterable[Type], span: Span, context: str) -> None:
        root, allowed = self._root(slot), tuple(options)
        left = tuple(kind for kind in self._options[root] if kind in allowed)
        if not left:
            raise PolicyError(
                f"{context} needs {_words(allowed)}, but this is {_words(self._options[root])}",
                span,
            )
        self._options[root] = left

    def unify(self, slot: int, expected: int, span: Span, context: str) -> None:
        self.require(slot, self._options[self._root(expected)], span, context)
        self._parent[self._root(expected)] = self._root(slot)

    def _root(self, slot: int) -> int:
        while self._parent[slot] != slot:
            self._parent[slot] = self._parent[self._parent[slot]]
            slot = self._parent[slot]
        return slot


def _words(options: tuple[Type, ...]) -> str:
    if len(options) > 1 and options != FRACTIONS:
        return "a number"
    return "an int" if options[0] is Type.INT else f"a {options[0]}"
