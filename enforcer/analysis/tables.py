"""The table that serves a past operator, given the queries of its operands."""

from __future__ import annotations

from enforcer.analysis.changes import dirty_keys
from enforcer.analysis.guards import is_knowable, total_guards, triggers
from enforcer.analysis.nodes import (
    Table,
)
from enforcer.analysis.undefined import is_strict
from enforcer.model import names
from enforcer.model.intervals import Interval
from enforcer.model.logic import (
    can_fail,
    conjoin,
    disjoin,
    negate,
)
from enforcer.model.tree import (
    TRUE,
    Formula,
    Previous,
    Since,
)


def table_for(
    formula: Previous | Since, sure: bool, begin: Formula, keep: Formula, residual: Formula | None
) -> Table:
    """``residual`` is that of the operand, if the future decides the operand."""
    key = begin.free
    strict = is_strict(formula)
    name = former = names.table_name(formula, key, sure=sure)
    if is_knowable(formula):
        name = names.table_name(formula, key, sure=strict if can_fail(formula) else None)
    elif can_fail(formula) and strict != sure:
        name = names.table_name(formula, key, sure=sure, strict=strict)
    certain = total_guards(begin)
    return Table(
        name,
        key,
        formula.interval,
        *((begin, keep) if residual else _by_changes(formula, name, begin, keep)),
        formula,
        open_columns=tuple(column for column, var in enumerate(key) if var not in certain),
        residual=residual,
        former_name=former if can_fail(formula) and former != name else None,
    )


def _by_changes(
    formula: Previous | Since, name: str, begin: Formula, keep: Formula
) -> tuple[Formula, Formula]:
    """``begin`` and ``keep``, confined to the dirty keys if no events confine them."""
    interval, key = formula.interval, begin.free
    begins_anytime = triggers(begin) is None
    if isinstance(formula, Previous):
        is_simple = begins_anytime and interval == Interval() and formula.scope == TRUE
        changed = dirty_keys(name, key, begin) if is_simple else None
        return (conjoin(changed, begin), negate(changed)) if changed else (begin, keep)
    ends_anytime = triggers(keep) is None and triggers(negate(keep)) is None
    # With a bound, a row would have to be renewed at each time-point at which it holds.
    first_is_enough = interval.high is None and (interval.has_zero or keep == TRUE)
    if not (first_is_enough if begins_anytime else ends_anytime):
        return begin, keep
    if (changed := dirty_keys(name, key, begin, keep)) is None:
        return begin, keep
    return (
        conjoin(changed, begin) if begins_anytime else begin,
        disjoin(negate(changed), keep) if ends_anytime else keep,
    )
