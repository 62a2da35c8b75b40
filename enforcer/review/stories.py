"""A scenario told as a story, in the words that document its events."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from enforcer.diagnostics import plural
from enforcer.language.resolve.scenarios import START
from enforcer.language.specification import ExpectedCommand, Ontology
from enforcer.model.intervals import DAY, Duration
from enforcer.model.values import Row
from enforcer.plan.commands import SUPPRESS
from enforcer.review.english import Phrase, sentence
from enforcer.review.scenarios import Trial
from enforcer.traces.log import show_event


@dataclass(frozen=True)
class Line:
    """``kind`` is event, or the action of a command. One that is ``missing`` was not given."""

    ts: int
    kind: str
    words: Phrase | None
    #: The rule that acted.
    rule: str = ""
    unexpected: bool = False
    missing: bool = False


def premises(trial: Trial) -> Iterator[Phrase]:
    """What its set-ups stand for. One with no description is told event by event instead."""
    for setup, values in trial.scenario.given if _has_summaries(trial) else ():
        yield sentence(setup.doc, (name.text for name in setup.parameters), map(str, values))


def _has_summaries(trial: Trial) -> bool:
    return all(setup.doc for setup, _ in trial.scenario.given)


def story(trial: Trial, events: Ontology) -> list[Line]:
    def told(name: str, args: Row) -> Phrase:
        event = events[name]
        if not event.doc:
            return Phrase((("value", show_event(name, args)), ("words", " happens")))
        return sentence(event.doc, event.parameters, map(str, args))

    scenario, lines = trial.scenario, []
    suppressed = [outcome for outcome in trial.actual if outcome.action == SUPPRESS]
    for position, (ts, listed) in enumerate(scenario.time_points):
        for name, args in listed:
            # A suppressed event is told once, as the enforcer's act.
            if (outcome := ExpectedCommand(ts, SUPPRESS, name, args)) in suppressed:
                suppressed.remove(outcome)
            elif position not in scenario.prepared or not _has_summaries(trial):
                lines.append(Line(ts, "event", _as_sentence(told(name, args))))
    for expected, command in trial.side_by_side():
        if command:
            words = told(command.event, command.args) if command.event else None
            lines.append(Line(command.ts, command.action, words, command.rule.name, not expected))
        elif expected:
            ts, action, name, args = expected
            words, rule = (None, name) if action == "violation" else (told(name, args), "")
            lines.append(Line(ts, action, words, rule, missing=True))
    return sorted(lines, key=lambda line: line.ts)


def _as_sentence(phrase: Phrase) -> Phrase:
    """A value keeps its spelling."""
    (kind, text), *rest = phrase.pieces
    return Phrase(((kind, text[:1].upper() + text[1:] if kind == "words" else text), *rest))


def elapsed(ts: int) -> str:
    """The time since the start, such as "after 1 year, 14 days"."""
    months = max(0, (ts - START) // (31 * DAY))
    while Duration(months + 1).after(START) <= ts:
        months += 1
    # Beside a few days, whole months would only obscure a period that is given in days.
    if months < 12 and Duration(months).after(START) + DAY <= ts:
        months = 0
    days, seconds = divmod(ts - Duration(months).after(START), DAY)
    hours, seconds = divmod(seconds, 3_600)
    amounts = (*divmod(months, 12), days, hours, *divmod(seconds, 60))
    units = ("year", "month", "day", "hour", "minute", "second")
    parts = [plural(amount, unit) for amount, unit in zip(amounts, units, strict=True) if amount]
    return f"after {', '.join(parts)}" if parts else "at the start"
