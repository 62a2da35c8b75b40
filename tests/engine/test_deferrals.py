"""Parking the rows of a large group changes no answer, and spares the visits."""

import random
from collections import Counter
from unittest import mock

import pytest

from enforcer.analysis.verdict import analyse
from enforcer.engine import Engine
from enforcer.engine.runtime import deferrals
from enforcer.model.events import Late, events_of
from enforcer.store.cache import Cache
from tests.support import MemoryDatabase, policy

EVENTS = """
event collect(s: int, i: int)
event sell(s: int, i: int)
event request(s: int, why: int)
event hold(s: int)
causable event delete(i: int)
causable event tell(s: int, i: int)
"""
OWNS = "(not delete(i) since collect(s, i))"
RULES = [
    f"whenever request(s, _) and {OWNS} require within 12 seconds delete(i)",
    f"whenever request(s, why) and not once within 3 seconds hold(s) and {OWNS}"
    " require within 9 seconds tell(s, i)",
    "whenever request(s, why) and (not sell(s, i) since collect(s, i))"
    " require within 12 seconds delete(i) lead 2 seconds",
    "whenever request(s, _) and once within 8 seconds collect(s, i)"
    " require within 15 seconds tell(s, i)",
    "whenever hold(_) and once collect(s, i) require within 10 seconds delete(i)",
    f"whenever request(s, _) and {OWNS} require within 1 month delete(i)",
]
WEIGHTS = {"collect": 8, "sell": 2, "request": 8, "hold": 2, "delete": 1, "tell": 1}
END_OF_JANUARY = 27 * 86_400


def plans(rule, mode):
    return analyse(policy(f"{EVENTS}rule r {rule}"), mode).plans


def trace(draw, is_calendar, late):
    now = END_OF_JANUARY if is_calendar else 10
    for _ in range(60):
        now += draw.choice([0, 0, 1, 2]) * (draw.choice([9_000, 80_000]) if is_calendar else 1)
        names = draw.choices(list(WEIGHTS), list(WEIGHTS.values()), k=draw.choice([1, 1, 2, 4]))
        sizes = {"hold": [2], "delete": [5], "request": [2, 2]}
        events = [(n, tuple(map(draw.randrange, sizes.get(n, [2, 5])))) for n in names]
        yield now, events, now - draw.randrange(1, 9) if draw.random() < late else None


def answers(forms, points, many):
    """The engine is stored and opened again every few time-points, in the next of its forms."""
    database, found, counts, crowds = MemoryDatabase(), Counter(), [], 0
    with mock.patch.object(deferrals, "MANY", many):
        for part, start in enumerate(range(0, len(points), 20)):
            engine = Engine(forms[part % len(forms)], cache := Cache(database, 10_000))
            commands = []
            for now, events, dated in points[start : start + 20]:
                if dated:
                    commands += engine.step(now, events_of(events), Late(dated))
                else:
                    commands += engine.step(now, events_of(events))
                crowds += sum(each.deferrals.count for each in engine._state.obligations.values())
                counts.append(engine.open_obligations().total())
            if start + 20 >= len(points):
                commands += engine.close(10**8)
                assert not engine.open_obligations().total()
            found.update(
                (c.action, c.ts, c.position, c.event, c.args, c.event or c.bindings)
                for c in commands
            )
            engine.save()
            database.write(cache.take_changes())
    assert not [key for key in database if b".deferred" in key]
    return found, counts, crowds


@pytest.mark.parametrize("mode", ["enforce", "monitor"])
@pytest.mark.parametrize("rule", RULES, ids=range(len(RULES)))
def test_the_answers_are_those_of_visiting_every_row(rule, mode):
    forms, crowds = [plans(rule, mode)], 0
    for seed in range(15):
        points = list(trace(random.Random(seed), "month" in rule, late=seed % 3 * 0.1))
        parked, visited = answers(forms, points, 1), answers(forms, points, 10**9)
        assert parked[0] == visited[0], seed
        assert mode == "enforce" or parked[1] == visited[1], seed
        crowds += parked[2]
    assert crowds > 150


@pytest.mark.parametrize("premise", ["request(s, 1)", "request(s, _) and i > 1"])
def test_an_edit_of_the_rule_loses_no_deferred_instance(premise):
    forms = [plans(r, "monitor") for r in (RULES[0], RULES[0].replace("request(s, _)", premise))]
    for seed in range(20):
        points = list(trace(random.Random(seed), False, late=0))
        assert answers(forms, points, 1)[:2] == answers(forms, points, 10**9)[:2], seed


@pytest.mark.parametrize("mode", ["enforce", "monitor"])
def test_a_repeated_request_visits_only_the_new_rows(mode):
    engine = Engine(plans(RULES[0], mode))
    (holder,) = engine._state.obligations.values()
    with mock.patch.object(holder, "open", wraps=holder.open) as opened:
        for item in range(1_000):
            engine.step_one(1, "collect", (0, item))
            if item % 100 == 99:
                engine.step_one(1, "request", (0, 0))
    assert opened.call_count == 1_000
    assert len(engine.close(20)) == (1_000 if mode == "enforce" else 5_500)
