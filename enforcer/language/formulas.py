"""Resolving the names and types in formulas, with definitions expanded in place."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from enforcer.diagnostics import Diagnostic, EnforcerError, Span, did_you_mean, plural, warning
from enforcer.language.binding import BINARY_TEMPORAL, UNARY_TEMPORAL
from enforcer.language.declarations import Declarations
from enforcer.language.functions import COMPARISONS, Function
from enforcer.language.inference import NUMBERS
from enforcer.language.logic import (
    bar,
    compare,
    conjoin,
    disjoin,
    exists,
    forall,
    negate,
    simplify,
    substitute,
)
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
from enforcer.language.terms import Scope, Terms, check_arity
from enforcer.language.tree import (
    TRUE,
    WILDCARD,
    Aggregate,
    Clock,
    Event,
    Formula,
    Next,
    Previous,
    Since,
    Term,
    Truth,
    Until,
    Var,
)
from enforcer.language.values import Type

MAX_NESTING = 64
MAX_SIZE = 20_000

AGGREGATES = ("SUM", "CNT", "AVG", "MED", "MIN", "MAX", "STD")
_PAST = ("ONCE", "HISTORICALLY", "SINCE", "TRIGGER")
_DUALS = ("HISTORICALLY", "ALWAYS", "TRIGGER", "RELEASE")


@dataclass(frozen=True)
class Closure:
    """A definition, with the definitions that it can see."""

    definition: Definition
    visible: Mapping[str, Closure]


Visible = Mapping[str, Closure]


def refuse_unknown(known: Mapping[str, Var], where: str, advice: str) -> Callable[[Name], Var]:
    """A `Scope.missing` for places that may not introduce variables."""

    def missing(name: Name) -> Var:
        hint = did_you_mean(name.text, known)
        raise EnforcerError(f"`{name.text}` is not {where}", name.span, hint, advice)

    return missing


class Formulas:
    """Turns the expressions of one rule into formulas."""

    def __init__(self, declared: Declarations) -> None:
        self.terms = Terms(declared.functions)
        self._events = declared.events
        self._expanding: list[Definition] = []
        self._depth = 0
        self.rewind()

    def rewind(self) -> None:
        """Start the walk again, keeping what is known of the types."""
        self.terms.slots.rewind()
        self.warnings: list[Diagnostic] = []
        self.length = 0
        self.definitions: dict[int, Definition] = {}
        self._size = 0

    def formula(self, expression: Expression, scope: Scope, visible: Visible) -> Formula:
        self._depth += 1
        self._grow(1, expression.span)
        if self._depth > MAX_NESTING:
            raise EnforcerError(f"formulas may nest at most {MAX_NESTING} deep", expression.span)
        try:
            return self._formula(expression, scope, visible)
        finally:
            self._depth -= 1

    def _grow(self, nodes: int, span: Span) -> None:
        self._size += nodes
        if self._size > MAX_SIZE:
            raise EnforcerError(
                f"with its definitions expanded, this rule has over {MAX_SIZE:,} parts",
                span,
                "split it into several rules",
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
                inner = Scope(scope.lookup, {var.name: var for var in bound})
                resolved = self.formula(body, inner, visible)
                self.warn_unused(names, bound)
                return (forall if universal else exists)(bound, resolved, span)
            case Aggregation():
                return self._aggregate(expression, scope, visible)
            case Operation(_, operator) if operator in COMPARISONS:
                self.length += not self._expanding
                (left, right), _ = self.terms.alike(expression, scope)
                return compare(operator, left, right, span)
            case Operation(_, operator, operands) if operator.isupper() and operator != "MOD":
                parts = [self.formula(operand, scope, visible) for operand in operands]
                if operator == "IFF":
                    self._grow(sum(1 for part in parts for _ in part.walk()), span)
                is_temporal = operator in UNARY_TEMPORAL + BINARY_TEMPORAL
                return (_temporal if is_temporal else _connective)(expression, parts)
            case Name(_, text) if text in self._events or text in visible:
                raise EnforcerError(f"`{text}` needs its arguments", span, f"write `{text}(…)`")
        raise EnforcerError("expected a formula here, but this is a term", span)

    def warn_unused(self, names: tuple[Name, ...], bound: list[Var]) -> None:
        for name, var in zip(names, bound, strict=True):
            if var.serial not in self.terms.used and not name.text.startswith(WILDCARD):
                message = f"`{name.text}` is never used"
                self.warnings.append(warning("unused-variable", message, name.span, "remove it"))

    def _call(self, call: Call, scope: Scope, visible: Visible) -> Formula:
        wildcards: list[Var] = []

        def argument(place: int, expected: int, label: str) -> Term:
            arg = call.args[place]
            term: Term
            if isinstance(arg, Name) and arg.text == WILDCARD:
                wildcards.append(self.terms.variable(arg))
                term, slot = wildcards[-1], wildcards[-1].serial
            else:
                term, slot = self.terms.term(arg, scope)
            self.terms.slots.unify(slot, expected, arg.span, f"`{label}` of `{call.name}`")
            return term

        atom: Formula
        if call.name in visible:
            parameters, body = self.expand(visible[call.name], call.span)
            check_arity(call, len(parameters))
            actual = {var: argument(i, var.serial, var.name) for i, var in enumerate(parameters)}
            atom = substitute(body, actual)
        elif event := self._events.get(call.name):
            check_arity(call, len(event.types), str(event))
            args = tuple(
                argument(place, self.terms.slots.new([kind]), event.parameters[place])
                for place, kind in enumerate(event.types)
            )
            atom = Event(args, call.name, event.observable, span=call.span)
        elif call.name in ("ts", "tp"):
            check_arity(call, 1)
            moment = argument(0, self.terms.slots.new([Type.INT]), "the argument")
            atom = Clock((moment,), call.name, span=call.span)
        elif call.name in self.terms.functions:
            advice = f"compare its value, as in `{call.name}(…) = 1`"
            raise EnforcerError(f"`{call.name}` is a function, not an event", call.span, advice)
        else:
            hint = did_you_mean(call.name, [*self._events, *visible])
            raise EnforcerError(f"unknown event `{call.name}`", call.span, hint)
        return exists(wildcards, atom, call.span)

    def expand(self, closure: Closure, use: Span | None = None) -> tuple[list[Var], Formula]:
        """A fresh copy of a definition: its parameters and its body."""
        definition = closure.definition
        name = definition.name.text
        if any(definition is outer for outer in self._expanding):
            raise EnforcerError(f"`{name}` is defined in terms of itself", use)
        parameters = [self.terms.variable(parameter) for parameter in definition.parameters]
        known = {var.name: var for var in parameters}
        if len(known) < len(parameters):
            raise EnforcerError(f"`{name}` lists a parameter twice", definition.name.span)
        missing = refuse_unknown(known, f"a parameter of `{name}`", "add it, or quantify it")
        self._expanding.append(definition)
        self.definitions[id(definition)] = definition
        body = self.formula(definition.body, Scope(missing, known), closure.visible)
        self._expanding.pop()
        self.warn_unused(definition.parameters, parameters)
        for mark, truth in (("+", True), ("-", False)):
            if definition.mark and mark not in definition.mark:
                body = bar(body, truth)
        return parameters, body

    def _aggregate(self, node: Aggregation, scope: Scope, visible: Visible) -> Formula:
        slots, own = self.terms.slots, dict[str, Var]()
        inner = Scope(lambda name: own.setdefault(name.text, self.terms.variable(name)), own)
        body = self.formula(node.body, inner, visible)
        inner.missing = refuse_unknown(own, "a variable of the aggregated formula", "bind it there")
        groups = tuple(dict.fromkeys(map(inner.lookup, node.groups)))
        terms = [self.terms.term(term, inner) for term in node.terms]
        operator, result_slots = self._aggregator(node, [slot for _, slot in terms])
        args = []
        names = {name.text: name for name in node.groups}.values()
        expected = [var.serial for var in groups] + result_slots
        for name, slot in zip((*names, *node.results), expected, strict=True):
            term, actual = self.terms.term(name, scope)
            slots.unify(actual, slot, name.span, f"`{node.operator.text}`")
            args.append(term)
        inputs = tuple(term for term, _ in terms)
        return Aggregate(tuple(args), operator, inputs, groups, body, span=node.span)

    def _aggregator(self, node: Aggregation, inputs: list[int]) -> tuple[str | Function, list[int]]:
        """The operator, and the type slots of its results."""
        slots, name = self.terms.slots, node.operator.text
        function = self.terms.functions.get(name)
        operator = "CNT" if name == "count" else name.upper()
        wanted: list[tuple[Type, ...]]
        if function and function.tabular:
            wanted = [(kind,) for kind in function.parameters]
            results = [slots.new([kind]) for kind in function.results]
        elif operator in AGGREGATES:
            function = None
            wanted = [tuple(Type) if operator in ("CNT", "MIN", "MAX") else NUMBERS]
            kind = Type.INT if operator == "CNT" else Type.FLOAT
            results = inputs[:1] if operator in ("SUM", "MIN", "MAX") else [slots.new([kind])]
        else:
            tabular = [f.name for f in self.terms.functions.values() if f.tabular]
            hint = did_you_mean(name, [*AGGREGATES, *tabular])
            raise EnforcerError(f"unknown aggregate `{name}`", node.span, hint)
        if (len(inputs), len(node.results)) != (len(wanted), len(results)):
            takes, gives = plural(len(wanted), "term"), plural(len(results) or 1, "result")
            raise EnforcerError(f"`{name}` takes {takes} and gives {gives}", node.span)
        for term, slot, options in zip(node.terms, inputs, wanted, strict=True):
            slots.require(slot, options, term.span, f"`{name}`")
        return function or operator, results


def _side(letter: str) -> int | None:
    return {"L": 0, "R": 1}.get(letter)


def _connective(node: Operation, parts: list[Formula]) -> Formula:
    side, span = _side(node.sides), node.span
    match node.operator, parts:
        case "NOT", [body]:
            return negate(body)
        case "IMPLIES", [left, right]:
            return disjoin(negate(left), right, side=side, span=span)
        case "IFF", [left, right]:
            forward = disjoin(negate(left), right, side=_side(node.sides[:1]), span=span)
            backward = disjoin(left, negate(right), side=_side(node.sides[-1:]), span=span)
            return conjoin(forward, backward, span=span)
    return (conjoin if node.operator == "AND" else disjoin)(*parts, side=side, span=span)


def _temporal(node: Operation, parts: list[Formula]) -> Formula:
    if node.operator in ("PREVIOUS", "NEXT"):
        neighbour = Previous if node.operator == "PREVIOUS" else Next
        return simplify(neighbour(node.interval, parts[0], span=node.span))
    dual = node.operator in _DUALS
    operands = [negate(part) if dual else part for part in parts]
    left = operands[0] if len(operands) == 2 else TRUE
    kind = Since if node.operator in _PAST else Until
    side = _side(node.sides[:1])
    stretch = simplify(kind(node.interval, left, operands[-1], side, span=node.span))
    return replace(negate(stretch), span=node.span) if dual else stretch
