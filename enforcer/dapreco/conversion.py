"""Undoing the reification of one rule."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

from enforcer.dapreco.scopes import RioScope, attach, conjoin_into, quantify
from enforcer.dapreco.statements import (
    Applied,
    RioAtom,
    RioTerm,
    RioVariable,
    Statement,
    Unconvertible,
    variables_of,
)
from enforcer.dapreco.timing import DEONTIC, schedule

CONNECTIVES = ("and", "or", "not", "imply")
_WORDS = {"or": "OR", "not": "NOT", "imply": "IMPLIES"}
_RELATIONS = {"<": "lessThan", "<=": "atMost", ">": "moreThan", ">=": "atLeast"}


@dataclass(frozen=True)
class Converted:
    statement: Statement
    #: The variables that both sides have, which are universal.
    shared: tuple[RioVariable, ...]
    premise: RioScope
    conclusion: RioScope
    #: What the conversion found amiss, or had to interpret.
    remarks: tuple[str, ...]

    def atoms(self) -> list[RioAtom]:
        return [atom for side in (self.premise, self.conclusion) for atom, _ in side.paths()]


def convert(statement: Statement, undue_delay: str) -> Converted:
    if statement.unreadable is not None:
        raise Unconvertible(statement.unreadable)
    return _Conversion(statement, undue_delay).run()


def _describes(atom: RioAtom) -> bool:
    return bool(atom.args) and (atom.reified or atom.name in CONNECTIVES)


def _label(term: RioTerm) -> str:
    return term.name if isinstance(term, RioVariable) else "a value"


class _Conversion:
    def __init__(self, statement: Statement, undue_delay: str) -> None:
        self._statement = statement
        self._schedule = schedule(statement, undue_delay)
        self._sides = [
            [atom for atom in side if atom not in self._schedule.consumed]
            for side in (statement.premise, statement.conclusion)
        ]
        self._reached: set[RioAtom] = set()
        self._remarks = list(self._schedule.readings)
        self._values = 0
        everything = [atom for side in self._sides for atom in side]
        #: How often each name is the subject matter of some atom, rather than an operand.
        self._mentions = Counter[RioTerm](
            var
            for atom in everything
            if atom.name not in CONNECTIVES[:3]
            for var in variables_of(atom.args[_describes(atom) :])
        )

    def run(self) -> Converted:
        trees = [self._claims(side) for side in (0, 1)]
        conditions = [self._conditions(side) for side in (0, 1)]
        results: set[RioVariable] = set()
        for tree, atoms in zip(trees, conditions, strict=True):
            values: dict[RioTerm, RioAtom] = {}
            for atom, path in list(tree.paths()):
                path[-1].atoms[path[-1].atoms.index(atom)] = self._flattened(atom, values)
            atoms[:] = [*(self._flattened(atom, values) for atom in atoms), *values.values()]
            results.update(var for atom in values.values() for var in variables_of(atom.args[-1:]))
        premise, conclusion = (
            dict.fromkeys(
                v for a in (*(a for a, _ in tree.paths()), *atoms) for v in variables_of(a.args)
            )
            for tree, atoms in zip(trees, conditions, strict=True)
        )
        shared = tuple(var for var in premise if var in conclusion)
        for tree, atoms in zip(trees, conditions, strict=True):
            # That a function has a value is never part of what is negated.
            claimed = {var for atom, _ in tree.paths() for var in variables_of(atom.args)}
            attach(tree, atoms, {*shared, *(results & claimed)})
            quantify(tree, set(shared))
        remarks = tuple(dict.fromkeys(self._remarks))
        return Converted(self._statement, shared, trees[0], trees[1], remarks)

    def _claims(self, side: int) -> RioScope:
        root = RioScope()
        for operator, names in self._schedule.sides[side].items():
            body = RioScope() if operator else root
            for name in names:
                if isinstance(name, RioAtom):
                    self._reached.add(name)
                    body.atoms.append(name)
                else:
                    conjoin_into(body, self._expand(name, side, ()))
            if operator:
                root.parts.append(RioScope(operator, parts=[body]))
        return root

    def _definitions(self, name: RioTerm, side: int) -> list[RioAtom]:
        """Those on the same side if there are any: a name is often used again on the other."""
        for atoms in (self._sides[side], self._sides[1 - side]):
            if found := [atom for atom in atoms if _describes(atom) and atom.args[0] == name]:
                return found
        return []

    def _expand(self, name: RioTerm, side: int, above: tuple[RioTerm, ...]) -> RioScope:
        """The formula that says that the event or state ``name`` really holds."""
        if name in above:
            raise Unconvertible(f"`{_label(name)}` is defined in terms of itself")
        scope, definitions = RioScope(), self._definitions(name, side)
        if not definitions:
            self._remarks.append(f"`{_label(name)}` is claimed, but no reified atom defines it")
            scope.atoms.append(RioAtom("reallyHolds", (name,)))
        for atom in definitions:
            self._reached.add(atom)
            operands = atom.args[1:]
            relates_things = atom.name == "imply" and (
                len(operands) != 2 or not all(self._definitions(each, side) for each in operands)
            )
            if atom.name not in CONNECTIVES or relates_things:
                scope.atoms.append(replace(atom, name="neededFor") if relates_things else atom)
                continue
            if atom.name == "and":
                operands = tuple(each for each in operands if each not in self._schedule.retimed)
            parts = [self._expand(operand, side, (*above, name)) for operand in operands]
            if atom.name == "not" and len(parts) != 1:
                raise Unconvertible(f"the `not` of `{_label(name)}` has {len(parts)} operands")
            for part in parts if atom.name == "and" else [RioScope(_WORDS[atom.name], parts=parts)]:
                conjoin_into(scope, part)
            if self._mentions[name]:
                scope.atoms.append(replace(atom, name=f"{atom.name}_described"))
        return scope

    def _conditions(self, side: int) -> list[RioAtom]:
        """The side's atoms that no anchor reaches."""
        found = []
        for atom in (atom for atom in self._sides[side] if atom not in self._reached):
            if not _describes(atom):
                found.append(atom)
                continue
            others = (other for atoms in self._sides for other in atoms if other is not atom)
            is_used = any(atom.args[0] in set(variables_of(other.args)) for other in others)
            if atom.name in CONNECTIVES and not is_used:
                self._remarks.append(
                    f"nothing refers to `{_label(atom.args[0])}`, so it is left out"
                )
            else:
                # "Tell them that they can withdraw" must not demand the withdrawal.
                self._remarks.append(
                    f"`{atom.name}` is only described, so it is `{atom.name}_described`"
                )
                found.append(replace(atom, name=f"{atom.name}_described"))
        return found

    def _flattened(self, atom: RioAtom, values: dict[RioTerm, RioAtom]) -> RioAtom:
        """``atom`` with a variable for each function, whose relation goes into ``values``."""
        args = atom.args
        if atom.name.startswith(DEONTIC):
            # An event carries its own time.
            args = tuple(arg for arg in args if arg not in self._schedule.times)
        if any(var in self._schedule.times for var in variables_of(args)):
            raise Unconvertible(f"`{atom.name}` uses the time of an anchor as data")
        flat = tuple(self._value(arg, values) for arg in args)
        return replace(atom, name=_RELATIONS.get(atom.name, atom.name), args=flat)

    def _value(self, term: RioTerm, values: dict[RioTerm, RioAtom]) -> RioTerm:
        if not isinstance(term, Applied):
            return term
        if term not in values:
            inputs = tuple(self._value(arg, values) for arg in term.args)
            self._values += 1
            name = "sum" if term.function == "+" else term.function
            values[term] = RioAtom(f"{name}_of", (*inputs, RioVariable(f"{name}_{self._values}")))
        return values[term].args[-1]
