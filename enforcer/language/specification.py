"""A specification: an ontology with capabilities, and a policy of rules."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from operator import itemgetter
from typing import Any

from enforcer.diagnostics import Diagnostic, Span
from enforcer.language.functions import Function
from enforcer.language.tree import Formula, Var
from enforcer.language.values import Type


@dataclass(frozen=True)
class EventType:
    name: str
    parameters: tuple[str, ...]
    types: tuple[Type, ...]
    causable: bool = False
    suppressable: bool = False
    observable: bool = True
    #: None where the format has no way to document an event.
    doc: str | None = field(default=None, compare=False)
    span: Span | None = field(default=None, compare=False)

    @cached_property
    def only_strings(self) -> bool:
        return all(kind is Type.STRING for kind in self.types)

    @cached_property
    def pick(self) -> Callable[[Mapping[str, Any]], tuple[Any, ...]]:
        """From arguments by name to a tuple of them in declared order."""
        names = self.parameters
        return itemgetter(*names) if len(names) > 1 else lambda args: tuple(args[n] for n in names)

    def __str__(self) -> str:
        parameters = ", ".join(map("{}: {}".format, self.parameters, self.types))
        return f"{self.name}({parameters})"


Ontology = Mapping[str, EventType]


@dataclass(frozen=True)
class Rule:
    """``body`` holds for all ``variables``: at every time-point, or if ``initial`` at the first.

    With ``per``, the rule sees only the time-points that concern the value of that variable.
    """

    name: str
    variables: tuple[Var, ...]
    body: Formula
    initial: bool = False
    monitored: bool = False
    per: Var | None = None
    #: How many seconds before a deadline to act.
    lead: int = 0
    cites: tuple[str, ...] = ()
    doc: str = field(default="", compare=False)
    span: Span | None = field(default=None, compare=False)
    #: The number of events, definitions and comparisons that its author wrote.
    length: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Specification:
    events: Ontology
    rules: tuple[Rule, ...]
    #: The user's functions that some rule calls.
    functions: tuple[Function, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()
    revision: str = ""
    #: The names of the files that it imports.
    imports: tuple[str, ...] = ()
