"""What a parser gives: expressions as they were written, before names and types are known."""

from __future__ import annotations

from dataclasses import dataclass, field

from enforcer.diagnostics import Span
from enforcer.language.intervals import Duration, Interval
from enforcer.language.values import Type, Value


@dataclass(frozen=True)
class Expression:
    span: Span = field(compare=False, repr=False)


@dataclass(frozen=True)
class Name(Expression):
    text: str
    type: Type | None = None


@dataclass(frozen=True)
class Literal(Expression):
    value: Value | bool
    #: The digits of a number, in case it is a decimal.
    digits: str = field(default="", compare=False)


@dataclass(frozen=True)
class Call(Expression):
    name: str
    args: tuple[Expression, ...]


@dataclass(frozen=True)
class Operation(Expression):
    """A prefix or infix operator, under its first spelling in `.mfotl`."""

    operator: str
    operands: tuple[Expression, ...]
    interval: Interval = field(default_factory=Interval)
    sides: str = ""


@dataclass(frozen=True)
class Quantifier(Expression):
    universal: bool
    variables: tuple[Name, ...]
    body: Expression


@dataclass(frozen=True)
class Aggregation(Expression):
    results: tuple[Name, ...]
    operator: Name
    terms: tuple[Expression, ...]
    groups: tuple[Name, ...]
    body: Expression


@dataclass(frozen=True)
class Occurrences(Expression):
    """A term such as ``sum(amount for pay(user, amount) within 30 days)``."""

    operator: Name
    term: Expression | None
    body: Expression
    interval: Interval = field(default_factory=Interval)


@dataclass(frozen=True)
class Definition:
    """``mark`` holds ``+`` if it may be made true and ``-`` if false. No mark allows both."""

    name: Name
    parameters: tuple[Name, ...]
    body: Expression
    mark: str = ""
    cites: tuple[str, ...] = ()
    doc: str = ""


@dataclass(frozen=True)
class Let(Expression):
    definition: Definition
    body: Expression


@dataclass(frozen=True)
class Draft:
    """A rule as written. With ``premises``, only they may introduce variables."""

    name: str
    span: Span
    conclusion: Expression
    premises: tuple[Expression, ...] = ()
    exceptions: tuple[Expression, ...] = ()
    variables: tuple[Name, ...] = ()
    definitions: tuple[Definition, ...] = ()
    initial: bool = False
    monitored: bool = False
    per: Name | None = None
    #: The events that the enforcer may change, each with the truth that it may give them.
    means: tuple[tuple[Name, bool], ...] = ()
    lead: Duration | None = None
    #: Whether its free variables are meant, as those of a MonPoly query are.
    is_query: bool = False
    is_mfotl: bool = False
    cites: tuple[str, ...] = ()
    doc: str = ""


@dataclass(frozen=True)
class DraftMoment:
    """``expected`` pairs an action with the event to change, or the rule that is violated."""

    span: Span
    offset: tuple[Duration, ...]
    events: tuple[Call, ...]
    expected: tuple[tuple[str, Call | Name], ...]


@dataclass(frozen=True)
class DraftScenario:
    title: str
    span: Span
    rules: tuple[Name, ...]
    moments: tuple[DraftMoment, ...]
