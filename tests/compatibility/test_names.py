"""Stored names and revisions are those of release 0.2.0, whatever the printer does.

`names.jsonl` was recorded with that release. It has a policy for each construct of the language,
and random policies. Add lines to it for a new construct, and never edit a line.
"""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from enforcer.analysis.sharding import plan_shards
from enforcer.analysis.verdict import analyse
from enforcer.diagnostics import Source
from enforcer.engine import Engine, MemoryStorage
from enforcer.language.loader import parse_specification
from enforcer.language.specification import EventType
from enforcer.lifecycle.layout import layout_of
from enforcer.model import calendars, intervals, names, printer, schedules
from tests.support import policy

_LINES = Path(__file__).with_name("names.jsonl").read_text(encoding="utf-8").splitlines()
PRELUDES, *CASES = map(json.loads, _LINES)
CONSTRUCTS = [case for case in CASES if "construct" in case]


def names_of(case):
    prelude = PRELUDES[case["prelude"]]
    specification = parse_specification(
        Source("recorded", prelude.get("events", "") + case["text"]),
        Source("recorded.sig", prelude["signature"]) if "signature" in prelude else None,
        "enfguard",
        Source("functions.py", prelude["functions"]),
    )
    Engine(analyse(specification, case["mode"]).plans, storage := MemoryStorage())
    return {
        "revision": specification.revision,
        "encoded": [names.canonical(rule.body) for rule in specification.rules],
        "stored": sorted(name for name in (*storage.tables, *storage.indexes) if ":" in name),
    }


@pytest.mark.parametrize(
    "case", CONSTRUCTS, ids=lambda case: f"{case['construct']}, {case['mode']}"
)
def test_each_construct_has_its_released_names(case):
    assert names_of(case) == case["names"]


def test_the_encoding_has_the_version_that_was_recorded():
    assert names.VERSION == 1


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


def test_a_layout_is_recognised_after_the_printer_has_changed(monkeypatch):
    def layout(rule):
        events = "event a(x: int) suppressable event c(x: int)"
        verdict = analyse(policy(f"{events} rule r whenever c(x) require {rule}"))
        shards = plan_shards(verdict.plans, verdict.specification.events)
        return layout_of(verdict.specification, shards, 4, None)

    before = layout("once a(x)")
    monkeypatch.setattr(printer._Printer, "formula", lambda *_: "a formula")
    after = layout("once a(x)")
    assert after != before and after.stores_like(before)
    other = replace(layout("once within 5 a(x)"), revision=before.revision)
    assert not other.stores_like(before)
