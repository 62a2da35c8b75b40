"""Reading `.policy` files, with what they import."""

from __future__ import annotations

import inspect
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lark import Token, Tree, v_args

from enforcer.diagnostics import EnforcerError, Source, Span, did_you_mean
from enforcer.files import read_source
from enforcer.language.declarations import Declarations, types_of
from enforcer.language.expressions import Expressions, Names, named_type
from enforcer.language.functions import Function
from enforcer.language.intervals import parse_duration
from enforcer.language.parsing import parse, transform
from enforcer.language.specification import EventType
from enforcer.language.surface import Definition, Draft, Expression, Name, Operation, Quantifier
from enforcer.language.values import unquote


@dataclass(frozen=True)
class _Import:
    path: str
    span: Span


def _text(doc: Token | None) -> str:
    return inspect.cleandoc(doc[3:-3]).strip() if doc else ""


@v_args(inline=True)
class _Policy(Expressions):
    def include(self, path: Token) -> _Import:
        return _Import(unquote(path), self.span(path))

    def event(
        self, doc: Token | None, capabilities: Tree[Token], name: Name, parameters: Names | None
    ) -> EventType:
        words = {str(word) for word in capabilities.children}
        if "unobservable" in words and len(words) > 1:
            raise EnforcerError(
                f"`{name.text}` is unobservable, so it cannot be caused or suppressed", name.span
            )
        names = tuple(parameter.text for parameter in parameters or ())
        for placeholder in re.finditer(r"\{(\w+)\}", doc or ""):
            if doc and placeholder[1] not in names:
                start = (doc.start_pos or 0) + placeholder.start()
                raise EnforcerError(
                    f"`{name.text}` has no argument `{placeholder[1]}`",
                    self._source.span(start, start + len(placeholder[0])),
                    did_you_mean(placeholder[1], names),
                )
        return EventType(
            name.text,
            names,
            types_of(parameters or ()),
            causable="causable" in words,
            suppressable=bool(words & {"suppressable", "suppressible"}),
            observable="unobservable" not in words,
            doc=_text(doc),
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
        self, _doc: Token, name: Name, parameters: Names | None, body: Expression
    ) -> Definition:
        return Definition(name, parameters or (), body)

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
            lead=max((parse_duration(d, self.span(d)).longest for d in given("lead")), default=0),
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
    _read_into(declared, source, {Path(source.name).resolve()})
    return declared


def _read_into(declared: Declarations, source: Source, seen: set[Path]) -> None:
    for item in transform(_Policy(source), parse("policy", source)).children:
        if not isinstance(item, _Import):
            declared.add(item)
            continue
        path = Path(source.name).parent / item.path
        if "\0" in item.path or not path.is_file():
            raise EnforcerError(
                f"cannot import {path}: no such file",
                item.span,
                "the path is relative to the importing file",
            )
        if path.resolve() not in seen:
            seen.add(path.resolve())
            declared.imports.append(str(path))
            _read_into(declared, read_source(path), seen)
