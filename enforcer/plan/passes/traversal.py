"""Visiting the children of any node of a plan."""

from __future__ import annotations

from collections.abc import Callable
from operator import is_
from typing import Any, TypeVar

from msgspec.structs import astuple

from enforcer.plan.expressions import PlanNode, Terminal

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
    new = [
        change(value)
        if isinstance(value, PlanNode)
        else _mapped(value, change)
        if type(value) is tuple
        else value
        for value in values
    ]
    return values if all(map(is_, new, values)) else tuple(new)
