"""Each connective and temporal operator, in the few constructs that the tree has."""

from __future__ import annotations

from dataclasses import replace

from enforcer.language.surface import Operation
from enforcer.model.intervals import Duration
from enforcer.model.logic import as_premise, conjoin, disjoin, negate, simplify
from enforcer.model.schedules import Schedule
from enforcer.model.tree import TRUE, Formula, Next, Previous, Since, Term, Until

_PAST = ("ONCE", "HISTORICALLY", "SINCE", "TRIGGER")
_DUALS = ("HISTORICALLY", "ALWAYS", "TRIGGER", "RELEASE")


def _side(letter: str) -> int | None:
    return {"L": 0, "R": 1}.get(letter)


def connective(node: Operation, parts: list[Formula]) -> Formula:
    side, span = _side(node.sides), node.span
    match node.operator, parts:
        case "NOT", [body]:
            return negate(body)
        case "IMPLIES", [left, right]:
            return disjoin(negate(as_premise(left)), right, side=side, span=span)
        case "IFF", [left, right]:
            forward = disjoin(negate(left), right, side=_side(node.sides[:1]), span=span)
            backward = disjoin(left, negate(right), side=_side(node.sides[-1:]), span=span)
            return conjoin(forward, backward, span=span)
    return (conjoin if node.operator == "AND" else disjoin)(*parts, side=side, span=span)


def scheduled(
    node: Operation, parts: list[Formula], schedule: Schedule, values: list[Term]
) -> Formula:
    """One operator for each length that the bound can have."""
    is_row = node.operator in ("ONCE", "SINCE")

    def case(length: Duration, applies: Formula, fits: Formula) -> Formula:
        bounded = replace(node, interval=replace(node.interval, high=length))
        if is_row:
            # Each table keeps only the rows that its length is for.
            return conjoin(applies, temporal(bounded, [*parts[:-1], conjoin(parts[-1], fits)]))
        return disjoin(negate(applies), temporal(bounded, parts))

    return (disjoin if is_row else conjoin)(*schedule.split(values, case), span=node.span)


def temporal(node: Operation, parts: list[Formula]) -> Formula:
    if node.operator in ("PREVIOUS", "NEXT"):
        unary = Previous if node.operator == "PREVIOUS" else Next
        return simplify(unary(node.interval, parts[0], span=node.span))
    dual = node.operator in _DUALS
    operands = [negate(part) if dual else part for part in parts]
    left = operands[0] if len(operands) == 2 else TRUE
    kind = Since if node.operator in _PAST else Until
    side = _side(node.sides[:1])
    binary = simplify(kind(node.interval, left, operands[-1], side, span=node.span))
    return replace(negate(binary), span=node.span) if dual else binary
