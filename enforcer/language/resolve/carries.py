"""`carry`: what an edited policy takes over from the state of an earlier one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeGuard

from enforcer.diagnostics import EnforcerError, PolicyError, did_you_mean
from enforcer.language.resolve.formulas import Formulas
from enforcer.language.resolve.library import Visible
from enforcer.language.resolve.refinement import Refiner
from enforcer.language.resolve.terms import Scope
from enforcer.language.specification import Carry
from enforcer.language.surface import DraftCarry, Expression, Name, Replacement
from enforcer.language.syntax.declarations import Declarations
from enforcer.model.logic import definition_of, events_in
from enforcer.model.tree import WILDCARD, ClockAtom, Const, Formula, Since, Term, Var
from enforcer.model.values import Value


def carried_rules(declared: Declarations) -> tuple[str, ...]:
    names = [each.rule for each in declared.carries if each.rule and not each.target]
    for name in (name for name in names if name.text not in declared.drafts):
        hint = did_you_mean(name.text, declared.drafts)
        raise PolicyError(f"there is no rule `{name.text}`", name.span, help=hint)
    return tuple(name.text for name in names)


def resolve_carries(declared: Declarations, visible: Visible, refine: Refiner) -> Iterator[Carry]:
    for draft in declared.carries:
        if draft.target:
            written = _formula(draft.target, declared, visible)
            source = _formula(draft.source, declared, visible) if draft.source else None
            # A replaced definition may have left an imported one with nothing to carry.
            if any(isinstance(each, Replacement) for each in declared.adaptations):
                if _fault(draft, written, source) and draft.span.file in declared.imports:
                    continue
            if fault := _fault(draft, written, source):
                raise fault
            former = next(_past_operators(refine(source)), None) if source else None
            for target in _past_operators(refine(written)):
                yield Carry(target, former, draft.rule.text if draft.rule else None)


def _fault(draft: DraftCarry, target: Formula, source: Formula | None) -> EnforcerError | None:
    targets = list(_past_operators(target))
    if not targets:
        return PolicyError("this has no `once` or `since`, so nothing is stored for it", draft.span)
    if draft.source and source:
        if not isinstance(source, Since):
            return PolicyError("expected one `once` or `since`", draft.source.span)
        for each in targets:
            known = {*(var.name for var in source.free), *constants_for(each, source)}
            for var in (var for var in each.right.free if var.name not in known):
                return PolicyError(f"this gives `{var.name}` no value", draft.source.span)
    return None


def constants_for(target: Since, source: Since | None) -> dict[str, Value]:
    """The variables that one's event has where the other's has a value, or that a test fixes."""
    fixed = ((var, definition_of(var, target.right)) for var in target.right.free)
    pairs: list[tuple[Term, Term | None]] = list(fixed)
    for new in events_in(target.right):
        for old in events_in(source.right) if source else ():
            pairs += zip(new.args, old.args, strict=True) if new.name == old.name else ()
    # A count tells its occurrences apart by their time-points, and a carried one has none.
    pairs += ((node.args[0], Const(-1)) for node in target.right.walk() if _is_label(node))
    return {v.name: c.value for v, c in pairs if isinstance(v, Var) and isinstance(c, Const)}


def _is_label(node: Formula) -> TypeGuard[ClockAtom]:
    return isinstance(node, ClockAtom) and [var.name for var in node.free] == [WILDCARD]


def _formula(expression: Expression, declared: Declarations, visible: Visible) -> Formula:
    formulas, known = Formulas(declared), dict[str, Var]()

    def introduce(name: Name) -> Var:
        return known.setdefault(name.text, formulas.terms.variable(name))

    formulas.formula(expression, Scope(introduce, known), visible)
    formulas.rewind()
    known.clear()
    return formulas.formula(expression, Scope(introduce, known), visible)


def _past_operators(formula: Formula) -> Iterator[Since]:
    """The outermost ones."""
    if isinstance(formula, Since):
        yield formula
    else:
        for child in formula.children:
            yield from _past_operators(child)
