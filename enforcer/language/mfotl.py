"""Reading `.mfotl` and `.sig` files."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import fields, is_dataclass, replace
from pathlib import PurePath

from lark import Token, v_args

from enforcer.diagnostics import Diagnostic, Source, warning
from enforcer.language.binding import DEFAULT_DIALECT
from enforcer.language.declarations import Declarations, types_of
from enforcer.language.expressions import Expressions, Names, named_type
from enforcer.language.functions import Function
from enforcer.language.intervals import Interval
from enforcer.language.parsing import parse, transform
from enforcer.language.specification import EventType
from enforcer.language.surface import Draft, Expression, Let, Name, Operation, Quantifier
from enforcer.language.values import Type


@v_args(inline=True)
class _Signature(Expressions):
    def event(self, name: Name, parameters: Names | None, mark: Token | None) -> EventType:
        typed, marks = _typed(parameters), mark or ""
        names = tuple(parameter.text for parameter in typed)
        capabilities = ("+" in marks, "-" in marks, "?" not in marks)
        return EventType(name.text, names, types_of(typed), *capabilities, span=name.span)

    def function(self, kind: Token, name: Name, parameters: Names | None, result: Name) -> Function:
        types, results = types_of(_typed(parameters)), (named_type(result),)
        return Function(name.text, types, results, stable=kind == "sfun", span=name.span)

    def tabular_function(self, name: Name, parameters: Names | None, results: Names) -> Function:
        types, outputs = types_of(_typed(parameters)), tuple(map(named_type, results))
        return Function(name.text, types, outputs, tabular=True, span=name.span)


def _typed(parameters: Names | None) -> Names:
    """Name the parameters that MonPoly lets a signature give by their type alone."""
    return tuple(
        Name(name.span, f"arg{place}", Type(name.text))
        if name.type is None and name.text in list(Type)
        else name
        for place, name in enumerate(parameters or (), 1)
    )


def read_mfotl(source: Source, signature: Source, dialect: str | None) -> Declarations:
    declared = Declarations()
    for item in transform(_Signature(signature), parse("signature", signature)).children:
        declared.add(item)
    names = {*declared.events, *declared.functions, *re.findall(r"\bLET\s+(\w+)", source.text)}
    tree = parse("mfotl", source, names)
    (formula,) = transform(Expressions(source, dialect or DEFAULT_DIALECT), tree).children
    if dialect is None:
        (other,) = transform(Expressions(source, "monpoly"), tree).children
        declared.warnings.extend(_ambiguity(formula, other))
    stem = PurePath(source.name).stem.strip("<>")
    drafts = list(_split(Draft(stem, formula.span, formula, initial=True)))
    for number, draft in enumerate(drafts, 1):
        declared.add(replace(draft, name=f"{stem}_{number}") if len(drafts) > 1 else draft)
    return declared


def _split(draft: Draft) -> Iterator[Draft]:
    """Cut a formula into rules at the conjunctions that no quantifier covers."""
    match draft.conclusion:
        case Let(_, definition, body) if not draft.variables:
            inner = replace(draft, conclusion=body, definitions=(*draft.definitions, definition))
            yield from _split(replace(inner, span=body.span))
        case Operation(_, "AND", operands) if not draft.variables:
            for operand in operands:
                yield from _split(replace(draft, conclusion=operand, span=operand.span))
        case Operation(_, "ALWAYS", (body,), interval) if interval == Interval():
            yield from _split(replace(draft, conclusion=body, initial=False))
        case Quantifier(_, True, names, body):
            yield from _split(replace(draft, conclusion=body, variables=draft.variables + names))
        case _:
            yield draft


def _ambiguity(ours: Expression, theirs: Expression) -> Iterator[Diagnostic]:
    if ours != theirs:
        yield warning(
            "dialect",
            "MonPoly and WhyEnf group this differently from EnfGuard, whose reading is used",
            _first_difference(ours, theirs).span,
            "add parentheses, or choose with `--dialect enfguard` or `--dialect monpoly`",
        )


def _first_difference(ours: Expression, theirs: Expression) -> Expression:
    if ours.span == theirs.span:
        for mine, other in zip(_inside(ours), _inside(theirs), strict=False):
            if mine != other:
                return _first_difference(mine, other)
    return theirs


def _inside(node: object) -> Iterator[Expression]:
    for part in fields(node) if is_dataclass(node) else ():
        value = getattr(node, part.name)
        for item in value if isinstance(value, tuple) else (value,):
            yield from (item,) if isinstance(item, Expression) else _inside(item)
