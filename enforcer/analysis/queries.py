"""Turning a formula into a query that the present events and indexed tables can answer.

At a time-point a formula is true, false, or not yet known. A query has two values: the *sure*
query of a formula holds if it is certainly true, and the other if it may be.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from enforcer.analysis.changes import stirred
from enforcer.analysis.guards import guards, is_decided, is_knowable, total_guards, triggers
from enforcer.analysis.nodes import (
    Awaited,
    Carried,
    Promised,
    Recall,
    Some,
    Stored,
    StoredAggregate,
    Table,
    Undecided,
)
from enforcer.analysis.steps import ForEach, Oblige
from enforcer.analysis.timing import is_settled
from enforcer.analysis.undefined import is_strict, opposite
from enforcer.model import names
from enforcer.model.intervals import Interval
from enforcer.model.logic import (
    can_fail,
    conjoin,
    conjuncts,
    disjoin,
    disjuncts,
    exists,
    functions_in,
    lowest_serial,
    negate,
    rebuild,
)
from enforcer.model.tree import (
    FALSE,
    TRUE,
    Aggregate,
    And,
    Apply,
    Atom,
    Compare,
    Const,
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
    type_of,
    variables,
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
        case Event(observable=False):
            return Truth(not sure)
        case Aggregate():
            return _tally(formula, sure)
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


def outlook(formula: Formula, sure: bool) -> Formula | None:
    """What the present leaves of ``formula`` to later time-points, if indexes can follow that.

    ``sure`` only says how to read what is never known, such as an unobservable event.
    """
    if is_settled(formula):
        return query(formula, sure)
    if ("outlook", sure) not in formula.memo:
        formula.memo["outlook", sure] = _outlook(formula, sure)
    found: Formula | None = formula.memo["outlook", sure]
    return found


def _outlook(formula: Formula, sure: bool) -> Formula | None:
    match formula:
        case Not(body):
            inner = outlook(body, not sure)
            return inner and negate(inner)
        case Junction(parts):
            found = [outlook(part, sure) for part in parts]
            join = conjoin if isinstance(formula, And) else disjoin
            return None if None in found else join(*filter(None, found))
        case Exists(bound, body):
            guard = query(body, False)
            if guards(guard, frozenset(formula.free)).issuperset(bound):
                inner = outlook(body, sure)
                return inner and Some(bound, guard, inner)
            later = _quantified_later(formula)
            return later and outlook(later, sure)
        case Next(_, body, scope):
            return _awaited(formula, conjoin(scope, body), negate(scope), sure)
        case Until(_, left, right) if awaited := _awaited(formula, right, left, sure):
            now = awaited.completes if formula.counts_present else FALSE
            return disjoin(now, conjoin(awaited.lasts, awaited))
        case Previous() | Since():
            return _past_outlook(formula, sure)
    return None


def _awaited(source: Until | Next, right: Formula, left: Formula, sure: bool) -> Awaited | None:
    completes, lasts = outlook(right, sure), outlook(left, sure)
    concern = disjoin(query(right, False), negate(query(left, True)))
    waived = waiver_of(source)
    return Awaited(source, completes, lasts, concern, waived) if completes and lasts else None


def waiver_of(formula: Until | Next) -> Formula:
    """The query for whether a duty lapses when its time is up."""
    return query(formula.waiver, True) if isinstance(formula, Until) else FALSE


def _quantified_later(formula: Exists) -> Formula | None:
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


def _past_outlook(formula: Previous | Since, sure: bool) -> Formula | None:
    if isinstance(formula, Since) and not is_settled(formula.left):
        pieces = _by_last_start(formula)
        return outlook(conjoin(pieces[0], *map(negate, pieces[1:])), sure) if pieces else None
    rows = _stored(formula, sure, {})
    if rows is None:
        return None
    rows = disjoin(*(Carried(a) if isinstance(a, Undecided) else a for a in disjuncts(rows)))
    if isinstance(formula, Previous):
        return rows
    now = outlook(formula.right, sure) if formula.counts_present else FALSE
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
    is_plain = formula.left == TRUE and formula.waiver == FALSE
    keepers = promises.get((sure, names.canonical(formula.right)), []) if is_plain else []
    promised = disjoin(*(Promised(formula.free, name, formula.interval, sure) for name in keepers))
    return disjoin(now, promised) if sure else conjoin(disjoin(now, later), negate(promised))


def _past(formula: Previous | Since, sure: bool, rewrites: int) -> Formula | None:
    """The query of a past operator, if tables can serve it or something equivalent."""
    if (stored := _stored(formula, sure, {})) is None:
        general, terms = _over_variables(formula, (Event,))
        stored = _stored(general, sure, terms) if terms else None
    if stored is not None:
        return _with_present(formula, stored, sure)
    return _rewritten(formula, sure, rewrites - 1) if rewrites else None


def _by_computed_key(formula: Previous | Since, sure: bool) -> Formula | None:
    """Where both operands test ``lower(a) = lower(x)``, the table is keyed by that value."""
    general, terms = _over_variables(formula, (Event, Compare))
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
    later = outlook(operand, sure) if awaits else None
    if not is_settled(lasting) or (awaits and later is None):
        return None
    if begin == FALSE:
        return FALSE
    key = begin.free
    if not guards(begin).issuperset((*key, *keep.free, *(operand.free if awaits else ()))):
        return None
    strict = is_strict(formula)
    name = former = names.table_name(formula, key, sure=sure)
    if is_knowable(formula):
        name = names.table_name(formula, key, sure=strict if can_fail(formula) else None)
    elif can_fail(formula) and strict != sure:
        name = names.table_name(formula, key, sure=sure, strict=strict)
    certain = total_guards(begin)
    table = Table(
        name,
        key,
        formula.interval,
        *((begin, keep) if awaits else _by_changes(formula, name, begin, keep)),
        formula,
        open_places=tuple(place for place, var in enumerate(key) if var not in certain),
        outlook=later,
        former_name=former if can_fail(formula) and former != name else None,
    )
    args = tuple(terms.get(var, var) for var in key)
    in_doubt = strict is False and not is_total(*args)
    stored = Stored(args, table, in_doubt=in_doubt)
    # Where the window begins after the operand is decided, no row that is awaited can count.
    if not awaits or is_settled(formula):
        return stored
    return disjoin(stored, Undecided(args, table, sure, in_doubt=in_doubt))


def _by_changes(
    formula: Previous | Since, name: str, begin: Formula, keep: Formula
) -> tuple[Formula, Formula]:
    """``begin`` and ``keep``, confined to the stirred keys if no events confine them."""
    interval, key = formula.interval, begin.free
    begins_anytime = triggers(begin) is None
    if isinstance(formula, Previous):
        is_plain = begins_anytime and interval == Interval() and formula.scope == TRUE
        changed = stirred(name, key, begin) if is_plain else None
        return (conjoin(changed, begin), negate(changed)) if changed else (begin, keep)
    ends_anytime = triggers(keep) is None and triggers(negate(keep)) is None
    # With a bound, a row would have to be renewed at each time-point at which it holds.
    first_is_enough = interval.high is None and (interval.has_zero or keep == TRUE)
    if not (first_is_enough if begins_anytime else ends_anytime):
        return begin, keep
    if (changed := stirred(name, key, begin, keep)) is None:
        return begin, keep
    return (
        conjoin(changed, begin) if begins_anytime else begin,
        disjoin(negate(changed), keep) if ends_anytime else keep,
    )


def _over_variables(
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
    if not (pieces := _by_last_start(formula)):
        return None
    happened, broken = _past(pieces[0], sure, 0), [_past(each, not sure, 0) for each in pieces[1:]]
    if happened is None or None in broken:
        return None
    return conjoin(happened, *(negate(part) for part in broken if part))


def _by_last_start(formula: Since) -> list[Since]:
    """``f SINCE g`` as: g held, and then none of the ways for f to have failed since the last g."""
    # With months, a later start can have an earlier end, so the last g is not the only one.
    if not formula.counts_present or formula.interval.is_calendar or not is_settled(formula.right):
        return []
    no_restart, faults = negate(formula.right), disjuncts(negate(formula.left))
    broken = (Since(Interval(), no_restart, conjoin(fault, no_restart)) for fault in faults)
    return [replace(formula, left=TRUE), *broken]


def _is_comparison(formula: Formula) -> bool:
    return isinstance(formula.body if isinstance(formula, Not) else formula, Compare)


def _tally(formula: Aggregate, sure: bool) -> Formula:
    tally = _tally_of(formula) if is_decided(formula.body) else None
    if tally and can_fail(formula.body):
        counting = replace(formula, operator="CNT", terms=(Const(1),), body=opposite(formula.body))
        wider = _tally_of(counting)
        tally = wider and replace(tally, wider=wider)
    return tally or Recall(formula, sure)


def _tally_of(formula: Aggregate) -> StoredAggregate | None:
    body = query(formula.body, True)
    if body != FALSE and not guards(body, frozenset(formula.groups)).issuperset(formula.locals):
        return None
    table, parts = None, conjuncts(formula.body)
    tests = conjoin(*filter(_is_comparison, parts))
    match [part for part in parts if not _is_comparison(part)]:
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
        formula.args, name, formula, body, table, tests, in_doubt=formula.in_doubt
    )


def completion(step: Oblige) -> tuple[Formula, Formula]:
    """Queries for when an obligation's formula is completed, and for when it stays open."""
    if isinstance(step.formula, Next):
        return query(step.formula.scope, True), TRUE
    return query(step.formula.right, step.truth), query(step.formula.left, step.truth)


