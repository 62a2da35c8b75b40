"""Late events, case by case. A step is (timestamp, event, arguments…), in the order of arrival."""

import pytest

from enforcer.analysis.lateness import obstacle
from enforcer.analysis.verdict import analyse
from enforcer.engine import Engine, MemoryStorage
from enforcer.model.events import Late, Load
from tests.support import mfotl

DAY = 86_400
CONSENT = "ALWAYS FORALL x, y. K(x, y) IMPLIES ((NOT (A(x) OR E(x, y))) SINCE D(x, y))"
DUTY = "ALWAYS FORALL x. A(x) IMPLIES EVENTUALLY[0,30] B(x)"
UNDATABLE = "ALWAYS FORALL x, y. K(x, y) IMPLIES ((NOT A(x)) SINCE[2,*) D(x, y))"
ASK = 1_000 * DAY, "K", 1, 2


def arrive(text, *steps, mode="enforce"):
    """The commands as (timestamp, action), and what became of each late step that was in doubt."""
    engine, now, commands, doubts = Engine(analyse(mfotl(text), mode).plans), 0, [], []
    for ts, name, *args in steps:
        now, late, events = max(now, ts), Late(ts), {name: {tuple(args): None}}
        commands += engine.step(now, events, late) if ts < now else engine.step(now, events)
        doubts += ["applied" if late.is_applied else "left out"] if late.is_uncertain else []
    return [(c.ts, c.action) for c in commands + engine.close(now + 100)], doubts


@pytest.mark.parametrize(
    ("steps", "allowed", "doubts"),
    [
        ([(9, "E", 1, 2), (5, "D", 1, 2)], False, []),
        ([(9, "A", 1), (5, "D", 1, 2)], False, []),
        ([(3, "E", 1, 2), (9, "A", 7), (5, "D", 1, 2)], True, []),
        ([(1, "D", 1, 2), (9, "D", 1, 2), (5, "E", 1, 2)], True, []),
        ([(1, "D", 1, 2), (9, "A", 7), (5, "E", 1, 2)], False, []),
        ([(9, "A", 7), (5, "E", 1, 2), (3, "D", 1, 2)], False, []),
        ([(90 * DAY, "D", 7, 7), (5, "D", 1, 2)], True, []),
        ([(9, "E", 1, 2), (90 * DAY, "D", 7, 7), (5, "D", 1, 2)], False, ["left out"]),
    ],
    ids=[
        "an old consent does not undo a withdrawal",
        "nor an ending that names part of the key",
        "it counts if it came after the withdrawal",
        "a late withdrawal does not undo a consent that was given again",
        "it ends an older one",
        "and one that comes later still",
        "a very old consent counts if no ending has been forgotten",
        "and is left out if one may have been",
    ],
)
def test_consent(steps, allowed, doubts):
    assert arrive(CONSENT, *steps, ASK) == ([] if allowed else [(ASK[0], "suppress")], doubts)


@pytest.mark.parametrize(
    ("steps", "caused", "doubts"),
    [
        ([(20, "A", 7), (20, "B", 7), (5, "A", 1)], [35], []),
        ([(50, "B", 7), (5, "A", 1)], [50], []),
        ([(50, "B", 1), (5, "A", 1)], [], []),
        ([(20, "A", 1), (5, "B", 1)], [50], []),
        ([(10, "A", 1), (20, "B", 7), (15, "B", 1)], [], []),
        ([(10, "A", 1), (20, "A", 1), (15, "B", 1)], [40], ["applied"]),
    ],
    ids=[
        "its deadline counts from its own time",
        "one that is overdue is met at once",
        "one that has been met since is not met again",
        "a late erasure does not meet a newer request",
        "it meets an older one",
        "but not one that was made again",
    ],
)
def test_duty(steps, caused, doubts):
    assert arrive(DUTY, *steps) == ([(ts, "cause") for ts in caused], doubts)


def test_a_monitor_reports_a_late_duty_that_is_overdue():
    assert arrive(DUTY, (50, "B", 7), (5, "A", 1), mode="monitor") == ([(5, "violation")], [])


def test_where_it_cannot_be_dated_back_it_allows_less_and_says_so():
    assert "cannot be dated back" in obstacle(analyse(mfotl(UNDATABLE)).plans[0])
    refused = [(ASK[0], "suppress")]
    assert arrive(UNDATABLE, (9, "A", 7), (5, "D", 1, 2), ASK) == (refused, ["left out"])
    assert arrive(UNDATABLE, (9, "D", 1, 2), (5, "A", 1), ASK) == (refused, ["applied"])


@pytest.mark.parametrize(
    "text", [CONSENT, f"({CONSENT}) AND (ALWAYS (C(0) IMPLIES PREVIOUS M(0)))"]
)
def test_loaded_history_is_stored_alike_on_the_fast_path(text):
    """The second policy notices every time-point, so it must not take the fast path."""
    plans, load, stored = analyse(mfotl(text)).plans, Load(100, 100, True), []
    history = [(5, "D", (1, 2)), (7, "E", (1, 2)), (6, "D", (1, 2)), (3, "D", (4, 4))]
    for is_fast in (False, True):
        engine = Engine(plans, storage := MemoryStorage())
        engine.step(100, {"M": {(0,): None}})
        for dated, name, row in history:
            late = Late(dated, load)
            if is_fast:
                assert engine.step_one(100, name, row, late) == []
            else:
                assert engine.step(100, {name: {row: None}}, late) == []
        engine.save()
        stored.append(storage.tables)
    assert stored[0] == stored[1]
