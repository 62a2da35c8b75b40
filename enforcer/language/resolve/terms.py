"""Resolving the names and types in terms."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from enforcer.diagnostics import PolicyError, Span, did_you_mean, plural
from enforcer.language.resolve.inference import FRACTIONS, NUMBERS, Slots
from enforcer.language.surface import Call, Expression, Literal, Name, Occurrences, Operation
from enforcer.model import decimals
from enforcer.model.functions import BUILT_IN, COMPARISONS, OPERATORS, Function
from enforcer.model.patterns import Pattern, compile_pattern
from enforcer.model.peers import NAMED_OPERATORS, python_pattern
from enforcer.model.tree import WILDCARD, Apply, Const, Term, Var
from enforcer.model.values import Exact, Type

#: The words that count or add up occurrences, each with an example.
OCCURRENCE_FORMS = {
    "count": "count(call(user, _) within 1 minute)",
    "sum": "sum(amount for pay(user, amount) within 30 days)",
    "distinct": "distinct(reviewer for approve(change, reviewer))",
}


@dataclass
class Scope:
    """The variables in sight. ``missing`` introduces an unknown name, or refuses it."""

    missing: Callable[[Name], Var]
    variables: dict[str, Var] = field(default_factory=dict)
    outer: Scope | None = None

    def sees(self, name: str) -> bool:
        return name in self.variables or bool(self.outer and self.outer.sees(name))

    def lookup(self, name: Name) -> Var:
        return self.variables.get(name.text) or self.missing(name)


def refuse_unknown(known: Mapping[str, Var], where: str, advice: str) -> Callable[[Name], Var]:
    """A `Scope.missing` for places that may not introduce variables."""

    def missing(name: Name) -> Var:
        hint = did_you_mean(name.text, known)
        raise PolicyError(f"`{name.text}` is not {where}", name.span, help=[hint, advice])

    return missing


def check_arity(call: Call, expected: int, declaration: str | None = None) -> None:
    if len(call.args) != expected:
        raise PolicyError(
            f"`{call.name}` takes {plural(expected, 'argument')}, not {len(call.args)}",
            call.span,
            help=declaration and f"it is declared as {declaration}",
        )


def pattern_of(function: Function, term: Term) -> Pattern | None:
    """The pattern that ``term`` is to `match` or to MonPoly's MATCHES, if it is written out."""
    if not isinstance(term, Const):
        return None
    text = str(term.value)
    return compile_pattern(text if function is BUILT_IN["match"] else python_pattern(text))