def searched(step: ForEach, *, is_first: bool) -> Formula:
    """The condition's query. A rule's first, if no event triggers it, looks at stirred keys."""
    condition = query(step.condition, step.sure)
    if not is_first or triggers(condition) is not None:
        return condition
    if (key := ("searched", step.sure)) not in step.condition.memo:
        strict = is_strict(step.condition)
        meaning = names.condition_meaning(step.condition, step.variables, step.sure, strict)
        changed = stirred(meaning, step.variables, condition)
        step.condition.memo[key] = conjoin(changed, condition) if changed else condition
    found: Formula = step.condition.memo[key]
    return found


def state_in(*formulas: Formula) -> list[Table | StoredAggregate | Recall]:
    """The state that queries read, each piece after those that it reads itself."""
    found: dict[object, Table | StoredAggregate | Recall] = {}

    def visit(formula: Formula) -> None:
        match formula:
            case Stored(_, table) | Undecided(_, table):
                if table.name not in found:
                    for inner in filter(None, (table.begin, table.keep, table.outlook)):
                        visit(inner)
                    found[table.name] = table
            case StoredAggregate(name=name):
                if name not in found:
                    for inner in filter(None, (formula.body, formula.wider)):
                        visit(inner)
                    found[name] = formula
            case Recall():
                found[formula] = formula
            case _:
                for child in formula.children:
                    visit(child)

    for formula in formulas:
        visit(formula)
    return list(found.values())
