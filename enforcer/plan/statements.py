"""The statements of a physical plan, and the routines that they make up."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Literal

from enforcer.plan.expressions import (
    Assign,
    Expr,
    Invoke,
    Pipeline,
    Test,
    TextExpr,
    ValueExpr,
    Variable,
)
from enforcer.plan.terminals import PlanNode, StateRef


class Loop(PlanNode, frozen=True):
    """Run the body for each solution of the pipeline."""

    pipeline: Pipeline
    body: Block


class Branch(PlanNode, frozen=True):
    test: Test
    then: Block
    otherwise: Block = ()


class EmitSuppress(PlanNode, frozen=True):
    rule: str
    event: str
    args: ValueExpr
    bindings: ValueExpr
    reason: TextExpr


class EmitCause(PlanNode, frozen=True):
    rule: str
    event: str
    args: ValueExpr
    bindings: ValueExpr
    reason: TextExpr
    #: If it meets a deadline: a row of when the obligation arose, and when it was due.
    duty: ValueExpr | None


class EmitViolation(PlanNode, frozen=True):
    rule: str
    ts: ValueExpr
    position: ValueExpr
    bindings: ValueExpr
    reason: TextExpr


class EmitFailure(PlanNode, frozen=True):
    """Report that the rule cannot be enforced here, once however many passes find so."""

    rule: str
    bindings: ValueExpr
    reason: TextExpr


class UpdateState(PlanNode, frozen=True):
    """`renew` sets the time of a row that a table has already."""

    operation: Literal["record", "begin", "renew", "mark", "open", "visit", "note"]
    state: StateRef
    args: tuple[Expr, ...]


class Perform(PlanNode, frozen=True):
    call: Invoke


class Return(PlanNode, frozen=True):
    value: Expr


class Yield(PlanNode, frozen=True):
    """Add a row to the routine's result, which is read lazily."""

    row: ValueExpr


class Conclude(PlanNode, frozen=True):
    """End a time-point of one event, with this as its only command or with no command."""

    command: EmitSuppress | None


PlanStatement = (
    Loop | Branch | Assign | EmitSuppress | EmitCause | EmitViolation | EmitFailure | UpdateState
    | Perform | Return | Yield | Conclude
)  # fmt: skip
Block = tuple[PlanStatement, ...]


class Routine(PlanNode, frozen=True):
    parameters: tuple[Variable, ...]
    body: Block


class RoutineSet:
    """Routines under construction, each with a name of its own."""

    def __init__(self, existing: Mapping[str, Routine] | None = None, suffix: str = "") -> None:
        """New names end in ``suffix``, and differ from those of the ``existing`` routines."""
        self.added: dict[str, Routine] = {}
        self._existing = existing or {}
        self._suffix = suffix
        self._copies: dict[str, int] = {}
        self._helpers: dict[Routine, str] = {}

    def __getitem__(self, name: str) -> Routine:
        return self.added.get(name) or self._existing[name]

    def add(self, hint: str, parameters: Iterable[Variable], body: Iterable[PlanStatement]) -> str:
        name = f"{hint}{self._suffix}"
        while name in self.added or name in self._existing:
            self._copies[hint] = copy = self._copies.get(hint, 1) + 1
            name = f"{hint} {copy}{self._suffix}"
        self.added[name] = Routine(tuple(parameters), tuple(body))
        return name

    def helper(self, hint: str, parameters: Iterable[Variable], body: Block) -> Invoke:
        """A call that passes each variable on as it is. Equal helpers are one routine."""
        routine = Routine(tuple(parameters), body)
        if (name := self._helpers.get(routine)) is None:
            name = self._helpers[routine] = self.add(hint, routine.parameters, body)
        return Invoke(name, routine.parameters)
