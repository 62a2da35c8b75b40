"""Parameters, and the settings that importing files give them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

from lark import Token

from enforcer.diagnostics import PolicyError, Source, did_you_mean, plural
from enforcer.language.specification import Parameter
from enforcer.language.surface import Expression, Literal, Name
from enforcer.language.syntax.declarations import Declarations
from enforcer.language.syntax.expressions import Expressions, Names
from enforcer.language.syntax.policy import doc_text
from enforcer.model.calendars import Calendar, period, read_calendar
from enforcer.model.intervals import Duration
from enforcer.model.schedules import Schedule
from enforcer.model.tree import WILDCARD
from enforcer.model.values import unquote

#: The order in which statements take effect: each kind may read those before it.
KINDS = ("calendar_parameter", "calendar_setting", "duration_parameter", "setting")


def durations_of(parameters: Iterable[Parameter]) -> Mapping[str, Duration]:
    found: dict[str, Duration] = {}
    for each in parameters:
        if isinstance(each.value, Duration):
            found[each.name] = each.value
            if each.schedule:
                found[f"{each.name}()"] = replace(each.schedule, default=each.value)
    return found


class Parameters(Expressions):
    """Each statement goes straight into ``declared``."""

    def __init__(self, source: Source, declared: Declarations) -> None:
        super().__init__(source)
        self._declared = declared

    def calendar(self, *strings: Token | None) -> Calendar:
        zone, *holidays = ((unquote(each), self.span(each)) for each in strings if each)
        return read_calendar(zone, holidays)

    def length(self, amount: Token, day_end: Token | None, zone: Token | None) -> Duration:
        length = self.duration(amount)
        if not day_end or not zone:
            return length
        if zone.type == "STRING":
            return period(length, self.calendar(zone), "working" in day_end, self.span(amount))
        calendar = self._existing(self.name(zone), "").value
        if not isinstance(calendar, Calendar):
            advice = 'name a parameter such as `parameter office = "Europe/Berlin"`, or a zone'
            raise PolicyError(f"`{zone}` is not a calendar", self.span(zone), help=advice)
        return period(length, calendar, "working" in day_end, self.span(amount))

    def calendar_parameter(self, doc: Token | None, name: Name, value: Calendar) -> None:
        self._declared.add(Parameter(name.text, value, doc_text(doc), name.span))

    def duration_parameter(
        self, doc: Token | None, name: Name, keys: Names | None, value: Duration
    ) -> None:
        schedule = Schedule(name=name.text, by=tuple(key.text for key in keys)) if keys else None
        self._declared.add(Parameter(name.text, value, doc_text(doc), name.span, schedule))

    def calendar_setting(self, name: Name, value: Calendar | Duration) -> None:
        parameter = self._existing(name, " to set")
        if isinstance(parameter.value, Calendar) != isinstance(value, Calendar):
            kind = "a calendar" if isinstance(parameter.value, Calendar) else "a duration"
            raise PolicyError(f"`{name.text}` is {kind}", name.span)
        self._declared.parameters[name.text] = replace(parameter, value=value)

    def setting(self, name: Name, values: tuple[Expression, ...] | None, length: Duration) -> None:
        if not values:
            return self.calendar_setting(name, length)
        parameter = self._existing(name, " to set")
        keys = parameter.schedule.by if parameter.schedule else ()
        if not parameter.schedule or len(keys) != len(values):
            advice = f"it is declared as {name.text}({', '.join(keys)})" if keys else None
            message = f"`{name.text}` depends on {plural(len(keys), 'value')}"
            raise PolicyError(message, name.span, help=advice)
        if not length.longest:
            raise PolicyError("this period is empty", name.span)
        schedule = parameter.schedule.with_case(tuple(map(_text_or_any, values)), length)
        self._declared.parameters[name.text] = replace(parameter, schedule=schedule)
        return None

    def _existing(self, name: Name, purpose: str) -> Parameter:
        known = self._declared.parameters
        if name.text not in known:
            message = f"there is no parameter `{name.text}`{purpose}"
            raise PolicyError(message, name.span, help=did_you_mean(name.text, known))
        return known[name.text]


def _text_or_any(value: Expression) -> str | None:
    if isinstance(value, Literal) and isinstance(value.value, str):
        return value.value
    if isinstance(value, Name) and value.text == WILDCARD:
        return None
    raise PolicyError("expected a quoted string or `_`", value.span)
