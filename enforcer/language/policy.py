"""Reading `.policy` files, with what they import."""

from __future__ import annotations

import inspect
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from lark import Token, Tree

from enforcer.diagnostics import EnforcerError, Source, did_you_mean
from enforcer.files import bundled, read_source
from enforcer.language.declarations import Declarations, types_of
from enforcer.language.expressions import Expressions, Names, named_type
from enforcer.language.functions import Function
from enforcer.language.intervals import Duration, Interval
from enforcer.language.parsing import parse, transform
from enforcer.language.specification import EventType, Omission, Parameter
from enforcer.language.surface import (
    Call,
    Definition,
    Draft,
    DraftMoment,
    DraftScenario,
    Expression,
    Name,
    Occurrences,
    Operation,
    Quantifier,
)
from enforcer.language.values import unquote

_EARLY = ("duration_parameter", "setting")


def _text(doc: Token | None) -> str:
    return inspect.cleandoc(doc[3:-3]).strip() if doc else ""


class _Policy(Expressions):
    def _documented(self, doc: Token | None, name: Name, parameters: Names | None) -> str:
        names = [parameter.text for parameter in parameters or ()]
        for placeholder in re.finditer(r"\{(\w+)\}", doc or ""):
            if doc and placeholder[1] not in names:
                start = (doc.start_pos or 0) + placeholder.start()
                raise EnforcerError(
                    f"`{name.text}` has no argument `{placeholder[1]}`",
                    self._source.span(start, start + len(placeholder[0])),
                    did_you_mean(placeholder[1], names),
                )
        return _text(doc)

    def event(
        self, doc: Token | None, capabilities: Tree[Token], name: Name, parameters: Names | None
    ) -> EventType:
        words = {str(word) for word in capabilities.children}
        if "unobservable" in words and len(words) > 1:
            raise EnforcerError(
                f"`{name.text}` is unobservable, so it cannot be caused or suppressed", name.span
            )
        names = tuple(parameter.text for parameter in parameters or ())
        return EventType(
            name.text,
            names,
            types_of(parameters or ()),
            causable="causable" in words,
            suppressable=bool(words & {"suppressable", "suppressible"}),
            observable="unobservable" not in words,
            doc=self._documented(doc, name, parameters),
            span=name.span,
        )

    def function(
        self, _doc: Token, stable: Token | None, name: Name, parameters: Names | None, result: Name
    ) -> Function:
        types, results = types_of(parameters or ()), (named_type(result),)
        return Function(name.text, types, results, stable=bool(stable), span=name.span)

    def tabular_function(
        self, _doc: Token, name: Name, parameters: Names | None, results: Names
    ) -> Function:
        types, outputs = types_of(parameters or ()), tuple(map(named_type, results))
        return Function(name.text, types, outputs, tabular=True, span=name.span)

    def definition(
        self, doc: Token, name: Name, parameters: Names | None, cites: Any, body: Expression
    ) -> Definition:
        cited = tuple(map(unquote, cites.children)) if cites else ()
        return Definition(
            name, parameters or (), body, cites=cited, doc=self._documented(doc, name, parameters)
        )

    def source(self, body: Expression) -> Expression:
        return body

    def occurrences(self, operator: Name, *parts: Any) -> Occurrences:
        *terms, body = (part for part in parts if isinstance(part, Expression))
        window = self.window(parts[-1]) if isinstance(parts[-1], Token) else Interval()
        return Occurrences(operator.span, operator, next(iter(terms), None), body, window)

    def duration_parameter(self, doc: Token | None, name: Name, value: Token) -> Parameter:
        return Parameter(name.text, self.duration(value), _text(doc), name.span)

    def setting(self, name: Name, value: Token) -> tuple[Name, Duration]:
        return name, self.duration(value)

    def omission(self, *strings: Token) -> Omission:
        *cites, why = strings
        reason = _text(why) if why.type == "DOC" else unquote(why)
        return Omission(tuple(map(unquote, cites)), " ".join(reason.split()))

    def scenario(self, title: Token, rules: Names | None, *moments: DraftMoment) -> DraftScenario:
        return DraftScenario(unquote(title), self.span(title), rules or (), moments)

    def moment(self, offset: Any, *items: Any) -> DraftMoment:
        events = tuple(item for item in items if isinstance(item, Call))
        durations = tuple(map(self.duration, offset.children))
        return DraftMoment(self.span(offset.children[0]), durations, events, items[len(events) :])

    def expected_change(self, action: Token, event: Call) -> tuple[str, Call]:
        return str(action), event

    def expected_violation(self, rule: Name) -> tuple[str, Name]:
        return "violation", rule

    def rule(self, doc: Token | None, monitored: Token | None, name: Name, *clauses: Any) -> Draft:
        def given(kind: str) -> tuple[Any, ...]:
            return tuple(item for c in clauses if c.data == kind for item in c.children)

        if len(given("per")) > 1:
            raise EnforcerError("a rule can have only one `per`", given("per")[1].span)
        (demand,) = given("require") + given("forbid")
        draft = Draft(
            name.text,
            name.span,
            demand,
            premises=given("whenever"),
            exceptions=given("unless"),
            initial=any(clause.data == "initially" for clause in clauses),
            monitored=bool(monitored),
            per=next(iter(given("per")), None),
            means=tuple(
                (event, verb == "causing")
                for verb, events in (c.children for c in clauses if c.data == "means")
                for event in events
            ),
            lead=max(map(self.duration, given("lead")), key=lambda d: d.longest, default=None),
            cites=tuple(map(unquote, given("cites"))),
            doc=_text(doc),
        )
        if given("forbid"):
            # What is forbidden introduces variables, as a premise does.
            never = Operation(demand.span, "OR", ())
            return replace(draft, premises=(*draft.premises, demand), conclusion=never)
        # The variables of a leading `forall` are the rule's own, and appear in its commands.
        while isinstance(outer := draft.conclusion, Quantifier) and outer.universal:
            if draft.premises or draft.exceptions:
                break
            variables = draft.variables + outer.variables
            draft = replace(draft, variables=variables, conclusion=outer.body)
        return draft


