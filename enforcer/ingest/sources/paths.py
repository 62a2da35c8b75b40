"""Finding a value in a decoded record, and comparing it with what a mapping wants."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from enforcer.model.values import normal_text
from enforcer.traces.items import json_value


def at(value: Any, path: str, absent: Any = None) -> Any:
    """Follow a dotted path. A field's own name may have dots in it, and a number indexes a list."""
    while isinstance(value, dict | list):
        if isinstance(value, dict) and path in value:
            return value[path]
        step, _, path = path.partition(".")
        if isinstance(value, dict):
            value = value.get(step, absent)
        else:
            value = value[int(step)] if step.isdecimal() and int(step) < len(value) else absent
        if not path:
            return value
    return None if value is None else absent


def all_match(record: dict[str, Any], conditions: Mapping[str, Any]) -> bool:
    return all(_matches(at(record, path), wanted) for path, wanted in conditions.items())


def _matches(value: Any, wanted: Any) -> bool:
    """Compared as text, so that 7 is "7" and 7.0, and true is "true" but not 1."""
    options = wanted if isinstance(wanted, list) else [wanted]
    return value is not None and any(_spellings(value) & _spellings(each) for each in options)


def _spellings(item: Any) -> set[str]:
    if isinstance(item, float) and item.is_integer():
        return {str(item), str(int(item))}
    if isinstance(item, bool):
        return {str(item).lower()}
    return {normal_text(str(item)), str(json_value(item))}
