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
    def places(self) -> tuple[int, ...]:
        """Where a row has the values that the request names."""
        return tuple(n for n, var in enumerate(self.rows.args) if var in self.request.free)


@dataclass(frozen=True)
class Listed(Stored):
    """Looked up by its values at ``places``, it has only the rows that ``lookup`` gives."""

    places: tuple[int, ...]
    lookup: str


def fanout(case: ForEach) -> Fanout | None:
    duty = case.then
    while isinstance(duty, Unless):
        duty = duty.then
    if not isinstance(duty, Oblige) or not _is_plain(duty) or can_fail(case.condition):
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
            and not (rows.table.open_places or rows.table.outlook)
            and set(duty.formula.free) <= set(rows.args) == set(past.free)
            and not set(rows.args) <= set(request.free)
            and set(case.variables) == {*request.free, *past.free}
            and triggers(request)
            and guards(request).issuperset(request.free)
        ):
            return Fanout(request, rows, duty)
    return None


def _is_plain(duty: Oblige) -> bool:
    """Whether whatever meets it once meets all that are open for the key."""
    formula = duty.formula
    is_eventually = isinstance(formula, Until) and (formula.left, formula.waiver) == (TRUE, FALSE)
    return (
        is_eventually and duty.has_deadline and formula.interval.has_zero and duty.excuse == FALSE
    )


def listing(condition: Formula, found: Fanout, lookup: str) -> Formula:
    """``condition``, with the rows that ``lookup`` gives in place of all."""
    if condition == found.rows:
        return Listed(found.rows.args, found.rows.table, found.places, lookup)
    if isinstance(condition, Atom):
        return condition
    return rebuild(condition, lambda part: listing(part, found, lookup))
