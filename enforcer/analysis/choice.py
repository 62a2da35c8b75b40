"""Choosing one strategy for each rule, so that together they agree and causing ends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from enforcer.analysis.obstacles import Blocked, Capability
from enforcer.analysis.steps import ChangeEvent
from enforcer.analysis.strategy import Bans, Strategist, Strategy, StrategyResult
from enforcer.analysis.termination import runaway
from enforcer.language.specification import Ontology, Rule
from enforcer.model.logic import events_in
from enforcer.model.tree import EventAtom

_MAX_TRIALS = 500


@dataclass(frozen=True)
class Pull:
    """One event is both caused and suppressed."""

    causing: Rule
    caused: EventAtom
    suppressing: Rule
    suppressed: EventAtom


@dataclass(frozen=True)
class CausalLoop:
    """Causing ``events[0]`` might never end."""

    rule: Rule
    events: tuple[EventAtom, ...]


class Chooser:
    def __init__(self, events: Ontology) -> None:
        self._events = events
        self._known: dict[tuple[str, Bans], StrategyResult] = {}

    def alone(self, rule: Rule, bans: Bans = frozenset()) -> StrategyResult:
        """The best strategy for ``rule``, whatever the others do."""
        names = {event.name for event in events_in(rule.body)}
        bans = frozenset(
            b for b in bans if (b.name if isinstance(b, EventAtom) else b.event) in names
        )
        if (rule.name, bans) not in self._known:
            self._known[rule.name, bans] = Strategist(self._events, bans).rule(rule)
        return self._known[rule.name, bans]

    def together(self, rules: Sequence[Rule]) -> list[Strategy] | Pull | CausalLoop | Blocked:
        """The cheapest strategies that fit together, or else what stands in the way.

        Each clash is settled by banning one of its sides, depth first, and a ban never makes a
        strategy cheaper. So a branch is cut once it costs as much as the best answer so far.
        """
        best: list[Strategy] | None = None
        clashes: list[Pull | CausalLoop] = []
        stack: list[Bans] = [frozenset()]
        seen: set[Bans] = set()
        while stack and len(seen) < _MAX_TRIALS:
            seen.add(bans := stack.pop())
            outcomes = [self.alone(rule, bans) for rule in rules]
            strategies = [outcome for outcome in outcomes if isinstance(outcome, Strategy)]
            if len(strategies) < len(rules):
                if not bans:
                    return next(outcome for outcome in outcomes if isinstance(outcome, Blocked))
            elif best is None or _cost(strategies) < _cost(best):
                if clash := _clash(rules, strategies):
                    clashes.append(clash)
                    stack += [
                        wider for ban in _ways_out(clash) if (wider := bans | {ban}) not in seen
                    ]
                else:
                    best = strategies
        return best if best is not None else clashes[0]


def _cost(strategies: list[Strategy]) -> tuple[int, ...]:
    return tuple(map(sum, zip(*(strategy.cost for strategy in strategies), strict=True)))


def _ways_out(clash: Pull | CausalLoop) -> list[Capability | EventAtom]:
    """Bans that end a clash. The last is tried first."""
    if isinstance(clash, CausalLoop):
        return list(reversed(clash.events))
    return [Capability(clash.caused.name, False), Capability(clash.caused.name, True)]


def _clash(rules: Sequence[Rule], strategies: list[Strategy]) -> Pull | CausalLoop | None:
    changes = [
        (rule, step)
        for rule, strategy in zip(rules, strategies, strict=True)
        for step in strategy.step.walk()
        if isinstance(step, ChangeEvent)
    ]
    suppressed = {step.event.name: (rule, step.event) for rule, step in changes if not step.truth}
    for rule, step in changes:
        if step.truth and step.event.name in suppressed:
            return Pull(rule, step.event, *suppressed[step.event.name])
    if loop := runaway(strategy.step for strategy in strategies):
        return CausalLoop(
            next(rule for rule, step in changes if step.event is loop[0]), tuple(loop)
        )
    return None
