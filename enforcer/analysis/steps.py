"""Plans: what the enforcer does at a time-point to make a rule true."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from enforcer.diagnostics import Diagnostic
from enforcer.language.specification import Rule
from enforcer.model.tree import FALSE, EventAtom, Formula, Next, Term, Until, Var


@dataclass(frozen=True)
class Step:
    @property
    def children(self) -> tuple[Step, ...]:
        return ()

    def walk(self) -> Iterator[Step]:
        yield self
        for child in self.children:
            yield from child.walk()


@dataclass(frozen=True)
class ChangeEvent(Step):
    """Cause ``event`` if ``truth``, and else suppress it."""

    event: EventAtom
    truth: bool


@dataclass(frozen=True)
class ReportViolation(Step):
    """Report a violation."""


@dataclass(frozen=True)
class Concede(Step):
    """Report a violation if ``term`` has no value, which no command can change."""

    term: Term


@dataclass(frozen=True)
class InTurn(Step):
    steps: tuple[Step, ...] = ()

    @property
    def children(self) -> tuple[Step, ...]:
        return self.steps


@dataclass(frozen=True)
class Conditional(Step):
    then: Step

    @property
    def children(self) -> tuple[Step, ...]:
        return (self.then,)


@dataclass(frozen=True)
class Unless(Conditional):
    """Go on unless ``condition`` is certain."""

    condition: Formula


@dataclass(frozen=True)
class ForEach(Conditional):
    """Go on for all values that may satisfy ``condition`` or, if ``sure``, certainly do."""

    variables: tuple[Var, ...]
    condition: Formula
    sure: bool = False


@dataclass(frozen=True)
class Choose(Conditional):
    """Go on for the least values that satisfy ``hint``, and the default for any it leaves open."""

    variables: tuple[Var, ...]
    hint: Formula


@dataclass(frozen=True)
class Oblige(Step):
    """Open an obligation to give ``formula`` the value ``truth`` here.

    ``goal`` acts on the operand that completes the formula. ``hold``, if given, keeps the left
    operand of an UNTIL true. If ``cancellation`` turns out to hold, the obligation is void.
    """

    formula: Until | Next
    truth: bool
    goal: Step
    hold: Step | None = None
    cancellation: Formula = FALSE

    @property
    def children(self) -> tuple[Step, ...]:
        return (self.goal, self.hold) if self.hold else (self.goal,)

    @property
    def has_deadline(self) -> bool:
        return self.truth and self.formula.interval.high is not None

    @property
    def suppresses(self) -> bool:
        return any(isinstance(step, ChangeEvent) and not step.truth for step in self.walk())

    @property
    def takes_lead(self) -> bool:
        return self.has_deadline and isinstance(self.formula, Until)


@dataclass(frozen=True)
class Watch(Step):
    """Report the ``variables`` for which ``violation`` turns out to hold at this time-point."""

    variables: tuple[Var, ...]
    violation: Formula
    #: Its residual, if indexes can follow that. Else it is judged on history.
    residual: Formula | None


@dataclass(frozen=True)
class RulePlan:
    """``opacity`` says why the rule may change a compliant trace, if it may."""

    rule: Rule
    step: Step
    opacity: Diagnostic | None = None

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        return tuple(self.step.walk())

    @property
    def cases(self) -> tuple[ForEach, ...]:
        """The steps with which it starts: one for each way to break the rule."""
        steps = self.step.steps if isinstance(self.step, InTurn) else (self.step,)
        return tuple(step for step in steps if isinstance(step, ForEach))

    def changes(self, truth: bool) -> list[str]:
        """The events that it may cause if ``truth``, and else suppress."""
        changes = (step for step in self.steps if isinstance(step, ChangeEvent))
        return list(dict.fromkeys(step.event.name for step in changes if step.truth == truth))

    @property
    def changed(self) -> set[str]:
        return {*self.changes(True), *self.changes(False)}

    @property
    def obligations(self) -> list[Oblige]:
        return [step for step in self.steps if isinstance(step, Oblige)]

    @property
    def inserts(self) -> bool:
        """Whether it may insert a time-point."""
        return not self.rule.monitored and any(step.has_deadline for step in self.obligations)