class Terms:
    """Turns expressions into terms. A variable's serial is its type slot."""

    def __init__(self, functions: Mapping[str, Function], first_serial: int = 0) -> None:
        self.slots = Slots(first_serial)
        self.functions = {**BUILT_IN, **functions}
        self.used: set[int] = set()
        #: Set within a comparison: gives the variable that stands for a count or a sum.
        self.on_occurrences: Callable[[Occurrences, Scope], tuple[Term, int]] | None = None

    def variable(self, name: Name) -> Var:
        slot = self.slots.new([name.type] if name.type else Type)
        return Var(name.text, self.slots.type_of(slot), slot)

    def typed(self, expression: Expression, kind: Type, context: str, scope: Scope) -> Term:
        term, slot = self.term(expression, scope)
        self.slots.require(slot, [kind], expression.span, context)
        return term

    def alike(self, operation: Operation, scope: Scope) -> tuple[tuple[Term, ...], int]:
        """The operands of an operator that wants them of one type, and the slot of that type."""
        terms, slots = zip(*(self.term(arg, scope) for arg in operation.operands), strict=True)
        context = f"the other side of `{operation.operator}`"
        self.slots.unify(slots[-1], slots[0], operation.operands[-1].span, context)
        return terms, slots[0]

    def term(self, expression: Expression, scope: Scope) -> tuple[Term, int]:
        """The term, and the slot of its type."""
        match expression:
            case Name(span, text):
                if text == WILDCARD:
                    raise PolicyError("`_` can only be a whole argument of an event", span)
                var = scope.lookup(expression)
                self.used.add(var.serial)
                return var, var.serial
            case Literal(_, value) if kind := Type.of(value):
                return self._literal(expression, kind)
            case Call(span, "count", (body,)) if "count" not in self.functions:
                return self.term(Occurrences(span, Name(span, "count"), None, body), scope)
            case Occurrences(span, operator):
                if self.on_occurrences is None:
                    advice = f"give it a name in the premise, as in `and n = {operator.text}(…)`"
                    raise PolicyError(
                        f"`{operator.text}` must be in a comparison", span, help=advice
                    )
                return self.on_occurrences(expression, scope)
            case Call(span, name, args) if name in NAMED_OPERATORS and name not in self.functions:
                check_arity(expression, 1 if NAMED_OPERATORS[name].startswith("neg") else 2)
                return self._operation(Operation(span, NAMED_OPERATORS[name], args), scope)
            case Call():
                return self._call(expression, scope)
            case Operation(_, operator) if any(operator.rstrip(".") == op for op, _ in OPERATORS):
                return self._operation(expression, scope)
        raise PolicyError("expected a term here, but this is a formula", expression.span)

    def _literal(self, literal: Literal, kind: Type) -> tuple[Term, int]:
        """A whole number may stand for any number, and one with a point for a decimal."""
        slot = self.slots.new({Type.INT: NUMBERS, Type.FLOAT: FRACTIONS}.get(kind, [kind]))
        value, kind = literal.value, self.slots.type_of(slot)
        if kind is not Type.DECIMAL:
            return Const(float(value) if kind is Type.FLOAT else value), slot
        try:
            return Const(Exact(decimals.spelling(literal.digits))), slot
        except ArithmeticError:
            message = f"a decimal may have at most {decimals.MAX_DIGITS} digits"
            raise PolicyError(message, literal.span) from None

    def check_pattern(self, function: Function, pattern: Term, span: Span) -> None:
        try:
            pattern_of(function, pattern)
        except re.error as error:
            raise PolicyError(f"not a regular expression: {error.msg}", span) from error

    def _call(self, call: Call, scope: Scope) -> tuple[Term, int]:
        function = self.functions.get(call.name)
        if function is None or function.tabular:
            raise PolicyError(
                f"`{call.name}` is not a function of values",
                call.span,
                help=[
                    did_you_mean(call.name, set(self.functions) - {call.name}),
                    f"write it as in `{OCCURRENCE_FORMS[call.name]}`"
                    if call.name in OCCURRENCE_FORMS
                    else None,
                ],
            )
        check_arity(call, len(function.parameters))
        args = tuple(
            self.typed(arg, kind, f"`{call.name}`", scope)
            for arg, kind in zip(call.args, function.parameters, strict=True)
        )
        if function is BUILT_IN["match"]:
            self.check_pattern(function, args[1], call.args[1].span)
        return Apply(function, args), self.slots.new(function.results)

    def _operation(self, operation: Operation, scope: Scope) -> tuple[Term, int]:
        symbol = operation.operator.rstrip(".")
        args, slot = self.alike(operation, scope)
        kinds = [kind for kind in Type if (symbol, kind) in OPERATORS]
        context = f"`{operation.operator.replace('neg', '-')}`"
        dotted = symbol != operation.operator
        self.slots.require(slot, [Type.FLOAT] if dotted else kinds, operation.span, context)
        function = OPERATORS[symbol, self.slots.type_of(slot)]
        match symbol, args:
            case "neg", (Const(int() | float() as number),):
                return Const(0 - number), slot
            case "neg", (Const(Exact() as number),) if function.call:
                return Const(Exact(function.call(number))), slot
        return Apply(function, args), self.slots.new([Type.INT]) if symbol in COMPARISONS else slot
