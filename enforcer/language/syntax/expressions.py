"""From parse trees to expressions: the part that all three grammars share."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from lark import Token

from enforcer.diagnostics import PolicyError, Source, Span, did_you_mean
from enforcer.language.surface import (
    Aggregation,
    Call,
    Definition,
    Expression,
    Let,
    Literal,
    Name,
    Operation,
    Quantifier,
)
from enforcer.language.syntax.binding import DEFAULT_DIALECT, DIALECTS, Operator, group
from enforcer.model.intervals import (
    Duration,
    Durations,
    Interval,
    parse_duration,
    parse_interval,
)
from enforcer.model.values import Type, normal_text, unquote

_SPELLINGS = {
    spelling: spellings.split()[0]
    for spellings in (
        "NOT ¬", "AND ∧", "OR ∨", "IMPLIES →", "IFF EQUIV ↔", "<= ≤", ">= ≥", "<> != ≠",
        "PREVIOUS PREV Y ●", "NEXT X ○", "ONCE ⧫", "EVENTUALLY SOMETIMES F ◊",
        "HISTORICALLY GLOBALLY_PAST PAST_ALWAYS ■", "ALWAYS GLOBALLY G □",
        "SINCE S", "UNTIL U", "TRIGGER T", "RELEASE R", "FORALL ∀", "TRUE ⊤",
    )
    for spelling in spellings.split()
}  # fmt: skip
#: The words that an `.mfotl` file cannot use as names.
KEYWORDS = frozenset({*_SPELLINGS, "EXISTS", "FALSE", "LET", "IN", "MOD"})
_MAX_DIGITS = 400

Names = tuple[Name, ...]


def named_type(name: Name) -> Type:
    if name.text not in list(Type):
        raise PolicyError(
            f"unknown type `{name.text}`",
            name.span,
            help=[did_you_mean(name.text, Type), "the types are int, float, decimal and string"],
        )
    return Type(name.text)


def _spelling(token: Token) -> str:
    return _SPELLINGS.get(token.upper(), token.upper())


class Expressions:
    """Each method builds what the grammar rule of its name matched."""

    def __init__(
        self, source: Source, dialect: str = DEFAULT_DIALECT, durations: Durations | None = None
    ) -> None:
        self._source = source
        self._durations = durations or {}
        self._binding = DIALECTS[dialect]

    def span(self, token: Token) -> Span:
        return self._source.span(token.start_pos or 0, token.end_pos or 0)

    def duration(self, token: Token) -> Duration:
        return parse_duration(token, self.span(token), self._durations)

    def name(self, token: Token) -> Name:
        return Name(self.span(token), normal_text(str(token)))

    def names(self, *items: Any) -> tuple[Any, ...]:
        return items

    def parameters(self, *items: Name) -> Names:
        for index, item in enumerate(items):
            if item.type and item.text in (earlier.text for earlier in items[:index]):
                raise PolicyError(f"`{item.text}` is listed twice", item.span)
        return items

    def expressions(self, *items: Expression) -> tuple[Expression, ...]:
        return items

    def parameter(self, name: Name, kind: Name | None) -> Name:
        return replace(name, type=named_type(kind)) if kind else name

    def literal(self, token: Token) -> Literal:
        span = self.span(token)
        if token.type == "TRUTH":
            return Literal(span, _spelling(token) == "TRUE")
        if token.type == "STRING":
            return Literal(span, unquote(token))
        if len(token) > _MAX_DIGITS or math.isinf(float(token)):
            raise PolicyError("this number is too large", span)
        return Literal(span, int(token) if token.isdigit() else float(token), str(token))

    def call(self, name: Name, args: tuple[Expression, ...] | None) -> Call:
        return Call(name.span, name.text, args or ())

    def expression(self, *chain: Operator | Expression) -> Expression:
        return group(chain, self._binding)

    def prefix(self, token: Token, *details: Token) -> Operator:
        name = token.replace("-", "neg") if token.type == "MINUS" else _spelling(token)
        return self._operator(name, token, details)

    def deadline(self, duration: Token) -> Operator:
        return self._operator("EVENTUALLY", duration, (duration,))

    def infix(self, token: Token, *details: Token) -> Operator:
        return self._operator(_spelling(token), token, details)

    def binding(self, _semicolon: Token, bound: Name) -> Operator:
        span = bound.span
        return Operator(
            "BIND", lambda f, term: Operation(span, "AND", (f, Operation(span, "=", (bound, term))))
        )

    def window(self, token: Token) -> Interval:
        if token.type == "INTERVAL":
            return parse_interval(token, self.span(token), self._durations)
        return Interval(high=self.duration(token))

    def _operator(self, name: str, token: Token, details: tuple[Token, ...]) -> Operator:
        interval, sides, span = Interval(), "", self.span(token)
        for detail in details:
            if detail.type != "SIDES":
                interval = self.window(detail)
            else:
                letters = detail[1].upper() if detail.islower() else detail
                sides = "".join(letter for letter in letters if letter in "LR")

        def build(*operands: Expression) -> Expression:
            first = operands[0]
            # A long conjunction is one wide node, so that its length is not its depth.
            if name in ("AND", "OR") and isinstance(first, Operation):
                if first.operator == name and not first.sides and not sides:
                    return replace(first, operands=first.operands + operands[1:])
            return Operation(span, name, operands, interval, sides)

        return Operator(name, build)

    def quantifier(self, token: Token, names: Names) -> Operator:
        span, universal = self.span(token), _spelling(token) == "FORALL"
        return Operator("QUANTIFIER", lambda body: Quantifier(span, universal, names, body))

    def let(
        self, name: Name, parameters: Names | None, mark: Token | None, value: Expression
    ) -> Operator:
        definition = Definition(name, parameters or (), value, str(mark or ""))
        return Operator("LET", lambda body: Let(name.span, definition, body))

    def aggregation(
        self, result: Name, operator: Name, term: Expression, groups: Names | None, body: Expression
    ) -> Aggregation:
        return self.tabular((result,), operator, (term,), groups, body)

    def tabular(
        self,
        results: Names,
        operator: Name,
        terms: tuple[Expression, ...] | None,
        groups: Names | None,
        body: Expression,
    ) -> Aggregation:
        return Aggregation(operator.span, results, operator, terms or (), groups or (), body)

    def open_aggregation(
        self, result: Name, operator: Name, term: Name, groups: Names | None
    ) -> Operator:
        return Operator(
            "AGGREGATE", lambda body: self.aggregation(result, operator, term, groups, body)
        )
