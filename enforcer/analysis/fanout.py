"""Finding rules in which one request opens a duty for each of many stored rows."""

from __future__ import annotations

from dataclasses import dataclass

from enforcer.analysis.guards import guards, is_decided, triggers
from enforcer.analysis.nodes import Stored
from enforcer.analysis.queries import query
from enforcer.analysis.steps import ForEach, Oblige, Unless
from enforcer.model.logic import can_fail, conjoin, conjuncts, negate, rebuild
from enforcer.model.tree import FALSE, TRUE, Atom, Formula, Since, Until


@dataclass(frozen=True)
class Fanout:
    """Wherever the query ``request`` holds, ``duty`` arises for all ``rows`` that agree with it."""

    request: Formula
    rows: Stored
    duty: Oblige

    @property
    def columns(self) -> tuple[int, ...]:
        """Where a row has the values that the request names."""
        return tuple(n for n, var in enumerate(self.rows.args) if var in self.request.free)


@dataclass(frozen=True)
class Deferred(Stored):
    """Looked up by ``columns``, it has only the rows that ``obligations`` have not deferred."""

    columns: tuple[int, ...]
    obligations: str


def fanout(case: ForEach) -> Fanout | None:
    duty = case.then
    while isinstance(duty, Unless):
        duty = duty.then
    if not isinstance(duty, Oblige) or not _is_met_together(duty) or can_fail(case.condition):
        return None
    parts = [part for part in conjuncts(case.condition) if part != negate(duty.formula)]
    if not all(map(is_decided, parts)):
        return None
    for past in (part for part in parts if isinstance(part, Since) and part.interval.has_zero):
        request = query(conjoin(*(part for part in parts if part is not past)), True)
        stored = (node for node in query(past, True).walk() if isinstance(node, Stored))
        rows = next((atom for atom in stored if atom.table.source == past), None)
        if (
            rows
            and rows.args == rows.table.key
            and not (rows.table.open_columns or rows.table.residual)
            and set(duty.formula.free) <= set(rows.args) == set(past.free)
            and not set(rows.args) <= set(request.free)
            and set(case.variables) == {*request.free, *past.free}
            and triggers(request)
            and guards(request).issuperset(request.free)
        ):
            return Fanout(request, rows, duty)
    return None


def _is_met_together(duty: Oblige) -> bool:
    """Whether whatever meets it once meets all that are open for the key."""
    formula = duty.formula
    is_eventually = isinstance(formula, Until) and (formula.left, formula.expiry) == (TRUE, FALSE)
    return (
        is_eventually
        and duty.has_deadline
        and formula.interval.has_zero
        and duty.cancellation == FALSE
    )


def with_deferred_rows(condition: Formula, found: Fanout, obligations: str) -> Formula:
    """``condition``, without the rows that those ``obligations`` have deferred."""
    if condition == found.rows:
        return Deferred(found.rows.args, found.rows.table, found.columns, obligations)
    if isinstance(condition, Atom):
        return condition
    return rebuild(condition, lambda part: with_deferred_rows(part, found, obligations))
