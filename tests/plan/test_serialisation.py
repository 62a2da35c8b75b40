"""A plan is data: it survives JSON, and then gives the same commands."""

import json

import pytest

from enforcer.analysis.verdict import analyse
from enforcer.engine import Engine, MemoryStorage
from enforcer.language.loader import load_specification
from enforcer.model.events import events_of
from enforcer.plan.planner.policy import plan_policy
from enforcer.plan.serialisation import dump_plan, load_plan
from loadtest.stories import STORIES, time_points
from tests.harness import ROOT
from tests.support import failure, mfotl, policy


def outcome(plan, points):
    """The commands and the stored rows. Every other event takes the fast path."""
    engine, commands = Engine(plan, storage := MemoryStorage()), []
    for number, (ts, events) in enumerate(points):
        found = (
            engine.step_one(ts, *events[0]) if number % 2 else engine.step(ts, events_of(events))
        )
        commands += found
    engine.save()
    stored = {name: dict(rows) for name, rows in storage.tables.items()}
    return commands + engine.close(points[-1][0] + 10**9), stored


@pytest.mark.parametrize("name", STORIES)
def test_a_plan_that_is_read_back_gives_the_same_commands(name):
    rules = analyse(load_specification(ROOT / "loadtest" / "policies" / f"{name}.policy")).plans
    data = dump_plan(plan := plan_policy(rules))
    copy = load_plan(data)
    assert copy.routines == plan.routines and dump_plan(copy) == data
    points = list(time_points(name, 600, "hot"))
    commands, stored = outcome(copy, points)
    assert (commands, stored) == outcome(plan, points)
    assert commands or sum(map(len, stored.values())) > 1


def test_values_keep_their_types_and_periods_their_calendars():
    text = """
    suppressable event pay(a: decimal, f: float, n: int) causable event note(a: decimal, f: float)
    parameter office = "Europe/Berlin" holidays "01-02"
    parameter soon = 1 day to end of working day in office
    rule small whenever pay(a, f, n) require a < 9.5 or f = 1 or n = 1
    rule noted whenever pay(_, _, _) require within soon note(1, 1)
    """
    plan = plan_policy(analyse(policy(text)).plans)
    points = [(0, [("pay", ("10", 2.0, 2))]), (1, [("pay", ("9", 2.0, 2))])]
    (suppressed, caused), _ = outcome(load_plan(dump_plan(plan)), points)
    assert (suppressed.args, repr(caused.args)) == (("10", 2.0, 2), "('1', 1.0)")
    # The end of Monday, 5 January 1970, in Berlin.
    assert caused.ts == 5 * 86_400 - 3_601


def test_a_users_function_is_linked_again_and_must_be_the_same():
    def specified(body):
        return mfotl("ALWAYS FORALL x. C(x) IMPLIES f(x) > 3", functions=f"f = lambda x: {body}")

    data = dump_plan(plan_policy(analyse(doubling := specified("2 * x")).plans))
    assert b"lambda" not in data
    commands, _ = outcome(load_plan(data, doubling.functions), [(0, [("C", (1,)), ("C", (2,))])])
    assert [command.args for command in commands] == [(1,)]
    for functions in ((), specified("3 * x").functions):
        assert "another version of the function `f`" in failure(load_plan, data, functions)[0]


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"v": 2, "objects": []}, "has version 2"),
        ({"v": 1, "objects": []}, "not a plan"),
        ({"v": 1, "objects": [["tuple", 1]]}, "not a plan"),
        ({"v": 1, "objects": [["computed_once", "a"]]}, "not a plan"),
        ({"v": 1, "objects": [["Path", "a"]]}, "not a plan"),
        ({"v": 1, "objects": [["Local", [7]]]}, "not a plan"),
        ([], "not a plan"),
    ],
)
def test_what_is_not_a_plan_of_this_version_is_refused(document, message):
    assert message in failure(load_plan, json.dumps(document).encode())[0]
