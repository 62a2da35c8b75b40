"""Planning the reason for a command: the facts that left the enforcer no choice."""

from __future__ import annotations

from collections.abc import Sequence

from enforcer.analysis.guards import is_decided, triggers
from enforcer.analysis.nodes import Stored
from enforcer.analysis.queries import query
from enforcer.model.intervals import Interval
from enforcer.model.logic import conjoin, conjuncts, disjuncts, negate
from enforcer.model.tree import (
    FALSE,
    TRUE,
    Aggregate,
    Compare,
    Exists,
    Formula,
    Not,
    Or,
    Since,
    is_total,
)
from enforcer.model.values import Type
from enforcer.plan.expressions import (
    Concat,
    FactList,
    Fill,
    FirstText,
    IfDefined,
    StateValue,
    Test,
    TextExpr,
    TimeText,
)
from enforcer.plan.passes.folding import any_of, if_else, select
from enforcer.plan.planner.conditions import CONTEXT, row_of
from enforcer.plan.planner.searches import QueryPlanner
from enforcer.plan.planner.upkeep import withdrawal
from enforcer.plan.templates import template_of
from enforcer.plan.terminals import NOW, WHEN, LiteralValue

_LONGEST_CHAIN = 16


def text_of(formula: Formula, before: str = "", after: str = "") -> Fill:
    """The text of ``formula``, with the values of its variables."""
    return Fill(template_of(formula, before, after), formula.free)


def words(text: str) -> LiteralValue:
    return LiteralValue(text, Type.STRING)


def joined(facts: Sequence[TextExpr]) -> TextExpr:
    return facts[0] if len(facts) == 1 else FactList(tuple(facts))


class ReasonPlanner:
    def __init__(self, queries: QueryPlanner) -> None:
        self._queries = queries
        self._facts: dict[int, tuple[Formula, TextExpr]] = {}

    def facts(self, formula: Formula) -> list[TextExpr]:
        """Sentences that say why ``formula`` may hold now."""
        parts = conjuncts(formula)
        # `t = t` is what is left where a variable gave way to its term.
        telling = [p for p in parts if not (isinstance(p, Compare) and p.args[0] == p.args[1])]
        # Each event that a rule may suppress is explained by much the same facts.
        for part in telling or parts:
            if id(part) not in self._facts:
                self._facts[id(part)] = part, self._fact(part)
        return [self._facts[id(part)][1] for part in telling or parts]

    def _fact(self, formula: Formula) -> TextExpr:
        node = formula.body if isinstance(formula, Not) else formula
        if isinstance(formula, Or):
            return self._alternatives(disjuncts(formula))
        if total := self._total(formula):
            return total
        if not is_decided(node):
            return text_of(formula, after=" cannot be ruled out")
        if isinstance(node, Since):
            return self._happened(node) if node is formula else self._missing(node)
        if triggers(node) is not None:
            return Concat((text_of(node, "" if node is formula else "no ", " at "), TimeText(NOW)))
        return text_of(formula, "there is " if isinstance(formula, Aggregate) else "")

    def _alternatives(self, options: list[Formula]) -> TextExpr:
        *first, last = options
        choices = [(joined(self.facts(f)), self._queries.test(query(f, False))) for f in first]
        return _first_that_holds(choices, joined(self.facts(last)))

    def _total(self, formula: Formula) -> TextExpr | None:
        """For a comparison with a count or a sum of occurrences: what that has come to."""
        node = formula.body if isinstance(formula, Not) else formula
        if not isinstance(node, Exists) or not is_decided(node):
            return None
        totals = [p for p in conjuncts(node.body) if isinstance(p, Aggregate) and p.has_default]
        if not totals or {each.results[0] for each in totals} != set(node.variables):
            return None
        rest = conjoin(*(part for part in conjuncts(node.body) if part not in totals))
        facts = [*map(text_of, totals), text_of(rest if node is formula else negate(rest))]
        results = query(conjoin(*totals), True)
        pipeline = self._queries.search(results, frozenset(node.free), frozenset(node.variables))
        undefined = text_of(formula, after=" cannot be ruled out")
        return FirstText(select(pipeline, joined(facts), "lazy"), undefined)

    def _happened(self, since: Since) -> TextExpr:
        if (stored := _stored(since, False)) is None:
            return text_of(since)
        table = self._queries.catalog.table(stored.table)
        began = StateValue("began_at", table, (row_of(stored.args), NOW, NOW))
        return Concat((text_of(since.right, after=" at "), TimeText(began)))

    def _missing(self, since: Since) -> TextExpr:
        window = "" if since.interval == Interval() else f" within {since.interval}"
        if since.left == TRUE:
            return text_of(since.right, "no ", window or " so far")
        fallback = text_of(since.right, "no ", f" in force{window}")
        stored = _stored(since, True)
        if stored is None or withdrawal(stored.table) == FALSE:
            return fallback
        table = self._queries.catalog.table(stored.table)
        ended = StateValue("ended_at", table, (*CONTEXT, row_of(stored.args)))
        whole = [p for p in disjuncts(negate(since.left)) if set(p.free) == set(since.free)]
        ending = text_of(Or(tuple(whole)) if len(whole) != 1 else whole[0], after=" at ")
        since_then = text_of(since.right, ", and no ", " since")
        return IfDefined(ended, Concat((ending, TimeText(WHEN), since_then)), fallback)


def _first_that_holds(choices: list[tuple[TextExpr, Test]], otherwise: TextExpr) -> TextExpr:
    if len(choices) > _LONGEST_CHAIN:
        # Halving keeps the expression shallow, however many alternatives there are.
        early, late = choices[: len(choices) // 2], choices[len(choices) // 2 :]
        then = _first_that_holds(early[:-1], early[-1][0])
        return if_else(any_of(test for _, test in early), then, _first_that_holds(late, otherwise))
    for text, test in reversed(choices):
        otherwise = if_else(test, text, otherwise)
    return otherwise


def _stored(since: Since, sure: bool) -> Stored | None:
    candidates = (node for node in query(since, sure).walk() if isinstance(node, Stored))
    return next((s for s in candidates if s.table.source is since and is_total(*s.args)), None)
