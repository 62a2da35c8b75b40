"""The time-point under judgement: what compiled code reads, and what it decides."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from enforcer.engine.commands import (
    CAUSE,
    SUPPRESS,
    VIOLATION,
    Bindings,
    Command,
    Events,
    new_tuple,
)
from enforcer.language.functions import Function
from enforcer.language.specification import Rule
from enforcer.language.values import Row, Type, Value, normal_text


@dataclass
class Late:
    """A time-point that came after its time had been closed, and what became of it."""

    #: Its own timestamp.
    dated: int
    #: Whether some state could not say what came first, or could not be dated back.
    in_doubt: bool = False
    #: False if, for that reason, one of its events was left out of some state.
    is_applied: bool = True
    #: The rules for which it has given rise to a duty.
    opened_for: set[str] = field(default_factory=set)


class Point:
    def __init__(self) -> None:
        self.now = 0
        self.position = -1
        self.events: Events = {}
        self.late: Late | None = None
        #: No more time-points will come at this timestamp or before.
        self.closed = -1
        #: Whether the current pass may cause events, and whether it has changed any.
        self.causing = False
        self.changed = False
        self.suppressed: list[Command] = []
        self.caused: list[Command] = []
        self.violations: list[Command] = []
        #: What the current pass has decided about obligations, to be stored if it is the last.
        self.reviewed: dict[tuple[Any, Row], Any] = {}
        self.opened: list[tuple[Any, Row, Any]] = []
        #: Set when a failed function kept a variable from getting its value.
        self.unbound = False
        #: How often each function has failed, by its name and the kind of error.
        self.faults: Counter[tuple[str, str]] = Counter()

    def suppress(self, rule: Rule, name: str, args: Row, bindings: Bindings, reason: str) -> None:
        rows = self.events[name]
        del rows[args]
        if not rows:
            del self.events[name]
        self.changed = True
        fields = (SUPPRESS, self.now, self.position, rule, name, args, bindings, reason, None)
        self.suppressed.append(new_tuple(Command, fields))

    def cause(
        self,
        rule: Rule,
        name: str,
        args: Row,
        bindings: Bindings,
        reason: str,
        duty: tuple[int, int] | None = None,
    ) -> None:
        self.events.setdefault(name, {})[args] = None
        self.changed = True
        self.caused.append(
            Command(CAUSE, self.now, self.position, rule, name, args, bindings, reason, duty)
        )

    def undo_causes(self) -> None:
        for command in self.caused:
            del self.events[command.event or ""][command.args]
        self.caused.clear()
        self.violations.clear()

    def report(self, rule: Rule, ts: int, position: int, bindings: Bindings, reason: str) -> None:
        self.violations.append(Command(VIOLATION, ts, position, rule, None, (), bindings, reason))

    def give_up(self, rule: Rule, bindings: Bindings, reason: str) -> None:
        """Report that ``rule`` cannot be enforced here, once however many passes find so."""
        command = Command(VIOLATION, self.now, self.position, rule, None, (), bindings, reason)
        if self.causing and command not in self.violations:
            self.violations.append(command)

    def refuse(self, rule: Rule, names: tuple[str, ...]) -> None:
        """With no way to tell which events ``rule`` forbids, allow none that it could."""
        for name in names:
            for args in list(self.events.get(name, ())):
                self.suppress(rule, name, args, (), "a function that the rule needs has no value")

    def bind(self, value: Value | None) -> Row:
        """The values to try for a variable that equals a term."""
        self.unbound |= value is None
        return () if value is None else (value,)

    def guard(self, function: Function) -> Callable[..., Any]:
        """``function``, giving None where it has no value. No failure of it stops the engine."""
        call, kinds = function.call, function.results

        def guarded(*args: Any) -> Any:
            if call is None or None in args:
                return None
            try:
                result = call(*args)
                if not function.tabular:
                    return _checked(result, kinds[0])
                rows = (zip(row, kinds, strict=True) for row in result)
                return list(dict.fromkeys(tuple(_checked(*cell) for cell in row) for row in rows))
            except Exception as error:
                # Only the kind of error is kept: its text may hold personal data.
                self.faults[function.name, type(error).__name__] += 1
                return None

        return guarded


def _checked(value: Any, kind: Type) -> Value:
    if kind is Type.STRING and isinstance(value, str):
        value.encode()
        return normal_text(str(value))
    if kind is Type.INT and isinstance(value, int):
        return int(value)
    if kind is Type.FLOAT and isinstance(value, int | float):
        if not math.isfinite(value):
            raise OverflowError
        return float(value) + 0.0
    raise TypeError
