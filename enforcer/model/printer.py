"""Formulas as text for people, in `.mfotl` syntax that reads the same in both dialects.

No stored name depends on this text. `names` has the encoding that must not change.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

from enforcer.model.functions import OPERATORS
from enforcer.model.logic import conjoin, conjuncts, negate
from enforcer.model.tree import (
    TRUE,
    WILDCARD,
    Aggregate,
    And,
    Apply,
    Atom,
    BinaryTemporal,
    ClockAtom,
    Compare,
    Const,
    EventAtom,
    Exists,
    Formula,
    Junction,
    Not,
    Previous,
    Since,
    Term,
    Truth,
    UnaryTemporal,
    Var,
)
from enforcer.model.values import show


def show_formula(formula: Formula, name: Callable[[Var], str] = lambda var: var.name) -> str:
    return _Printer(name).formula(formula)


def brief(formula: Formula) -> str:
    """The formula, cut to fit into a message."""
    text = show_formula(formula)
    return text if len(text) <= 85 else text[:84] + "…"


class _Printer:
    def __init__(self, name: Callable[[Var], str]) -> None:
        self._name = name

    def formula(self, formula: Formula) -> str:
        match formula:
            case Truth(value):
                return "TRUE" if value else "FALSE"
            case Atom():
                return self._atom(formula)
            case Not(body):
                return self._negation(body)
            case Junction(parts):
                word = " AND " if isinstance(formula, And) else " OR "
                return word.join(map(self._operand, parts))
            case Exists(bound, body):
                named = [var for var in bound if var.name != WILDCARD]
                if not named:
                    return self._operand(body)
                return f"EXISTS {self._terms(named)}. {self._operand(body)}"
            case UnaryTemporal(interval, body):
                word = "PREVIOUS" if isinstance(formula, Previous) else "NEXT"
                return f"{word}{interval} {self._operand(body)}"
            case BinaryTemporal(interval, left, right):
                past = isinstance(formula, Since)
                if left == TRUE:
                    return f"{'ONCE' if past else 'EVENTUALLY'}{interval} {self._operand(right)}"
                word = "SINCE" if past else "UNTIL"
                return f"{self._operand(left)} {word}{interval} {self._operand(right)}"
        raise TypeError(formula)

    def _negation(self, body: Formula) -> str:
        match body:
            case Compare((left, right), operator):
                opposite = {"=": "<>", "<": ">=", "<=": ">"}[operator]
                return f"{self._term(left)} {opposite} {self._term(right)}"
            case BinaryTemporal(interval, Truth(True), Not(inner)):
                word = "HISTORICALLY" if isinstance(body, Since) else "ALWAYS"
                return f"{word}{interval} {self._operand(inner)}"
            case Exists(bound, And() as inner) if all(var.name != WILDCARD for var in bound):
                return f"FORALL {self._terms(bound)}. {self._operand(negate(inner))}"
        return f"NOT {self._operand(body)}"

    def _atom(self, atom: Atom) -> str:
        match atom:
            case EventAtom(args, name) | ClockAtom(args, name):
                return f"{name}({self._terms(args)})"
            case Compare((left, right), operator):
                return f"{self._term(left)} {operator} {self._term(right)}"
            case Aggregate(groups=groups) if spelt := _as_written(atom):
                inner = dict(zip(groups, map(self._term, atom.keys), strict=True))
                printer = _Printer(lambda var: inner.get(var, var.name))
                term = f"{printer._terms(atom.terms)} for " if spelt != "count" else ""
                assert isinstance(atom.body, Since)
                parts = (part for part in conjuncts(atom.body.right) if not _is_label(part))
                window = f" {atom.body.interval}".rstrip()
                total = f"{spelt}({term}{printer.formula(conjoin(*parts))}{window})"
                return f"{total} = {self._terms(atom.results)}"
            case Aggregate(_, operator, terms, groups, body):
                results, inputs = self._terms(atom.results), self._terms(terms)
                if not isinstance(operator, str):
                    operator, results, inputs = operator.name, f"[{results}]", f"[{inputs}]"
                grouped = self._terms(groups)
                return f"{results} <- {operator}({inputs}; {grouped}; {self.formula(body)})"
        raise TypeError(atom)

    def _operand(self, formula: Formula) -> str:
        inner = formula.body if isinstance(formula, Not) else formula
        if isinstance(inner, Exists):
            inner = inner.body if all(v.name == WILDCARD for v in inner.variables) else inner
        text = self.formula(formula)
        return text if isinstance(inner, Truth | EventAtom | ClockAtom) else f"({text})"

    def _terms(self, terms: Iterable[Term]) -> str:
        return ", ".join(self._term(t)[1:-1] if _is_infix(t) else self._term(t) for t in terms)

    def _term(self, term: Term) -> str:
        match term:
            case Var():
                return self._name(term)
            case Const(value):
                return show(value)
            case Apply(function, (operand,)) if function.name == "neg" and not function.span:
                return f"(-{self._term(operand)})"
            case Apply(function, (left, right)) if _is_infix(term):
                return f"({self._term(left)} {function.name} {self._term(right)})"
        return f"{term.function.name}({self._terms(term.args)})"


def _as_written(aggregate: Aggregate) -> str | None:
    """The word for it, if it is a count or a sum of occurrences."""
    result = aggregate.results[0]
    if not aggregate.has_default or not isinstance(aggregate.body, Since):
        return None
    if not aggregate.groups and not (isinstance(result, Var) and result.name == WILDCARD):
        return None
    is_labelled = any(map(_is_label, conjuncts(aggregate.body.right)))
    return "sum" if aggregate.operator == "SUM" else "count" if is_labelled else "distinct"


def _is_label(formula: Formula) -> bool:
    return isinstance(formula, ClockAtom) and [var.name for var in formula.free] == [WILDCARD]


def _is_infix(term: Term) -> bool:
    return isinstance(term, Apply) and len(term.args) == 2 and term.function in OPERATORS.values()
