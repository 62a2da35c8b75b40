"""`while` and `unless by then`, against a model that knows nothing of the engine."""

import random

import pytest

from enforcer.analysis.costs import INDEXED, costs_of
from enforcer.analysis.sharding import plan_shards
from enforcer.analysis.verdict import analyse
from enforcer.engine import Engine, MemoryStorage
from enforcer.model.events import Late
from tests.support import commands, failure, policy, run

EVENTS = """
event ask(u: string, i: string) causable event drop(u: string, i: string)
event hold(u: string) event free(u: string) event freeze() event thaw() event more(u: string)
define open(u, i) = not drop(u, i) since ask(u, i)
define held(u) = not free(u) since hold(u)
"""
STANDING = (
    EVENTS
    + """rule r while open(u, i) require within 5 drop(u, i) {second}
    unless held(u) unless not thaw() since freeze()"""
)
SHAPES = {"one deadline": "", "two": "and within 9 drop(u, i)"}


def trace(seed):
    draw, now = random.Random(seed), 0
    for _ in range(40):
        now += draw.choice([0, 1, 1, 2, 6])
        name = draw.choice(["ask", "ask", "drop", "hold", "free", "free", "freeze", "thaw", "thaw"])
        count = {"ask": 2, "drop": 2, "hold": 1, "free": 1}.get(name, 0)
        yield now, name, tuple(draw.choice("ab") for _ in range(count))


def model(points, lengths, *, enforcing):
    """The times and keys of the commands."""
    open_, held, frozen, duties, found = set(), set(), [False], [], []

    def stands(key):
        return key in open_ and key[0] not in held and not frozen[0]

    def close(before):
        while due := min((d for d in duties if d[0] < before), default=None):
            duties.remove(due)
            if stands(key := due[1]):
                found.append((due[0] if enforcing else due[2][0], key))
                duties[:] = [d for d in duties if d[1] != key or not (enforcing or d[2] == due[2])]
                open_.difference_update([key] * enforcing)

    for place, (ts, name, args) in enumerate(points):
        close(ts)
        if name in ("ask", "drop"):
            (open_.add if name == "ask" else open_.discard)(args)
        if name in ("hold", "free"):
            (held.add if name == "hold" else held.discard)(args[0])
        frozen[0] = name == "freeze" or (frozen[0] and name != "thaw")
        duties[:] = [duty for duty in duties if (name, args) != ("drop", duty[1])]
        for key in filter(stands, sorted(open_)):
            if name in ("ask", "free", "thaw") and key[: len(args)] == args:
                duties += [(ts + length, key, (ts, place)) for length in lengths]
    close(10**6)
    return sorted(found)


@pytest.mark.parametrize("mode", ["enforce", "monitor"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_duty_arises_with_its_state_and_is_looked_at_again_when_due(shape, mode):
    plans, total = analyse(policy(STANDING.format(second=SHAPES[shape])), mode).plans, 0
    for seed in range(150):
        points, storage, given = list(trace(seed)), MemoryStorage(), []
        engine = Engine(plans, storage)
        for ts, name, args in points:
            given += engine.step(ts, {name: {args: None}})
            if seed < 5:
                engine.save()
                engine = Engine(plans, storage)
        given += engine.close(10**6)
        expected = model(points, (5, 9) if SHAPES[shape] else (5,), enforcing=mode == "enforce")
        assert sorted((c.ts, tuple(v for _, v in c.bindings)) for c in given) == expected, seed
        total += len(expected)
    assert total > 200


@pytest.mark.parametrize("mode", ["enforce", "monitor"])
def test_it_is_transparent_indexed_and_sharded_and_an_event_visits_only_its_own_key(mode):
    verdict = analyse(policy(STANDING.format(second=SHAPES["two"])), mode)
    assert verdict.transparent and {cost.access for cost in costs_of(verdict.plans[0])} == {INDEXED}
    assert plan_shards(verdict.plans, verdict.specification.events).groups[0].key == "u"
    engine = Engine(verdict.plans, storage := MemoryStorage())
    engine.step(0, {"ask": {("a", "b"): None}, "hold": {("a",): None}})
    scans = [index for name, index in storage.indexes.items() if name.endswith("/")]
    for index in scans:
        index.sets = None
    assert scans and engine.step(1, {"free": {("a",): None}}) == []
    assert sum(engine.open_obligations().values()) > 0


def test_the_reason_names_the_state():
    (command,) = commands(policy(STANDING.format(second="")), '@0 ask("a", "b")', until=9)
    assert command.reason.startswith('open("a", "b") at ') and command.duty == (0, 5)


TIMER = (
    EVENTS + "rule r {lead} whenever ask(u, i) require within 10 drop(u, i) unless by then {state}"
)


def test_an_exception_by_then_is_not_looked_at_before():
    log = '@0 hold("a") ask("a", "x") ask("b", "x")\n@10 free("a") hold("b")'
    assert run(policy(TIMER.format(lead="", state="held(u)")), log, 20) == [
        '@10 cause drop("a", "x")'
    ]


def test_with_a_lead_a_window_is_read_as_of_the_deadline():
    timer = policy(TIMER.format(lead="lead 4", state="once [0, 10) ask(u, i)"))
    assert run(timer, '@0 ask("a", "x")\n@2 ask("a", "x")', 20) == ['@8 cause drop("a", "x")']


def test_a_late_event_that_does_not_count_destroys_nothing():
    engine = Engine(analyse(policy(STANDING.format(second=""))).plans)
    engine.step(100, {"hold": {("a",): None}, "ask": {("a", "x"): None}})
    assert engine.step(200, {"free": {("a",): None}}, Late(50)) + engine.close(300) == []
    given = engine.step(400, {"free": {("a",): None}}, Late(150)) + engine.close(500)
    assert [(command.ts, command.event) for command in given] == [(400, "drop")]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("while ask(u, i) require within 5 drop(u, i)", "is not a state that lasts"),
        ("while once within 3 ask(u, i) require within 5 drop(u, i)", "changes with time alone"),
        ("while open(u, i) require drop(u, i)", "need a duty with a deadline"),
        ("while open(u, i) require within 5 drop(u, i) unless more(u)", "is not a state"),
        ("whenever ask(u, i) require within 5 drop(u, i) unless by then more(u)", "is not a state"),
        (
            "whenever ask(u, i) require within 5 drop(u, i) unless by then once not more(u)",
            "cannot be looked up when the duty is due",
        ),
    ],
)
def test_what_would_be_missed_is_refused(rule, message):
    assert message in failure(lambda: analyse(policy(f"{EVENTS}rule r {rule}")))[0]
