"""Templates with the values filled in, for the reasons on commands."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from json.encoder import encode_basestring
from typing import Any

from enforcer.model.events import Bindings
from enforcer.model.tree import WILDCARD, Var
from enforcer.model.values import Type, Value, show
from enforcer.plan.terminals import Template

_MAX_SHOWN = 200


class Wording:
    """Called with the values of a template's variables, it gives the template's text."""

    def __init__(self, template: Template) -> None:
        self._free = free = template.variables
        is_text = all(var.type is Type.STRING and not var.partial for var in free)
        self._show: Any = encode_basestring if is_text else show
        self._decimals = [var.type is Type.DECIMAL for var in free]
        self._texts, self._slots = template.texts, template.slots
        first, *rest = (text.replace("{", "{{").replace("}", "}}") for text in self._texts)
        self._format = "".join([first, *map("{{{}}}{}".format, self._slots, rest)]).format

    def __call__(self, *values: Value) -> str:
        return self._format(*map(_shown, values, self._decimals))

    def compiled(self) -> Callable[..., str]:
        """The same function, at half the cost."""
        if any(self._decimals):
            return self
        maker = _maker(len(self._free), self._slots)
        return maker(self._show, self, *self._texts)

    def by_name(self, bindings: Bindings) -> str:
        known = dict(bindings)
        return self._format(
            *(
                _shown(known[v.name], v.type is Type.DECIMAL) if v.name in known else v.name
                for v in self._free
            )
        )


@cache
def _maker(count: int, slots: tuple[int, ...]) -> Callable[..., Callable[..., str]]:
    """For all templates of one shape. Their texts are its arguments, and never part of its code."""
    values = ", ".join(f"value{n}" for n in range(count))
    texts = ", ".join(f"text{n}" for n in range(len(slots) + 1))
    pieces = "".join(f"{{shown{slot}}}{{text{n}}}" for n, slot in enumerate(slots, 1))
    lines = [
        f"def make(show, shortened, {texts}):",
        f"    def wording({values}):",
        *(f"        shown{n} = show(value{n})" for n in sorted(set(slots))),
        f"        text = f'{{text0}}{pieces}'",
        f"        return text if len(text) <= {_MAX_SHOWN} else shortened({values})",
        "    return wording",
    ]
    exec("\n".join(lines), made := dict[str, Any]())
    make: Callable[..., Callable[..., str]] = made["make"]
    return make


def _shown(value: Value | None, is_decimal: bool) -> str:
    text = value if is_decimal and isinstance(value, str) else show(value)
    return text if len(text) <= _MAX_SHOWN else f"{text[:_MAX_SHOWN]}…"


def bindings_of(values: Mapping[Var, Value]) -> Bindings:
    return with_values((var.name, value) for var, value in values.items() if var.name != WILDCARD)


def with_values(bindings: Iterable[tuple[str, Value | None]]) -> Bindings:
    return tuple((name, value) for name, value in bindings if value is not None)
