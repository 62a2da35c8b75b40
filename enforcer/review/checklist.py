"""The four requirements on an enforceable specification, and who can vouch for each part.

They are those of Hublet, Kvamme and Krstić, "Towards an Enforceable GDPR Specification" (2024).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from enforcer.analysis.lints import MAX_REVIEWABLE
from enforcer.analysis.verdict import Verdict
from enforcer.diagnostics import plural
from enforcer.model.logic import events_in
from enforcer.review.coverage import citations
from enforcer.review.scenarios import Trial, untriggered

_ACCOUNTED = "Every imported event that a rule reads is refined, assumed or reported."


@dataclass(frozen=True)
class Check:
    """It holds if nothing is ``against`` it."""

    claim: str
    against: tuple[str, ...]


@dataclass(frozen=True)
class Requirement:
    name: str
    title: str
    proved: tuple[Check, ...]
    to_judge: tuple[str, ...]


def _check(claim: str, against: Iterable[str]) -> Check:
    return Check(claim, tuple(dict.fromkeys(against)))


def checklist(verdict: Verdict, trials: list[Trial]) -> list[Requirement]:
    specification, rules = verdict.specification, verdict.specification.rules
    used = [specification.events[e.name] for rule in rules for e in events_in(rule.body)]
    counts = [
        plural(len({name for plan in verdict.plans for name in plan.changes(truth)}), "event")
        for truth in (False, True)
    ]
    return [
        Requirement(
            "R1",
            "The policy can be enforced",
            (
                _check(
                    "R1.1: every rule can be enforced, or monitored if it is marked so.",
                    (problem.rule.name for problem in verdict.problems),
                ),
                _check(
                    "R1.2: no rule changes what a compliant system does.",
                    [
                        *(p.rule.name for p in verdict.plans if p.opacity),
                        *(p.rule.name for p in verdict.problems),
                    ],
                ),
            ),
            ("Where a rule is only monitored, a report of its violations is enough.",),
        ),
        Requirement(
            "R2",
            "The system can report, suppress and cause its events",
            (
                _check(
                    "Every event that a rule reads is declared observable.",
                    (event.name for event in used if not event.observable),
                ),
                *([_check(_ACCOUNTED, specification.unaccounted)] if specification.retired else []),
            ),
            (
                *(
                    ["Each refinement and each assumption is true."]
                    if specification.retired
                    else []
                ),
                "The system reports every event, on every path that it can take.",
                f"It asks before {counts[0]}, and respects a no.",
                f"It carries out {counts[1]} when told to, in time.",
            ),
        ),
        Requirement(
            "R3",
            "It is faithful to the law, and each event has a precise meaning",
            (
                _check(
                    "Every event that a rule reads is documented.",
                    (e.name for e in used if not e.doc),
                ),
                _check("Every rule cites a source.", (r.name for r in rules if not citations(r))),
                _check(
                    "Every scenario passes.", (t.scenario.title for t in trials if not t.passed)
                ),
                _check("Some scenario triggers each rule.", untriggered(verdict, trials)),
            ),
            (
                "Each rule says what the provision that it cites says, no more and no less.",
                "Each event's description leaves no doubt about when to report it.",
                "The scenarios expect what the law expects.",
                "The parameters suit this organisation, and what is left out is covered elsewhere.",
            ),
        ),
        Requirement(
            "R4",
            "It is clear, and small enough to understand",
            (
                _check(
                    f"No rule has more than {MAX_REVIEWABLE} conditions of its own.",
                    (rule.name for rule in rules if rule.length > MAX_REVIEWABLE),
                ),
            ),
            ("A lawyer and an engineer read each rule the same way.",),
        ),
    ]