def read_policy(source: Source) -> Declarations:
    declared = Declarations()
    statements = list(_statements(source, {Path(source.name).resolve()}, declared))

    def of_kind(*kinds: str) -> Iterator[Any]:
        durations = {name: parameter.value for name, parameter in declared.parameters.items()}
        for file, tree in statements:
            if tree.data in kinds or not (kinds or tree.data in _EARLY):
                yield transform(_Policy(file, durations=durations), tree)

    # A file sets the parameters of those that it imports, so all are known before any is used.
    for parameter in of_kind("duration_parameter"):
        declared.add(parameter)
    for name, value in of_kind("setting"):
        if name.text not in declared.parameters:
            hint = did_you_mean(name.text, declared.parameters)
            raise EnforcerError(f"there is no parameter `{name.text}` to set", name.span, hint)
        declared.parameters[name.text] = replace(declared.parameters[name.text], value=value)
    for item in of_kind():
        declared.add(item)
    return declared


def read_condition(text: str, durations: Mapping[str, Duration]) -> Draft:
    """A formula by itself, as a rule that forbids it."""
    source = Source("<condition>", f"rule condition forbid\n{text}")
    tree, *others = cast(list[Tree[Token]], parse("policy", source).children)
    if (
        others
        or sum(isinstance(child, Tree) and child.data != "name" for child in tree.children) > 1
    ):
        raise EnforcerError("a condition is one formula, and nothing else")
    draft: Draft = transform(_Policy(source, durations=durations), tree)
    return draft


def _statements(
    source: Source, seen: set[Path], declared: Declarations
) -> Iterator[tuple[Source, Tree[Token]]]:
    """Those of the imported files come first, so that the importer's `set` has the last word."""
    trees: Any = parse("policy", source).children
    for (quoted,) in (tree.children for tree in trees if tree.data == "include"):
        name = unquote(quoted)
        places = (Path(source.name).parent / name, bundled(name))
        path = next((place for place in places if os.path.isfile(place)), None)
        if path is None:
            raise EnforcerError(
                f"cannot import {name}: no such file",
                source.span(quoted.start_pos, quoted.end_pos),
                "the path is relative to the importing file, or names a bundled policy",
            )
        if path != places[0]:
            declared.consulted[str(places[0])] = None
        if path.resolve() not in seen:
            seen.add(path.resolve())
            declared.imports.append(str(path))
            declared.consulted[str(path)] = (imported := read_source(path)).text
            yield from _statements(imported, seen, declared)
    yield from ((source, tree) for tree in trees if tree.data != "include")
