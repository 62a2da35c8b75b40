"""The time windows of temporal operators."""

from __future__ import annotations

import calendar
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cache, lru_cache
from typing import Any

from enforcer.diagnostics import PolicyError, Span, did_you_mean, plural

DAY = 86_400
_MAX_SECONDS = 10**15
EPOCH = date(1970, 1, 1).toordinal()
# The Gregorian calendar repeats every 400 years, which keeps any timestamp within `date`.
CYCLE_DAYS, _CYCLE_MONTHS = 146_097, 4_800

_UNITS = {
    "s": (0, 1), "m": (0, 60), "h": (0, 3_600), "d": (0, DAY), "M": (1, 0), "y": (12, 0),
    "second": (0, 1), "minute": (0, 60), "hour": (0, 3_600), "day": (0, DAY),
    "week": (0, 7 * DAY), "month": (1, 0), "year": (12, 0), "": (0, 1),
}  # fmt: skip
_DURATION = re.compile(r"([0-9]{1,30})\s*([A-Za-z]*)")
_KEYED = re.compile(r"(\w+)\((.*)\)", re.DOTALL)
_UNBOUNDED = ("*", "∞", "INFINITY")


@lru_cache(maxsize=4_096)
def months_after(day: int, months: int) -> int:
    cycles, day = divmod(day, CYCLE_DAYS)
    start = date.fromordinal(EPOCH + day)
    more_cycles, months = divmod(months, _CYCLE_MONTHS)
    year, month = divmod(start.year * 12 + start.month - 1 + months, 12)
    end = date(year, month + 1, min(start.day, calendar.monthrange(year, month + 1)[1]))
    return end.toordinal() - EPOCH + (cycles + more_cycles) * CYCLE_DAYS


