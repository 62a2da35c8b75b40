"""Legal time: periods that run to the end of a day, as Regulation 1182/71, Article 3, has them."""

from __future__ import annotations

import contextlib
import re
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from functools import cache, lru_cache
from pathlib import Path
from zoneinfo import ZoneInfo

import tzdata

from enforcer.diagnostics import PolicyError, Span, did_you_mean
from enforcer.model.intervals import CYCLE_DAYS, DAY, EPOCH, Duration, months_after

#: Not the system's, so that all workers of one version agree.
_ZONES = Path(tzdata.__file__).parent
_MAX_YEARLY = 100
_FROM_EASTER = re.compile(r"easter(?: *([+-]) *([0-9]{1,2}))?")
_DATE = re.compile(r"([0-9]{4}-)?[0-9]{2}-[0-9]{2}")
_ONE_DAY = timedelta(days=1)
#: No zone has changed its offset by more at once.
_SHIFT = DAY
_HOUR = 3_600


@dataclass(frozen=True)
class Calendar:
    """A time zone, and the days besides Saturday and Sunday that are no working days."""

    zone: str
    #: Each is `12-25`, `2026-05-14` or `easter+1`.
    holidays: tuple[str, ...] = ()

    def is_working(self, day: date) -> bool:
        names = (day.isoformat(), day.isoformat()[5:], f"easter{(day - _easter(day.year)).days:+}")
        return day.weekday() < 5 and not any(name in self.holidays for name in names)

    def in_words(self) -> str:
        return self.zone + (f", with the holidays {', '.join(self.holidays)}" * bool(self.holidays))


def read_calendar(zone: tuple[str, Span], holidays: list[tuple[str, Span]]) -> Calendar:
    name, span = zone
    zone_named(name, span)
    days = tuple(dict.fromkeys(_holiday(*each) for each in holidays))
    if sum(not day[:4].isdigit() for day in days) > _MAX_YEARLY:
        raise PolicyError(f"a year may have at most {_MAX_YEARLY} holidays", span)
    return Calendar(name, days)


def zone_named(name: str, span: Span | None = None) -> ZoneInfo:
    if name not in (known := (_ZONES / "zones").read_text(encoding="utf-8").split()):
        advice = 'name one like "Europe/Berlin"'
        raise PolicyError(
            f"unknown time zone `{name}`", span, help=[did_you_mean(name, known), advice]
        )
    return _zone(name)


@cache
def _zone(name: str) -> ZoneInfo:
    with (_ZONES / "zoneinfo" / name).open("rb") as file:
        return ZoneInfo.from_file(file, name)


def _holiday(text: str, span: Span) -> str:
    if offset := _FROM_EASTER.fullmatch(text.lower()):
        return f"easter{int((offset[1] or '') + (offset[2] or '0')):+}"
    if found := _DATE.fullmatch(text):
        with contextlib.suppress(ValueError):
            date.fromisoformat(text if found[1] else f"2000-{text}")
            return text
    advice = 'write "12-25" for every year, "2026-05-14" for one, or "easter+1"'
    raise PolicyError(f"`{text}` is not a day", span, help=advice)


def _easter(year: int) -> date:
    """Western Easter Sunday: the first Sunday after the church's full moon of spring."""
    century, golden = year // 100, year % 19
    to_moon = (19 * golden + 15 + century - century // 4 - (8 * century + 13) // 25) % 30
    to_moon -= to_moon == 29 or (to_moon == 28 and golden > 10)
    moon = date(year, 3, 21) + timedelta(days=to_moon)
    return moon + timedelta(days=7 - moon.isoweekday() % 7)


@dataclass(frozen=True)
class Period(Duration):
    """Months or days, and on to the last second of that day. ``seconds`` opens an interval."""

    days: int = 0
    calendar: Calendar = field(default=Calendar("UTC"))
    to_working_day: bool = False

    @property
    def is_calendar(self) -> bool:
        return True

    def after(self, timestamp: int) -> int:
        # Weekdays and leap years repeat with the cycle, which keeps any timestamp within `date`.
        cycles, timestamp = divmod(timestamp, CYCLE_DAYS * DAY)
        start = datetime.fromtimestamp(timestamp, _zone(self.calendar.zone)).date()
        return _last_second(self, start) + cycles * CYCLE_DAYS * DAY + self.seconds

    @property
    def _length(self) -> Duration:
        return Duration(self.months, self.days * DAY)

    @property
    def shortest(self) -> int:
        return max(_HOUR, self._length.shortest - _SHIFT)

    @property
    def longest(self) -> int:
        # Any week has five days that only a holiday can close.
        weeks = (len(self.calendar.holidays) * 2 + 1) // 5 + 1 if self.to_working_day else 0
        return self._length.longest + (1 + 7 * weeks) * DAY + _SHIFT + self.seconds

    def in_words(self) -> str:
        end = "that day, or of the next working day" if self.to_working_day else "that day"
        return f"{self._length.in_words()} (to the end of {end}, in {self.calendar.zone})"

    def __str__(self) -> str:
        return f"{self._length} to end of {'working ' * self.to_working_day}day"


def period(length: Duration, calendar: Calendar, to_working_day: bool, span: Span) -> Period:
    if length.seconds % DAY or not 0 < length.longest <= 1_000 * 366 * DAY:
        advice = "give it in days, weeks, months or years, up to 1,000 years"
        raise PolicyError("this period cannot run to the end of a day", span, help=advice)
    return Period(length.months, 0, length.seconds // DAY, calendar, to_working_day)


@lru_cache(maxsize=4_096)
def _last_second(length: Period, start: date) -> int:
    """The day of the event itself does not count."""
    calendar = length.calendar
    last = date.fromordinal(
        EPOCH + months_after(start.toordinal() - EPOCH, length.months) + length.days
    )
    if length.to_working_day:
        # A period of two days or more includes two working days.
        earliest = start
        for _ in range(1 if last == start + _ONE_DAY else 2):
            earliest = _working_from(earliest + _ONE_DAY, calendar)
        last = _working_from(max(last, earliest), calendar)
    midnight = datetime.combine(last + _ONE_DAY, time(), _zone(calendar.zone))
    return int(midnight.timestamp()) - 1


def _working_from(day: date, calendar: Calendar) -> date:
    while not calendar.is_working(day):
        day += _ONE_DAY
    return day
