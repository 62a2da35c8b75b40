"""What a parser gives: expressions as they were written, before names and types are known."""

from __future__ import annotations

from dataclasses import dataclass, field

from enforcer.diagnostics import Span
from enforcer.model.intervals import Duration, Interval
from enforcer.model.values import Type, Value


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
    #: What `while` and `unless by then` say.
    states: tuple[Expression, ...] = ()
    expiries: tuple[Expression, ...] = ()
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
    given: tuple[Call, ...] = ()


@dataclass(frozen=True)
class Setup:
    """Moments that scenarios share."""

    name: Name
    parameters: tuple[Name, ...]
    given: tuple[Call, ...]
    moments: tuple[DraftMoment, ...]
    doc: str = ""


@dataclass(frozen=True)
class Refinement:
    """The event that ``definition`` is named after happens wherever its body holds."""

    definition: Definition

    @property
    def events(self) -> tuple[Name, ...]:
        return (self.definition.name,)


@dataclass(frozen=True)
class Assumption:
    """``events`` hold at every time-point, or ``never``. A bare name stands for any arguments."""

    events: tuple[Name | Call, ...]
    never: bool
    reason: str


@dataclass(frozen=True)
class Reported:
    """The system reports these events as they are."""

    events: tuple[Name, ...]


@dataclass(frozen=True)
class Amendment:
    """More exceptions to the rule ``name``."""

    name: Name
    exceptions: tuple[Expression, ...]
    expiries: tuple[Expression, ...]
    cites: tuple[str, ...]
    doc: str


@dataclass(frozen=True)
class Replacement:
    part: Draft | Definition

    @property
    def name(self) -> Name:
        part = self.part
        return Name(part.span, part.name) if isinstance(part, Draft) else part.name


#: How a file adapts those that it imports.
Adaptation = Refinement | Assumption | Reported | Amendment | Replacement


@dataclass(frozen=True)
class DraftCarry:
    """With no ``target``, it carries the duties of ``rule``."""

    span: Span
    target: Expression | None
    source: Expression | None = None
    rule: Name | None = None
