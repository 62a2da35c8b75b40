"""The aggregate operators."""

from __future__ import annotations

import math
import sys
from collections import Counter
from decimal import Decimal
from fractions import Fraction
from typing import Any

from enforcer.engine.runtime.ordered import Ordered
from enforcer.engine.runtime.point import OpenTimePoint
from enforcer.engine.runtime.rows import Node, SavedSummary
from enforcer.model import decimals
from enforcer.model.events import new_tuple
from enforcer.model.functions import Function
from enforcer.model.storage import Rows
from enforcer.model.tree import Aggregate, type_of
from enforcer.model.values import Row, Type, Value

_ORDERED = ("MIN", "MAX", "MED")
_NOTHING = SavedSummary()
_LARGEST = sys.float_info.max


class SummaryOperator:
    """What all groups of an aggregate have in common."""

    def __init__(self, aggregate: Aggregate) -> None:
        self.name = str(aggregate.operator)
        self.kind, self.result = type_of(aggregate.terms[0]), type_of(aggregate.results[0])
        self.is_ordered = self.name in _ORDERED
        self.of_nothing: list[Row] = []
        if aggregate.has_default or (not aggregate.groups and self.name in ("SUM", "CNT")):
            # MonPoly has the infinities for the least and the greatest of no floats.
            far = {"MIN": _LARGEST, "MAX": -_LARGEST} if self.kind is Type.FLOAT else {}
            default = far.get(self.name, self.result.default)
            self.of_nothing = [(str(default) if isinstance(default, str) else default,)]


class Summary:
    """What an operator needs to know of a multiset. Sums are exact, so removing undoes adding."""

    __slots__ = ("_operator", "_ordered", "_squares", "_total", "_voids", "size")

    def __init__(
        self, operator: SummaryOperator, saved: SavedSummary | None, nodes: Rows, group: Row
    ) -> None:
        self._operator = operator
        self.size, total, squares, values, self._voids, sizes, children, serial = saved or _NOTHING
        self._total, self._squares = _number(total), _number(squares)
        if operator.is_ordered:
            if values and not sizes:
                # Version 1 kept all values in this row, with repeats.
                counts = Counter(values)
                values, sizes = tuple(counts), tuple(counts.values())
            rank = Decimal if operator.kind is Type.DECIMAL else None
            self._ordered = Ordered(Node(values, sizes, children), serial, nodes, group, rank)

    def save(self) -> SavedSummary | None:
        if not self.size:
            return None
        if self._operator.is_ordered:
            (values, sizes, children), serial = self._ordered.root, self._ordered.serial
            return SavedSummary(self.size, 0, 0, values, self._voids, sizes, children, serial)
        sums = _saved(self._total), _saved(self._squares)
        return new_tuple(SavedSummary, (self.size, *sums, (), self._voids, (), (), 0))

    def change(self, value: Any, by: int) -> None:
        """Add ``value`` if ``by`` is 1, and remove it if -1."""
        self.size += by
        operator = self._operator
        if value is None:
            self._voids += by
        elif operator.is_ordered:
            self._ordered.change(value, by)
        elif operator.name != "CNT":
            exact = _exact(value)
            self._total = self._total + exact if by > 0 else self._total - exact
            if operator.name == "STD":
                self._squares += by * exact * exact

    def results(self) -> list[Row] | None:
        """None if a row's term has no value, or the result is too long for a decimal."""
        if not self.size:
            return self._operator.of_nothing
        try:
            return None if self._voids else [(self._value(),)]
        except ArithmeticError:
            return None

    def _value(self) -> Value:
        count, total, operator = self.size, self._total, self._operator
        match operator.name:
            case "CNT":
                return count
            case "MIN" | "MAX":
                value: Value = self._ordered.at(0 if operator.name == "MIN" else count - 1)
                return value
            case "SUM":
                return _as(operator.result, total, decimals.EXACT)
            case "MED":
                low, high = self._ordered.at((count - 1) // 2), self._ordered.at(count // 2)
                if low == high and operator.kind is operator.result:
                    return low  # type: ignore[no-any-return]
                return _as(operator.result, Fraction(_exact(low) + _exact(high), 2))
            case "AVG":
                return _as(operator.result, Fraction(total, count))
        return _root(operator.result, Fraction(self._squares * count - total**2, count**2))


def _exact(value: Any) -> int | Fraction:
    if type(value) is int:
        return value
    return Fraction(*(value if type(value) is float else Decimal(value)).as_integer_ratio())


def _number(saved: int | str) -> int | Fraction:
    return Fraction(*map(int, saved.split("/"))) if isinstance(saved, str) else saved


def _saved(number: int | Fraction) -> int | str:
    return number if isinstance(number, int) else str(number)


def _as(kind: Type, number: int | Fraction, context: Any = decimals.ROUNDED) -> Value:
    if kind is Type.INT:
        return int(number)
    if kind is Type.DECIMAL:
        return decimals.of_fraction(number, context)
    try:
        return float(number) + 0.0
    except OverflowError:
        # A sum too large for a float must still exceed every limit.
        return _LARGEST if number > 0 else -_LARGEST


def _root(kind: Type, square: Fraction) -> Value:
    if kind is Type.INT:
        return math.isqrt(int(square))
    if kind is Type.DECIMAL:
        return decimals.root(square)
    # The square can be too large or too small for a float, though its root is not.
    half = (square.numerator.bit_length() - square.denominator.bit_length()) // 2
    scale = Fraction(2) ** half
    return _as(kind, Fraction(math.sqrt(square / scale**2)) * scale)


def results_of(aggregate: Aggregate, inputs: list[Any], point: OpenTimePoint) -> list[Row] | None:
    """The results for one group whose terms have these values, or None if it has no value."""
    if isinstance(aggregate.operator, Function):
        if any(None in row for row in inputs):
            return None
        if aggregate.groups and not inputs:
            return []
        ranks = [type_of(term).rank for term in aggregate.terms]
        inputs.sort(key=lambda row: [rank(value) for rank, value in zip(ranks, row, strict=True)])
        rows: list[Row] | None = point.guard(aggregate.operator)([list(row) for row in inputs])
        return rows
    summary = Summary(SummaryOperator(aggregate), None, dict[Row, Any](), ())
    for (value,) in inputs:
        summary.change(value, 1)
    return summary.results()
