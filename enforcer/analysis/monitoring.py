"""Plans for rules that are only watched."""

from __future__ import annotations

from enforcer.analysis.guards import future_guards, guards, is_decided, unsearchable
from enforcer.analysis.obstacles import Blocked, all_of, blocked
from enforcer.analysis.queries import query, residual
from enforcer.analysis.steps import ForEach, InTurn, Oblige, ReportViolation, Step, Watch
from enforcer.analysis.strategy import unguarded
from enforcer.analysis.timing import is_settled
from enforcer.language.specification import Rule
from enforcer.model.logic import conjoin, conjuncts, disjuncts, negate
from enforcer.model.tree import Formula, Not, Until


def monitor(rule: Rule) -> Step | Blocked:
    violation = negate(rule.body)
    # One instance is one violation, so the cases stay together if they share their variables.
    together = future_guards(violation).issuperset(violation.free)
    outcomes = [_case(rule, case) for case in ([violation] if together else disjuncts(violation))]
    if faults := [outcome for outcome in outcomes if isinstance(outcome, Blocked)]:
        return all_of(faults)
    return InTurn(tuple(outcome for outcome in outcomes if isinstance(outcome, Step)))


def _case(rule: Rule, violation: Formula) -> Step | Blocked:
    wanted = tuple(var for var in rule.variables if var in violation.free)
    guarded = future_guards(violation)
    faults = [unguarded(var, rule.span) for var in wanted if var not in guarded]
    if open_ended := unsearchable(violation):
        faults.append(unguarded(open_ended[1], open_ended[0].span))
    if faults:
        return all_of(faults)

    # What is settled at the time-point is judged there, through indexes. The rest must wait.
    settled = [part for part in conjuncts(violation) if is_settled(part)]
    known = guards(conjoin(*settled))
    now = [part for part in settled if known.issuperset(part.free)]
    if guards(conjoin(*now)) != known:
        now = settled if known.issuperset(conjoin(*settled).free) else []
    known = guards(conjoin(*now))
    later = [part for part in conjuncts(violation) if part not in now]

    then: Step
    if not later:
        then = ReportViolation()
    elif len(later) == 1 and known.issuperset(wanted) and (obligation := _awaited(later[0])):
        then = obligation
    elif endless := [node for part in later for node in part.walk() if _is_endless(node)]:
        return all_of(
            blocked(
                "this looks endlessly far ahead, so its value may never be certain",
                node.span,
                "give it a bound",
            )
            for node in endless
        )
    else:
        rest, waiting = tuple(var for var in wanted if var not in known), conjoin(*later)
        present = guards(query(waiting, False), known).issuperset(rest)
        then = Watch(rest, waiting, residual(waiting, True) if present else None)
    return ForEach(then, tuple(var for var in wanted if var in known), conjoin(*now), sure=True)


def _awaited(violation: Formula) -> Oblige | None:
    until = violation.body if isinstance(violation, Not) else violation
    if not isinstance(until, Until) or not all(map(is_decided, until.children)):
        return None
    required = isinstance(violation, Not)
    return None if required and _is_endless(until) else Oblige(until, required, ReportViolation())


def _is_endless(formula: Formula) -> bool:
    return isinstance(formula, Until) and formula.interval.high is None
