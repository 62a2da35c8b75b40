"""What is left of a formula that the future decides: true, false, or a residual formula.

Compiled code builds residuals. `circuits` stores them, and follows each to its verdict.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from enforcer.model.values import Row


class Window(NamedTuple):
    """Whether a future operator is completed for ``key``, from the next time-point on."""

    waiting: Any
    key: Row
    first: int
    last: int | None
    #: When it was asked.
    since: int


class GateLink(NamedTuple):
    """The answer of a residual that is stored already."""

    circuit: Any
    gate: int


class Either(NamedTuple):
    options: tuple[Residual, ...]


class Opposite(NamedTuple):
    residual: Residual


Residual = Window | GateLink | Either | Opposite
Ternary = bool | Residual


def opposite(answer: Ternary) -> Ternary:
    if isinstance(answer, bool):
        return not answer
    return answer.residual if isinstance(answer, Opposite) else Opposite(answer)


def some(answers: Iterable[Ternary]) -> Ternary:
    options: list[Residual] = []
    for answer in answers:
        if answer is True:
            return True
        if isinstance(answer, Either):
            options += answer.options
        elif answer is not False:
            options.append(answer)
    return Either(tuple(options)) if len(options) > 1 else options[0] if options else False


def every(answers: Iterable[Ternary]) -> Ternary:
    return opposite(some(map(opposite, answers)))
