"""Legal time, and periods that depend on values."""

import random
from datetime import date, datetime
from zoneinfo import ZoneInfo

import pytest

from enforcer.model.calendars import Calendar
from tests.support import failure, policy, run

BERLIN = '"Europe/Berlin" holidays "12-25", "12-26", "easter-2", "easter+1", "2026-02-03"'


def length(text, calendar=BERLIN):
    return policy(f"parameter office = {calendar}\nparameter p = {text}").parameters[1].value


def at(text, zone="Europe/Berlin"):
    return int(datetime.fromisoformat(text).replace(tzinfo=ZoneInfo(zone)).timestamp())


@pytest.mark.parametrize(
    ("period", "start", "last_day"),
    [
        ("1 month to end of day", "2026-01-05T09:00", "2026-02-05"),
        # It is still the day before in UTC.
        ("1 month to end of day", "2026-01-05T00:30", "2026-02-05"),
        ("1 month to end of day", "2026-01-31T12:00", "2026-02-28"),
        ("1 month to end of working day", "2026-01-31T12:00", "2026-03-02"),
        ("1 month to end of working day", "2026-01-03T12:00", "2026-02-04"),
        ("1 month to end of working day", "2027-01-03T12:00", "2027-02-03"),
        # Good Friday, the weekend and Easter Monday, after the change to summer time.
        ("1 month to end of working day", "2026-03-03T12:00", "2026-04-07"),
        ("2 weeks to end of working day", "2026-12-11T23:59", "2026-12-28"),
        # Two days hold two working days, and one day need not.
        ("2 days to end of working day", "2026-01-09T12:00", "2026-01-13"),
        ("1 day to end of working day", "2026-01-09T12:00", "2026-01-12"),
    ],
)
def test_a_period_ends_with_the_last_second_of_its_last_day(period, start, last_day):
    assert length(f"{period} in office").after(at(start)) == at(f"{last_day}T23:59:59")


@pytest.mark.parametrize("sunday", ["1981-04-19", "2000-04-23", "2038-04-25", "2049-04-18"])
def test_easter(sunday):
    monday = date.fromordinal(date.fromisoformat(sunday).toordinal() + 1)
    calendar = Calendar("UTC", ("easter+1",))
    assert not calendar.is_working(monday)
    assert calendar.is_working(date.fromordinal(monday.toordinal() + 7))


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Pacific/Apia", "America/Sao_Paulo"])
def test_a_period_stays_within_its_bounds_and_never_ends_sooner_for_a_later_start(zone):
    draw = random.Random(zone)
    calendar = BERLIN.replace("Europe/Berlin", zone)
    for text in ("1 day", "3 days", "1 month", "1 year"):
        period = length(f"{text} to end of working day in office", calendar)
        starts = sorted(draw.randrange(1_200_000_000, 1_900_000_000) for _ in range(3_000))
        ends = [period.after(start) for start in (*starts, 2**62)]
        assert ends == sorted(ends)
        spans = [end - start for start, end in zip((*starts, 2**62), ends, strict=True)]
        assert period.shortest <= min(spans) and max(spans) <= period.longest


RULES = """
event ask(u: string) causable event answer(u: string) suppressable event extend(u: string)
parameter office = "UTC"
parameter limit = 1 day to end of working day in office
rule due whenever ask(u) require within limit answer(u)
rule timely whenever extend(u) require once within limit ask(u)
"""


def test_deadlines_and_windows_follow_it():
    friday, end = at("2026-01-09T12:00", "UTC"), at("2026-01-12T23:59:59", "UTC")
    log = f'@{friday} ask("a")\n@{end} extend("a")\n@{end + 1} extend("a")'
    assert run(policy(RULES), log) == [
        f'@{end} cause answer("a")',
        f'@{end + 1} suppress extend("a")',
    ]


def test_a_new_holiday_changes_the_revision_and_no_stored_name():
    before, after = policy(RULES), policy(RULES + 'set office = "UTC" holidays "2027-01-11"')
    assert before.revision != after.revision
    assert str(before.parameters[1].value) == str(after.parameters[1].value)


SCHEDULE = """
event get(u: string, item: string, why: string) causable event drop(u: string, item: string)
suppressable event use(u: string, item: string, why: string)
parameter keep(item, purpose) = 10
set keep("bill", _) = 30
set keep("bill", "tax") = 50
set keep(_, "ads") = 5
rule gone whenever get(u, i, w) require within keep(i, w) drop(u, i)
rule fresh whenever use(u, i, w) require once [0, keep(i, w)) get(u, i, w) unless not keep(i, w)
"""


def test_the_most_specific_period_applies_and_then_the_latest():
    log = """@0 get("a", "mail", "shop") get("b", "bill", "shop") get("c", "bill", "tax")
    get("d", "bill", "ads")
    @30 use("b", "bill", "shop") use("c", "bill", "tax") use("e", "x", "y")"""
    assert run(policy(SCHEDULE), log, until=60) == [
        '@5 cause drop("d", "bill")',
        '@10 cause drop("a", "mail")',
        '@30 suppress use("b", "bill", "shop")',
        '@30 cause drop("b", "bill")',
        '@50 cause drop("c", "bill")',
    ]


@pytest.mark.parametrize(
    ("text", "message", "marked"),
    [
        ('parameter c = "Europe/Berln"', "unknown time zone", '"Europe/Berln"'),
        ('parameter c = "../../etc/passwd"', "unknown time zone", '"../../etc/passwd"'),
        ('parameter c = "UTC" holidays "02-30"', "is not a day", '"02-30"'),
        ('parameter p = 36 hours to end of day in "UTC"', "cannot run to the end", "36 hours"),
        ("parameter q = 1\nparameter p = 1d to end of day in q", "is not a calendar", "q"),
        (RULES + "set office = 3 days", "is a calendar", "office"),
        (
            RULES + "rule r lead limit whenever ask(u) require within 9d answer(u)",
            "a lead",
            "limit",
        ),
        (SCHEDULE + 'set keep("bill") = 3', "depends on 2 values", "keep"),
        (SCHEDULE + "set keep(bill, _) = 3", "a quoted string", "bill"),
        (
            SCHEDULE + "rule r whenever get(u, i, _) require within keep(i) drop(u, i)",
            "takes 2",
            None,
        ),
    ],
)
def test_a_fault_names_its_place(text, message, marked):
    said, place, _ = failure(policy, text)
    assert message in said and marked in (None, place)
