"""Calling a function so that no failure of it stops the engine."""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from enforcer.model import decimals
from enforcer.model.functions import Function
from enforcer.model.values import Type, Value, normal_text

#: Analysis shows that causing ends, but it takes a user's word that a function is stable.
MAX_DEPTH = 10_000

#: How often each function has failed, by its name and the kind of error.
Faults = Counter[tuple[str, str]]


class Calls:
    def __init__(self) -> None:
        self.faults = Faults()
        #: While causing is watched: how many calls of stable functions each value is made by.
        self.depths: dict[Any, int] | None = None
        #: The function that has gone on making new values from its own results, if one has.
        self.unstable: str | None = None

    def guard(self, function: Function) -> Callable[..., Any]:
        """``function``, giving None where it has no value."""
        call, kinds = function.call, function.results
        takes_decimals = function.span and Type.DECIMAL in function.parameters
        is_watched = function.span and function.stable

        def guarded(*args: Any) -> Any:
            if call is None or None in args:
                return None
            try:
                result = call(*(_with_decimals(function, args) if takes_decimals else args))
                if function.tabular:
                    rows = (zip(row, kinds, strict=True) for row in result)
                    return list(dict.fromkeys(tuple(_checked(*c) for c in row) for row in rows))
                value = _checked(result, kinds[0])
            except Exception as error:
                # Only the kind of error is kept: its text may hold personal data.
                self.faults[function.name, type(error).__name__] += 1
                return None
            if is_watched and (depths := self.depths) is not None:
                depth = 1 + max((depths.setdefault(arg, 0) for arg in args), default=0)
                if depths.setdefault(value, depth) > MAX_DEPTH:
                    self.unstable = function.name
            return value

        return guarded


def _with_decimals(function: Function, args: Any) -> list[Any]:
    def converted(row: Any) -> list[Any]:
        return [kind.rank(value) for kind, value in zip(function.parameters, row, strict=True)]

    return [list(map(converted, args[0]))] if function.tabular else converted(args)


def _checked(value: Any, kind: Type) -> Value:
    if kind is Type.STRING and isinstance(value, str):
        value.encode()
        return normal_text(str(value))
    if not isinstance(value, int | float | str | Decimal):
        # numpy's numbers and truth values, and arrays of one of them, know their plain form.
        value = value.item() if hasattr(value, "item") else value
    if kind is Type.INT and isinstance(value, int | numbers.Integral):
        return int(value)
    if kind is Type.FLOAT and isinstance(value, int | float | Decimal | numbers.Real):
        if not math.isfinite(value):
            raise OverflowError
        return float(value) + 0.0
    if kind is Type.DECIMAL and isinstance(value, int | str | Decimal):
        return decimals.spelling(value)
    raise TypeError
