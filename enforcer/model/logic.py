"""Building formulas in normal form, and rewriting them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import cast

from enforcer.diagnostics import Span
from enforcer.model.functions import COMPARISONS, Function
from enforcer.model.tree import (
    FALSE,
    TRUE,
    Aggregate,
    And,
    Apply,
    Atom,
    BinaryTemporal,
    Compare,
    Const,
    EventAtom,
    Exists,
    Formula,
    Junction,
    Not,
    Or,
    Term,
    Truth,
    UnaryTemporal,
    Until,
    Var,
    is_total,
    subterms,
    type_of,
    variables,
)


def conjoin(*parts: Formula, side: int | None = None, span: Span | None = None) -> Formula:
    return _join(And, parts, side, span)


def disjoin(*parts: Formula, side: int | None = None, span: Span | None = None) -> Formula:
    return _join(Or, parts, side, span)


def _join(
    kind: type[Junction], parts: tuple[Formula, ...], side: int | None, span: Span | None
) -> Formula:
    neutral, absorbing = (TRUE, FALSE) if kind is And else (FALSE, TRUE)
    constants = [part for part in parts if isinstance(part, Truth)]
    if absorbing in constants:
        return replace(absorbing, span=span)
    if side is not None and not constants:
        return kind(parts, side, span=span)
    flat: list[Formula] = []
    for part in parts:
        if isinstance(part, kind) and part.side is None:
            flat.extend(part.parts)
        elif not isinstance(part, Truth):
            flat.append(part)
    if len(flat) < 2:
        return flat[0] if flat else replace(neutral, span=span)
    return kind(tuple(flat), span=span)


def conjuncts(formula: Formula) -> list[Formula]:
    return _flatten(And, formula) if formula != TRUE else []


def disjuncts(formula: Formula) -> list[Formula]:
    return _flatten(Or, formula) if formula != FALSE else []


def _flatten(kind: type[Junction], formula: Formula) -> list[Formula]:
    if isinstance(formula, kind):
        return [leaf for part in formula.parts for leaf in _flatten(kind, part)]
    return [formula]


def negate(formula: Formula) -> Formula:
    match formula:
        case Truth(value):
            return Truth(not value, span=formula.span)
        case Not(body):
            return body
        case Junction(parts, side):
            if (found := formula.memo.get("negated")) is None:
                dual = Or if isinstance(formula, And) else And
                found = dual(tuple(map(negate, parts)), side, span=formula.span)
                formula.memo["negated"], found.memo["negated"] = found, formula
            return found
    return Not(formula, span=formula.span)


def compare(operator: str, left: Term, right: Term, span: Span | None = None) -> Formula:
    if operator == "<>":
        return negate(compare("=", left, right, span))
    if operator in (">", ">="):
        return compare(operator.replace(">", "<"), right, left, span)
    return simplify(Compare((left, right), operator, span=span))


def exists(bound: Iterable[Var], body: Formula, span: Span | None = None) -> Formula:
    """Quantify over as little as the formula allows, so that more variables are guarded."""
    used = tuple(var for var in bound if var in body.free)
    if not used:
        return body
    if isinstance(body, Exists):
        return exists(used + body.variables, body.body, span)
    if isinstance(body, Or):
        return disjoin(
            *(exists(used, part, span) for part in body.parts), side=body.side, span=span
        )
    for var in used:
        if (value := definition_of(var, body)) is not None:
            return exists(used, substitute(body, {var: value}), span)
    return Exists(used, body, span=span)


def forall(bound: Iterable[Var], body: Formula, span: Span | None = None) -> Formula:
    return negate(exists(bound, negate(body), span))


def definition_of(var: Var, formula: Formula) -> Term | None:
    """A term that ``var`` equals wherever ``formula`` holds."""
    for part in conjuncts(formula):
        if isinstance(part, Compare) and part.operator == "=":
            for one, other in (part.args, part.args[::-1]):
                if one == var and var not in variables(other):
                    return other
    return None


def simplify(formula: Formula) -> Formula:
    """Fold an operator whose operands decide it."""
    span = formula.span
    match formula:
        case Compare((Const(left), Const(right)), operator) if type(left) is type(right):
            rank = type_of(formula.args[0]).rank
            return Truth(COMPARISONS[operator](rank(left), rank(right)), span=span)
        case Compare((one, other), operator) if one == other and is_total(one):
            return Truth(operator != "<", span=span)
        case Until(expiry=expiry, right=Truth(False)) if expiry != FALSE:
            pass
        case UnaryTemporal(body=Truth(False)) | BinaryTemporal(right=Truth(False)):
            return Truth(False, span=span)
        case BinaryTemporal(right=Truth(True)) if formula.counts_present:
            return Truth(True, span=span)
        case BinaryTemporal(left=Truth(False)):
            return formula.right if formula.counts_present else Truth(False, span=span)
    return formula


def rebuild(formula: Formula, change: Callable[[Formula], Formula]) -> Formula:
    """``formula`` with ``change`` applied to each child."""
    match formula:
        case Not(body):
            return negate(change(body))
        case Junction(parts, side):
            return _join(type(formula), tuple(map(change, parts)), side, formula.span)
        case Exists(bound, body):
            return exists(bound, change(body), formula.span)
        case Aggregate():
            return replace(formula, body=change(formula.body))
        case UnaryTemporal(_, body, scope):
            return simplify(replace(formula, body=change(body), scope=change(scope)))
        case Until(_, left, right, _, expiry) if expiry != FALSE:
            left, right, expiry = map(change, (left, right, expiry))
            return simplify(replace(formula, left=left, right=right, expiry=expiry))
        case BinaryTemporal(_, left, right):
            return simplify(replace(formula, left=change(left), right=change(right)))
    return formula


def substitute(formula: Formula, terms: Mapping[Var, Term]) -> Formula:
    terms = {var: terms[var] for var in formula.free if terms.get(var, var) != var}
    if not terms:
        return formula
    if isinstance(formula, Atom):
        return simplify(
            replace(formula, args=tuple(substitute_in(arg, terms) for arg in formula.args))
        )
    # As text, since 1 and 1.0 are equal.
    key = tuple((var, term if isinstance(term, Var) else repr(term)) for var, term in terms.items())
    if key not in formula.memo:
        formula.memo[key] = rebuild(formula, lambda child: substitute(child, terms))
    found: Formula = formula.memo[key]
    return found


def substitute_in(term: Term, terms: Mapping[Var, Term]) -> Term:
    if isinstance(term, Apply):
        return Apply(term.function, tuple(substitute_in(arg, terms) for arg in term.args))
    return terms.get(term, term) if isinstance(term, Var) else term


def bar(formula: Formula, truth: bool) -> Formula:
    """Forbid the enforcer to change any event in order to give ``formula`` this ``truth``."""
    if isinstance(formula, EventAtom):
        return replace(formula, barred=formula.barred | {truth})
    return rebuild(formula, lambda child: bar(child, truth != isinstance(formula, Not)))


def as_premise(formula: Formula) -> Formula:
    return with_events(formula, lambda event: replace(event, is_premise=True), "premise")


def with_events(formula: Formula, change: Callable[[EventAtom], Formula], label: object) -> Formula:
    """``change`` each event. Shared parts stay shared, so one ``label`` must mean one change."""
    if label not in formula.memo:
        formula.memo[label] = (
            change(formula)
            if isinstance(formula, EventAtom)
            else rebuild(formula, lambda child: with_events(child, change, label))
        )
    found: Formula = formula.memo[label]
    return found


def events_in(formula: Formula) -> list[EventAtom]:
    if "events" not in formula.memo:
        formula.memo["events"] = [node for node in formula.walk() if isinstance(node, EventAtom)]
    found: list[EventAtom] = formula.memo["events"]
    return found


def expiries_in(formula: Formula) -> list[Formula]:
    return [n.expiry for n in formula.walk() if isinstance(n, Until) and n.expiry != FALSE]


def functions_in(formula: Formula) -> tuple[Function, ...]:
    """One for each call."""
    if (found := formula.memo.get("functions")) is None:
        terms, found = formula.args if isinstance(formula, Atom) else (), ()
        if isinstance(formula, Aggregate):
            terms += formula.terms
            found = (formula.operator,) if isinstance(formula.operator, Function) else ()
        found += tuple(term.function for term in subterms(terms) if isinstance(term, Apply))
        formula.memo["functions"] = found = sum(map(functions_in, formula.children), found)
    return cast(tuple[Function, ...], found)


def can_fail(formula: Formula) -> bool:
    """Whether it calls a function that may have no value."""
    return not all(function.total for function in functions_in(formula))


def lowest_serial(formula: Formula) -> int:
    """Serials below this one are free for variables that a rewriting adds."""
    return min([0, *(var.serial for node in formula.walk() for var in node.free)])
