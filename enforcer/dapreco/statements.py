"""The rules of the knowledge base, as either XML dialect states them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

OBLIGATION, PERMISSION, CONSTITUTIVE = "obligation", "permission", "constitutive"


class Unconvertible(Exception):
    """A rule has no reading that we can be sure of."""


@dataclass(frozen=True)
class RioVariable:
    name: str


@dataclass(frozen=True)
class Applied:
    function: str
    args: tuple[RioTerm, ...]


#: A plain string is a constant.
RioTerm = RioVariable | Applied | str


def variables_of(terms: tuple[RioTerm, ...]) -> Iterator[RioVariable]:
    for term in terms:
        if isinstance(term, Applied):
            yield from variables_of(term.args)
        elif isinstance(term, RioVariable):
            yield term


@dataclass(frozen=True, eq=False)
class RioAtom:
    """If ``reified``, its first argument names an event or state, which it only describes."""

    name: str
    args: tuple[RioTerm, ...]
    reified: bool = False
    #: Under negation as failure.
    absent: bool = False


@dataclass(frozen=True)
class Statement:
    key: str
    provision: str | None
    kind: str
    premise: tuple[RioAtom, ...] = ()
    conclusion: tuple[RioAtom, ...] = ()
    #: The variables that each side quantifies in so many words. Only the newer dialect does.
    quantified: tuple[frozenset[RioVariable], frozenset[RioVariable]] | None = None
    defects: tuple[str, ...] = ()
    #: Why its XML could not be read, if it could not.
    unreadable: str | None = None
