"""Resolving the names and types in formulas, with definitions expanded in place."""

from __future__ import annotations

from collections.abc import Sequence

from enforcer.diagnostics import Diagnostic, PolicyError, Span, did_you_mean, warning
from enforcer.language.resolve.aggregations import Aggregations
from enforcer.language.resolve.library import Closure, Expansion, Visible
from enforcer.language.resolve.operators import connective, scheduled, temporal
from enforcer.language.resolve.terms import Scope, Terms, check_arity, refuse_unknown
from enforcer.language.surface import (
    Aggregation,
    Call,
    Definition,
    Expression,
    Let,
    Literal,
    Name,
    Occurrences,
    Operation,
    Quantifier,
)
from enforcer.language.syntax.binding import BINARY_TEMPORAL, UNARY_TEMPORAL
from enforcer.language.syntax.declarations import Declarations
from enforcer.model.functions import BUILT_IN, COMPARISONS
from enforcer.model.logic import (
    bar,
    compare,
    conjoin,
    exists,
    forall,
    substitute,
)
from enforcer.model.schedules import Schedule
from enforcer.model.tree import (
    WILDCARD,
    Aggregate,
    Apply,
    ClockAtom,
    Const,
    EventAtom,
    Formula,
    Term,
    Truth,
    Var,
    variables,
)
from enforcer.model.values import Type

MAX_NESTING = 64
MAX_SIZE = 20_000


