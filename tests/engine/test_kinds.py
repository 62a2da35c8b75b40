"""Dropping and moving each kind of state. The random policies seldom reach some of the kinds."""

import random
import re
from collections import Counter

import pytest

from enforcer.analysis.keys import KeyColumns
from enforcer.analysis.sharding import plan_shards
from enforcer.analysis.verdict import analyse
from enforcer.engine import Engine, listing
from enforcer.engine.runtime import deferrals, ordered, queues
from enforcer.language.loader import parse_condition
from enforcer.model.events import events_of
from enforcer.store.cache import Cache
from tests.harness import STARTER
from tests.properties.checks import gist, resharded, sharded
from tests.properties.dropping import check_dropping
from tests.support import MemoryDatabase, mfotl, policy

SIGNATURE = """
A(subject:string) Q(subject:string) B(subject:string)+ C(subject:string)- Z()
D(n:int, subject:string) W(n:int, subject:string) E(n:int, subject:string)+
K(n:int, subject:string)- N(n:int)-
"""
#: For each: the mode, the rule, and the stored names under which it must have rows about a key.
CASES = {
    "a table": (
        "enforce",
        "K(n, x) IMPLIES (((NOT W(n, x)) SINCE[0,20] D(n, x)) AND ONCE A(x))",
        [r"past:\w+", r"past:\w+/1", r"past:\w+\.ended", r"seen:\w+", "expiries"],
    ),
    "an aggregate": (
        "enforce",
        "C(x) IMPLIES (EXISTS m. (m <- MAX(n; x; ONCE[1,30] D(n, x))) AND m > 5)",
        [r"past:\w+\.counted", r"tally:\w+", r"tally:\w+\.nodes"],
    ),
    "obligations": (
        "enforce",
        "A(x) IMPLIES EVENTUALLY[20,25] B(x)",
        [r"must:\w+", r"must:\w+\.pages", r"must:\w+\.extents", "deadlines"],
    ),
    "deferred requests": (
        "monitor",
        "(A(x) AND ONCE D(n, x)) IMPLIES EVENTUALLY[0,40] E(n, x)",
        [r"watch:\w+\.deferred\.log", r"watch:\w+\.deferred\.parked"],
    ),
    "cancellations": (
        "enforce",
        "A(x) IMPLIES (EVENTUALLY[15,20] B(x) OR EVENTUALLY[9,14] Q(x))",
        [r"must:\w+\.excuse\.gates", r"must:\w+\.excuse\.await0"],
    ),
    "obligations for an event with no key": (
        "monitor",
        "A(x) IMPLIES EVENTUALLY[10,20] Z()",
        [r"watch:\w+(\.pages)?"],
    ),
    "pending verdicts": (
        "monitor",
        "A(x) IMPLIES (EVENTUALLY[8,9] B(x) OR (EVENTUALLY[9,12] C(x) AND ALWAYS[7,9] NOT Q(x)))",
        [r"watch:\w+\.gates", r"watch:\w+\.await\d"],
    ),
    "awaited rows": (
        "monitor",
        "C(x) IMPLIES ONCE[0,20] (A(x) AND EVENTUALLY[8,12] B(x))",
        [r"past:\w+\.awaited", r"past:\w+\.gates"],
    ),
    "history": (
        "monitor",
        "C(x) IMPLIES ((EVENTUALLY[8,12] B(x)) SINCE[0,20] A(x))",
        ["history", r"watch:\w+"],
    ),
    "instances that have reported a key": (
        "monitor",
        "N(n) IMPLIES ALWAYS[0,30] NOT D(n, x)",
        ["history", r"watch:\w+"],
    ),
    "dirty keys": ("monitor", "(ONCE[0,5] A(x)) IMPLIES ONCE[0,9] B(x)", [r"stirred:\w+"]),
}
UNSHARDED = {"history", "dirty keys"}


@pytest.fixture(autouse=True)
def small_structures(monkeypatch):
    monkeypatch.setattr(queues, "PAGE", 1)
    monkeypatch.setattr(ordered, "WIDTH", 2)
    monkeypatch.setattr(deferrals, "MANY", 1)


def verdict_of(mode, rule):
    free = "n, x" if "n" in rule.partition("IMPLIES")[0] else "x"
    verdict = analyse(mfotl(f"ALWAYS FORALL {free}. {rule}", signature=SIGNATURE), mode)
    verdict.require_runnable()
    return verdict


def random_trace(draw, length):
    def event():
        name, subject = draw.choice("AAABCCQDDDWKNZ"), draw.choice(["ann", "ann", "bob", "cy"])
        number = draw.randrange(8)
        if name in "NZ":
            return name, (number,) * (name == "N")
        return name, (number, subject) if name in "DWK" else (subject,)

    return [(ts, [event() for _ in range(4)]) for ts in range(length)]


