"""Resolving the names and types in terms."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from enforcer.diagnostics import EnforcerError, did_you_mean, plural
from enforcer.language.functions import BUILT_IN, COMPARISONS, OPERATORS, Function
from enforcer.language.inference import NUMBERS, Slots
from enforcer.language.surface import Call, Expression, Literal, Name, Operation
from enforcer.language.tree import WILDCARD, Apply, Const, Term, Var
from enforcer.language.values import Type


@dataclass
class Scope:
    """The variables in sight. ``missing`` introduces an unknown name, or refuses it."""

    missing: Callable[[Name], Var]
    variables: dict[str, Var] = field(default_factory=dict)

    def lookup(self, name: Name) -> Var:
        return self.variables.get(name.text) or self.missing(name)


def check_arity(call: Call, expected: int, declaration: str | None = None) -> None:
    if len(call.args) != expected:
        raise EnforcerError(
            f"`{call.name}` takes {plural(expected, 'argument')}, not {len(call.args)}",
            call.span,
            declaration and f"it is declared as {declaration}",
        )


class Terms:
    """Turns expressions into terms. A variable's serial is its type slot."""

    def __init__(self, functions: Mapping[str, Function]) -> None:
        self.slots = Slots()
        self.functions = {**BUILT_IN, **functions}
        self.used: set[int] = set()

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
                    raise EnforcerError("`_` can only be a whole argument of an event", span)
                var = scope.lookup(expression)
                self.used.add(var.serial)
                return var, var.serial
            case Literal(_, value) if kind := Type.of(value):
                # A whole number may stand for a float.
                slot = self.slots.new(NUMBERS if kind is Type.INT else [kind])
                return Const(
                    float(value) if self.slots.type_of(slot) is Type.FLOAT else value
                ), slot
            case Call():
                return self._call(expression, scope)
            case Operation(_, operator) if any(operator.rstrip(".") == op for op, _ in OPERATORS):
                return self._operation(expression, scope)
        raise EnforcerError("expected a term here, but this is a formula", expression.span)

    def _call(self, call: Call, scope: Scope) -> tuple[Term, int]:
        function = self.functions.get(call.name)
        if function is None or function.tabular:
            raise EnforcerError(
                f"`{call.name}` is not a function of values",
                call.span,
                did_you_mean(call.name, set(self.functions) - {call.name}),
            )
        check_arity(call, len(function.parameters))
        args = tuple(
            self.typed(arg, kind, f"`{call.name}`", scope)
            for arg, kind in zip(call.args, function.parameters, strict=True)
        )
        if function is BUILT_IN["match"] and isinstance(args[1], Const):
            try:
                re.compile(str(args[1].value))
            except re.error as error:
                message = f"not a regular expression: {error.msg}"
                raise EnforcerError(message, call.args[1].span) from error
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
        return Apply(function, args), self.slots.new([Type.INT]) if symbol in COMPARISONS else slot
