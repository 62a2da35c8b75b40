"""Formulas as text with the values filled in, for the reasons on commands."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from json.encoder import encode_basestring
from typing import Any

from enforcer.engine.commands import Bindings
from enforcer.language.printer import show_formula
from enforcer.language.tree import WILDCARD, Formula, Var
from enforcer.language.values import Type, Value, show

_MAX_SHOWN = 200


class Template:
    """Called with the values of the formula's free variables, it gives the formula's text."""

    def __init__(self, formula: Formula, before: str = "", after: str = "") -> None:
        self._free = free = formula.free
        is_text = all(var.type is Type.STRING and not var.partial for var in free)
        self._show: Any = encode_basestring if is_text else show
        self._decimals = [var.type is Type.DECIMAL for var in free]
        # No text of a formula holds a NUL: strings escape it.
        marked = show_formula(formula, lambda v: f"\0{free.index(v)}\0" if v in free else v.name)
        pieces = f"{before}{marked}{after}".split("\0")
        self._texts, self._places = pieces[::2], list(map(int, pieces[1::2]))
        self._format = "".join(
            f"{{{piece}}}" if place % 2 else piece.replace("{", "{{").replace("}", "}}")
            for place, piece in enumerate(pieces)
        ).format

    def __call__(self, *values: Value) -> str:
        return self._format(*map(_shown, values, self._decimals))

    def compiled(self) -> Callable[..., str]:
        """The same function, at half the cost for the usual few variables."""
        if any(self._decimals):
            return self
        if self._places != list(range(len(self._free))):
            return self._any
        show = self._show
        match self._texts:
            case [start, end]:

                def one(a: Value) -> str:
                    text = f"{start}{show(a)}{end}"
                    return text if len(text) <= _MAX_SHOWN else self(a)

                return one
            case [start, middle, end]:

                def two(a: Value, b: Value) -> str:
                    text = f"{start}{show(a)}{middle}{show(b)}{end}"
                    return text if len(text) <= _MAX_SHOWN else self(a, b)

                return two
        return self._any

    def _any(self, *values: Value) -> str:
        text = self._format(*map(self._show, values))
        return text if len(text) <= _MAX_SHOWN else self(*values)

    def by_name(self, bindings: Bindings) -> str:
        known = dict(bindings)
        return self._format(
            *(
                _shown(known[v.name], v.type is Type.DECIMAL) if v.name in known else v.name
                for v in self._free
            )
        )


def _shown(value: Value | None, is_decimal: bool) -> str:
    text = value if is_decimal and isinstance(value, str) else show(value)
    return text if len(text) <= _MAX_SHOWN else f"{text[:_MAX_SHOWN]}…"


def bindings_of(values: Mapping[Var, Value]) -> Bindings:
    return with_values((var.name, value) for var, value in values.items() if var.name != WILDCARD)


def with_values(bindings: Iterable[tuple[str, Value | None]]) -> Bindings:
    return tuple((name, value) for name, value in bindings if value is not None)
