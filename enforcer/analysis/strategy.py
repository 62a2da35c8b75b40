"""The rules of enforceability: for each construct, how to make it true or false."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from enforcer.analysis.cancellations import is_in_time, with_cancellation
from enforcer.analysis.guards import (
    compared_only,
    guards,
    is_decided,
    triggers,
    unsearchable,
)
from enforcer.analysis.obstacles import Blocked, Capability, all_of, any_of, blocked
from enforcer.analysis.steps import (
    ChangeEvent,
    Choose,
    Concede,
    ForEach,
    InTurn,
    Oblige,
    Step,
    Unless,
)
from enforcer.analysis.timing import is_settled
from enforcer.diagnostics import Diagnostic, Span, warning
from enforcer.language.specification import Ontology, Rule
from enforcer.model.intervals import Duration
from enforcer.model.logic import (
    conjuncts,
    definition_of,
    disjoin,
    disjuncts,
    events_in,
    exists,
    negate,
    substitute,
)
from enforcer.model.printer import brief
from enforcer.model.tree import (
    FALSE,
    TRUE,
    Aggregate,
    And,
    Compare,
    EventAtom,
    Exists,
    Formula,
    Next,
    Not,
    Or,
    Previous,
    Since,
    Truth,
    Until,
    Var,
    is_total,
)

#: What the policy as a whole rules out: a capability, or causing one occurrence of an event.
Bans = frozenset[Capability | EventAtom]


@dataclass(frozen=True)
class Strategy:
    step: Step
    #: Why it may change a compliant trace. None if it is transparent.
    opacity: Diagnostic | None = None
    causes: bool = False
    ignored_marks: tuple[Span | None, ...] = ()
    #: The events of a premise that it causes, so that the premise does not hold.
    undoes: tuple[EventAtom, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def cost(self) -> tuple[int, int, int]:
        """Prefer what the author named, then what is transparent, then what only suppresses."""
        return len(self.ignored_marks), int(self.opacity is not None), int(self.causes)


StrategyResult = Strategy | Blocked


def _together(outcomes: Iterable[StrategyResult], build: Callable[..., Step]) -> StrategyResult:
    """A step that needs all of ``outcomes``, whose steps are passed to ``build``."""
    outcomes = list(outcomes)
    found = [outcome for outcome in outcomes if isinstance(outcome, Strategy)]
    if len(found) < len(outcomes):
        return all_of(outcome for outcome in outcomes if isinstance(outcome, Blocked))
    return Strategy(
        build(*(strategy.step for strategy in found)),
        next((strategy.opacity for strategy in found if strategy.opacity), None),
        any(strategy.causes for strategy in found),
        tuple(mark for strategy in found for mark in strategy.ignored_marks),
        tuple(event for strategy in found for event in strategy.undoes),
        tuple(each for strategy in found for each in strategy.warnings),
    )


def _in_turn(*steps: Step) -> Step:
    ordered = sorted(steps, key=lambda step: isinstance(step, Concede))
    return steps[0] if len(steps) == 1 else InTurn(tuple(ordered))


def _best(options: list[StrategyResult], named: int | None, mark: Span | None) -> StrategyResult:
    if named is not None and isinstance(options[named], Strategy):
        return options[named]
    found = [option for option in options if isinstance(option, Strategy)]
    if not found:
        return any_of(option for option in options if isinstance(option, Blocked))
    best = min(found, key=lambda strategy: strategy.cost)
    return best if named is None else replace(best, ignored_marks=(*best.ignored_marks, mark))


def _preferring_premise(
    best: StrategyResult, options: list[StrategyResult], *, switch: bool
) -> StrategyResult:
    """To undo a premise by causing something is sound, but seldom what the author had in mind."""
    direct = [o for o in options if isinstance(o, Strategy) and o.causes and not o.undoes]
    if not isinstance(best, Strategy) or not best.undoes or not direct:
        return best
    undoing, other = best.undoes[0], min(direct, key=lambda strategy: strategy.cost)
    meant = next(s.event.name for s in other.step.walk() if isinstance(s, ChangeEvent) and s.truth)
    # A deployment's open obligations are those of its strategy, which must then stay.
    if (
        switch
        and other.cost == best.cost
        and not any(isinstance(s, Oblige) for s in best.step.walk())
    ):
        message = f"`{meant}` is caused, though causing `{undoing.name}` would undo the premise"
        advice = "say which is meant with `IMPLIES:R` or `IMPLIES:L`"
        best = other
    else:
        message = f"`{undoing.name}` is caused just to undo the premise, though `{meant}` could be"
        advice = "write `IMPLIES:R`" if switch else f"add `by causing {meant}` to the rule"
    found = warning("undone-premise", message, undoing.span, advice)
    return replace(best, warnings=(*best.warnings, found))


def _reading(outcome: StrategyResult, *conditions: Formula) -> StrategyResult:
    """``outcome``, which is transparent only if the enforcer knows ``conditions`` in time."""
    if isinstance(outcome, Strategy) and outcome.opacity is None:
        for condition in conditions:
            if not is_decided(condition):
                return replace(outcome, opacity=_undecided(condition))
    return outcome


def _undecided(condition: Formula) -> Diagnostic:
    span, why = condition.span, f"`{brief(condition)}` is not decided in time"
    if hidden := [event for event in events_in(condition) if not event.observable]:
        span, why = hidden[0].span, f"`{hidden[0].name}` is unobservable"
    elif open_ended := unsearchable(condition):
        span, why = open_ended[0].span, f"nothing confines `{open_ended[1].name}`"
    elif not is_settled(condition):
        future = next(node for node in condition.walk() if isinstance(node, Next | Until))
        span, why = future.span, f"the enforcer must act before `{brief(future)}` is decided"
    return warning("not-transparent", f"{why}, so a compliant trace may be changed", span)


def unguarded(var: Var, span: Span | None) -> Blocked:
    return blocked(
        f"`{var.name}` is not guarded: the rule would have to hold for endlessly many values",
        span,
        f"draw `{var.name}` from a present or past event",
    )


class Strategist:
    def __init__(self, events: Ontology, bans: Bans) -> None:
        self._is_mfotl = False
        self._events = events
        self._bans = bans

    def rule(self, rule: Rule) -> StrategyResult:
        self._is_mfotl = bool(rule.draft and rule.draft.is_mfotl)
        cases = (self._prevent(rule.variables, case, rule.span) for case in _cases(rule))
        outcome = _together(cases, _in_turn)
        if rule.lead and isinstance(outcome, Strategy) and not outcome.opacity:
            if any(isinstance(step, Oblige) and step.takes_lead for step in outcome.step.walk()):
                why = (
                    f"its lead makes it act {rule.lead} before the deadline, "
                    "even where the system would still have complied"
                )
                return replace(outcome, opacity=warning("not-transparent", why, rule.span))
        return outcome

    def make(self, formula: Formula) -> StrategyResult:
        """How to make ``formula`` true, once its free variables have values."""
        truth = not isinstance(formula, Not)
        node = formula.body if isinstance(formula, Not) else formula
        match node:
            case Truth(True):
                return Strategy(InTurn())
            case Compare((one, other), "=") if truth and one == other:
                # This is left where a variable gave way to a term that may have no value.
                return Strategy(Concede(one))
            case EventAtom():
                return self._change(node, truth)
            case And(parts):
                return _together(map(self.make, parts), _in_turn)
            case Or(parts, side):
                options = [self._through(parts, position) for position in range(len(parts))]
                best = _best(options, side, node.span)
                if side is None:
                    return _preferring_premise(best, options, switch=self._is_mfotl)
                return best
            case Exists(bound, body):
                return self._witness(node) if truth else self._prevent(bound, body, node.span)
            case Since():
                return self._since(node) if truth else self._not_since(node)
            case Until():
                return self._until(node) if truth else self._not_until(node)
            case Next():
                return self._next(node, truth)
            case Aggregate() if node.groups and not truth and not node.has_default:
                group = substitute(node.body, dict(zip(node.groups, node.keys, strict=True)))
                return self._unless(formula, self.make(negate(exists(node.locals, group))))
            case Previous():
                return blocked("the past cannot be changed", node.span)
        return blocked(f"no command can make `{brief(formula)}` true", node.span)

    def _change(self, event: EventAtom, truth: bool) -> StrategyResult:
        capability, declared = Capability(event.name, truth), self._events[event.name]
        verb = "caused" if truth else "suppressed"
        if not event.observable:
            return blocked(f"`{event.name}` is unobservable, so it cannot be {verb}", event.span)
        if truth in event.barred:
            return blocked(f"the rule does not let `{event.name}` be {verb} here", event.span)
        if not (declared.causable if truth else declared.suppressable):
            return blocked(f"`{event.name}` cannot be {verb}", event.span, capability)
        if capability in self._bans or (truth and event in self._bans):
            return blocked(f"the other rules do not let `{event.name}` be {verb}", event.span)
        return Strategy(
            ChangeEvent(event, truth), causes=truth, undoes=(event,) * (truth and event.is_premise)
        )

    def _unless(self, condition: Formula, outcome: StrategyResult) -> StrategyResult:
        guarded = _together(
            [outcome], lambda step: Unless(with_cancellation(step, condition), condition)
        )
        if isinstance(outcome, Strategy) and is_in_time(outcome.step, condition):
            return guarded
        return _reading(guarded, condition)

    def _through(self, parts: tuple[Formula, ...], chosen: int) -> StrategyResult:
        outcome = self.make(parts[chosen])
        if isinstance(outcome, Blocked):
            return outcome
        return self._unless(disjoin(*parts[:chosen], *parts[chosen + 1 :]), outcome)

    def _prevent(self, bound: tuple[Var, ...], body: Formula, span: Span | None) -> StrategyResult:
        """Make ``body`` false for all values of ``bound``."""
        used = tuple(var for var in bound if var in body.free)
        guarded = guards(body, frozenset(body.free).difference(used))
        needs = [unguarded(var, span) for var in used if var not in guarded]
        return _together([*needs, self.make(negate(body))], lambda step: ForEach(step, used, body))

    def _witness(self, formula: Exists) -> StrategyResult:
        bound, simple = (
            frozenset(formula.free),
            compared_only(formula.body, frozenset(formula.free)),
        )
        # A known value that went through a function could feed the next choice without end.
        hints = [
            part
            for part in conjuncts(formula.body)
            if is_decided(part) and (found := guards(part, bound)) and found <= simple
        ]
        hint = hints[0] if hints else FALSE
        chosen = _together([self.make(formula.body)], lambda s: Choose(s, formula.variables, hint))
        return self._unless(formula, chosen)

    def _since(self, formula: Since) -> StrategyResult:
        if not formula.counts_present:
            return blocked(
                f"the past cannot be changed, and {formula.interval} leaves out the present",
                formula.span,
                f"let the interval of `{brief(formula)}` start at 0",
            )
        return self._unless(formula, self.make(formula.right))

    def _not_since(self, formula: Since) -> StrategyResult:
        if formula.left == TRUE:
            return blocked("the past cannot be changed", formula.span)
        earlier = replace(formula, strict=True)
        steps = [self._unless(negate(earlier), self.make(negate(formula.left)))]
        if formula.counts_present:
            steps.insert(0, self.make(negate(formula.right)))
        return _together(steps, _in_turn)

    def _until(self, formula: Until) -> StrategyResult:
        needs = [self.make(formula.right)]
        if formula.interval.high is None:
            word = "EVENTUALLY" if formula.left == TRUE else "UNTIL"
            needs.append(blocked(f"{word} has no deadline", formula.span, f"give {word} a bound"))
        keeping = _together(
            [*needs, self.make(formula.left)], lambda goal, hold: Oblige(formula, True, goal, hold)
        )
        keeping = _reading(keeping, formula.right)
        if not formula.counts_present:
            return keeping
        waiting = _together(needs, lambda goal: Oblige(formula, True, goal))
        waiting = _reading(waiting, formula.left, formula.right)
        return _best([keeping, waiting], 0, formula.span) if formula.side == 0 else waiting

    def _not_until(self, formula: Until) -> StrategyResult:
        never = _together([self.make(negate(formula.right))], lambda s: Oblige(formula, False, s))
        never = _reading(never, formula.left)
        if formula.counts_present or formula.left == TRUE:
            return never
        at_once = _reading(self.make(negate(formula.left)), formula)
        return _best([at_once, never], formula.side, formula.span)

    def _next(self, formula: Next, truth: bool) -> StrategyResult:
        needs = [self.make(formula.body if truth else negate(formula.body))]
        interval = formula.interval
        if truth and (not interval.has_zero or interval.high == Duration()):
            needs.append(
                blocked(
                    f"the enforcer cannot keep the next time-point within {interval}",
                    formula.span,
                    "let the interval of NEXT start at 0 and end later",
                )
            )
        if truth and interval.high and formula.scope != TRUE and triggers(formula.body) is None:
            needs.append(
                blocked(
                    "an inserted time-point would hold no event, so `per` would pass over it",
                    formula.span,
                    "require an event at the NEXT time-point",
                )
            )
        return _together(needs, lambda goal: Oblige(formula, truth, goal))


def _cases(rule: Rule) -> Iterable[Formula]:
    """The ways in which ``rule`` can be broken."""
    for case in disjuncts(negate(rule.body)):
        for var in rule.variables:
            # An undefined term gives its variable no value to try, so the term replaces it.
            value = definition_of(var, case)
            if value is not None and not is_total(value):
                case = substitute(case, {var: value})
        yield case