@pytest.mark.parametrize("case", CASES)
def test_no_stored_byte_names_a_dropped_key(case):
    mode, rule, wanted = CASES[case]
    verdict, database = verdict_of(mode, rule), MemoryDatabase()
    (group,) = plan_shards(verdict.plans, verdict.specification.events).groups
    keys = KeyColumns.of(group, verdict.specification.events)

    def stored_after(action):
        engine = Engine(group.plans, cache := Cache(database, 10**6), keys=keys)
        action(engine)
        engine.save()
        database.write(cache.take_changes())
        return dict(database)

    def naming(key, stored):
        return {k: v for k, v in stored.items() if f'"{key}"'.encode() in k + v}

    trace = random_trace(random.Random(0), 30)
    trace += [
        (30, [("D", (1, "ann"))]),
        (31, [("W", (1, "ann")), ("A", ("ann",)), ("C", ("ann",))]),
    ]
    before = stored_after(lambda engine: [engine.step(ts, events_of(e)) for ts, e in trace])
    names = {key.partition(b"\0")[0].decode() for key in naming("ann", before)}
    assert all(any(re.fullmatch(each, name) for name in names) for each in wanted), names
    after = stored_after(lambda engine: engine.drop_key("ann"))
    assert not naming("ann", after)
    assert naming("bob", after)


@pytest.mark.parametrize("case", CASES)
def test_a_dropped_key_is_like_one_that_was_never_seen(case):
    verdict, counts = verdict_of(*CASES[case][:2]), Counter()
    for seed in range(6):
        trace = [(ts, events_of(each)) for ts, each in random_trace(random.Random(seed), 50)]
        check_dropping(verdict, trace, 120, counts)
    assert counts["keys dropped"] + counts["keys dropped from unsharded rules"] == 6


@pytest.mark.parametrize("case", sorted(CASES.keys() - UNSHARDED))
def test_a_reshard_changes_no_command(case):
    verdict = verdict_of(*CASES[case][:2])
    assert all(g.key for g in plan_shards(verdict.plans, verdict.specification.events).groups)
    trace = random_trace(random.Random(case), 80)
    expected = gist(sharded(verdict, trace, 150, 1))
    assert expected and gist(resharded(verdict, trace, 150, (2, 5, 3, 1))) == expected


def unsharded(rule, signature, mode="enforce"):
    verdict = analyse(mfotl(rule, signature=signature), mode)
    (group,) = plan_shards(verdict.plans, verdict.specification.events).groups
    assert not group.key
    return Engine(group.plans, keys=KeyColumns.of(group, verdict.specification.events))


def test_rows_are_shown_by_an_assumed_column_but_not_dropped():
    """Item 7 is not person 7."""
    rule = "ALWAYS FORALL i. erase(i) IMPLIES ((NOT ONCE hold(i)) AND PREVIOUS TRUE)"
    engine = unsharded(rule, "hold(item:int) erase(item:int)-")
    engine.step(0, {"hold": {(7,): None}})
    engine.drop_key("7")
    assert [each.what for each in engine.inspect("7", 1, 9)] == ["hold(7)"]
    assert [each.action for each in engine.step(1, {"erase": {(7,): None}})] == ["suppress"]


def test_a_verdict_that_waits_for_a_dropped_key_takes_its_row_as_absent():
    rule = """ALWAYS FORALL a, b. share(a, b) IMPLIES
        (PREVIOUS TRUE AND ONCE[0,20] (ask(b) AND EVENTUALLY[0,9] grant(b)))"""
    signature = "share(subject:string, peer:string) ask(subject:string) grant(subject:string)"
    engine = unsharded(rule, signature, "monitor")
    assert engine.step(0, {"ask": {("ann",): None}}) == []
    assert engine.step(1, {"share": {("bob", "ann"): None}}) == []
    assert [(each.action, each.ts) for each in engine.drop_key("ann")] == [("violation", 1)]
    assert not engine.open_obligations().total() and engine.close(100) == []


def test_a_listing_in_memory_pages_through_the_keys_that_are_left(monkeypatch):
    monkeypatch.setattr(listing, "PAGE", 2)
    verdict = analyse(policy(STARTER.read_text()))
    (group,) = plan_shards(verdict.plans, verdict.specification.events).groups
    engine = Engine(group.plans, keys=KeyColumns.of(group, verdict.specification.events))
    engine.step(0, events_of([("consent", (name, "ads")) for name in "ecabd"]))
    engine.drop_key("c")
    keys = engine.list_keys(parse_condition('has_consent(s, "ads")', verdict.specification))
    pages, cursor = [], (0, None)
    while cursor:
        matches, cursor = keys.page(cursor)
        pages.append([match["s"] for match in matches])
    assert pages == [["a", "b"], ["d", "e"], []]
