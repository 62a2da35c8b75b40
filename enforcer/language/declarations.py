"""What a specification declares, gathered from its files."""

from __future__ import annotations

from dataclasses import dataclass, field

from enforcer.diagnostics import Diagnostic, EnforcerError, Span
from enforcer.language.functions import Function
from enforcer.language.specification import EventType, Omission, Parameter
from enforcer.language.surface import Definition, Draft, DraftScenario, Name
from enforcer.language.values import Type


@dataclass
class Declarations:
    events: dict[str, EventType] = field(default_factory=dict)
    functions: dict[str, Function] = field(default_factory=dict)
    definitions: dict[str, Definition] = field(default_factory=dict)
    drafts: dict[str, Draft] = field(default_factory=dict)
    warnings: list[Diagnostic] = field(default_factory=list)
    imports: list[str] = field(default_factory=list)
    #: The text of each file that an import looked for, or None if it was absent.
    consulted: dict[str, str | None] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    omissions: list[Omission] = field(default_factory=list)
    scenarios: list[DraftScenario] = field(default_factory=list)
    #: How an `.mfotl` file is read.
    dialect: str | None = None
    #: The functions that stand where an event can, by EnfGuard's word for them: `pred` or `ext`.
    predicates: dict[str, str] = field(default_factory=dict)
    _places: dict[tuple[bool, str], Span | None] = field(default_factory=dict)

    def add(self, item: object) -> None:
        match item:
            case EventType():
                self._claim(item.name, item.span)
                self.events[item.name] = item
            case Parameter():
                self._claim(item.name, item.span)
                self.parameters[item.name] = item
            case Omission():
                self.omissions.append(item)
            case DraftScenario():
                self.scenarios.append(item)
            case Function():
                self._claim(item.name, item.span)
                self.functions[item.name] = item
            case Definition():
                self._claim(item.name.text, item.name.span)
                self.definitions[item.name.text] = item
            case Draft():
                self._claim(item.name, item.span, is_rule=True)
                self.drafts[item.name] = item

    def _claim(self, name: str, span: Span | None, *, is_rule: bool = False) -> None:
        if (is_rule, name) in self._places:
            first = self._places[is_rule, name]
            raise EnforcerError(f"`{name}` is declared twice", span, f"the first is at {first}")
        self._places[is_rule, name] = span


def types_of(parameters: tuple[Name, ...]) -> tuple[Type, ...]:
    types = []
    for parameter in parameters:
        if parameter.type is None:
            raise EnforcerError(
                f"`{parameter.text}` has no type",
                parameter.span,
                f"write `{parameter.text}: string`, or int, float or decimal",
            )
        types.append(parameter.type)
    return tuple(types)
