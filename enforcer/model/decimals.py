"""Exact decimal numbers, as for money.

A value is its one plain spelling, such as ``"99.9"``. So it is stored, sent and tested for equality
like any text, and no reader of JSON can round it.
"""

from __future__ import annotations

import decimal
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction

MAX_DIGITS = 100
#: Where a result cannot be exact, as that of a division, it gets this many significant digits.
ROUNDED_DIGITS = 34

_FAULTS = [decimal.InvalidOperation, decimal.DivisionByZero, decimal.Overflow, decimal.Subnormal]
EXACT = decimal.Context(MAX_DIGITS, Emin=-99, Emax=99, traps=[*_FAULTS, decimal.Inexact])
ROUNDED = decimal.Context(ROUNDED_DIGITS, decimal.ROUND_HALF_EVEN, -99, 99, traps=[*_FAULTS])
_WIDE = decimal.Context(2 * MAX_DIGITS + 1, decimal.ROUND_HALF_UP)


def spelling(number: Decimal | int | str) -> str:
    """Raises `ArithmeticError` for what is no number, or has too many digits."""
    value = EXACT.normalize(EXACT.create_decimal(number))
    if not value.is_finite():
        raise OverflowError
    return f"{value:f}" if value else "0"


def of_fraction(number: Fraction | int, context: decimal.Context) -> str:
    return spelling(context.divide(number.numerator, number.denominator))


def lifted(operation: Callable[..., Decimal]) -> Callable[..., str]:
    """``operation``, on spellings."""
    return lambda *operands: spelling(operation(*map(Decimal, operands)))


def rounded(number: str, places: int) -> str:
    """Halves go away from zero, as they do on an invoice."""
    if abs(places) > MAX_DIGITS:
        raise OverflowError
    return spelling(_WIDE.quantize(Decimal(number), Decimal((0, (1,), -places))))


def root(square: Fraction) -> str:
    return spelling(ROUNDED.sqrt(_WIDE.divide(square.numerator, square.denominator)))


def is_spelling(text: str) -> bool:
    try:
        return spelling(text) == text
    except ArithmeticError:
        return False
