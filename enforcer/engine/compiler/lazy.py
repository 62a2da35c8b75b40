"""Most functions of a large policy are seldom called, so Python compiles each at its first call."""

from __future__ import annotations

from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any

#: Well under what Python allows.
_MAX_BLOCKS, _MAX_BRACKETS = 12, 90


def lazy_function(name: str, text: str, constants: dict[str, Any]) -> FunctionType:
    """One that may nest too deeply is compiled at once, so that loading refuses it."""

    def first_call(*args: Any) -> Any:
        function.__code__ = _compiled(text)
        return function(*args)

    stub = _generator_stub if "\n    yield " in text else _stub
    function = FunctionType(stub.__code__, constants, name)
    function.__kwdefaults__ = {"first_call": first_call}
    brackets = max(sum(map(line.count, "([{")) for line in text.split("\n"))
    if brackets > _MAX_BRACKETS or "    " * _MAX_BLOCKS in text:
        function.__code__ = _compiled(text)
    return function


def _stub(*args: Any, first_call: Callable[..., Any]) -> Any:
    return first_call(*args)


def _generator_stub(*args: Any, first_call: Callable[..., Any]) -> Any:
    yield from first_call(*args)


def _compiled(text: str) -> CodeType:
    constants = compile(text, "<compiled policy>", "exec").co_consts
    return next(each for each in constants if isinstance(each, CodeType))
