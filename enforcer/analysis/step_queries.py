"""The queries that the steps of a strategy evaluate."""

from __future__ import annotations

from enforcer.analysis.changes import dirty_keys
from enforcer.analysis.guards import triggers
from enforcer.analysis.queries import query
from enforcer.analysis.steps import ForEach, Oblige
from enforcer.analysis.undefined import is_strict
from enforcer.model import names
from enforcer.model.logic import (
    conjoin,
)
from enforcer.model.tree import (
    TRUE,
    Formula,
    Next,
)


def completion(step: Oblige) -> tuple[Formula, Formula]:
    """Queries for when an obligation's formula is completed, and for when it stays open."""
    if isinstance(step.formula, Next):
        return query(step.formula.scope, True), TRUE
    return query(step.formula.right, step.truth), query(step.formula.left, step.truth)


def searched(step: ForEach, *, is_first: bool) -> Formula:
    """The condition's query. A rule's first, if no event triggers it, looks at dirty keys."""
    condition = query(step.condition, step.sure)
    if not is_first or triggers(condition) is not None:
        return condition
    if (key := ("searched", step.sure)) not in step.condition.memo:
        strict = is_strict(step.condition)
        meaning = names.condition_meaning(step.condition, step.variables, step.sure, strict)
        changed = dirty_keys(meaning, step.variables, condition)
        step.condition.memo[key] = conjoin(changed, condition) if changed else condition
    found: Formula = step.condition.memo[key]
    return found
