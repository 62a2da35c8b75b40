"""From rules as written to typed rules."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from enforcer.diagnostics import Diagnostic, PolicyError, did_you_mean, warning
from enforcer.language.resolve.formulas import Formulas
from enforcer.language.resolve.library import Closure, Library, Visible
from enforcer.language.resolve.refinement import Refiner
from enforcer.language.resolve.standing import (
    check_deadline,
    check_lasting,
    events_of,
    occasions,
    with_expiry,
)
from enforcer.language.resolve.terms import Scope, refuse_unknown
from enforcer.language.specification import Rule
from enforcer.language.surface import Call, Draft, Expression, Name
from enforcer.language.syntax.declarations import Declarations
from enforcer.model.logic import as_premise, conjoin, disjoin, negate, with_events
from enforcer.model.tree import TRUE, EventAtom, Formula, Var

Means = frozenset[tuple[str, bool]]
Refine = Callable[[Formula], Formula]


class Resolver:
    """``declared`` has its amendments applied already."""

    def __init__(self, declared: Declarations, *, check_unused: bool = True) -> None:
        self._declared = declared
        self.shared: dict[str, Closure] = {}
        library = Library(partial(Formulas, declared))
        for name, definition in declared.definitions.items():
            self.shared[name] = Closure(definition, self.shared, library)
        self.warnings = list(declared.warnings)
        for closure in self.shared.values() if check_unused else ():
            self.warnings += _check_alone(closure, declared)
        self.refine = Refiner(declared, self.shared)
        self.warnings += self.refine.warnings
        self.rules: list[Rule] = []
        #: Those that adaptations or settings leave with nothing to do.
        self.idle: list[Rule] = []
        for draft in declared.drafts.values():
            self._add(draft)

    def _add(self, draft: Draft) -> None:
        visible: Visible = self.shared
        for definition in draft.definitions:
            closure = Closure(definition, visible)
            self.warnings += _check_alone(closure, self._declared)
            visible = {**visible, definition.name.text: closure}
        # The first walk infers the types, and the second builds the tree with them.
        formulas = Formulas(self._declared)
        _clauses(draft, formulas, visible)
        formulas.rewind()
        clauses = _clauses(draft, formulas, visible)
        rule = _rule(draft, clauses, formulas, self.refine)
        self.warnings += formulas.warnings
        is_idle = rule.body == TRUE and (formulas.reads_schedule or self._declared.adaptations)
        (self.idle if is_idle else self.rules).append(rule)


def _check_alone(closure: Closure, declared: Declarations) -> list[Diagnostic]:
    """Find the faults of a definition even if no rule uses it."""
    if closure.library and (found := closure.library.expansion(closure)):
        return found.warnings
    formulas = Formulas(declared)
    formulas.expand(closure)
    return formulas.warnings


class _Clauses(NamedTuple):
    variables: list[Var]
    per: Var | None
    premises: list[Formula]
    states: list[Formula]
    conclusion: Formula
    exceptions: list[Formula]
    expiries: list[Formula]


def _clauses(draft: Draft, formulas: Formulas, visible: Visible) -> _Clauses:
    explicit = [formulas.terms.variable(name) for name in draft.variables]
    known = {var.name: var for var in explicit}
    has_premise = bool(draft.premises or draft.states)

    def introduce(name: Name) -> Var:
        if not has_premise and not draft.is_query:
            formulas.warnings.append(
                warning(
                    "implicit-variable",
                    f"`{name.text}` is not quantified, so the rule must hold for every value of it",
                    name.span,
                    "quantify it",
                )
            )
        return known.setdefault(name.text, formulas.terms.variable(name))

    def resolved(*expressions: Expression) -> list[Formula]:
        return [formulas.formula(each, scope, visible) for each in expressions]

    scope = Scope(introduce, known)
    formulas.has_named_wildcards = draft.is_query
    premises, states = resolved(*draft.premises), resolved(*draft.states)
    if has_premise:
        # Were these existential, a slip of the pen in a name would let anyone's consent count.
        advice = "if some value will do, write `_` or quantify it with `exists`"
        scope.missing = refuse_unknown(known, "introduced by `whenever`", advice)
    (conclusion,) = resolved(draft.conclusion)
    exceptions, expiries = resolved(*draft.exceptions), resolved(*draft.expiries)
    formulas.warn_unused(draft.variables, explicit)
    formulas.aggregates.warn_of_shadows()
    scope.missing = refuse_unknown(known, "a variable of this rule", "name one from `whenever`")
    per = scope.lookup(draft.per) if draft.per else None
    variables = list(dict.fromkeys([*explicit, *known.values()]))
    return _Clauses(variables, per, premises, states, conclusion, exceptions, expiries)


def _rule(draft: Draft, clauses: _Clauses, formulas: Formulas, refine: Refine) -> Rule:
    def read_only(parts: list[Formula]) -> list[Formula]:
        """The enforcer never changes a state, or brings an exception about, to escape the rule."""
        return [refine(_only_by(part, frozenset())) for part in parts]

    acting = [*map(as_premise, clauses.premises), clauses.conclusion]
    if draft.means:
        _check_means(draft, formulas.named)
        acting = [
            _only_by(p, frozenset((n.text, truth) for n, truth in draft.means)) for p in acting
        ]
    *premises, conclusion = map(refine, acting)
    exceptions, expiries = read_only(clauses.exceptions), read_only(clauses.expiries)
    occasion = None
    if draft.states:
        state = conjoin(*read_only(clauses.states), *map(negate, exceptions))
        if events_of(conjoin(*premises)) is None:
            premises.append(occasions(state))
            occasion = _as_one_atom(draft, clauses.variables)
        premises, exceptions, expiries = [*premises, state], [], [negate(state), *expiries]
    if expiries:
        check_deadline(clauses.conclusion, draft.span)
        check_lasting(expiry := disjoin(*expiries))
        conclusion = with_expiry(conclusion, expiry)
    body = disjoin(*map(negate, premises), conclusion, *exceptions, span=draft.span)
    return Rule(
        draft.name,
        tuple(var for var in clauses.variables if var in body.free),
        body,
        initial=draft.initial,
        monitored=draft.monitored,
        per=clauses.per,
        lead=draft.lead if draft.lead and draft.lead.longest else None,
        cites=draft.cites,
        doc=draft.doc,
        span=draft.span,
        length=formulas.length,
        draft=draft,
        definitions=tuple(formulas.definitions.values()),
        occasion=occasion,
    )


def _check_means(draft: Draft, mentioned: set[str]) -> None:
    for name, _ in draft.means:
        if name.text not in mentioned:
            hint = did_you_mean(name.text, mentioned)
            raise PolicyError(f"the rule has no event `{name.text}`", name.span, help=hint)


def _as_one_atom(draft: Draft, variables: list[Var]) -> Formula:
    """The state under the name of its definition, if it is written so."""
    known = {var.name: var for var in variables}
    match draft.states[0]:
        case Call(_, name, args) if all(isinstance(a, Name) and a.text in known for a in args):
            return EventAtom(tuple(known[arg.text] for arg in args if isinstance(arg, Name)), name)
    return TRUE


def _only_by(formula: Formula, means: Means) -> Formula:
    def mark(event: EventAtom) -> Formula:
        barred = {truth for truth in (True, False) if (event.name, truth) not in means}
        return replace(event, barred=event.barred | barred)

    return with_events(formula, mark, ("only by", means))
