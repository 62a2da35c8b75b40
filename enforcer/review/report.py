"""One self-contained HTML page for whoever signs off a specification."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from enforcer import __version__
from enforcer.analysis.lints import lint
from enforcer.analysis.sharding import plan_shards
from enforcer.analysis.verdict import Verdict
from enforcer.engine.commands import SUPPRESS
from enforcer.language.logic import events_in
from enforcer.language.specification import EventType, Outcome
from enforcer.review.checklist import checklist
from enforcer.review.coverage import coverage
from enforcer.review.english import English, placeholders
from enforcer.review.notation import formula, rule_formula
from enforcer.review.scenarios import Trial, run_scenarios, show_offset, show_outcome
from enforcer.traces.log import show_event


@dataclass(frozen=True)
class _Mark:
    """One entry of a timeline. ``kind`` is event, an action, or missing."""

    ts: int
    kind: str
    text: str
    unexpected: bool = False


def render_report(verdict: Verdict, title: str) -> str:
    specification = verdict.specification
    trials = run_scenarios(verdict) if verdict.enforceable else []
    definitions = {d.name.text: d for rule in specification.rules for d in rule.definitions}
    english = English(specification.events, definitions.values())
    pages = Environment(
        loader=PackageLoader(__package__, ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.globals.update(
        formula=formula, placeholders=placeholders, timeline=_timeline, when=show_offset
    )
    return pages.get_template("report.html").render(
        title=title,
        version=__version__,
        verdict=verdict,
        specification=specification,
        english=english,
        rules=list(_rules(verdict, english, trials)),
        definitions=definitions.values(),
        events=list(_events(verdict)),
        trials=trials,
        other_trials=[t for t in trials if not t.scenario.rules and not t.commands],
        checklist=checklist(verdict, trials),
        provisions=coverage(specification),
        warnings=[*lint(specification), *verdict.warnings],
    )


def _rules(verdict: Verdict, english: English, trials: list[Trial]) -> Iterator[dict[str, Any]]:
    plans = {plan.rule.name: plan for plan in verdict.plans}
    problems = {problem.rule.name: problem.diagnostic for problem in verdict.problems}
    shards = plan_shards(verdict.plans, verdict.specification.events)
    for rule in verdict.specification.rules:
        plan = plans.get(rule.name)
        yield {
            "rule": rule,
            "plan": plan,
            "problem": problems.get(rule.name),
            "key": plan and shards.group_of(rule.name).key,
            "phrases": english.rule(rule),
            "formula": rule_formula(rule),
            "trials": [trial for trial in trials if trial.concerns(rule.name)],
        }


def _events(verdict: Verdict) -> Iterator[tuple[EventType, str, list[str]]]:
    """Each event that a rule reads, with what the system must do about it."""
    rules = verdict.specification.rules
    reads = {rule.name: {event.name for event in events_in(rule.body)} for rule in rules}
    duties = {
        name: duty
        for truth, duty in ((False, "ask"), (True, "perform"))
        for plan in verdict.plans
        for name in plan.changes(truth)
    }
    for duty in ("ask", "perform", "report", "nothing"):
        for event in verdict.specification.events.values():
            readers = [rule for rule, names in reads.items() if event.name in names]
            if readers and duty == duties.get(
                event.name, "report" if event.observable else "nothing"
            ):
                yield event, duty, readers


def _timeline(trial: Trial) -> list[_Mark]:
    suppressed = [outcome for outcome in trial.actual if outcome.action == SUPPRESS]
    marks = []
    for ts, events in trial.scenario.time_points:
        for name, args in events:
            # A suppressed event is shown once, struck through.
            if (outcome := Outcome(ts, SUPPRESS, name, args)) in suppressed:
                suppressed.remove(outcome)
            else:
                marks.append(_Mark(ts, "event", show_event(name, args)))
    for expected, command in trial.side_by_side():
        if command:
            text = show_event(command.event, command.args) if command.event else command.rule.name
            marks.append(_Mark(command.ts, command.action, text, expected is None))
        elif expected:
            marks.append(_Mark(expected.ts, "missing", show_outcome(*expected[1:])))
    return sorted(marks, key=lambda mark: mark.ts)
