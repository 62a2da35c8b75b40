"""Most functions of a large policy are seldom called, so Python compiles each at its first call."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

#: Well under what Python allows.
_MAX_BLOCKS, _MAX_BRACKETS = 12, 90


def lazy_function(name: str, text: str, constants: dict[str, Any]) -> FunctionType:
    def first_call(*args: Any) -> Any:
        # A copy, since Python tunes a piece of code to the globals that it runs with.
        function.__code__ = _compiled(text).replace()
        return function(*args)

    stub = _generator_stub if "\n    yield " in text else _stub
    function = FunctionType(stub.__code__, constants, name)
    function.__kwdefaults__ = {"first_call": first_call}
    return function


def check_depth(text: str) -> None:
    """One that may nest too deeply is compiled at once, so that loading refuses it."""
    brackets = max(sum(map(line.count, "([{")) for line in text.split("\n"))
    if brackets > _MAX_BRACKETS or "    " * _MAX_BLOCKS in text:
        _compiled(text)


def _stub(*args: Any, first_call: Callable[..., Any]) -> Any:
    return first_call(*args)


def _generator_stub(*args: Any, first_call: Callable[..., Any]) -> Any:
    yield from first_call(*args)


@lru_cache(maxsize=4_096)
def _compiled(text: str) -> CodeType:
    constants = compile(text, "<compiled policy>", "exec").co_consts
    return next(each for each in constants if isinstance(each, CodeType))
