"""Visiting the children of any node of a plan."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from msgspec.structs import astuple

from enforcer.plan.terminals import PlanNode, Terminal

_N = TypeVar("_N", bound=PlanNode)


def map_children(node: _N, change: Callable[[Any], Any]) -> _N:
    """``node`` with ``change`` applied to each child node. If none changes, it is ``node``."""
    if isinstance(node, Terminal):
        return node
    fields = astuple(node)
    changed = _mapped(fields, change)
    return node if changed is fields else type(node)(*changed)


def _mapped(values: tuple[Any, ...], change: Callable[[Any], Any]) -> tuple[Any, ...]:
    # A `Var` is a tuple too, but of a type of its own.
    new = None
    for position, value in enumerate(values):
        if isinstance(value, PlanNode):
            changed = change(value)
        elif type(value) is tuple:
            changed = _mapped(value, change)
        else:
            continue
        if changed is not value:
            new = new or list(values)
            new[position] = changed
    return tuple(new) if new else values
