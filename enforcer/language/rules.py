"""From rules as written to typed rules."""

from __future__ import annotations

from dataclasses import replace

from enforcer.diagnostics import Diagnostic, EnforcerError, did_you_mean, warning
from enforcer.language.declarations import Declarations
from enforcer.language.formulas import Closure, Formulas, Visible
from enforcer.language.logic import as_premise, disjoin, events_in, negate, rebuild
from enforcer.language.specification import Rule
from enforcer.language.surface import Draft, Name
from enforcer.language.terms import Scope, refuse_unknown
from enforcer.language.tree import Event, Formula, Var


def resolve_rules(
    declared: Declarations, *, check_unused: bool = True
) -> tuple[list[Rule], list[Diagnostic]]:
    shared: dict[str, Closure] = {}
    shared.update({name: Closure(d, shared) for name, d in declared.definitions.items()})
    warnings = list(declared.warnings)
    for closure in shared.values() if check_unused else ():
        warnings += _check_alone(closure, declared)
    rules = []
    for draft in declared.drafts.values():
        visible: Visible = shared
        for definition in draft.definitions:
            closure = Closure(definition, visible)
            warnings += _check_alone(closure, declared)
            visible = {**visible, definition.name.text: closure}
        # The first walk infers the types, and the second builds the tree with them.
        formulas = Formulas(declared)
        _resolve(draft, formulas, visible)
        formulas.rewind()
        rules.append(_resolve(draft, formulas, visible))
        warnings += formulas.warnings
    return rules, list(dict.fromkeys(warnings))


def _check_alone(closure: Closure, declared: Declarations) -> list[Diagnostic]:
    """Find the faults of a definition even if no rule uses it."""
    formulas = Formulas(declared)
    formulas.expand(closure)
    return formulas.warnings


def _resolve(draft: Draft, formulas: Formulas, visible: Visible) -> Rule:
    explicit = [formulas.terms.variable(name) for name in draft.variables]
    known = {var.name: var for var in explicit}

    def introduce(name: Name) -> Var:
        if not draft.premises and not draft.is_query:
            formulas.warnings.append(
                warning(
                    "implicit-variable",
                    f"`{name.text}` is not quantified, so the rule must hold for every value of it",
                    name.span,
                    "quantify it",
                )
            )
        return known.setdefault(name.text, formulas.terms.variable(name))

    scope = Scope(introduce, known)
    formulas.has_named_wildcards = draft.is_query
    parts = [negate(as_premise(formulas.formula(p, scope, visible))) for p in draft.premises]
    if draft.premises:
        # Were these existential, a slip of the pen in a name would let anyone's consent count.
        advice = "if some value will do, write `_` or quantify it with `exists`"
        scope.missing = refuse_unknown(known, "introduced by `whenever`", advice)
    parts.append(formulas.formula(draft.conclusion, scope, visible))
    for exception in draft.exceptions:
        # The enforcer never brings an exception about in order to escape the rule.
        parts.append(_only_by(formulas.formula(exception, scope, visible), set()))
    formulas.warn_unused(draft.variables, explicit)
    formulas.aggregates.warn_of_shadows()
    body = disjoin(*parts, span=draft.span)
    if draft.means:
        mentioned = {event.name for event in events_in(body)}
        for name, _ in draft.means:
            if name.text not in mentioned:
                hint = did_you_mean(name.text, mentioned)
                raise EnforcerError(f"the rule has no event `{name.text}`", name.span, hint)
        body = _only_by(body, {(name.text, truth) for name, truth in draft.means})
    scope.missing = refuse_unknown(known, "a variable of this rule", "name one from `whenever`")
    return Rule(
        draft.name,
        tuple(var for var in dict.fromkeys([*explicit, *known.values()]) if var in body.free),
        body,
        initial=draft.initial,
        monitored=draft.monitored,
        per=scope.lookup(draft.per) if draft.per else None,
        lead=draft.lead if draft.lead and draft.lead.longest else None,
        cites=draft.cites,
        doc=draft.doc,
        span=draft.span,
        length=formulas.length,
        draft=draft,
        definitions=tuple(formulas.definitions.values()),
    )


def _only_by(formula: Formula, means: set[tuple[str, bool]]) -> Formula:
    if isinstance(formula, Event):
        barred = {truth for truth in (True, False) if (formula.name, truth) not in means}
        return replace(formula, barred=formula.barred | barred)
    return rebuild(formula, lambda child: _only_by(child, means))
