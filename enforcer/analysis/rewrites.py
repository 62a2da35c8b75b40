"""Equivalent forms of a formula, for where no table or circuit can serve it as it is written."""

from __future__ import annotations

from dataclasses import replace

from enforcer.analysis.timing import is_settled
from enforcer.model.intervals import Interval
from enforcer.model.logic import (
    conjoin,
    conjuncts,
    disjuncts,
    exists,
    lowest_serial,
    negate,
    rebuild,
)
from enforcer.model.tree import (
    TRUE,
    Apply,
    Atom,
    Compare,
    Exists,
    Formula,
    Next,
    Not,
    Previous,
    Since,
    Term,
    Until,
    Var,
    is_total,
    variables,
)


def quantified_later(formula: Exists) -> Formula | None:
    """``EXISTS y. EVENTUALLY a(y)`` is ``EVENTUALLY EXISTS y. a(y)``, where events give the y."""
    bound, parts = set(formula.variables), conjuncts(formula.body)
    inside = [part for part in parts if bound.intersection(part.free)]
    match inside:
        case [Until(_, left, right) as until] if bound.isdisjoint(left.free):
            moved: Formula = replace(until, right=exists(formula.variables, right))
        case [Next(_, body, scope) as step] if bound.isdisjoint(scope.free):
            moved = replace(step, body=exists(formula.variables, body))
        case _:
            return None
    return conjoin(*(part for part in parts if part not in inside), moved)


def over_variables(
    formula: Previous | Since, kinds: tuple[type[Atom], ...]
) -> tuple[Previous | Since, dict[Var, Term]]:
    """``ONCE a(f(x))`` is a lookup of ``f(x)`` in the table of ``ONCE a(y)``."""
    stand_ins: dict[Term, Var] = {}
    outer = set(formula.free)
    lowest = lowest_serial(formula)

    def general(term: Term, atom: Atom) -> Term:
        if not isinstance(term, Apply) or not outer.issuperset(variables(term)):
            return term
        if isinstance(atom, Compare) and outer.issuperset(atom.free):
            return term
        partial = not is_total(term) or Compare in kinds
        fresh = Var("value", term.function.results[0], lowest - len(stand_ins) - 1, partial)
        return stand_ins.setdefault(term, fresh)

    def generalise(node: Formula) -> Formula:
        if isinstance(node, kinds):
            return replace(node, args=tuple(general(arg, node) for arg in node.args))
        return node if isinstance(node, Atom) else rebuild(node, generalise)

    result = generalise(formula)
    if not isinstance(result, Previous | Since):
        return formula, {}
    return result, {var: term for term, var in stand_ins.items()}


def by_last_start(formula: Since) -> list[Since]:
    """``f SINCE g`` as: g held, and then none of the ways for f to have failed since the last g."""
    # With months, a later start can have an earlier end, so the last g is not the only one.
    if not formula.counts_present or formula.interval.is_calendar or not is_settled(formula.right):
        return []
    no_restart, faults = negate(formula.right), disjuncts(negate(formula.left))
    broken = (Since(Interval(), no_restart, conjoin(fault, no_restart)) for fault in faults)
    return [replace(formula, left=TRUE), *broken]


def is_comparison(formula: Formula) -> bool:
    return isinstance(formula.body if isinstance(formula, Not) else formula, Compare)