@dataclass(frozen=True)
class Duration:
    """Calendar months in UTC, and then seconds."""

    months: int = 0
    seconds: int = 0
    #: Whether it was written in hours. To a lawyer, 72 of them are not 3 days.
    is_in_hours: bool = field(default=False, compare=False, repr=False, kw_only=True)

    @property
    def is_calendar(self) -> bool:
        """Whether its length depends on when it starts."""
        return bool(self.months)

    def after(self, timestamp: int) -> int:
        if not self.months:
            return timestamp + self.seconds
        days, time_of_day = divmod(timestamp, DAY)
        return months_after(days, self.months) * DAY + time_of_day + self.seconds

    def before(self, timestamp: int) -> int:
        return Duration(-self.months, -self.seconds).after(timestamp)

    def in_words(self) -> str:
        amount = self.months or self.seconds
        units = (
            {"year": 12, "month": 1} if self.months else {"day": DAY, "hour": 3_600, "minute": 60}
        )
        if self.is_in_hours:
            del units["day"]
        unit = next((u for u, size in units.items() if amount and amount % size == 0), "second")
        return plural(amount // units.get(unit, 1), unit)

    @property
    def shortest(self) -> int:
        return _days_in(self.months)[0] * DAY + self.seconds

    @property
    def longest(self) -> int:
        return _days_in(self.months)[1] * DAY + self.seconds

    def __str__(self) -> str:
        if self.months:
            return f"{self.months}M"
        for unit in "dhm":
            if self.seconds and self.seconds % _UNITS[unit][1] == 0:
                return f"{self.seconds // _UNITS[unit][1]}{unit}"
        return str(self.seconds)


@cache
def _days_in(months: int) -> tuple[int, int]:
    """The fewest and the most days that so many months in a row can have."""
    cycles, rest = divmod(months, _CYCLE_MONTHS)
    # Within a year, any leap year is as good as another.
    count = 48 if rest <= 12 else _CYCLE_MONTHS
    firsts = [date(2000 + n // 12, n % 12 + 1, 1).toordinal() for n in range(count + rest)]
    lengths = [end - start for start, end in zip(firsts, firsts[rest:], strict=False)]
    return cycles * CYCLE_DAYS + min(lengths), cycles * CYCLE_DAYS + max(lengths)


@dataclass(frozen=True)
class Interval:
    """A closed interval. Timestamps are whole, so an open end is the closed one beside it."""

    low: Duration = Duration()
    high: Duration | None = None

    @property
    def has_zero(self) -> bool:
        return not (self.low.is_calendar or self.low.seconds)

    @property
    def is_calendar(self) -> bool:
        return self.low.is_calendar or bool(self.high and self.high.is_calendar)

    def window(self, timestamp: int) -> tuple[int, int | None]:
        """The first and last timestamps whose distance from ``timestamp`` is in the interval."""
        return self.low.after(timestamp), self.high.after(timestamp) if self.high else None

    def spans(self, earlier: int, later: int) -> bool:
        return self.low.after(earlier) <= later and (
            self.high is None or later <= self.high.after(earlier)
        )

    def __str__(self) -> str:
        if self == Interval():
            return ""
        low, high = self.low, self.high
        opening = "(" if low.is_calendar and low.seconds else "["
        closing = ")" if high is None or (high.is_calendar and high.seconds) else "]"
        return f"{opening}{low},{high or '*'}{closing}"


#: One that depends on values is also there as a `Schedule`, under its name and `()`.
Durations = Mapping[str, Duration]
_NONE: Durations = {}


def parse_duration(text: str, span: Span | None, parameters: Durations = _NONE) -> Duration:
    if (name := text.strip()) in parameters:
        return parameters[name]
    if keyed := _KEYED.fullmatch(name):
        return _scheduled(keyed[1], tuple(re.findall(r"\w+", keyed[2])), span, parameters)
    parts = _DURATION.fullmatch(text.strip())
    if not parts:
        raise PolicyError(
            f"`{text.strip()}` is not a duration",
            span,
            help=[did_you_mean(name, parameters), "write one like `30d`"],
        )
    unit = parts[2].removesuffix("s") if len(parts[2]) > 3 else parts[2]
    if unit not in _UNITS:
        raise PolicyError(
            f"unknown unit `{parts[2]}`",
            span,
            help=[
                did_you_mean(unit, _UNITS) if len(unit) > 1 else None,
                "the units are s, m, h, d, M (month) and y",
            ],
        )
    months, seconds = _UNITS[unit]
    duration = Duration(
        months * int(parts[1]), seconds * int(parts[1]), is_in_hours=seconds == 3_600
    )
    if duration.longest > _MAX_SECONDS:
        raise PolicyError(f"a bound may be at most {_MAX_SECONDS:,} seconds", span)
    return duration


def _scheduled(name: str, by: tuple[str, ...], span: Span | None, known: Durations) -> Duration:
    schedule: Any = known.get(f"{name}()")
    if schedule is None:
        raise PolicyError(f"`{name}` is not a parameter that depends on values", span)
    if len(by) != len(schedule.by):
        raise PolicyError(f"`{name}` takes {plural(len(schedule.by), 'variable')}", span)
    bound: Duration = replace(schedule, by=by)
    return bound


def parse_interval(text: str, span: Span, parameters: Durations = _NONE) -> Interval:
    """Read ``[a,b]``, with either end open and ``*`` for no upper bound."""
    first, second = text[1:-1].split(",", 1)
    low = parse_duration(first, span, parameters)
    if text[0] == "(":
        low = replace(low, seconds=low.seconds + 1)
    if second.strip() in _UNBOUNDED:
        return Interval(low)
    high = parse_duration(second, span, parameters)
    if text[-1] == ")":
        high = replace(high, seconds=high.seconds - 1)
    gap = Duration(high.months - low.months, high.seconds - low.seconds)
    is_fixed = type(low) is type(high) is Duration
    least = gap.shortest if is_fixed and gap.months >= 0 else high.shortest - low.longest
    if least < 0 and low != high:
        always = high.longest < low.shortest or (is_fixed and gap.months == 0)
        raise PolicyError(
            f"the interval {text} is empty{'' if always else ' in some months'}",
            span,
            help="the lower bound comes first",
        )
    return Interval(low, high)
