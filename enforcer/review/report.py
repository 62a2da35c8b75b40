"""One self-contained HTML page for whoever signs off a specification."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from jinja2 import Environment, PackageLoader, StrictUndefined

from enforcer import __version__
from enforcer.analysis.lints import lint
from enforcer.analysis.sharding import plan_shards
from enforcer.analysis.verdict import Verdict
from enforcer.language.resolve.refinement import name_of
from enforcer.language.specification import EventType, Ontology, Specification
from enforcer.language.surface import (
    Amendment,
    Assumption,
    Call,
    Expression,
    Name,
    Refinement,
    Replacement,
    Reported,
)
from enforcer.model.logic import events_in
from enforcer.model.tree import WILDCARD
from enforcer.review.articles import address_of, articles
from enforcer.review.checklist import checklist
from enforcer.review.coverage import coverage
from enforcer.review.english import English, Phrase, placeholders
from enforcer.review.notation import formula, rule_formula
from enforcer.review.scenarios import Trial, run_scenarios
from enforcer.review.stories import elapsed, premises, story

Kind = TypeVar("Kind")


def render_report(verdict: Verdict, title: str) -> str:
    specification = verdict.specification
    trials = run_scenarios(verdict) if verdict.enforceable else []
    used = (each for rule in specification.rules for each in rule.definitions)
    events = specification.vocabulary
    english = English(events, specification.definitions, specification.parameters)
    refined = _of_kind(Refinement, specification)
    named = {name for each in refined for name in _defined_in(english.phrase(each.definition.body))}
    definitions = {each.name.text: each for each in used}
    definitions |= {
        d.name.text: d
        for d in specification.definitions
        if named and d.name.text not in definitions
    }
    pages = Environment(
        loader=PackageLoader(__package__, ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.globals.update(
        formula=formula,
        placeholders=placeholders,
        story=partial(story, events=events),
        premises=premises,
        elapsed=elapsed,
        address_of=partial(address_of, specification=specification),
        as_call=_as_call,
        assumed=partial(_assumed, english=english, events=events),
        vocabulary=events,
    )
    return pages.get_template("report.html").render(
        title=title,
        version=__version__,
        verdict=verdict,
        specification=specification,
        english=english,
        rules={each["rule"].name: each for each in _rules(verdict, english, trials)},
        articles=articles(specification),
        refinements=refined,
        assumptions=_of_kind(Assumption, specification),
        reported=[name for each in _of_kind(Reported, specification) for name in each.events],
        amendments=_of_kind(Amendment, specification),
        replacements=_of_kind(Replacement, specification),
        definitions=sorted(definitions.values(), key=lambda each: each.name.text),
        events=list(_events(verdict)),
        trials=trials,
        whole_trials=[trial for trial in trials if not trial.scenario.rules],
        checklist=checklist(verdict, trials),
        provisions=coverage(specification),
        warnings=[*lint(specification), *verdict.warnings],
    )


def _of_kind(kind: type[Kind], specification: Specification) -> list[Kind]:
    return [each for each in specification.adaptations if isinstance(each, kind)]


def _defined_in(phrase: Phrase) -> Iterator[str]:
    yield from (text for kind, text in phrase.pieces if kind == "definition")
    for item in phrase.items:
        yield from _defined_in(item)


def _assumed(event: Name | Call, english: English, events: Ontology) -> Phrase:
    """Here `_` stands for every value, and not for some."""
    names = [Name(event.span, f"any {name}") for name in events[name_of(event)].parameters]
    call = _as_call(event, names)
    given = zip(call.args, names, strict=True)
    args = (name if formula(arg) == WILDCARD else arg for arg, name in given)
    return english.phrase(replace(call, args=tuple(args)))


def _as_call(event: Name | Call, arguments: Sequence[Expression]) -> Call:
    """A bare name, with these arguments."""
    return event if isinstance(event, Call) else Call(event.span, event.text, tuple(arguments))


def _rules(verdict: Verdict, english: English, trials: list[Trial]) -> Iterator[dict[str, Any]]:
    plans = {plan.rule.name: plan for plan in verdict.plans}
    problems = {problem.rule.name: problem.diagnostic for problem in verdict.problems}
    shards = plan_shards(verdict.plans, verdict.specification.events)
    replaced = {each.name.text for each in _of_kind(Replacement, verdict.specification)}
    for rule in verdict.specification.rules:
        # An imported scenario is about the rule that was replaced.
        own = [t for t in trials if rule.name not in replaced or t.scenario.basis is None]
        plan = plans.get(rule.name)
        yield {
            "rule": rule,
            "plan": plan,
            "problem": problems.get(rule.name),
            "key": plan and shards.group_of(rule.name).key,
            "phrases": english.rule(rule),
            "formula": rule_formula(rule),
            "trials": [trial for trial in own if rule.name in trial.scenario.rules],
            "is_in_stories": any(trial.concerns(rule.name) for trial in own),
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
