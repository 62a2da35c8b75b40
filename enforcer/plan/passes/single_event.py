"""Specialising a plan for the commonest time-point, which holds one event.

With the event's name known, most tests fold away. The specialised routine takes the event's
arguments and the timestamp. It records the time-point if no rule has anything to do, and suppresses
the event if that is all there is to do. Otherwise it changes nothing and returns `UNDEFINED`, so
that the general passes judge the time-point.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from enforcer.model.tree import Next
from enforcer.plan.expressions import NO_ROWS, Combined, Invoke, ListOf, MatchingRows, Scan, Select
from enforcer.plan.passes.folding import block, branch, fold, loop
from enforcer.plan.passes.sharing import Sharing
from enforcer.plan.passes.traversal import map_children
from enforcer.plan.physical import ObligationsDecl, PhysicalPlan, RuleParts
from enforcer.plan.statements import (
    Block,
    Branch,
    Conclude,
    EmitSuppress,
    Loop,
    PlanStatement,
    Return,
    Routine,
    RoutineSet,
)
from enforcer.plan.terminals import (
    ALWAYS,
    ARGS,
    EVENTS,
    NEVER,
    NOW,
    UNDEFINED,
    EventRows,
    Occurs,
    OnlyEvent,
    PlanNode,
    Terminal,
)


def ignores_empty(plan: PhysicalPlan) -> bool:
    """Whether a time-point with no event needs nothing but a position."""
    parts, empty = plan.single_event, _Specialiser(plan, None)
    blocks = (*(rule.check for rule in parts.rules), parts.check, parts.record)
    monitored = {each.rule.name for each in plan.rules if each.rule.monitored}
    awaits_next = any(
        isinstance(each.step.formula, Next) and each.rule not in monitored
        for each in plan.state
        if isinstance(each, ObligationsDecl)
    )
    return not awaits_next and not any(map(empty.block, blocks))


def specialise(
    plan: PhysicalPlan, event: str, *, may_suppress: bool
) -> tuple[str, dict[str, Routine]]:
    """The name of the routine for ``event``, and the new routines.

    A suppression leaves an empty time-point behind, so ``may_suppress`` needs `ignores_empty`.
    """
    parts, specialiser = plan.single_event, _Specialiser(plan, event)
    first = _first_to_suppress(parts.rules, event) if may_suppress else []
    body: list[PlanStatement] = []
    for rule in first:
        body += _replaced(specialiser.block(plan.routines[rule.routine].body), _concluding)
    inlined = {rule.routine for rule in first}
    checks = [*(rule.check for rule in parts.rules if rule.routine not in inlined), parts.check]
    for check in checks:
        body += _replaced(specialiser.block(check), _declining)
    body += (*specialiser.block(parts.record), Conclude(None))
    name = specialiser.routines.add("only", (ARGS, NOW), block(body))
    sharing = Sharing(specialiser.routines)
    sharing.reach(name)
    return name, sharing.routines()


def _first_to_suppress(rules: Iterable[RuleParts], event: str) -> list[RuleParts]:
    """The rules that come first in the pass that suppresses, and that need no other pass."""
    first = []
    for rule in rules:
        if rule.suppresses_on is None or event in rule.suppresses_on:
            if not rule.only_suppresses:
                break
            first.append(rule)
    return first


def _declining(statement: PlanStatement) -> Block:
    return (Return(UNDEFINED),) if isinstance(statement, Return) else (statement,)


def _concluding(statement: PlanStatement) -> Block:
    """The first suppression ends the routine, so the solutions need not be collected before."""
    match statement:
        case EmitSuppress():
            return (Conclude(statement),)
        case Loop((Scan(target, Select(pipeline, output)),), body) if target == output:
            # A search that runs alongside the body must not share a variable with the body.
            if not _binds(body):
                return loop(pipeline, body)
    return (statement,)


def _binds(statements: Block) -> bool:
    return any(
        _binds(each.then + each.otherwise)
        if isinstance(each, Branch)
        else not isinstance(each, Conclude)
        for each in statements
    )


def _replaced(statements: Block, change: Callable[[PlanStatement], Block]) -> Block:
    """Apply ``change`` to each statement, from the inside out."""
    new: list[PlanStatement] = []
    for each in statements:
        if isinstance(each, Loop):
            each = Loop(each.pipeline, _replaced(each.body, change))
        elif isinstance(each, Branch):
            each = Branch(
                each.test, _replaced(each.then, change), _replaced(each.otherwise, change)
            )
        new += change(each)
    return block(new)


class _Specialiser:
    """Replaces each read of the time-point's events, and folds the constants that result."""

    def __init__(self, plan: PhysicalPlan, event: str | None) -> None:
        """With no ``event``, the time-point is empty."""
        self.routines = RoutineSet(plan.routines, suffix=f"@{event or ''}")
        self._event = event
        #: By the id of a node of the plan, which outlives this.
        self._done: dict[int, Any] = {}
        self._bodies: dict[str, Block] = {}

    def block(self, statements: Block) -> Block:
        return block(new for each in statements for new in self._statement(each))

    def _statement(self, statement: PlanStatement) -> Block:
        match statement:
            case Branch(test, then, otherwise):
                test = self._node(test)
                return branch(
                    test,
                    () if test == NEVER else self.block(then),
                    () if test == ALWAYS else self.block(otherwise),
                )
            case Loop(pipeline, body):
                return loop(tuple(map(self._node, pipeline)), self.block(body))
        return (map_children(statement, self._node),)

    def _node(self, node: PlanNode) -> Any:
        match node:
            case Occurs(names):
                return ALWAYS if self._event in names else NEVER
            case EventRows(name) | MatchingRows(name):
                return ListOf((ARGS,)) if name == self._event else NO_ROWS
            case Terminal():
                return OnlyEvent(self._event) if node == EVENTS else node
        if (new := self._done.get(id(node))) is None:
            new = self._call(node) if isinstance(node, Invoke) else self._folded(node)
            self._done[id(node)] = new
        return new

    def _folded(self, node: Any) -> Any:
        new = map_children(node, self._node)
        return node if new is node else fold(new)

    def _call(self, call: Invoke) -> Any:
        if EVENTS not in call.args:
            return call
        routine = self.routines[call.routine]
        if (body := self._bodies.get(call.routine)) is None:
            body = self._bodies[call.routine] = self.block(routine.body)
        match body:
            case ():
                # Only a routine that yields rows can fold to nothing.
                return NO_ROWS
            case (Return(value),) if call.args == routine.parameters:
                if not isinstance(value, Select | Combined):
                    return value
        parameters, args = (
            tuple(ARGS if each == EVENTS else each for each in variables)
            for variables in (routine.parameters, call.args)
        )
        return Invoke(self.routines.helper(call.routine, parameters, body).routine, args)
