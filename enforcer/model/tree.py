"""The typed syntax tree that both formats end in.

It has few constructs: `logic` expresses the rest by them, and keeps negation off AND and OR.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from enforcer.diagnostics import Span
from enforcer.model.functions import Function
from enforcer.model.intervals import Interval
from enforcer.model.values import Type, Value

WILDCARD = "_"

_T = TypeVar("_T")


class computed_once(Generic[_T]):
    """`functools.cached_property` without the lock that Python 3.11 takes for each new node."""

    def __init__(self, compute: Callable[[Any], _T]) -> None:
        self._compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, node: object, _owner: type | None = None) -> _T:
        if node is None:
            return self  # type: ignore[return-value]
        value = vars(node)[self._name] = self._compute(node)
        return value


class Var(NamedTuple):
    """A variable. ``serial`` tells apart those that share a name."""

    name: str
    type: Type
    serial: int
    #: Whether it can come from a term with no value, and so have none itself.
    partial: bool = False


@dataclass(frozen=True)
class Const:
    value: Value


@dataclass(frozen=True)
class Apply:
    function: Function
    args: tuple[Term, ...]


Term = Var | Const | Apply


def type_of(term: Term) -> Type:
    if isinstance(term, Const):
        return Type.of(term.value) or Type.INT
    return term.type if isinstance(term, Var) else term.function.results[0]


def subterms(terms: Iterable[Term]) -> Iterator[Term]:
    for term in terms:
        yield term
        if isinstance(term, Apply):
            yield from subterms(term.args)


def variables(*terms: Term) -> tuple[Var, ...]:
    """The variables of ``terms``, in order of appearance."""
    found: dict[Var, None] = {}
    for term in terms:
        if isinstance(term, Var):
            found[term] = None
        elif isinstance(term, Apply):
            found |= dict.fromkeys(variables(*term.args))
    return tuple(found)


def is_total(*terms: Term) -> bool:
    """Whether ``terms`` have a value under every assignment."""
    for term in terms:
        if isinstance(term, Var):
            if term.partial:
                return False
        elif isinstance(term, Apply) and not (term.function.total and is_total(*term.args)):
            return False
    return True


@dataclass(frozen=True)
class Formula:
    span: Span | None = field(default=None, compare=False, repr=False, kw_only=True)

    @property
    def children(self) -> tuple[Formula, ...]:
        return ()

    @computed_once
    def free(self) -> tuple[Var, ...]:
        """The free variables, in order of appearance."""
        if isinstance(self, Atom):
            return variables(*self.args)
        bound = self.variables if isinstance(self, Exists) else ()
        inner = {var: None for child in self.children for var in child.free}
        return tuple([var for var in inner if var not in bound] if bound else inner)

    @computed_once
    def memo(self) -> dict[object, Any]:
        """What the analysis has worked out about this very node, which it meets again and again."""
        return {}

    def walk(self) -> Iterator[Formula]:
        """This node, and then those below it from left to right."""
        return iter((self, *self._below))

    @computed_once
    def _below(self) -> list[Formula]:
        found = []
        for child in self.children:
            found.append(child)
            found += child._below
        return found


@dataclass(frozen=True)
class Truth(Formula):
    value: bool


TRUE, FALSE = Truth(True), Truth(False)


@dataclass(frozen=True)
class Atom(Formula):
    """A relation applied to terms. ``if_undefined`` is its truth when a term has no value."""

    args: tuple[Term, ...]
    if_undefined: bool = field(default=False, kw_only=True)


@dataclass(frozen=True)
class EventAtom(Atom):
    """``barred`` holds the truth values that the author forbids the enforcer to give it here."""

    name: str
    observable: bool = True
    barred: frozenset[bool] = frozenset()
    #: Whether the author wrote it in a premise.
    is_premise: bool = field(default=False, compare=False)


@dataclass(frozen=True)
class ClockAtom(Atom):
    """``ts(t)`` or ``tp(i)``: the timestamp or the index of the time-point."""

    name: str


@dataclass(frozen=True)
class Compare(Atom):
    """``=``, ``<`` or ``<=``."""

    operator: str


@dataclass(frozen=True)
class Aggregate(Atom):
    """``args`` are the values of ``groups``, and then the results for that group.

    Every variable of ``body`` is bound here, so the node is a relation like any other atom.
    """

    operator: str | Function
    terms: tuple[Term, ...]
    groups: tuple[Var, ...]
    body: Formula
    #: Whether a group with no rows has a result too, such as 0.
    has_default: bool = False

    @property
    def children(self) -> tuple[Formula, ...]:
        return (self.body,)

    @property
    def keys(self) -> tuple[Term, ...]:
        return self.args[: len(self.groups)]

    @property
    def results(self) -> tuple[Term, ...]:
        return self.args[len(self.groups) :]

    @property
    def locals(self) -> tuple[Var, ...]:
        """The variables whose values tell the rows of one group apart."""
        inner = dict.fromkeys((*self.body.free, *variables(*self.terms)))
        return tuple(var for var in inner if var not in self.groups)


@dataclass(frozen=True)
class Not(Formula):
    body: Formula

    @property
    def children(self) -> tuple[Formula, ...]:
        return (self.body,)


@dataclass(frozen=True)
class Junction(Formula):
    """``side`` is the index of the part through which the author wants it enforced."""

    parts: tuple[Formula, ...]
    side: int | None = None

    @property
    def children(self) -> tuple[Formula, ...]:
        return self.parts


@dataclass(frozen=True)
class And(Junction):
    pass


@dataclass(frozen=True)
class Or(Junction):
    pass


@dataclass(frozen=True)
class Exists(Formula):
    variables: tuple[Var, ...]
    body: Formula

    @property
    def children(self) -> tuple[Formula, ...]:
        return (self.body,)


@dataclass(frozen=True)
class UnaryTemporal(Formula):
    """``body`` at the nearest other time-point at which ``scope`` holds."""

    interval: Interval
    body: Formula
    scope: Formula = TRUE

    @property
    def children(self) -> tuple[Formula, ...]:
        return (self.body, self.scope)


@dataclass(frozen=True)
class Previous(UnaryTemporal):
    pass


@dataclass(frozen=True)
class Next(UnaryTemporal):
    pass


@dataclass(frozen=True)
class BinaryTemporal(Formula):
    """``right`` at some time-point within ``interval``, and ``left`` on the way there."""

    interval: Interval
    left: Formula
    right: Formula
    side: int | None = None

    @property
    def children(self) -> tuple[Formula, ...]:
        return (self.left, self.right)

    @property
    def counts_present(self) -> bool:
        """Whether ``right`` at this very time-point is enough."""
        return self.interval.has_zero


@dataclass(frozen=True)
class Since(BinaryTemporal):
    """If ``strict``, ``right`` must hold at an earlier time-point than this one."""

    strict: bool = False

    @property
    def counts_present(self) -> bool:
        return self.interval.has_zero and not self.strict


@dataclass(frozen=True)
class Until(BinaryTemporal):
    """It also holds if the ``expiry`` condition does at its deadline. Only a duty has one."""

    expiry: Formula = FALSE

    @property
    def children(self) -> tuple[Formula, ...]:
        both = (self.left, self.right)
        return both if self.expiry == FALSE else (*both, self.expiry)
