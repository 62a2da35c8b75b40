"""Turning a formula into a query that the present events and indexed tables can answer.

At a time-point a formula is true, false, or not yet known. A query has two values: the *sure*
query of a formula holds if it is certainly true, and the other if it may be. A *residual* has the
third value too: what the present leaves to later time-points. Queries and residuals are one
recursion, since a past operator may have a future operand, and the reverse.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from enforcer.analysis.guards import guards, is_decided
from enforcer.analysis.nodes import (
    Awaited,
    Carried,
    Promised,
    Recall,
    Some,
    Stored,
    StoredAggregate,
    Undecided,
)
from enforcer.analysis.rewrites import (
    by_last_start,
    is_comparison,
    over_variables,
    quantified_later,
)
from enforcer.analysis.tables import table_for
from enforcer.analysis.timing import is_settled
from enforcer.analysis.undefined import is_strict, opposite
from enforcer.model import names
from enforcer.model.logic import (
    can_fail,
    conjoin,
    conjuncts,
    disjoin,
    disjuncts,
    functions_in,
    negate,
    rebuild,
)
from enforcer.model.tree import (
    FALSE,
    TRUE,
    Aggregate,
    And,
    Compare,
    Const,
    EventAtom,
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
    type_of,
)
from enforcer.model.values import Type

#: By the truth that they give an EVENTUALLY and the canonical text of its operand.
Promises = Mapping[tuple[bool, str], list[str]]
_MAX_REWRITES = 6


def query(formula: Formula, sure: bool, promises: Promises | None = None) -> Formula:
    if promises and not is_settled(formula):
        return _query(formula, sure, promises)
    found: Formula | None = formula.memo.get(("query", sure))
    if found is None:
        found = formula.memo["query", sure] = _query(formula, sure, {})
    return found


def _query(formula: Formula, sure: bool, promises: Promises) -> Formula:
    match formula:
        case EventAtom(observable=False):
            return Truth(not sure)
        case Aggregate():
            return _aggregate(formula, sure)
        case Not(body):
            return negate(query(body, not sure, promises))
        case Junction():
            return rebuild(formula, lambda part: query(part, sure, promises))
        case Exists(bound, body):
            return _quantify(bound, query(body, sure, promises)) or Recall(formula, sure)
        case Next():
            return Truth(not sure)
        case Until():
            return _until(formula, sure, promises)
        case Previous() | Since():
            found = _past(formula, sure, _MAX_REWRITES) or _by_computed_key(formula, sure)
            return found or Recall(formula, sure)
    return formula


def residual(formula: Formula, sure: bool) -> Formula | None:
    """What the present leaves of ``formula`` to later time-points, if indexes can follow that.

    ``sure`` only says how to read what is never known, such as an unobservable event.
    """
    if is_settled(formula):
        return query(formula, sure)
    if ("residual", sure) not in formula.memo:
        formula.memo["residual", sure] = _residual(formula, sure)
    found: Formula | None = formula.memo["residual", sure]
    return found


def _residual(formula: Formula, sure: bool) -> Formula | None:
    match formula:
        case Not(body):
            inner = residual(body, not sure)
            return inner and negate(inner)
        case Junction(parts):
            found = [residual(part, sure) for part in parts]
            join = conjoin if isinstance(formula, And) else disjoin
            return None if None in found else join(*filter(None, found))
        case Exists(bound, body):
            guard = query(body, False)
            if guards(guard, frozenset(formula.free)).issuperset(bound):
                inner = residual(body, sure)
                return inner and Some(bound, guard, inner)
            later = quantified_later(formula)
            return later and residual(later, sure)
        case Next(_, body, scope):
            return _awaited(formula, conjoin(scope, body), negate(scope), sure)
        case Until(_, left, right) if awaited := _awaited(formula, right, left, sure):
            now = awaited.completes if formula.counts_present else FALSE
            return disjoin(now, conjoin(awaited.lasts, awaited))
        case Previous() | Since():
            return _past_residual(formula, sure)
    return None


def _awaited(source: Until | Next, right: Formula, left: Formula, sure: bool) -> Awaited | None:
    completes, lasts = residual(right, sure), residual(left, sure)
    concern = disjoin(query(right, False), negate(query(left, True)))
    lapses = expiry_query(source)
    return Awaited(source, completes, lasts, concern, lapses) if completes and lasts else None


def expiry_query(formula: Until | Next) -> Formula:
    """The query for whether a duty lapses when its time is up."""
    return query(formula.expiry, True) if isinstance(formula, Until) else FALSE


def _past_residual(formula: Previous | Since, sure: bool) -> Formula | None:
    if isinstance(formula, Since) and not is_settled(formula.left):
        pieces = by_last_start(formula)
        return residual(conjoin(pieces[0], *map(negate, pieces[1:])), sure) if pieces else None
    rows = _stored(formula, sure, {})
    if rows is None:
        return None
    rows = disjoin(*(Carried(a) if isinstance(a, Undecided) else a for a in disjuncts(rows)))
    if isinstance(formula, Previous):
        return rows
    now = residual(formula.right, sure) if formula.counts_present else FALSE
    return now and disjoin(now, conjoin(query(formula.left, sure), rows))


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
    is_simple = formula.left == TRUE and formula.expiry == FALSE
    keepers = promises.get((sure, names.canonical(formula.right)), []) if is_simple else []
    promised = disjoin(*(Promised(formula.free, name, formula.interval, sure) for name in keepers))
    return disjoin(now, promised) if sure else conjoin(disjoin(now, later), negate(promised))


def _past(formula: Previous | Since, sure: bool, rewrites: int) -> Formula | None:
    """The query of a past operator, if tables can serve it or something equivalent."""
    if (stored := _stored(formula, sure, {})) is None:
        general, terms = over_variables(formula, (EventAtom,))
        stored = _stored(general, sure, terms) if terms else None
    if stored is not None:
        return _with_present(formula, stored, sure)
    return _rewritten(formula, sure, rewrites - 1) if rewrites else None


def _by_computed_key(formula: Previous | Since, sure: bool) -> Formula | None:
    """Where both operands test ``lower(a) = lower(x)``, the table is keyed by that value."""
    general, terms = over_variables(formula, (EventAtom, Compare))
    stored = _stored(general, sure, terms) if terms else None
    return stored and _with_present(formula, stored, sure)


def _with_present(formula: Previous | Since, stored: Formula, sure: bool) -> Formula:
    if isinstance(formula, Previous):
        return stored
    now = query(formula.right, sure) if formula.counts_present else FALSE
    return disjoin(now, conjoin(stored, query(formula.left, sure)))


def _stored(formula: Previous | Since, sure: bool, terms: Mapping[Var, Term]) -> Formula | None:
    """The query of what earlier time-points contribute, with ``terms`` for some variables."""
    if isinstance(formula, Previous):
        operand, lasting = conjoin(formula.scope, formula.body), negate(formula.scope)
    else:
        operand, lasting = formula.right, formula.left
    awaits = not is_settled(operand)
    begin, keep = query(operand, sure and not awaits), query(lasting, sure)
    later = residual(operand, sure) if awaits else None
    if not is_settled(lasting) or (awaits and later is None):
        return None
    if begin == FALSE:
        return FALSE
    key = begin.free
    if not guards(begin).issuperset((*key, *keep.free, *(operand.free if awaits else ()))):
        return None
    table = table_for(formula, sure, begin, keep, later)
    args = tuple(terms.get(var, var) for var in key)
    if_undefined = is_strict(formula) is False and not is_total(*args)
    stored = Stored(args, table, if_undefined=if_undefined)
    # Where the window begins after the operand is decided, no row that is awaited can count.
    if not awaits or is_settled(formula):
        return stored
    return disjoin(stored, Undecided(args, table, sure, if_undefined=if_undefined))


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
    timeless = [part for part in conjuncts(operand) if is_comparison(part)]
    if timeless:
        rest = around(conjoin(*(part for part in conjuncts(operand) if part not in timeless)))
        return rest and conjoin(rest, query(conjoin(*timeless), sure))
    if isinstance(formula, Since) and formula.left != TRUE and formula.counts_present:
        return _unless_broken(formula, sure)
    return None


def _unless_broken(formula: Since, sure: bool) -> Formula | None:
    if not (pieces := by_last_start(formula)):
        return None
    happened, broken = _past(pieces[0], sure, 0), [_past(each, not sure, 0) for each in pieces[1:]]
    if happened is None or None in broken:
        return None
    return conjoin(happened, *(negate(part) for part in broken if part))


def _aggregate(formula: Aggregate, sure: bool) -> Formula:
    aggregate = _stored_aggregate(formula) if is_decided(formula.body) else None
    if aggregate and can_fail(formula.body):
        counting = replace(formula, operator="CNT", terms=(Const(1),), body=opposite(formula.body))
        wider = _stored_aggregate(counting)
        aggregate = wider and replace(aggregate, wider=wider)
    return aggregate or Recall(formula, sure)


def _stored_aggregate(formula: Aggregate) -> StoredAggregate | None:
    body = query(formula.body, True)
    if body != FALSE and not guards(body, frozenset(formula.groups)).issuperset(formula.locals):
        return None
    table, parts = None, conjuncts(formula.body)
    tests = conjoin(*filter(is_comparison, parts))
    match [part for part in parts if not is_comparison(part)]:
        case [Since() as source] if isinstance(formula.operator, str):
            rows = _stored(source, True, {})
            if isinstance(rows, Stored) and set(rows.args) == {*formula.groups, *formula.locals}:
                table = rows.table
    # What is derived from the user's code, or read another way, must have another name.
    versions = sorted({function.version for function in functions_in(formula)} - {""})
    is_whole = formula.operator in ("AVG", "MED", "STD") and type_of(formula.results[0]) is Type.INT
    name = names.aggregate_name(
        formula, versions, is_upper_bound=is_strict(formula.body) is False, is_whole=is_whole
    )
    return StoredAggregate(
        formula.args, name, formula, body, table, tests, if_undefined=formula.if_undefined
    )
