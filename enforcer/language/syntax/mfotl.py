"""Reading `.mfotl` and `.sig` files."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from pathlib import PurePath

from lark import Token

from enforcer.diagnostics import Diagnostic, Source, Span, warning
from enforcer.language.specification import EventType
from enforcer.language.surface import Draft, Expression, Let, Literal, Name, Operation, Quantifier
from enforcer.language.syntax.binding import DEFAULT_DIALECT
from enforcer.language.syntax.declarations import Declarations, types_of
from enforcer.language.syntax.expressions import Expressions, Names, named_type
from enforcer.language.syntax.parsing import parse, transform
from enforcer.model.functions import Function
from enforcer.model.intervals import Interval
from enforcer.model.values import Type, normal_text, unquote


class _Signature(Expressions):
    def parameters(self, *items: Name) -> Names:
        """MonPoly lets a parameter be its type alone, and lets names repeat."""
        named: dict[str, Name] = {}
        for position, name in enumerate(items, 1):
            if name.type is None and name.text in list(Type):
                name = Name(name.span, f"arg{position}", Type(name.text))
            while name.text in named:
                name = replace(name, text=f"{name.text}_{position}")
            named[name.text] = name
        return tuple(named.values())

    def name(self, token: Token) -> Name:
        return super().name(token.update(value="string") if token == "regexp" else token)

    def event(self, name: Name, parameters: Names | None, mark: Token | None) -> EventType:
        typed, marks = parameters or (), mark or ""
        names = tuple(parameter.text for parameter in typed)
        capabilities = ("+" in marks, "-" in marks, "?" not in marks)
        return EventType(name.text, names, types_of(typed), *capabilities, span=name.span)

    def function(self, kind: Token, name: Name, parameters: Names | None, result: Name) -> Function:
        types, results = types_of(parameters or ()), (named_type(result),)
        return Function(name.text, types, results, stable=kind == "sfun", span=name.span)

    def tabular_function(self, name: Name, parameters: Names | None, results: Names) -> Function:
        types, outputs = types_of(parameters or ()), tuple(map(named_type, results))
        return Function(name.text, types, outputs, tabular=True, span=name.span)

    def predicate(self, kind: Token, name: Name, parameters: Names | None) -> tuple[str, Function]:
        types = types_of(parameters or ())
        return str(kind), Function(name.text, types, (Type.INT,), stable=True, span=name.span)


class _Formula(Expressions):
    def __init__(self, source: Source, dialect: str) -> None:
        super().__init__(source, dialect)
        #: EnfGuard's labels, by the position of the formula that has each.
        self.labels: dict[Span, str] = {}

    def labelled(self, label: Token, body: Expression) -> Expression:
        self.labels[body.span] = unquote(label)
        return body

    def no_groups(self) -> None:
        return None

    def regex(self, token: Token, groups: tuple[Expression, ...] | None) -> Expression:
        pattern = Literal(self.span(token), normal_text(token[2:-1]))
        return Operation(pattern.span, "GROUPS", (pattern, *groups)) if groups else pattern


def read_mfotl(
    source: Source, signature: Source, dialect: str | None, query: bool | None = None
) -> Declarations:
    """With a ``query``, the one rule reports the values that give the formula that truth."""
    declared = Declarations(dialect=dialect or DEFAULT_DIALECT)
    for item in transform(_Signature(signature), parse("signature", signature)).children:
        if isinstance(item, tuple):
            declared.predicates[item[1].name], item = item
        declared.add(item)
    names = {*declared.events, *declared.functions, *re.findall(r"\bLET\s+(\w+)", source.text)}
    tree, reader = parse("mfotl", source, names), _Formula(source, dialect or DEFAULT_DIALECT)
    (formula,) = transform(reader, tree).children
    if dialect is None:
        (other,) = transform(_Formula(source, "monpoly"), tree).children
        declared.warnings.extend(_ambiguity(formula, other))
    stem = PurePath(source.name).stem.strip("<>")
    if query is not None:
        demand = Operation(formula.span, "NOT", (formula,)) if query else formula
        declared.add(Draft(stem, formula.span, demand, monitored=True, is_query=True))
        return declared
    drafts = list(
        _split(Draft(stem, formula.span, formula, initial=True, is_mfotl=True), reader.labels)
    )
    for number, draft in enumerate(drafts, 1):
        declared.add(replace(draft, name=f"{stem}_{number}") if len(drafts) > 1 else draft)
    return declared


def _split(draft: Draft, labels: Mapping[Span, str]) -> Iterator[Draft]:
    """Cut a formula into rules at the conjunctions that no quantifier covers."""
    if label := labels.get(draft.conclusion.span):
        draft = replace(draft, cites=(*draft.cites, label))
    match draft.conclusion:
        case Let(_, definition, body) if not draft.variables:
            definitions = (*draft.definitions, definition)
            parts = [replace(draft, conclusion=body, definitions=definitions, span=body.span)]
        case Operation(_, "AND", operands) if not draft.variables:
            parts = [replace(draft, conclusion=each, span=each.span) for each in operands]
        case Operation(_, "ALWAYS", (body,), interval) if interval == Interval():
            parts = [replace(draft, conclusion=body, initial=False)]
        case Quantifier(_, True, names, body):
            parts = [replace(draft, conclusion=body, variables=draft.variables + names)]
        case _:
            yield draft
            return
    for part in parts:
        yield from _split(part, labels)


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