class Formulas:
    """Turns the expressions of one rule into formulas."""

    def __init__(self, declared: Declarations, first_serial: int = 0) -> None:
        self.terms = Terms(declared.functions, first_serial)
        self.aggregates = Aggregations(self, declared.dialect)
        #: Whether a name such as `_x` is a wildcard too, as it is to MonPoly.
        self.has_named_wildcards = False
        self._events = declared.events
        self._predicates = declared.predicates
        self._parameters = declared.parameters
        #: Whether it has asked if a parameter is set for some values.
        self.reads_schedule = False
        self._expanding: list[Definition] = []
        self._depth = 0
        self.rewind()

    def rewind(self) -> None:
        """Start the walk again, keeping what is known of the types."""
        self.terms.slots.rewind()
        self.aggregates.forget()
        self.warnings: list[Diagnostic] = []
        self.length = 0
        self.definitions: dict[int, Definition] = {}
        #: The events that it names, though simplifying may have taken them out.
        self.named: set[str] = set()
        self._size = self._deepest = 0

    def noted(self, parameters: list[Var], body: Formula) -> Expansion:
        notes = (self.warnings, self.definitions, self.named, self._size, self._deepest)
        return Expansion(parameters, body, *notes, self.reads_schedule)

    def formula(self, expression: Expression, scope: Scope, visible: Visible) -> Formula:
        self._depth += 1
        self._grow(1, expression.span)
        self._reach(self._depth, expression.span)
        try:
            return self._formula(expression, scope, visible)
        finally:
            self._depth -= 1

    def _reach(self, depth: int, span: Span) -> None:
        self._deepest = max(self._deepest, depth)
        if depth > MAX_NESTING:
            raise PolicyError(f"formulas may nest at most {MAX_NESTING} deep", span)

    def _grow(self, nodes: int, span: Span) -> None:
        self._size += nodes
        if self._size > MAX_SIZE:
            raise PolicyError(
                f"with its definitions expanded, this rule has over {MAX_SIZE:,} parts",
                span,
                help="split it into several rules",
            )

    def _formula(self, expression: Expression, scope: Scope, visible: Visible) -> Formula:
        span = expression.span
        match expression:
            case Literal(_, bool(value)):
                return Truth(value, span=span)
            case Call():
                self.length += not self._expanding
                return self._call(expression, scope, visible)
            case Let():
                while isinstance(expression, Let):
                    closure = Closure(expression.definition, visible)
                    self.expand(closure)
                    visible = {**visible, expression.definition.name.text: closure}
                    expression = expression.body
                return self.formula(expression, scope, visible)
            case Quantifier(_, universal, names, body):
                bound = [self.terms.variable(name) for name in names]
                inner = Scope(scope.lookup, {var.name: var for var in bound}, scope)
                resolved = self.formula(body, inner, visible)
                self.warn_unused(names, bound)
                return (forall if universal else exists)(bound, resolved, span)
            case Aggregation():
                return self.aggregates.aggregate(expression, scope, visible)
            case Operation(_, operator) if operator in COMPARISONS:
                self.length += not self._expanding
                return self._comparison(expression, scope, visible)
            case Operation(_, "SUBSTRING" | "MATCHES"):
                return self._text_test(expression, scope)
            case Operation(_, operator, operands) if operator.isupper() and operator not in (
                "MOD",
                "GROUPS",
            ):
                parts = [self.formula(operand, scope, visible) for operand in operands]
                if operator == "IFF":
                    self._grow(sum(1 for part in parts for _ in part.walk()), span)
                if isinstance(schedule := expression.interval.high, Schedule):
                    values = self._keys([Name(span, name) for name in schedule.by], scope)
                    return scheduled(expression, parts, schedule, values)
                is_temporal = operator in UNARY_TEMPORAL + BINARY_TEMPORAL
                return (temporal if is_temporal else connective)(expression, parts)
            case Name(_, text) if text in self._events or text in visible:
                raise PolicyError(f"`{text}` needs its arguments", span, help=f"write `{text}(…)`")
        raise PolicyError("expected a formula here, but this is a term", span)

    def _keys(self, keys: Sequence[Expression], scope: Scope) -> list[Term]:
        return [self.terms.typed(key, Type.STRING, "a parameter", scope) for key in keys]

    def warn_unused(self, names: tuple[Name, ...], bound: list[Var]) -> None:
        for name, var in zip(names, bound, strict=True):
            if var.serial not in self.terms.used and not name.text.startswith(WILDCARD):
                message = f"`{name.text}` is never used"
                self.warnings.append(warning("unused-variable", message, name.span, "remove it"))

    def _call(self, call: Call, scope: Scope, visible: Visible) -> Formula:
        wildcards: list[Var] = []

        def argument(position: int, expected: int, label: str) -> Term:
            arg = call.args[position]
            term: Term
            if isinstance(arg, Name) and self._is_wildcard(arg, scope):
                wildcards.append(self.terms.variable(arg))
                term, slot = wildcards[-1], wildcards[-1].serial
            else:
                term, slot = self.terms.term(arg, scope)
            self.terms.slots.unify(slot, expected, arg.span, f"`{label}` of `{call.name}`")
            return term

        atom: Formula
        if call.name in visible:
            parameters, slots, body = self._use(visible[call.name], call.span)
            check_arity(call, len(parameters))
            actual = {var: argument(i, slots[i], var.name) for i, var in enumerate(parameters)}
            atom = substitute(body, actual)
        elif event := self._events.get(call.name):
            check_arity(call, len(event.types), str(event))
            args = tuple(
                argument(position, self.terms.slots.new([kind]), event.parameters[position])
                for position, kind in enumerate(event.types)
            )
            self.named.add(call.name)
            atom = EventAtom(args, call.name, event.observable, span=call.span)
        elif (parameter := self._parameters.get(call.name)) and parameter.schedule:
            check_arity(call, len(parameter.schedule.by))
            self.reads_schedule = True
            atom = parameter.schedule.is_set(self._keys(call.args, scope))
        elif call.name in ("ts", "tp"):
            check_arity(call, 1)
            moment = argument(0, self.terms.slots.new([Type.INT]), "the argument")
            atom = ClockAtom((moment,), call.name, span=call.span)
        elif call.name == "tpts":
            check_arity(call, 2)
            moments = [argument(n, self.terms.slots.new([Type.INT]), "an argument") for n in (0, 1)]
            atom = conjoin(*map(ClockAtom, zip(moments), ("tp", "ts")), span=call.span)
        elif self._predicates.get(call.name) == "pred":
            atom = compare("<>", self.terms.term(call, scope)[0], Const(0), call.span)
        elif call.name in self._predicates:
            advice = "report it as an event, or declare it with `pred` and give it as a function"
            raise PolicyError("an `ext` predicate is not supported", call.span, help=advice)
        elif call.name in self.terms.functions or call.name == "count":
            advice = f"compare its value, as in `{call.name}(…) = 1`"
            raise PolicyError(f"`{call.name}` is a function, not an event", call.span, help=advice)
        else:
            hint = did_you_mean(call.name, [*self._events, *visible])
            raise PolicyError(f"unknown event `{call.name}`", call.span, help=hint)
        return exists(wildcards, atom, call.span)

    def _use(self, closure: Closure, span: Span) -> tuple[list[Var], list[int], Formula]:
        """A definition's parameters, the slots of their types, and its body."""
        library = None if self.aggregates.depth else closure.library
        if not (found := library and library.expansion(closure)):
            parameters, body = self.expand(closure, span)
            return parameters, [var.serial for var in parameters], body
        self.warnings += found.warnings
        self.definitions |= found.definitions
        self.named |= found.named
        self.reads_schedule |= found.reads_schedule
        self._grow(found.size, span)
        self._reach(self._depth + found.depth, span)
        return (
            found.parameters,
            [self.terms.slots.new([v.type]) for v in found.parameters],
            found.body,
        )

    def _is_wildcard(self, name: Name, scope: Scope) -> bool:
        is_named = self.has_named_wildcards and name.text.startswith(WILDCARD)
        return name.text == WILDCARD or (is_named and not scope.sees(name.text))

    def expand(
        self,
        closure: Closure,
        use: Span | None = None,
        *,
        may_ignore: bool = False,
        given: list[Var] | None = None,
    ) -> tuple[list[Var], Formula]:
        """A fresh copy of a definition: its parameters, which it ``may_ignore``, and its body."""
        definition = closure.definition
        name = definition.name.text
        if any(definition is outer for outer in self._expanding):
            raise PolicyError(f"`{name}` is defined in terms of itself", use)
        parameters = [self.terms.variable(parameter) for parameter in definition.parameters]
        parameters = given or parameters
        known = {var.name: var for var in parameters}
        if len(known) < len(parameters):
            raise PolicyError(f"`{name}` lists a parameter twice", definition.name.span)
        missing = refuse_unknown(known, f"a parameter of `{name}`", "add it, or quantify it")
        self._expanding.append(definition)
        self.definitions[id(definition)] = definition
        body = self.formula(definition.body, Scope(missing, known), closure.visible)
        self._expanding.pop()
        if not may_ignore:
            self.warn_unused(definition.parameters, parameters)
        for mark, truth in (("+", True), ("-", False)):
            if definition.mark and mark not in definition.mark:
                body = bar(body, truth)
        return parameters, body

    def _comparison(self, node: Operation, scope: Scope, visible: Visible) -> Formula:
        """Each count or sum in it becomes a variable, which an aggregate gives its value."""
        aggregates: list[Aggregate] = []

        def on_occurrences(occurrences: Occurrences, inner: Scope) -> tuple[Term, int]:
            self.terms.on_occurrences = None
            found, total, slot = self.aggregates.occurrences(occurrences, inner, visible)
            aggregates.extend(found)
            self.terms.on_occurrences = on_occurrences
            return total, slot

        self.terms.on_occurrences = on_occurrences
        (left, right), _ = self.terms.alike(node, scope)
        self.terms.on_occurrences = None
        test = compare(node.operator, left, right, node.span)
        results = variables(*(each.results[0] for each in aggregates))
        return (
            exists(results, conjoin(*aggregates, test, span=node.span), node.span)
            if aggregates
            else test
        )

    def _text_test(self, node: Operation, scope: Scope) -> Formula:
        """MonPoly's ``part SUBSTRING text``, and its ``text MATCHES pattern (group, …)``."""
        left, right = node.operands
        is_grouped = isinstance(right, Operation) and right.operator == "GROUPS"
        right, *groups = right.operands if is_grouped and isinstance(right, Operation) else (right,)

        def text(expression: Expression) -> Term:
            return self.terms.typed(expression, Type.STRING, node.operator, scope)

        one, other = text(left), text(right)
        if node.operator == "SUBSTRING":
            return compare("=", Apply(BUILT_IN["contains"], (other, one)), Const(1), node.span)
        self.terms.check_pattern(BUILT_IN["matches"], other, right.span)
        found = Apply(BUILT_IN["matches"], (one, other, Const(len(groups))))
        parts = [
            compare("=", text(group), Apply(BUILT_IN["group"], (one, other, Const(n))), node.span)
            for n, group in enumerate(groups, 1)
            if not (isinstance(group, Name) and group.text == WILDCARD)
        ]
        return conjoin(compare("=", found, Const(1), node.span), *parts, span=node.span)
