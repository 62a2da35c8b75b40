"""Compiling a shortcut for the commonest time-point, which holds one event.

With the event's name known, most tests are settled beforehand. A shortcut records the time-point if
no rule has anything to do, suppresses the event if that is all there is to do, and else gives None
and changes nothing, so that the passes judge it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

from enforcer.analysis.guards import triggers
from enforcer.analysis.nodes import Recall
from enforcer.analysis.queries import Promises, query
from enforcer.analysis.steps import Choose, Concede, ForEach, RulePlan
from enforcer.engine.backend.queries import Queries
from enforcer.engine.backend.quiet import calls_own_code, eventful, record
from enforcer.engine.backend.steps import Place, Steps
from enforcer.engine.runtime.future_operators import AtNext
from enforcer.engine.runtime.indexed import IndexedRows
from enforcer.engine.state import State
from enforcer.model.events import new_tuple
from enforcer.model.logic import negate
from enforcer.model.tree import Event
from enforcer.model.values import Row
from enforcer.plan.commands import SUPPRESS, Command

#: From the event's arguments and the timestamp to the commands, or None.
Shortcut = Callable[[Row, int], list[Command] | None]


class _NoShortcut(Exception):
    """It would need an index that the passes do not keep."""


class _OneEvent(Queries):
    """Queries at a time-point with one event, whose arguments are the one member of ``rows``."""

    context = ("rows", "now")

    def __init__(self, general: Queries, state: State, name: str | None) -> None:
        """With no ``name``, the time-point is empty."""
        super().__init__(general.module, state)
        self._name = name
        self.stores = general.stores
        self.events = f"{{{self.module.constant(name, name)}: rows}}" if name else "{}"

    def may_occur(self, events: Iterable[Event]) -> bool:
        return any(event.name == self._name for event in events)

    def present(self, name: str) -> str:
        return "rows" if name == self._name else "NONE"

    def matching(self, name: str, places: tuple[int, ...], values: str) -> str:
        return self.present(name)

    def any_present(self, events: Iterable[Event]) -> str:
        return repr(self.may_occur(events))

    def require_index(self, rows: IndexedRows, name: str) -> None:
        if name not in rows.indexes:
            raise _NoShortcut


class _FirstSuppression(Steps):
    """A rule that only suppresses, up to the moment that it does."""

    def _for_each(self, step: ForEach, place: Place) -> list[str]:
        # A search that runs alongside the steps below must not share a variable with them.
        if any(isinstance(inner, ForEach | Choose) for inner in step.then.walk()):
            return super()._for_each(step, place)
        body = self.compile(step.then, self._within(step, place))
        known = frozenset(place.bound).difference(step.variables)
        return self._queries.nested(query(step.condition, step.sure), known, step.variables, body)

    def _suppress(self, name: str, args: str, explained: str) -> str:
        constant = self._module.constant
        action, command = constant(SUPPRESS, "suppress"), constant(Command, "command")
        fields = f"{action}, now, point.position, {self.rule_constant}, {name}, {args}, {explained}"
        return f"return [{constant(new_tuple, 'new tuple')}({command}, ({fields}, None))]"


class Shortcuts(dict[str, Shortcut]):
    """By the event's name. Each is compiled when it is first needed."""

    def __init__(
        self,
        plans: Sequence[RulePlan],
        promises: Promises,
        general: Queries,
        state: State,
    ) -> None:
        self._plans = plans
        self._promises = promises
        self._general = general
        self._state = state

    def __missing__(self, name: str) -> Shortcut:
        try:
            self[name] = self._compile(name)
        except (_NoShortcut, SyntaxError, RecursionError, MemoryError):
            # The last three say that its blocks nest more deeply than Python allows.
            self[name] = lambda _row, _now: None
        return self[name]

    def _compile(self, name: str) -> Shortcut:
        queries, module = _OneEvent(self._general, self._state, name), self._general.module
        first = self._suppressing(queries)
        lines = ["rows = (row,)"]
        for plan in first:
            steps = _FirstSuppression(plan.rule, queries, self._state, {}, self._promises)
            lines += steps.compile(plan.step)
        rest = [plan for plan in self._plans if not any(plan is each for each in first)]
        lines += [*eventful(rest, queries, "return None"), *record(queries)]
        function = module.define(f"only {name}", ("row", "now"), [*lines, "return []"])
        shortcut: Shortcut = module.load()(function)
        return shortcut

    @cached_property
    def rests(self) -> bool:
        """Whether an empty time-point needs nothing."""
        empty = _OneEvent(self._general, self._state, None)
        try:
            if eventful(self._plans, empty, "return None") or record(empty):
                return False
        except _NoShortcut:
            return False
        return not any(isinstance(holder, AtNext) for holder in self._state.obligations.values())

    def _suppressing(self, queries: _OneEvent) -> list[RulePlan]:
        """The rules that come first in the pass that suppresses, and need no other."""
        # The time-point that a suppression leaves behind is empty, and must then need nothing.
        if not self.rests:
            return []
        first = []
        for plan in self._plans:
            events = triggers(query(negate(plan.rule.body), False))
            if plan.changes(False) and (events is None or queries.may_occur(events)):
                if not _only_suppresses(plan):
                    break
                first.append(plan)
        return first


def _only_suppresses(plan: RulePlan) -> bool:
    rule = plan.rule
    recalls = any(isinstance(n, Recall) for n in query(negate(rule.body), False).walk())
    causes = plan.changes(True) or any(isinstance(step, Concede) for step in plan.steps)
    return not (rule.initial or calls_own_code(plan) or recalls or causes or plan.obligations)
