"""Running a specification's scenarios."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

from enforcer.analysis.verdict import Verdict, analyse
from enforcer.engine import Engine
from enforcer.language.resolve.scenarios import START
from enforcer.language.specification import ExpectedCommand, Scenario
from enforcer.model.events import events_of
from enforcer.model.intervals import DAY, Duration
from enforcer.plan.commands import EngineCommand
from enforcer.traces.items import TimePoint
from enforcer.traces.log import show_event
from enforcer.traces.replay import replay


@dataclass(frozen=True)
class Trial:
    scenario: Scenario
    commands: tuple[EngineCommand, ...]

    @property
    def actual(self) -> list[ExpectedCommand]:
        return [
            ExpectedCommand(c.ts, c.action, c.event or c.rule.name, c.args) for c in self.commands
        ]

    @property
    def passed(self) -> bool:
        return Counter(self.actual) == Counter(self.scenario.expected)

    def side_by_side(self) -> Iterator[tuple[ExpectedCommand | None, EngineCommand | None]]:
        """Each expected outcome with the command that matches it, and each that has no partner."""
        missing, pairs = (
            list(self.scenario.expected),
            list[tuple[int, ExpectedCommand | None, EngineCommand | None]](),
        )
        for outcome, command in zip(self.actual, self.commands, strict=True):
            pairs.append((outcome.ts, outcome if outcome in missing else None, command))
            if outcome in missing:
                missing.remove(outcome)
        pairs += [(outcome.ts, outcome, None) for outcome in missing]
        return (pair[1:] for pair in sorted(pairs, key=lambda pair: pair[0]))

    def concerns(self, rule: str) -> bool:
        named = self.scenario.rules
        return rule in named or (not named and any(c.rule.name == rule for c in self.commands))


def run_scenarios(verdict: Verdict) -> list[Trial]:
    """Each is judged by the policy as its own file has it: later adaptations do not apply."""
    specification = verdict.specification

    @cache
    def on(basis: tuple[int, ...] | None) -> Verdict:
        rebuild = specification.rebuild
        return verdict if basis is None or not rebuild else analyse(rebuild(basis))

    @cache
    def stage(basis: tuple[int, ...] | None, rules: tuple[str, ...]) -> Stage:
        return Stage(on(basis), rules)

    return [stage(each.basis, each.rules).play(each) for each in specification.scenarios]


def run_scenario(verdict: Verdict, scenario: Scenario) -> Trial:
    return Stage(verdict, scenario.rules).play(scenario)


class Stage:
    """One engine for many scenarios, since a large policy takes long to compile."""

    def __init__(self, verdict: Verdict, rules: tuple[str, ...] = ()) -> None:
        plans = [plan for plan in verdict.plans if not rules or plan.rule.name in rules]
        self._engine = Engine(plans)
        self._is_used = False

    def empty_engine(self) -> Engine:
        if self._is_used:
            self._engine.reset()
        self._is_used = True
        return self._engine

    def play(self, scenario: Scenario) -> Trial:
        trace = [TimePoint(ts, events_of(listed)) for ts, listed in scenario.time_points]
        return Trial(scenario, tuple(replay(self.empty_engine(), trace, scenario.until)))


def untriggered(verdict: Verdict, trials: list[Trial]) -> list[str]:
    fired = {command.rule.name for trial in trials for command in trial.commands}
    return [rule.name for rule in verdict.specification.rules if rule.name not in fired]


def show_offset(ts: int) -> str:
    """A time of a scenario, as `at` takes it."""
    days, seconds = divmod(ts - START, DAY)
    parts = [Duration(0, amount).in_words() for amount in (days * DAY, seconds) if amount]
    return " + ".join(parts) or "0"


def show_outcome(action: str, name: str, args: tuple[int | float | str, ...]) -> str:
    return f"{action} {name if action == 'violation' else show_event(name, args)}"
