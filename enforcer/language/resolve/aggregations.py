"""Resolving aggregates, and the counts and sums of occurrences that stand for them."""

from __future__ import annotations

from typing import Protocol

from enforcer.diagnostics import Diagnostic, PolicyError, Span, did_you_mean, plural, warning
from enforcer.language.resolve.inference import NUMBERS
from enforcer.language.resolve.library import Visible
from enforcer.language.resolve.terms import OCCURRENCE_FORMS, Scope, Terms, refuse_unknown
from enforcer.language.surface import (
    Aggregation,
    Call,
    Expression,
    Name,
    Occurrences,
    Operation,
    Quantifier,
)
from enforcer.model.functions import OPERATORS, Function
from enforcer.model.intervals import Interval
from enforcer.model.logic import conjoin, conjuncts, disjuncts, substitute, substitute_in
from enforcer.model.tree import (
    TRUE,
    WILDCARD,
    Aggregate,
    Apply,
    ClockAtom,
    Exists,
    Formula,
    Since,
    Term,
    Var,
    variables,
)
from enforcer.model.values import Type

AGGREGATES = ("SUM", "CNT", "AVG", "MED", "MIN", "MAX", "STD")


class FormulaWalk(Protocol):
    """What aggregates need of the resolver of the formula around them."""

    terms: Terms
    warnings: list[Diagnostic]

    def formula(self, expression: Expression, scope: Scope, visible: Visible) -> Formula: ...


