"""Refinement: what the events of an imported policy mean in a system's own events."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from enforcer.diagnostics import PolicyError, did_you_mean
from enforcer.language.resolve.formulas import Formulas
from enforcer.language.resolve.library import Closure, Visible
from enforcer.language.resolve.standing import events_of
from enforcer.language.resolve.terms import Scope, check_arity, refuse_unknown
from enforcer.language.specification import Rule
from enforcer.language.surface import Assumption, Call, Name, Refinement, Reported
from enforcer.language.syntax.declarations import Declarations
from enforcer.model.logic import (
    as_premise,
    bar,
    compare,
    conjoin,
    conjuncts,
    disjoin,
    disjuncts,
    events_in,
    negate,
    rebuild,
    simplify,
    substitute,
)
from enforcer.model.tree import (
    FALSE,
    TRUE,
    WILDCARD,
    Aggregate,
    BinaryTemporal,
    Compare,
    Const,
    EventAtom,
    Exists,
    Formula,
    Junction,
    Not,
    Var,
    type_of,
)

#: The variables of a meaning are numbered from here, so that those of no rule are among them.
_FIRST_SERIAL = 500_000


@dataclass(frozen=True)
class _Meaning:
    parameters: tuple[Var, ...]
    body: Formula


class Refiner:
    """Called with a formula, it gives the one in which each event has made way for its meaning."""

    def __init__(self, declared: Declarations, visible: Visible) -> None:
        self._declared = declared
        self._visible = visible
        self._statements: dict[str, list[Refinement | Assumption | Reported]] = {}
        for statement in declared.adaptations:
            if isinstance(statement, Refinement | Assumption | Reported):
                for event in statement.events:
                    self._statements.setdefault(self._known(event), []).append(statement)
        self._formulas = Formulas(declared, _FIRST_SERIAL)
        self._meanings: dict[str, _Meaning] = {}
        self._open: list[str] = []
        # The first walk infers the types, and the second builds the trees with them.
        for _ in range(2):
            self._formulas.rewind()
            self._meanings.clear()
            self._walk = object()
            for name in self._statements:
                self._meaning(name)
        self.warnings = self._formulas.warnings

    def _known(self, event: Name | Call) -> str:
        name, events = name_of(event), self._declared.events
        if name not in events:
            is_defined = name in self._declared.definitions
            hint = "use `replace define`" if is_defined else did_you_mean(name, events)
            raise PolicyError(f"there is no event `{name}`", event.span, help=hint)
        return name

    @property
    def retired(self) -> set[str]:
        """The events that the system never reports as they are."""
        return {name for name in self._statements if not self._stays(name)}

    def unaccounted(self, rules: Iterable[Rule]) -> tuple[str, ...]:
        """The imported events that ``rules`` read, if a refinement has passed them over."""
        declared = self._declared
        own = {event.name for each in self._meanings.values() for event in events_in(each.body)}
        read = {event.name for rule in rules for event in events_in(rule.body)} - own
        return tuple(
            name
            for name, event in (declared.events.items() if self._statements else ())
            if name in read and event.span and event.span.file in declared.imports
        )

    def _stays(self, name: str) -> bool:
        statements = self._statements[name]
        if any(isinstance(each, Reported) for each in statements):
            return True
        return all(
            isinstance(each, Assumption) and each.never and not any(map(_is_total, calls))
            for each in statements
            for calls in [[event for event in each.events if name_of(event) == name]]
        )

    def __call__(self, formula: Formula) -> Formula:
        return self._refined(formula) if self._statements else formula

    def _refined(self, formula: Formula, is_counted: bool = False) -> Formula:
        if not isinstance(formula, EventAtom):
            if all(event.name not in self._statements for event in events_in(formula)):
                return formula
            if (key := (self._walk, is_counted)) not in formula.memo:
                inner = is_counted or (isinstance(formula, Aggregate) and formula.has_default)
                formula.memo[key] = _folded(rebuild(formula, lambda f: self._refined(f, inner)))
            refined: Formula = formula.memo[key]
            return refined
        if formula.name not in self._statements:
            return formula
        if formula.name in self._open:
            message = f"`{formula.name}` is refined in terms of itself"
            advice = f"if the system also reports it as it is, add `report {formula.name}`"
            raise PolicyError(message, formula.span, help=advice)
        meaning = self._meaning(formula.name)
        # What is assumed to hold at all times has no occurrences to count.
        options = (p for p in disjuncts(meaning.body) if not is_counted or events_in(p))
        body = substitute(
            disjoin(*options), dict(zip(meaning.parameters, formula.args, strict=True))
        )
        for truth in formula.barred:
            body = bar(body, truth)
        return as_premise(body) if formula.is_premise else body

    def _meaning(self, name: str) -> _Meaning:
        if name not in self._meanings:
            self._open.append(name)
            self._meanings[name] = self._build(name)
            self._open.pop()
        return self._meanings[name]

    def _build(self, name: str) -> _Meaning:
        event, terms = self._declared.events[name], self._formulas.terms
        span = self._statements[name][0].events[0].span
        pairs = zip(event.parameters, event.types, strict=True)
        own = tuple(terms.variable(Name(span, *pair)) for pair in pairs)
        itself = EventAtom(own, name, event.observable, span=event.span)
        options: list[Formula] = [itself] if self._stays(name) else []
        excluded: list[Formula] = []
        for statement in dict.fromkeys(self._statements[name]):
            if isinstance(statement, Refinement):
                options.append(self._refined(self._body(statement, own)))
            elif isinstance(statement, Assumption):
                cases = (self._fits(e, own) for e in statement.events if name_of(e) == name)
                (excluded if statement.never else options).extend(cases)
        if TRUE in excluded and options:
            message = f"`{name}` is assumed never to happen, and is also given a meaning"
            raise PolicyError(message, self._statements[name][-1].events[0].span)
        return _Meaning(own, conjoin(disjoin(*options), *map(negate, excluded)))

    def _body(self, refinement: Refinement, own: tuple[Var, ...]) -> Formula:
        definition, formulas = refinement.definition, self._formulas
        name = definition.name
        declaration = str(self._declared.events[name.text])
        check_arity(Call(name.span, name.text, definition.parameters), len(own), declaration)
        parameters, body = formulas.expand(Closure(definition, self._visible), may_ignore=True)
        for written, var, expected in zip(definition.parameters, parameters, own, strict=True):
            context = f"`{expected.name}` of `{name.text}`"
            formulas.terms.slots.unify(var.serial, expected.serial, written.span, context)
        return substitute(body, dict(zip(parameters, own, strict=True)))

    def _fits(self, event: Name | Call, own: tuple[Var, ...]) -> Formula:
        if isinstance(event, Name):
            return TRUE
        check_arity(event, len(own), str(self._declared.events[event.name]))
        scope = Scope(refuse_unknown({}, "a value", "put text in double quotes, or write `_`"))
        tests = []
        for arg, var in zip(event.args, own, strict=True):
            if not _is_wildcard(arg):
                context = f"`{var.name}` of `{event.name}`"
                tests.append(
                    compare("=", var, self._formulas.terms.typed(arg, var.type, context, scope))
                )
        return conjoin(*tests, span=event.span)


def name_of(event: Name | Call) -> str:
    return event.text if isinstance(event, Name) else event.name


def _is_wildcard(arg: object) -> bool:
    return isinstance(arg, Name) and arg.text == WILDCARD


def _is_total(event: Name | Call) -> bool:
    return isinstance(event, Name) or all(map(_is_wildcard, event.args))


def _folded(formula: Formula) -> Formula:
    if not isinstance(formula, Aggregate) or formula.body != FALSE:
        return _hoisted(formula)
    if not formula.has_default:
        return FALSE if formula.groups else formula
    return compare(
        "=", formula.results[0], Const(type_of(formula.results[0]).default), formula.span
    )


def _hoisted(formula: Formula) -> Formula:
    """Move what is assumed out of a temporal operator, so that no stored table depends on it."""
    if not isinstance(formula, BinaryTemporal) or not formula.counts_present:
        return formula
    assumed = [part for part in disjuncts(formula.right) if _is_timeless(part)]
    rest = disjoin(*(part for part in disjuncts(formula.right) if part not in assumed))
    happening = events_of(rest) or TRUE
    # A comparison that gives a variable its value has to stay.
    tests = [p for p in conjuncts(rest) if _is_timeless(p) and set(p.free) <= set(happening.free)]
    right = conjoin(*(part for part in conjuncts(rest) if part not in tests))
    return disjoin(*assumed, conjoin(*tests, simplify(replace(formula, right=right))))


def _is_timeless(formula: Formula) -> bool:
    return all(isinstance(node, Compare | Not | Junction | Exists) for node in formula.walk())
