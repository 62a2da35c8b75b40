"""From the parse tree of a `.policy` file to its statements."""

from __future__ import annotations

import inspect
import re
from dataclasses import replace
from functools import partial
from typing import Any

from lark import Token, Tree

from enforcer.diagnostics import PolicyError, did_you_mean
from enforcer.language.specification import EventType, Link, Omission
from enforcer.language.surface import (
    Amendment,
    Assumption,
    Call,
    Definition,
    Draft,
    DraftCarry,
    DraftMoment,
    DraftScenario,
    Expression,
    Name,
    Occurrences,
    Operation,
    Quantifier,
    Refinement,
    Replacement,
    Reported,
    Setup,
)
from enforcer.language.syntax.declarations import types_of
from enforcer.language.syntax.expressions import Expressions, Names, named_type
from enforcer.model.calendars import Period
from enforcer.model.functions import Function
from enforcer.model.intervals import Interval
from enforcer.model.values import unquote


def doc_text(doc: Token | None) -> str:
    return inspect.cleandoc(doc[3:-3]).strip() if doc else ""


def _reason(why: Token) -> str:
    return " ".join((doc_text(why) if why.type == "DOC" else unquote(why)).split())


def _given(clauses: tuple[Any, ...], kind: str) -> tuple[Any, ...]:
    return tuple(item for clause in clauses if clause.data == kind for item in clause.children)


def _cited(cites: tuple[str, ...], name: Name) -> tuple[str, ...]:
    if not any(map(str.strip, cites)):
        message = f"a change to `{name.text}` needs a citation"
        raise PolicyError(message, name.span, help='name its source with `cites "…"`')
    return cites


def _replacing(part: Draft | Definition) -> Replacement:
    _cited(part.cites, (replacement := Replacement(part)).name)
    return replacement


class Statements(Expressions):
    def _documented(self, doc: Token | None, name: Name, parameters: Names | None) -> str:
        names = [parameter.text for parameter in parameters or ()]
        for placeholder in re.finditer(r"\{(\w+)\}", doc or ""):
            if doc and placeholder[1] not in names:
                start = (doc.start_pos or 0) + placeholder.start()
                raise PolicyError(
                    f"`{name.text}` has no argument `{placeholder[1]}`",
                    self._source.span(start, start + len(placeholder[0])),
                    help=did_you_mean(placeholder[1], names),
                )
        return doc_text(doc)

    def event(
        self, doc: Token | None, capabilities: Tree[Token], name: Name, parameters: Names | None
    ) -> EventType:
        words = {str(word) for word in capabilities.children}
        if "unobservable" in words and len(words) > 1:
            raise PolicyError(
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

    def omission(self, *strings: Token) -> Omission:
        *cites, why = strings
        return Omission(tuple(map(unquote, cites)), _reason(why))

    def link(self, prefix: Token, address: Token) -> Link:
        if not unquote(address).startswith(("https://", "http://")):
            raise PolicyError("a link must start with `https://`", self.span(address))
        return Link(unquote(prefix), unquote(address))

    def refinement(self, *parts: Any) -> Refinement:
        return Refinement(self.definition(*parts))

    def assumption(self, never: Token | None, *parts: Any) -> Assumption:
        *events, why = parts
        if not (reason := _reason(why)):
            raise PolicyError("an assumption needs its reason", self.span(why))
        return Assumption(tuple(events), bool(never), reason)

    def reported(self, names: Names) -> Reported:
        return Reported(names)

    def amendment(self, doc: Token | None, name: Name, *clauses: Any) -> Amendment:
        given = partial(_given, clauses)
        if not given("unless") + given("expiry"):
            raise PolicyError("an amendment needs an exception", name.span, help="add `unless …`")
        cites = _cited(tuple(map(unquote, given("cites"))), name)
        return Amendment(name, given("unless"), given("expiry"), cites, doc_text(doc))

    def replacement(self, *parts: Any) -> Replacement:
        return _replacing(self.rule(*parts))

    def redefinition(self, *parts: Any) -> Replacement:
        return _replacing(self.definition(*parts))

    def carry(self, target: Expression, source: Expression | None = None) -> DraftCarry:
        return DraftCarry(target.span, target, source)

    def carry_duties(self, target: Expression, rule: Name) -> DraftCarry:
        return DraftCarry(target.span, target, rule=rule)

    def carried_rule(self, rule: Name) -> DraftCarry:
        return DraftCarry(rule.span, None, rule=rule)

    def given(self, *calls: Call) -> tuple[Call, ...]:
        return calls

    def setup(
        self, doc: Token | None, name: Name, names: Names | None, given: Any, *moments: DraftMoment
    ) -> Setup:
        return Setup(name, names or (), given or (), moments, self._documented(doc, name, names))

    def scenario(
        self, title: Token, rules: Names | None, given: Any, *moments: DraftMoment
    ) -> DraftScenario:
        return DraftScenario(unquote(title), self.span(title), rules or (), moments, given or ())

    def moment(self, offset: Any, *items: Any) -> DraftMoment:
        events = tuple(item for item in items if isinstance(item, Call))
        durations = tuple(map(self.duration, offset.children))
        return DraftMoment(self.span(offset.children[0]), durations, events, items[len(events) :])

    def expected_change(self, action: Token, event: Call) -> tuple[str, Call]:
        return str(action), event

    def expected_violation(self, rule: Name) -> tuple[str, Name]:
        return "violation", rule

    def rule(self, doc: Token | None, monitored: Token | None, name: Name, *clauses: Any) -> Draft:
        given = partial(_given, clauses)
        for lead in (lead for lead in given("lead") if isinstance(self.duration(lead), Period)):
            raise PolicyError("a lead cannot run to the end of a day", self.span(lead))
        if len(given("per")) > 1:
            raise PolicyError("a rule can have only one `per`", given("per")[1].span)
        (demand,) = given("require") + given("forbid")
        draft = Draft(
            name.text,
            name.span,
            demand,
            premises=given("whenever"),
            exceptions=given("unless"),
            states=given("state"),
            expiries=given("expiry"),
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
            doc=doc_text(doc),
        )
        if given("forbid"):
            # What is forbidden introduces variables, as a premise does.
            never = Operation(demand.span, "OR", ())
            return replace(draft, premises=(*draft.premises, demand), conclusion=never)
        # The variables of a leading `forall` are the rule's own, and appear in its commands.
        while isinstance(outer := draft.conclusion, Quantifier) and outer.universal:
            if draft.premises or draft.exceptions or draft.states:
                break
            variables = draft.variables + outer.variables
            draft = replace(draft, variables=variables, conclusion=outer.body)
        return draft
