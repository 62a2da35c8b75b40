"""Stored names and revisions are those of release 0.2.0, whatever the printer does.

`names.jsonl` was recorded with that release. It has a policy for each construct of the language,
and random policies. Add lines to it for a new construct, and never edit a line.
"""

import json
from pathlib import Path

import pytest

from enforcer.analysis.verdict import analyse
from enforcer.diagnostics import Source
from enforcer.engine import Engine, MemoryStorage
from enforcer.language.loader import parse_specification
from enforcer.language.specification import EventType
from enforcer.model import calendars, intervals, printer, schedules
from enforcer.model.names import canonical

_LINES = Path(__file__).with_name("names.jsonl").read_text(encoding="utf-8").splitlines()
PRELUDES, *CASES = map(json.loads, _LINES)
CONSTRUCTS = [case for case in CASES if "construct" in case]


def names_of(case):
    prelude = PRELUDES[case["prelude"]]
    specification = parse_specification(
        Source("recorded", prelude.get("events", "") + case["text"]),
        Source("recorded.sig", prelude["signature"]) if "signature" in prelude else None,
        prelude.get("dialect", "enfguard"),
        Source("functions.py", prelude["functions"]),
    )
    Engine(analyse(specification, case["mode"]).plans, storage := MemoryStorage())
    return {
        "revision": specification.revision,
        "encoded": [canonical(rule.body) for rule in specification.rules],
        "stored": sorted(name for name in (*storage.tables, *storage.indexes) if ":" in name),
    }


@pytest.mark.parametrize(
    "case", CONSTRUCTS, ids=lambda case: f"{case['construct']}, {case['mode']}"
)
def test_each_construct_has_its_released_names(case):
    assert names_of(case) == case["names"]


def test_random_policies_have_their_released_names():
    random = [case for case in CASES if "seed" in case]
    assert len(random) >= 100
    for case in random:
        assert names_of(case) == case["names"], case["text"]


def test_no_name_depends_on_text_for_people(monkeypatch):
    monkeypatch.setattr(printer._Printer, "formula", lambda *_: "a formula")
    monkeypatch.setattr(calendars.Calendar, "__repr__", lambda _: "a calendar")
    durations = intervals.Duration, calendars.Period, schedules.Schedule
    for kind in (*durations, intervals.Interval, EventType):
        monkeypatch.setattr(kind, "__str__", lambda _: "some text")
    for case in CONSTRUCTS:
        assert names_of(case) == case["names"], case["construct"]
