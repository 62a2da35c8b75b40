from datetime import UTC, datetime

import pytest

from enforcer.model.intervals import Duration


def at(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp())


@pytest.mark.parametrize(
    ("start", "months", "end"),
    [
        ("2026-01-31T10:00", 1, "2026-02-28T10:00"),
        ("2024-01-31T10:00", 1, "2024-02-29T10:00"),
        ("2024-02-29T00:00", 12, "2025-02-28T00:00"),
        ("2025-11-30T23:59:59", 3, "2026-02-28T23:59:59"),
        ("2369-12-31T00:00", 4_802, "2770-02-28T00:00"),
    ],
)
def test_months_follow_the_calendar(start, months, end):
    assert Duration(months).after(at(start)) == at(end)


def test_a_timestamp_beyond_any_date_still_has_a_next_month():
    assert 28 * 86_400 <= Duration(1).after(2**62) - 2**62 <= 31 * 86_400
