"""How tightly operators bind, and grouping a flat chain of them accordingly."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from enforcer.language.surface import Expression
from enforcer.model.functions import COMPARISONS

Binding = Mapping[str, int]

UNARY_TEMPORAL = ("PREVIOUS", "NEXT", "ONCE", "EVENTUALLY", "HISTORICALLY", "ALWAYS")
BINARY_TEMPORAL = ("SINCE", "UNTIL", "TRIGGER", "RELEASE")

_CONNECTIVES = (("IFF",), ("IMPLIES",), ("OR",), ("AND", "BIND"))
# NOT means nothing on a term, so `NOT x = y` negates the comparison in every dialect.
_TIGHTEST = (
    ("NOT",),
    (*COMPARISONS, "SUBSTRING", "MATCHES"),
    ("+", "-", "^", "+.", "-."),
    ("*", "/", "MOD", "*.", "/."),
    ("neg", "neg."),
    ("**", "**."),
)
_TO_THE_RIGHT = {"IMPLIES", "**", "**.", *BINARY_TEMPORAL}


def _levels(*loosest_first: tuple[str, ...]) -> Binding:
    return {name: level for level, names in enumerate(loosest_first) for name in names}


DIALECTS = {
    "enfguard": _levels(
        ("LET",),
        ("QUANTIFIER", "AGGREGATE"),
        *_CONNECTIVES,
        BINARY_TEMPORAL,
        UNARY_TEMPORAL,
        *_TIGHTEST,
    ),
    "monpoly": _levels(
        ("LET",),
        ("AGGREGATE",),
        BINARY_TEMPORAL,
        UNARY_TEMPORAL,
        ("QUANTIFIER",),
        *_CONNECTIVES,
        *_TIGHTEST,
    ),
}
# MonPoly's MOD takes the least on its left and the most on its right: `a * b MOD c + d` is
# `a * (b MOD (c + d))`.
_MONPOLY = DIALECTS["monpoly"]
DIALECTS["monpoly"] = {**_MONPOLY, "MOD": _MONPOLY["neg"], "right of MOD": _MONPOLY["+"]}
DEFAULT_DIALECT = "enfguard"


@dataclass(frozen=True)
class Operator:
    """A link of a chain. ``build`` takes one operand if it is a prefix, and two if an infix."""

    name: str
    build: Callable[..., Expression]


def group(chain: Sequence[Operator | Expression], binding: Binding) -> Expression:
    """The tree of ``chain``, by precedence climbing."""
    rest = list(reversed(chain))

    def climb(floor: int) -> Expression:
        first = rest.pop()
        left = first.build(climb(binding[first.name])) if isinstance(first, Operator) else first
        while rest and isinstance(infix := rest[-1], Operator) and binding[infix.name] >= floor:
            rest.pop()
            level = binding[infix.name] + (infix.name not in _TO_THE_RIGHT)
            left = infix.build(left, climb(binding.get(f"right of {infix.name}", level)))
        return left

    return climb(0)
