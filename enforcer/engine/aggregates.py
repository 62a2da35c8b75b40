"""The aggregate operators, and keeping them up to date."""

from __future__ import annotations

import bisect
import math
import sys
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any

from enforcer.engine.commands import Events
from enforcer.engine.point import Point
from enforcer.engine.rows import SavedSummary
from enforcer.engine.storage import Rows
from enforcer.engine.tables import PastTable
from enforcer.language.functions import Function
from enforcer.language.tree import Aggregate, type_of
from enforcer.language.values import Row, Type, Value

_ORDERED = ("MIN", "MAX", "MED")


class Summary:
    """What an operator needs to know of a multiset. Sums are exact, so removing undoes adding."""

    def __init__(self, operator: str, saved: SavedSummary | None = None) -> None:
        self._operator = operator
        count, total, squares, values = saved or SavedSummary()
        self._count: int = count
        self._total: int | Fraction = Fraction(total) if isinstance(total, str) else total
        self._squares: int | Fraction = Fraction(squares) if isinstance(squares, str) else squares
        self._values: list[Any] = list(values)

    def save(self) -> SavedSummary | None:
        sums = self._total, self._squares
        total, squares = (str(s) if isinstance(s, Fraction) else s for s in sums)
        saved = SavedSummary(self._count, total, squares, tuple(self._values))
        return saved if self._count else None

    def change(self, value: Any, by: int) -> None:
        """Add ``value`` if ``by`` is 1, and remove it if -1."""
        self._count += by
        if self._operator in _ORDERED:
            if by > 0:
                bisect.insort(self._values, value)
            else:
                del self._values[bisect.bisect_left(self._values, value)]
        elif self._operator != "CNT":
            exact = Fraction(value) if isinstance(value, float) else value
            self._total += by * exact
            if self._operator == "STD":
                self._squares += by * exact * exact

    def results(self, aggregate: Aggregate) -> list[Row]:
        if not self._count and (aggregate.groups or self._operator not in ("SUM", "CNT")):
            return []
        return [(self._value(type_of(aggregate.terms[0])),)]

    def _value(self, kind: Type) -> Value:
        count, total, values = self._count, self._total, self._values
        value: Value
        match self._operator:
            case "CNT":
                value = count
            case "SUM":
                value = int(total) if kind is Type.INT else _to_float(total)
            case "MIN" | "MAX":
                value = values[0 if self._operator == "MIN" else -1]
            case "MED":
                value = _to_float(
                    (Fraction(values[count // 2]) + Fraction(values[~(count // 2)])) / 2
                )
            case "AVG":
                value = _to_float(Fraction(total, count))
            case _:
                value = math.sqrt(_to_float(Fraction(self._squares * count - total**2, count**2)))
        return value


def _to_float(number: int | Fraction) -> float:
    """Saturate: a sum too large for a float must still exceed every limit."""
    try:
        return float(number) + 0.0
    except OverflowError:
        return sys.float_info.max if number > 0 else -sys.float_info.max


def results_of(aggregate: Aggregate, inputs: list[Any], point: Point) -> list[Row] | None:
    """The results for one group whose terms have these values, or None if a function failed."""
    if any(None in row for row in inputs):
        return None
    if isinstance(aggregate.operator, Function):
        if aggregate.groups and not inputs:
            return []
        rows: list[Row] | None = point.guard(aggregate.operator)([list(r) for r in sorted(inputs)])
        return rows
    summary = Summary(aggregate.operator)
    for (value,) in inputs:
        summary.change(value, 1)
    return summary.results(aggregate)


class Recount:
    """An aggregate that is computed from the rows of a group when it is asked for."""

    #: Compiled: the values of the terms, for each row of a group.
    inputs: Callable[..., Iterable[Row]]

    def __init__(self, aggregate: Aggregate, point: Point) -> None:
        self._aggregate = aggregate
        self._point = point

    def results(self, events: Events, now: int, group: Row) -> list[Row] | None:
        return results_of(self._aggregate, list(self.inputs(events, now, *group)), self._point)

    def has(self, events: Events, now: int, group: Row, results: Row, in_doubt: bool) -> bool:
        found = self.results(events, now, group)
        return in_doubt if found is None else results in found

    def each(self, events: Events, now: int, group: Row) -> list[Row]:
        found = self.results(events, now, group)
        self._point.unbound |= found is None
        return found or []


class RunningTally(Recount):
    """An aggregate over a past table. It keeps a summary for each group as rows come and go."""

    #: Compiled: the group and the term's value for a key of the table.
    split: Callable[..., tuple[Row, Value]]

    def __init__(self, aggregate: Aggregate, point: Point, table: PastTable, rows: Rows) -> None:
        super().__init__(aggregate, point)
        self._operator = str(aggregate.operator)
        self.table = table
        self._rows = rows
        table.followers.append(self)

    def added(self, key: Row) -> None:
        self._change(key, 1)

    def removed(self, key: Row) -> None:
        self._change(key, -1)

    def _change(self, key: Row, by: int) -> None:
        group, value = self.split(*key)
        summary = Summary(self._operator, self._rows.get(group))
        summary.change(value, by)
        if saved := summary.save():
            self._rows[group] = saved
        else:
            del self._rows[group]

    def results(self, events: Events, now: int, group: Row) -> list[Row]:
        # The stored summary ends at the last time-point, so apply this one's changes to a copy.
        summary, table = Summary(self._operator, self._rows.get(group)), self.table
        begun = table.begun(events, now)
        changes = [(key, 1) for key in begun if key not in table.rows]
        changes += [(key, -1) for key in table.ended(events, now) if key not in begun]
        for key, by in changes:
            its_group, value = self.split(*key)
            if its_group == group:
                summary.change(value, by)
        return summary.results(self._aggregate)
