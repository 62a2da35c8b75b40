"""How far a formula looks into the future and the past."""

from __future__ import annotations

import math

from enforcer.model.tree import Formula, Next, Previous, Since, Until


def lookahead(formula: Formula) -> float:
    """The most seconds after now at which a time-point still to come can matter."""
    if "lookahead" not in formula.memo:
        formula.memo["lookahead"] = _lookahead(formula)
    return float(formula.memo["lookahead"])


def _lookahead(formula: Formula) -> float:
    inner = [lookahead(child) for child in formula.children]
    match formula:
        case Next(interval) | Until(interval):
            return max(0, *inner) + (interval.high.longest if interval.high else math.inf)
        case Previous(interval):
            return max(inner[0] - interval.low.shortest, inner[1])
        case Since(interval):
            return max(inner[0], inner[1] - interval.low.shortest)
    return max(inner, default=-math.inf)


def is_settled(formula: Formula) -> bool:
    """Whether nothing that happens after a time-point can change the formula's value there."""
    return lookahead(formula) < 0


def lookback(formula: Formula) -> float:
    """The most seconds before now that the formula reads, not counting PREVIOUS's one step."""
    inner = max(map(lookback, formula.children), default=0)
    if isinstance(formula, Since):
        return inner + (formula.interval.high.longest if formula.interval.high else math.inf)
    return inner


def reads_past(formula: Formula) -> bool:
    return any(isinstance(node, Previous | Since) for node in formula.walk())
