"""From anchors and their order to temporal operators."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from enforcer.dapreco.statements import (
    Applied,
    RioAtom,
    RioTerm,
    RioVariable,
    Statement,
    Unconvertible,
)

ANCHORS = ("RexistAtTime", "atTime")
DEONTIC = ("Obliged", "Permitted")
ORDERS = (">=", ">", "<=", "<", "=")
_FLIPPED = {">=": "<=", ">": "<", "<=": ">=", "<": ">", "=": "="}


@dataclass
class Timing:
    """For each side: the names and atoms that it claims, by the operator that goes before them."""

    sides: tuple[dict[str, list[RioTerm | RioAtom]], dict[str, list[RioTerm | RioAtom]]]
    times: set[RioTerm]
    #: The atoms that it has used up.
    consumed: set[RioAtom]
    #: The names that `atTime` gives a time of their own, apart from what they are listed with.
    retimed: set[RioTerm]
    #: Where it follows what the rule plainly means rather than what it literally says.
    readings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Order:
    """``left operator right + offset``."""

    left: RioTerm
    operator: str
    right: RioTerm
    offset: str = ""


def schedule(statement: Statement, undue_delay: str) -> Timing:
    atoms = (*statement.premise, *statement.conclusion)
    premise, conclusion = (
        [atom for atom in side if atom.name in ANCHORS]
        for side in (statement.premise, statement.conclusion)
    )
    if any(len(anchor.args) != 2 for anchor in premise + conclusion):
        raise Unconvertible("an anchor does not have a name and a time")
    deontic = _deontic_anchors(statement, {anchor.args[1] for anchor in premise + conclusion})
    conclusion += deontic
    times = {anchor.args[1] for anchor in premise + conclusion}
    orders = {atom: order for atom in atoms if (order := _order(atom, times))}
    retimed = {anchor.args[0] for anchor in premise + conclusion if anchor.name == "atTime"}
    result = Timing(({}, {}), times, {*premise, *conclusion, *orders}, retimed)
    # "If it is done by then, do it then" is how the base says "do it by then".
    demanded = [anchor.args for anchor in conclusion]
    premise = [a for a in premise if a.name != "atTime" or a.args not in demanded]
    given, wanted = (list(dict.fromkeys(a.args[1] for a in side)) for side in (premise, conclusion))
    assumed = {order for atom, order in orders.items() if atom in statement.premise}
    for order in set(orders.values()) - assumed:
        if order.left in given and order.right in given:
            raise Unconvertible("its conclusion demands an order between two times of its premise")
    if len(given) > 2:
        raise Unconvertible("its premise has more than two times")

    same = {o.left: o.right for o in orders.values() if o.operator == "=" and not o.offset}
    same |= {right: left for left, right in same.items()}
    meeting = [time for time in given if time in wanted or same.get(time) in wanted]
    now = next(iter(meeting or [_latest(given, assumed)] if given else wanted), None)
    prompt = [atom for atom in statement.conclusion if atom.name == "nonDelayed"]
    unused = set(orders.values())
    for side, anchors in enumerate((premise, conclusion)):
        for anchor in anchors:
            name, time = anchor.args
            operator = ""
            if time != now:
                relevant = {o for o in orders.values() if {o.left, o.right} == {time, now}}
                unused -= relevant
                operator = _operator(time, relevant, result, is_premise=not side)
            if side and prompt and operator.startswith("EVENTUALLY"):
                result.consumed.update(prompt)
                operator = operator.replace("*)", f"{undue_delay}]")
            result.sides[side].setdefault(operator.replace("[0,*)", ""), []).append(
                deontic.get(anchor, name)
            )
    if unused:
        raise Unconvertible("it orders two times of which neither is the present")
    return result


def _deontic_anchors(statement: Statement, anchored: set[RioTerm]) -> dict[RioAtom, RioAtom]:
    """A twin has `Obliged` or `Permitted` where its original has an anchor, with the same time.

    So a time that only such an atom has is anchored by it. Each stand-in comes with its atom.
    """
    atoms = (*statement.premise, *statement.conclusion)
    orders = [[_shifted(arg)[0] for arg in atom.args] for atom in atoms if atom.name in ORDERS]
    loose = {time for pair in orders if anchored.intersection(pair) for time in pair} - anchored
    return {
        RioAtom(ANCHORS[0], (atom.args[0], time)): atom
        for atom in statement.conclusion
        if atom.name.startswith(DEONTIC)
        for time in loose.intersection(atom.args[1:])
    }


def _order(atom: RioAtom, times: set[RioTerm]) -> _Order | None:
    if atom.name not in ORDERS or len(atom.args) != 2:
        return None
    (left, before), (right, after) = map(_shifted, atom.args)
    if left not in times and right not in times:
        return None
    if left not in times or right not in times:
        loose = left if right in times else right
        name = loose.name if isinstance(loose, RioVariable) else "a value"
        raise Unconvertible(f"it compares a time with `{name}`, which nothing is anchored at")
    if before and after:
        raise Unconvertible("it adds to both sides of an order")
    if before:
        return _Order(right, _FLIPPED[atom.name], left, before)
    return _Order(left, atom.name, right, after)


def _shifted(term: RioTerm) -> tuple[RioTerm, str]:
    match term:
        case Applied("+", (time, str(offset))) if re.fullmatch(r"[0-9]{1,6}[smhdMy]", offset):
            return time, offset
    return term, ""


def _latest(given: list[RioTerm], orders: set[_Order]) -> RioTerm:
    for order in sorted(orders, key=repr):
        if order.left in given and order.right in given:
            # With an offset, the left side is the later time either way.
            return order.left if order.offset or order.operator[0] == ">" else order.right
    return given[-1]


def _operator(time: RioTerm, orders: set[_Order], result: Timing, *, is_premise: bool) -> str:
    """How to reach ``time`` from the present."""
    if not orders:
        reading = "as earlier than the other" if is_premise else "as that of the premise"
        result.readings.append(f"one of its times is in no order, and is read {reading}")
        return "ONCE[0,*)" if is_premise else ""
    low, high, directions = "[0", "*)", set()
    for order in orders:
        if order.operator == "=" and not order.offset:
            return ""
        is_above = order.operator[0] == ">"
        left_is_later = bool(order.offset) or is_above
        directions.add("EVENTUALLY" if left_is_later == (order.left == time) else "ONCE")
        is_strict = "=" not in order.operator
        if order.offset and order.operator == "=":
            low, high = f"[{order.offset}", f"{order.offset}]"
        elif order.offset and not is_above:
            high = order.offset + (")" if is_strict else "]")
        elif order.offset or (is_strict and low == "[0"):
            low = ("(" if is_strict else "[") + (order.offset or "0")
    if len(directions) > 1:
        raise Unconvertible("its orders put one time both before and after another")
    (word,) = directions
    if word == "ONCE" and not is_premise and low[1:] != "0":
        raise Unconvertible("it concludes something about the distant past, which looks reversed")
    if all(order.offset and order.operator[0] == "<" for order in orders):
        result.readings.append("it has an upper bound alone, which is read as a window from 0")
    return f"{word}{low},{high}"