class Aggregations:
    def __init__(self, formulas: FormulaWalk, dialect: str | None) -> None:
        self._formulas = formulas
        self._terms = formulas.terms
        self._dialect = dialect
        #: How many aggregates are around the formula that is being resolved.
        self.depth = 0
        self.forget()

    def forget(self) -> None:
        #: The names that are new inside an aggregate, each with the scope around that.
        self._inner_names: list[tuple[Name, Scope]] = []

    def warn_of_shadows(self) -> None:
        """Only at the end of a rule are all its variables known."""
        for name, scope in self._inner_names:
            if scope.sees(name.text):
                message = f"inside the aggregate, `{name.text}` is a new variable, not the rule's"
                advice = f"add `{name.text}` to the groups to mean the rule's, or else rename it"
                self._formulas.warnings.append(warning("shadowed-name", message, name.span, advice))

    def _inner(self, body: Expression, scope: Scope, visible: Visible) -> Formula:
        self.depth += 1
        resolved = self._formulas.formula(body, scope, visible)
        self.depth -= 1
        return resolved

    def aggregate(self, node: Aggregation, scope: Scope, visible: Visible) -> Formula:
        own, firsts = dict[str, Var](), list[Name]()

        def introduce(name: Name) -> Var:
            firsts.append(name)
            return own.setdefault(name.text, self._terms.variable(name))

        inner = Scope(introduce, own)
        body = self._inner(node.body, inner, visible)
        inner.missing = refuse_unknown(own, "a variable of the aggregated formula", "bind it there")
        groups = tuple(dict.fromkeys(map(inner.lookup, node.groups)))
        terms = [self._terms.term(term, inner) for term in node.terms]
        operator, result_slots = self._aggregator(node, [slot for _, slot in terms])
        args = []
        names = {name.text: name for name in node.groups}.values()
        expected = [var.serial for var in groups] + result_slots
        for name, slot in zip((*names, *node.results), expected, strict=True):
            term, actual = self._terms.term(name, scope)
            self._terms.slots.unify(actual, slot, name.span, f"`{node.operator.text}`")
            args.append(term)
        inputs = tuple(term for term, _ in terms)
        meant = (*groups, *variables(*inputs))
        self._inner_names += [(name, scope) for name in firsts if own[name.text] not in meant]
        has_default = self._dialect == "monpoly" and not groups and isinstance(operator, str)
        return Aggregate(tuple(args), operator, inputs, groups, body, has_default, span=node.span)

    def _aggregator(self, node: Aggregation, inputs: list[int]) -> tuple[str | Function, list[int]]:
        """The operator, and the type slots of its results."""
        slots, name = self._terms.slots, node.operator.text
        function = self._terms.functions.get(name)
        operator = "CNT" if name == "count" else name.upper()
        wanted: list[tuple[Type, ...]]
        if function and function.tabular:
            wanted = [(kind,) for kind in function.parameters]
            results = [slots.new([kind]) for kind in function.results]
        elif operator in AGGREGATES:
            function = None
            wanted = [tuple(Type) if operator in ("CNT", "MIN", "MAX") else NUMBERS]
            results = [self._result(operator, slot) for slot in inputs[:1]]
        else:
            tabular = [f.name for f in self._terms.functions.values() if f.tabular]
            hint = did_you_mean(name, [*AGGREGATES, *tabular])
            raise PolicyError(f"unknown aggregate `{name}`", node.span, help=hint)
        if (len(inputs), len(node.results)) != (len(wanted), len(results)):
            takes, gives = plural(len(wanted), "term"), plural(len(results) or 1, "result")
            raise PolicyError(f"`{name}` takes {takes} and gives {gives}", node.span)
        for term, slot, options in zip(node.terms, inputs, wanted, strict=True):
            slots.require(slot, options, term.span, f"`{name}`")
        return function or operator, results

    def _result(self, operator: str, term: int) -> int:
        slots, kind = self._terms.slots, self._terms.slots.type_of(term)
        if operator in ("SUM", "MIN", "MAX"):
            return term
        if operator == "CNT" or kind is Type.DECIMAL:
            return slots.new([Type.INT if operator == "CNT" else kind])
        # To EnfGuard the mean of ints is an int, so in its files it may be used as one.
        slot = slots.new(
            dict.fromkeys([Type.FLOAT, kind]) if self._dialect == "enfguard" else [Type.FLOAT]
        )
        slots.prefer_float(slot)
        return slot

    def occurrences(
        self, node: Occurrences, scope: Scope, visible: Visible
    ) -> tuple[list[Aggregate], Term, int]:
        """The aggregates that it stands for, its value given their results, and its type slot."""
        word, terms = node.operator.text, self._terms
        is_named = isinstance(node.term, Name) or word != "distinct"
        if word not in OCCURRENCE_FORMS or (word == "count") != (node.term is None) or not is_named:
            examples = (
                [OCCURRENCE_FORMS[word]] if word in OCCURRENCE_FORMS else OCCURRENCE_FORMS.values()
            )
            advice = "write it as in " + " or ".join(f"`{example}`" for example in examples)
            raise PolicyError(f"`{word}` cannot be used so", node.span, help=advice)
        # A name is the rule's, unless the term has it and an event inside gives it values.
        shared = _names(node.term) & _names(node.body)
        own = {name: terms.variable(Name(node.span, name)) for name in sorted(shared)}
        inner = Scope(scope.lookup, own, scope)
        body = self._inner(node.body, inner, visible)
        term, slot = terms.term(node.term, inner) if node.term else (None, 0)
        if word == "sum":
            terms.slots.require(slot, NUMBERS, node.span, "`sum`")
        else:
            slot = terms.slots.new([Type.INT])
        label = terms.variable(Name(node.span, WILDCARD, Type.INT))
        found = []
        for number, case in enumerate([body] if word == "distinct" else disjuncts(body)):
            rows = case if word == "distinct" else conjoin(_opened(case), ClockAtom((label,), "tp"))
            outer = [v for v in (*case.free, *variables(term or label)) if v not in own.values()]
            keys = tuple(var for var in dict.fromkeys(outer) if var != label)
            # Serials beyond those of the slots are free, since the types are those of others.
            serial = label.serial + (number + 1) * 10**6
            result = Var(WILDCARD, terms.slots.type_of(slot), serial)
            found.append(
                _aggregate(word, term or label, rows, node.interval, keys, result, node.span)
            )
        if not found:
            raise PolicyError("this can never happen", node.body.span)
        total = found[0].results[0]
        for each in found[1:]:
            total = Apply(OPERATORS["+", terms.slots.type_of(slot)], (total, each.results[0]))
        return found, total, slot


def _aggregate(
    word: str,
    term: Term,
    rows: Formula,
    interval: Interval,
    keys: tuple[Var, ...],
    result: Var,
    span: Span,
) -> Aggregate:
    groups = {key: key._replace(serial=key.serial + result.serial * 10**6) for key in keys}
    inner = substitute_in(term, groups)
    body = Since(interval, TRUE, substitute(rows, groups), span=span)
    operator = "SUM" if word == "sum" else "CNT"
    return Aggregate(
        (*keys, result), operator, (inner,), (*groups.values(),), body, True, span=span
    )


def _opened(formula: Formula) -> Formula:
    """Events that differ only where a `_` stands are different occurrences."""
    if isinstance(formula, Exists) and all(var.name == WILDCARD for var in formula.variables):
        return _opened(formula.body)
    parts = conjuncts(formula)
    return conjoin(*map(_opened, parts)) if len(parts) > 1 else formula


def _names(expression: Expression | None) -> set[str]:
    match expression:
        case Name(_, text):
            return {text} - {WILDCARD}
        case Call(args=parts) | Operation(operands=parts):
            return set().union(*map(_names, parts))
        case Quantifier(body=body):
            return _names(body)
    return set()
