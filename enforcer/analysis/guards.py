"""Which variables a formula confines to finitely many values.

Quantifiers range over all values of a type. A variable is *guarded* by a formula if every value
that satisfies it can be drawn from present or past events.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import cast

from enforcer.analysis.nodes import Dirty, Recall, Stored, StoredAggregate, Undecided
from enforcer.analysis.timing import is_settled
from enforcer.model.logic import negate
from enforcer.model.tree import (
    FALSE,
    Aggregate,
    And,
    Apply,
    Atom,
    BinaryTemporal,
    ClockAtom,
    Compare,
    EventAtom,
    Exists,
    Formula,
    Next,
    Not,
    Or,
    Previous,
    Since,
    Term,
    Until,
    Var,
    is_total,
    subterms,
    variables,
)

Vars = frozenset[Var]
NOTHING: Vars = frozenset()


@dataclass(frozen=True, eq=False)
class Guards:
    """What may serve as a guard."""

    #: Future events may, for a reader who can wait for them.
    future: bool = False
    #: These events may not.
    ignored: frozenset[str] = frozenset()
    #: Terms and aggregates that make new values may not.
    stable_only: bool = False
    #: What may have no value may not.
    total_only: bool = False

    def __call__(self, formula: Formula, bound: Vars = NOTHING) -> Vars:
        """The variables outside ``bound`` that are guarded wherever ``formula`` may hold."""
        if bound.issuperset(formula.free):
            return NOTHING
        # Only its own variables matter to it.
        key = self, bound.intersection(formula.free)
        found: Vars | None = formula.memo.get(key)
        if found is None:
            found = formula.memo[key] = self._guards(formula, key[1]) - bound
        return found

    def _guards(self, formula: Formula, bound: Vars) -> Vars:
        match formula:
            case EventAtom(args, name, observable):
                return _direct(args) if observable and name not in self.ignored else NOTHING
            case Stored(args, table) | Undecided(args, table) if self.total_only:
                return _direct(tuple(a for i, a in enumerate(args) if i not in table.open_columns))
            case ClockAtom(args) | Stored(args) | Undecided(args) | Dirty(args):
                return _direct(args)
            case Compare() | StoredAggregate() if self.total_only and formula.if_undefined:
                keys = (
                    formula.args[: len(formula.source.groups)]
                    if isinstance(formula, StoredAggregate)
                    else ()
                )
                return _direct(keys) if is_total(*keys) else NOTHING
            case Compare(args, "="):
                for one, other in (args, args[::-1]):
                    if bound.issuperset(variables(other)) and self._may_compute(other):
                        return _direct((one,))
            case Aggregate():
                return self._aggregate(formula, formula, bound)
            case StoredAggregate():
                return self._aggregate(formula, formula.source, bound)
            case And(parts):
                known, before = bound, -1
                while len(known) > before:
                    before = len(known)
                    for part in parts:
                        known |= self(part, known)
                return known
            case Or(parts):
                return frozenset.intersection(*(self(part, bound) for part in parts))
            case Exists(inner, body):
                return self(body, bound.difference(inner)).difference(inner)
            case Recall(body) | Previous(_, body):
                return self(body, bound)
            case Next(_, body) if self.future:
                return self(body, bound)
            case Since() | Until():
                return self.by_right(formula, bound) | self.by_left(formula, bound)
            case Not(Exists(inner, body)):
                return self(negate(body), bound.difference(inner)).difference(inner)
            case Not(Recall(body)):
                return self(negate(body), bound)
            case Not(BinaryTemporal(counts_present=True, right=right)):
                return self(negate(right), bound)
        return NOTHING

    def by_right(self, formula: BinaryTemporal, bound: Vars) -> Vars:
        """The variables that the right operand guards, wherever it is that it holds."""
        return self(formula.right, bound) if self.future or isinstance(formula, Since) else NOTHING

    def by_left(self, formula: BinaryTemporal, bound: Vars) -> Vars:
        """The variables guarded by what must hold now: the left operand, or either one."""
        left = self(formula.left, bound)
        return left & self(formula.right, bound) if left and formula.counts_present else left

    def _may_compute(self, *terms: Term) -> bool:
        return not self.stable_only or is_stable(*terms)

    def _aggregate(self, atom: Atom, source: Aggregate, bound: Vars) -> Vars:
        if not is_knowable(source.body) or not (self.future or is_settled(source.body)):
            return NOTHING
        keys, results = atom.args[: len(source.groups)], atom.args[len(source.groups) :]
        pairs = list(zip(source.groups, keys, strict=True))
        given = frozenset(group for group, key in pairs if bound.issuperset(variables(key)))
        # Where an empty group has a result, there are endlessly many groups.
        if source.has_default and len(given) < len(source.groups):
            return NOTHING
        inner = given | self(source.body, given)
        if not inner.issuperset((*source.groups, *source.locals)):
            return NOTHING
        picks = source.operator in ("MIN", "MAX") and self._may_compute(*source.terms)
        reads_ignored = any(
            isinstance(n, EventAtom) and n.name in self.ignored for n in source.walk()
        )
        if (self.stable_only or reads_ignored) and not picks:
            return _direct(keys)
        return _direct(keys + results)


guards = Guards()
future_guards = Guards(future=True)
total_guards = Guards(total_only=True)


def _direct(args: tuple[Term, ...]) -> Vars:
    return frozenset(arg for arg in args if isinstance(arg, Var))


def is_stable(*terms: Term) -> bool:
    return all(term.function.stable for term in subterms(terms) if isinstance(term, Apply))


def triggers(formula: Formula) -> list[EventAtom] | None:
    """Events of which one is present wherever ``formula`` holds, or None if it needs none."""
    return cast(list[EventAtom] | None, _needed(formula, (EventAtom,)))


def impulses(formula: Formula) -> list[Atom] | None:
    """`triggers`, among which may also be dirty keys."""
    return _needed(formula, (EventAtom, Dirty))


def _needed(formula: Formula, kinds: tuple[type[Atom], ...]) -> list[Atom] | None:
    if isinstance(formula, Atom):
        is_hidden = isinstance(formula, EventAtom) and not formula.observable
        return [formula] if isinstance(formula, kinds) and not is_hidden else None
    if kinds not in formula.memo:
        formula.memo[kinds] = _needed_by_parts(formula, kinds)
    found: list[Atom] | None = formula.memo[kinds]
    return None if found is None else found.copy()


def _needed_by_parts(formula: Formula, kinds: tuple[type[Atom], ...]) -> list[Atom] | None:
    match formula:
        case Exists(_, body):
            return _needed(body, kinds)
        case And(parts):
            options = [found for part in parts if (found := _needed(part, kinds)) is not None]
            return max(options, key=_selectivity, default=None)
        case Or(parts):
            each = [_needed(part, kinds) for part in parts]
            return None if None in each else [atom for found in each for atom in found or ()]
    return [] if formula == FALSE else None


def _selectivity(atoms: list[Atom]) -> tuple[int, int]:
    return min((len(_direct(atom.args)) for atom in atoms), default=0), -len(atoms)


def compared_only(formula: Formula, bound: Vars) -> Vars:
    """The unbound variables that are only tested for equality, with events or with each other.

    For these, all values that occur nowhere in the trace or the formula behave alike.
    """
    every: set[Var] = set()
    computed: set[Var] = set()
    links: list[Vars] = []
    for node in _outside_aggregates(formula):
        every.update(node.free)
        direct = _direct(node.args) - bound
        inside = set(variables(*(arg for arg in node.args if isinstance(arg, Apply)))) - bound
        computed |= inside
        if isinstance(node, Compare) and node.operator == "=" and not inside:
            links.append(direct)
        elif isinstance(node, Compare | Aggregate):
            computed |= direct
    while spreading := [link for link in links if link & computed and link - computed]:
        computed.update(*spreading)
    return frozenset(every - computed - bound)


def _outside_aggregates(formula: Formula) -> list[Atom]:
    if isinstance(formula, Atom):
        return [formula]
    return [atom for child in formula.children for atom in _outside_aggregates(child)]


class Search(Enum):
    """How to find values for variables of a quantifier."""

    GUARD = auto()
    #: Try each value that occurs anywhere, and one that does not.
    DOMAIN = auto()
    FUTURE_GUARD = auto()
    #: Only a lucky guess can decide the quantifier.
    GUESS = auto()


def next_search(wanted: tuple[Var, ...], body: Formula, bound: Vars) -> tuple[Search, Vars]:
    """The next of ``wanted`` to look for, and how."""
    if found := guards(body, bound).intersection(wanted):
        return Search.GUARD, found
    simple = compared_only(body, bound)
    for var in wanted:
        if var in simple:
            return Search.DOMAIN, frozenset([var])
    if found := future_guards(body, bound).intersection(wanted):
        return Search.FUTURE_GUARD, found
    return Search.GUESS, frozenset(wanted[:1])


def unsearchable(formula: Formula) -> tuple[Formula, Var] | None:
    """A quantifier or aggregate that no search can decide, with the variable at fault."""
    for node in formula.walk():
        if isinstance(node, Aggregate):
            guarded = future_guards(node.body, frozenset(node.groups))
            for var in node.locals:
                if var not in guarded:
                    return node, var
        elif isinstance(node, Exists):
            bound = frozenset(node.free)
            while wanted := tuple(var for var in node.variables if var not in bound):
                search, found = next_search(wanted, node.body, bound)
                if search is Search.GUESS:
                    return node, wanted[0]
                bound |= found
    return None


def is_knowable(formula: Formula) -> bool:
    """Whether the formula's value can be known, given time."""
    if "knowable" not in formula.memo:
        observable = all(node.observable for node in formula.walk() if isinstance(node, EventAtom))
        formula.memo["knowable"] = observable and unsearchable(formula) is None
    return bool(formula.memo["knowable"])


def is_decided(formula: Formula) -> bool:
    """Whether the enforcer knows the formula's value at the time-point itself."""
    return is_settled(formula) and is_knowable(formula)
