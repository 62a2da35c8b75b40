"""Turning a formula into a query that the present events and indexed tables can answer.

At a time-point a formula is true, false, or not yet known. A query has two values: the *sure*
query of a formula holds if it is certainly true, and the other if it may be.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

from enforcer.analysis.guards import guards, is_decided
from enforcer.analysis.nodes import Promised, Recall, Stored, Table, Tally, stored_name
from enforcer.analysis.plan import Oblige
from enforcer.analysis.timing import is_settled
from enforcer.language.intervals import Interval
from enforcer.language.logic import (
    can_fail,
    conjoin,
    conjuncts,
    disjoin,
    disjuncts,
    lowest_serial,
    negate,
    rebuild,
)
from enforcer.language.printer import canonical
from enforcer.language.tree import (
    FALSE,
    TRUE,
    Aggregate,
    Apply,
    Atom,
    Compare,
    Event,
    Exists,
    Formula,
    Junction,
    Next,
    Not,
    Previous,
    Since,
    Term,
    Truth,
    Until,
    Var,
    is_total,
    variables,
)

#: By the truth that they give an EVENTUALLY and the canonical text of its operand.
Promises = Mapping[tuple[bool, str], list[str]]
_MAX_REWRITES = 6


def query(formula: Formula, sure: bool, promises: Promises | None = None) -> Formula:
    match formula:
        case Event(observable=False):
            return Truth(not sure)
        case Aggregate():
            return _tally(formula, sure)
        case Atom():
            return _doubting(formula, sure)
        case Not(body):
            return negate(query(body, not sure, promises))
        case Junction():
            return rebuild(formula, lambda part: query(part, sure, promises))
        case Exists(bound, body):
            return _quantify(bound, query(body, sure, promises)) or Recall(formula, sure)
        case Next():
            return Truth(not sure)
        case Until():
            return _until(formula, sure, promises or {})
        case Previous() | Since():
            settled = all(map(is_settled, formula.children))
            return (settled and _past(formula, sure, _MAX_REWRITES)) or Recall(formula, sure)
    return formula


def _doubting(atom: Atom, sure: bool) -> Atom:
    return atom if sure or is_total(*atom.args) else replace(atom, in_doubt=True)


def _quantify(bound: tuple[Var, ...], body: Formula) -> Formula | None:
    options = []
    for part in disjuncts(body):
        used = tuple(var for var in bound if var in part.free)
        if not guards(part, frozenset(part.free).difference(used)).issuperset(used):
            return None
        options.append(Exists(used, part) if used else part)
    return disjoin(*options)


def _until(formula: Until, sure: bool, promises: Promises) -> Formula:
    now = query(formula.right, sure, promises) if formula.counts_present else FALSE
    later = FALSE if sure else query(formula.left, sure, promises)
    # An obligation can make the formula certain, or rule it out.
    names = promises.get((sure, canonical(formula.right)), []) if formula.left == TRUE else []
    promised = disjoin(*(Promised(formula.free, name, formula.interval, sure) for name in names))
    return disjoin(now, promised) if sure else conjoin(disjoin(now, later), negate(promised))


def _past(formula: Previous | Since, sure: bool, rewrites: int) -> Formula | None:
    """The query of a past operator, if tables can serve it or something equivalent."""
    general, terms = _over_variables(formula)
    if (stored := _stored(formula, sure, {})) is None and terms:
        stored = _stored(general, sure, terms)
    if stored is not None:
        if isinstance(formula, Previous):
            return stored
        now = query(formula.right, sure) if formula.counts_present else FALSE
        return disjoin(now, conjoin(stored, query(formula.left, sure)))
    return _rewritten(formula, sure, rewrites - 1) if rewrites else None


def _stored(formula: Previous | Since, sure: bool, terms: Mapping[Var, Term]) -> Formula | None:
    if isinstance(formula, Previous):
        begin = query(conjoin(formula.scope, formula.body), sure)
        keep = query(negate(formula.scope), sure)
    else:
        begin, keep = query(formula.right, sure), query(formula.left, sure)
    if begin == FALSE:
        return FALSE
    key = begin.free
    if not guards(begin).issuperset((*key, *keep.free)):
        return None
    exact = is_decided(formula) and not can_fail(formula)
    meaning = canonical(formula, key) + ("" if exact else f" sure={sure}")
    table = Table(stored_name("past", meaning), key, formula.interval, begin, keep, formula)
    return _doubting(Stored(tuple(terms.get(var, var) for var in key), table), sure)


def _over_variables(formula: Previous | Since) -> tuple[Previous | Since, dict[Var, Term]]:
    """``ONCE a(f(x))`` is a lookup of ``f(x)`` in the table of ``ONCE a(y)``."""
    stand_ins: dict[Term, Var] = {}
    outer = set(formula.free)
    lowest = lowest_serial(formula)

    def general(term: Term) -> Term:
        if isinstance(term, Apply) and outer.issuperset(variables(term)):
            fresh = Var("value", term.function.results[0], lowest - len(stand_ins) - 1)
            return stand_ins.setdefault(term, fresh)
        return term

    def generalise(node: Formula) -> Formula:
        if isinstance(node, Event):
            return replace(node, args=tuple(map(general, node.args)))
        return node if isinstance(node, Atom) else rebuild(node, generalise)

    result = generalise(formula)
    if not isinstance(result, Previous | Since):
        return formula, {}
    return result, {var: term for term, var in stand_ins.items()}


def _rewritten(formula: Previous | Since, sure: bool, rewrites: int) -> Formula | None:
    """Move out of a past operator whatever keeps a table from serving it."""

    def around(operand: Formula) -> Formula | None:
        if isinstance(formula, Previous):
            return _past(replace(formula, body=operand), sure, rewrites)
        return _past(replace(formula, right=operand), sure, rewrites)

    operand = formula.body if isinstance(formula, Previous) else formula.right
    if len(options := disjuncts(operand)) > 1:
        parts = [around(option) for option in options]
        return None if None in parts else disjoin(*filter(None, parts))
    if isinstance(operand, Exists):
        inner = around(operand.body)
        return inner and _quantify(operand.variables, inner)
    timeless = [part for part in conjuncts(operand) if _is_comparison(part)]
    if timeless:
        rest = around(conjoin(*(part for part in conjuncts(operand) if part not in timeless)))
        return rest and conjoin(rest, query(conjoin(*timeless), sure))
    if isinstance(formula, Since) and formula.left != TRUE and formula.counts_present:
        return _unless_broken(formula, sure)
    return None


def _unless_broken(formula: Since, sure: bool) -> Formula | None:
    """``f SINCE g`` where f has more variables: g held, and f has not failed since the last g."""
    no_restart = negate(formula.right)
    broken = [
        _past(Since(Interval(), no_restart, conjoin(fault, no_restart)), not sure, 0)
        for fault in disjuncts(negate(formula.left))
    ]
    happened = _past(replace(formula, left=TRUE), sure, 0)
    # With months, a later start can have an earlier end, so the last g is not the only one.
    if happened is None or None in broken or formula.interval.is_calendar:
        return None
    return conjoin(happened, *(negate(part) for part in broken if part))


def _is_comparison(formula: Formula) -> bool:
    return isinstance(formula.body if isinstance(formula, Not) else formula, Compare)


def _tally(formula: Aggregate, sure: bool) -> Formula:
    source = formula.body
    if not is_decided(source):
        return Recall(formula, sure)
    body = query(source, True)
    if body != FALSE and not guards(body, frozenset(formula.groups)).issuperset(formula.locals):
        return Recall(formula, sure)
    table = None
    built_in = isinstance(formula.operator, str) and is_total(*formula.terms)
    if isinstance(source, Since) and source.counts_present and built_in:
        stored = _stored(source, True, {}) if all(map(is_settled, source.children)) else None
        if isinstance(stored, Stored) and set(stored.args) == {*formula.groups, *formula.locals}:
            table = stored.table
    name = stored_name("tally", canonical(replace(formula, args=formula.groups)))
    doubt = not sure and not (built_in and is_total(*formula.args))
    return Tally(formula.args, name, formula, body, table, in_doubt=doubt)


def completion(step: Oblige) -> tuple[Formula, Formula]:
    """Queries for when an obligation's formula is completed, and for when it stays open."""
    if isinstance(step.formula, Next):
        return query(step.formula.scope, True), TRUE
    return query(step.formula.right, step.truth), query(step.formula.left, step.truth)


def state_in(formula: Formula) -> Iterator[Table | Tally | Recall]:
    """The state that a query reads, each piece after those that it reads itself."""
    match formula:
        case Stored(_, table):
            yield from state_in(table.begin)
            yield from state_in(table.keep)
            yield table
        case Tally():
            yield from state_in(formula.body)
            yield formula
        case Recall():
            yield formula
        case _:
            for child in formula.children:
                yield from state_in(child)
