"""Compiling the reason for a command: the facts that left the enforcer no choice."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from enforcer.analysis.guards import is_decided, triggers
from enforcer.analysis.nodes import Stored
from enforcer.analysis.queries import query
from enforcer.engine.backend.queries import Queries
from enforcer.engine.backend.stores import withdrawal
from enforcer.engine.runtime.wording import Template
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
from enforcer.model.values import show_time


class Reasons:
    def __init__(self, queries: Queries) -> None:
        self._queries = queries
        self._module = queries.module
        self._facts: dict[int, tuple[Formula, str]] = {}

    def text(self, formula: Formula, before: str = "", after: str = "") -> str:
        """An expression for the text of ``formula`` with its values."""
        template = self._module.on_demand(partial(_wording, formula, before, after), "wording")
        return f"{template}({', '.join(self._module.variables(formula.free))})"

    def time(self, moment: str) -> str:
        return f"{self._module.constant(show_time, 'show time')}({moment})"

    def facts(self, formula: Formula) -> list[str]:
        """Expressions for sentences that say why ``formula`` may hold now."""
        parts = conjuncts(formula)
        # `t = t` is what is left where a variable gave way to its term.
        telling = [p for p in parts if not (isinstance(p, Compare) and p.args[0] == p.args[1])]
        # Each event that a rule may suppress is explained by much the same facts.
        for part in telling or parts:
            if id(part) not in self._facts:
                self._facts[id(part)] = part, self._fact(part)
        return [self._facts[id(part)][1] for part in telling or parts]

    def _fact(self, formula: Formula) -> str:
        node = formula.body if isinstance(formula, Not) else formula
        if isinstance(formula, Or):
            *first, last = disjuncts(formula)
            choices = (
                f"{joined(self.facts(part))} if {self._queries.test(query(part, False))} else "
                for part in first
            )
            return f"({''.join(choices)}{joined(self.facts(last))})"
        if tallied := self._tallied(formula):
            return tallied
        if not is_decided(node):
            return self.text(formula, after=" cannot be ruled out")
        if isinstance(node, Since):
            return self._happened(node) if node is formula else self._missing(node)
        if triggers(node) is not None:
            text = self.text(node, "" if node is formula else "no ", " at ")
            return f"{text} + {self.time('now')}"
        return self.text(formula, "there is " if isinstance(formula, Aggregate) else "")

    def _tallied(self, formula: Formula) -> str | None:
        """For a comparison with a count or a sum of occurrences: what that has come to."""
        node = formula.body if isinstance(formula, Not) else formula
        if not isinstance(node, Exists) or not is_decided(node):
            return None
        tallies = [p for p in conjuncts(node.body) if isinstance(p, Aggregate) and p.has_default]
        if not tallies or {each.results[0] for each in tallies} != set(node.variables):
            return None
        rest = conjoin(*(part for part in conjuncts(node.body) if part not in tallies))
        facts = [*map(self.text, tallies), self.text(rest if node is formula else negate(rest))]
        results = query(conjoin(*tallies), True)
        search, _ = self._queries.search(results, frozenset(node.free), frozenset(node.variables))
        void = self.text(formula, after=" cannot be ruled out")
        first = self._module.constant(next, "first")
        return f"{first}(({joined(facts)} {search}), None) or {void}".join("()")

    def _stored(self, since: Since, sure: bool) -> Stored | None:
        candidates = (node for node in query(since, sure).walk() if isinstance(node, Stored))
        return next((s for s in candidates if s.table.source is since and is_total(*s.args)), None)

    def _happened(self, since: Since) -> str:
        if (stored := self._stored(since, False)) is None:
            return self.text(since)
        table = self._module.constant(self._queries.stores.table(stored.table), "table")
        began = f"{table}.began_at({self._queries.row(stored.args)}, now, now)"
        return f"{self.text(since.right, after=' at ')} + {self.time(began)}"

    def _missing(self, since: Since) -> str:
        window = "" if since.interval == Interval() else f" within {since.interval}"
        if since.left == TRUE:
            return self.text(since.right, "no ", window or " so far")
        fallback = self.text(since.right, "no ", f" in force{window}")
        stored = self._stored(since, True)
        if stored is None or withdrawal(stored.table) == FALSE:
            return fallback
        table = self._module.constant(self._queries.stores.table(stored.table), "table")
        ended = f"{table}.ended_at({self._queries.events}, now, {self._queries.row(stored.args)})"
        whole = [p for p in disjuncts(negate(since.left)) if set(p.free) == set(since.free)]
        ending = self.text(Or(tuple(whole)) if len(whole) != 1 else whole[0], after=" at ")
        since_then = self.text(since.right, ", and no ", " since")
        withdrawn = f"{ending} + {self.time('when')} + {since_then}"
        return f"({fallback} if (when := {ended}) is None else {withdrawn})"


def _wording(formula: Formula, before: str, after: str) -> Callable[..., str]:
    return Template(formula, before, after).compiled()


def joined(facts: list[str]) -> str:
    return facts[0] if len(facts) == 1 else f"'; '.join([{', '.join(facts)}])"
