"""Terms with no value. Their one meaning is that a condition on them goes against the rule.

Each atom is told its truth in that case here, once, by its place in the rule. Enforcing,
monitoring, tables and the general path all read it from the atom, and so cannot differ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from enforcer.language.specification import Rule
from enforcer.model.logic import can_fail, substitute_in
from enforcer.model.tree import (
    Aggregate,
    Atom,
    BinaryTemporal,
    Compare,
    Exists,
    Formula,
    Junction,
    Not,
    Term,
    UnaryTemporal,
    Until,
    Var,
    is_total,
    variables,
)


def mark_undefined(rule: Rule) -> Rule:
    if not can_fail(rule.body):
        return rule
    partial: dict[Var, Term] = {}
    body = _marked(rule.body, partial, helps=True)
    while found := {var for var in _endangered(body, anywhere=False) if not var.partial}:
        partial |= {var: var._replace(partial=True) for var in found}
        body = _marked(rule.body, partial, helps=True)
    per = rule.per and _renamed((rule.per,), partial)[0]
    return replace(rule, body=body, variables=_renamed(rule.variables, partial), per=per)


def can_be_void(aggregate: Aggregate) -> bool:
    """Whether a group can have no result for want of a value: in a term, or in a condition."""
    return can_fail(replace(aggregate, args=()))


def opposite(formula: Formula) -> Formula:
    """``formula`` with the opposite truth for each atom whose term is undefined."""
    if isinstance(formula, Atom):
        return (
            replace(formula, if_undefined=not formula.if_undefined)
            if _may_be_undefined(formula)
            else formula
        )
    return _with_children(formula, opposite)


def is_strict(formula: Formula) -> bool | None:
    """Whether an undefined value makes it false rather than true. None if it can have none."""
    if isinstance(formula, Atom):
        return not formula.if_undefined if _may_be_undefined(formula) else None
    if isinstance(formula, Not):
        return None if (inner := is_strict(formula.body)) is None else not inner
    return next((found for found in map(is_strict, formula.children) if found is not None), None)


def _may_be_undefined(atom: Atom) -> bool:
    return not is_total(*atom.args) or (isinstance(atom, Aggregate) and can_be_void(atom))


def _endangered(formula: Formula, *, anywhere: bool) -> Iterator[Var]:
    """The variables that can be given no value. An aggregate's formula is read both ways."""
    if (
        isinstance(formula, Compare)
        and formula.operator == "="
        and (formula.if_undefined or anywhere)
    ):
        for one, other in (formula.args, formula.args[::-1]):
            if isinstance(one, Var) and not is_total(other) and one not in variables(other):
                yield one
    elif isinstance(formula, Aggregate):
        pairs = list(zip(formula.groups, formula.keys, strict=True))
        if _may_be_undefined(formula) and (formula.if_undefined or anywhere):
            exposed = (*formula.results, *(key for group, key in pairs if group.partial))
            yield from (term for term in exposed if isinstance(term, Var))
    for child in formula.children:
        yield from _endangered(child, anywhere=anywhere or isinstance(formula, Aggregate))


def _marked(formula: Formula, partial: dict[Var, Term], *, helps: bool) -> Formula:
    """``helps`` says whether the rule is better off if ``formula`` holds."""
    if isinstance(formula, Aggregate):
        formula = replace(
            formula,
            terms=tuple(substitute_in(term, partial) for term in formula.terms),
            groups=_renamed(formula.groups, partial),
            body=_marked(formula.body, partial, helps=True),
        )
    if isinstance(formula, Atom):
        atom = replace(formula, args=tuple(substitute_in(arg, partial) for arg in formula.args))
        return replace(atom, if_undefined=not helps and _may_be_undefined(atom))
    if isinstance(formula, Exists):
        formula = replace(formula, variables=_renamed(formula.variables, partial))
    helps ^= isinstance(formula, Not)
    return _with_children(formula, lambda child: _marked(child, partial, helps=helps))


def _renamed(names: tuple[Var, ...], partial: dict[Var, Term]) -> tuple[Var, ...]:
    return tuple(var._replace(partial=True) if var in partial else var for var in names)


def _with_children(formula: Formula, change: Callable[[Formula], Formula]) -> Formula:
    """Unlike `rebuild` it simplifies nothing, since stored tables are named after the shape."""
    match formula:
        case Not(body) | Exists(_, body):
            return replace(formula, body=change(body))
        case Junction(parts):
            return replace(formula, parts=tuple(map(change, parts)))
        case UnaryTemporal(_, body, scope):
            return replace(formula, body=change(body), scope=change(scope))
        case Until(_, left, right, _, expiry):
            return replace(formula, left=change(left), right=change(right), expiry=change(expiry))
        case BinaryTemporal(_, left, right):
            return replace(formula, left=change(left), right=change(right))
    return formula
