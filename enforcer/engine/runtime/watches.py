"""The instances of monitored rules that await their verdict, and the general path in use."""

from __future__ import annotations

from typing import Any

from enforcer.analysis.guards import future_guards
from enforcer.analysis.steps import Watch
from enforcer.engine.runtime.circuits import Circuit
from enforcer.engine.runtime.history import RetainedHistory
from enforcer.engine.runtime.indexed import IndexedRows
from enforcer.engine.runtime.point import OpenTimePoint
from enforcer.engine.runtime.recall import MAYBE, YES, Judge
from enforcer.engine.runtime.residuals import Ternary
from enforcer.engine.runtime.wording import Wording, bindings_of
from enforcer.language.specification import Rule
from enforcer.model.storage import Storage
from enforcer.model.tree import Formula, Var
from enforcer.model.values import Row, show_time
from enforcer.plan.templates import template_of


class Recalled:
    """A formula at the time-point under judgement, given the values of the ``known`` variables."""

    def __init__(
        self,
        formula: Formula,
        known: tuple[Var, ...],
        history: RetainedHistory,
        point: OpenTimePoint,
    ) -> None:
        self._formula = formula
        self._known = known
        self._history = history
        self._point = point

    def holds(self, values: Row, sure: bool) -> bool:
        judge, env = Judge(self._history, self._point), dict(zip(self._known, values, strict=True))
        return judge.value(self._formula, self._point.position, env) >= (YES if sure else MAYBE)

    def candidates(self, values: Row, wanted: tuple[Var, ...]) -> list[Row]:
        judge, env = Judge(self._history, self._point), dict(zip(self._known, values, strict=True))
        return judge.candidates(wanted, self._formula, self._point.position, env)


class PendingVerdicts:
    """Instances of a monitored rule, each a residual of a circuit."""

    def __init__(
        self, rule: Rule, step: Watch, variables: tuple[Var, ...], circuit: Circuit
    ) -> None:
        self.rule = rule
        self.circuit = circuit
        circuit.listener = self._take_answers
        self.variables = variables
        self._columns = [variables.index(var) for var in step.violation.free]
        self._text = Wording(template_of(step.violation))

    def open(self, answer: Ternary, now: int, values: Row) -> None:
        point = self.circuit.point
        if answer is not False and point.late:
            now = point.late.dated
            point.late.opened_for.add(self.rule.name)
        if answer is True:
            self._report(now, point.position, values)
        elif answer is not False:
            point.asked.append((self.circuit, answer, (now, point.position, values)))

    def _take_answers(self, answers: list[tuple[int, Any, bool]]) -> None:
        for _, subject, is_broken in sorted(answers):
            if is_broken:
                self._report(*subject)

    def _report(self, ts: int, position: int, values: Row) -> None:
        reason = f"{self._text(*(values[column] for column in self._columns))} at {show_time(ts)}"
        bindings = bindings_of(dict(zip(self.variables, values, strict=True)))
        self.circuit.point.report(self.rule, ts, position, bindings, reason)


class Watchlist(IndexedRows):
    """Instances of a monitored rule on history, by position and values, with what was reported."""

    def __init__(
        self, name: str, rule: Rule, step: Watch, known: tuple[Var, ...], storage: Storage
    ) -> None:
        super().__init__(name, storage)
        self.rule = rule
        self.step = step
        self.count = 0
        self.known = known
        self._pending = self.index(()).members
        self._text = Wording(template_of(step.violation))

    def oldest(self) -> int | None:
        positions = (int(position) for position, *_ in self._pending(()))
        return next(positions) if self.count else None

    def open(self, key: Row) -> None:
        self.insert(key, ())
        self.count += 1

    def close(self, key: Row) -> None:
        self.delete(key)
        self.count -= 1

    def review(self, judge: Judge, history: RetainedHistory, point: OpenTimePoint) -> None:
        """Report what has become certain, and drop what can no longer become so."""
        violation, wanted = self.step.violation, self.step.variables
        for key in self._pending(()):
            position, *known = key
            at, env = int(position), dict(zip(self.known, known, strict=True))
            reported, undecided = self.rows.get(key), bool(wanted)
            rows = judge.candidates(wanted, violation, at, env, future_guards) if wanted else [()]
            for row in (row for row in rows if row not in reported):
                instance = env | dict(zip(wanted, row, strict=True))
                value = judge.value(violation, at, instance)
                undecided |= value == MAYBE
                if value == YES:
                    self.rows[key] = (*self.rows.get(key), row)
                    text = self._text(*(instance[var] for var in violation.free))
                    reason = f"{text} at {show_time(history.time(at))}"
                    point.report(self.rule, history.time(at), at, bindings_of(instance), reason)
            if not undecided or judge.is_final(violation, at):
                self.close(key)
