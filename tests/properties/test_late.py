"""Where `check` says that a rule dates late events back, it answers as on the sorted trace."""

import random
from collections import Counter

import pytest

from enforcer.analysis.lateness import obstacle
from enforcer.analysis.verdict import analyse
from enforcer.engine import Engine
from enforcer.model.events import Late
from enforcer.store.cache import Cache
from tests.properties.checks import AFTERMATH, gist, load, observed
from tests.properties.generator import Generator, as_mfotl
from tests.support import MemoryDatabase, mfotl

WINDOWS = ["", "[0,3]", "[0,9]", "[2,6]", "[4,*)"]
BEGINS = ["D(x, y)", "(D(x, y) AND NOT A(y))", "(D(x, y) OR E(x, y))"]
ENDS = ["A(x)", "E(x, y)", "(A(y) OR E(x, y))", "(EXISTS z. E(z, x))", "(A(x) AND B(y))"]


def everyday_rule(draw):
    """Rules of the kinds that should date back, which the general generator seldom makes."""
    window, begin = draw.choice(WINDOWS), draw.choice(BEGINS)
    since = f"((NOT {draw.choice(ENDS)}) SINCE{window} {begin})"
    bounded = draw.choice(WINDOWS[1:4])
    body = draw.choice(
        [
            f"K(x, y) IMPLIES {since}",
            f"K(x, y) IMPLIES NOT {since}",
            f"K(x, y) IMPLIES (ONCE{window} {begin})",
            f"K(x, y) IMPLIES (EXISTS n. (n <- CNT(z; x; ONCE{window} D(x, z))) AND n < 2)",
            f"D(x, y) IMPLIES (EVENTUALLY{bounded} E(x, y))",
            "D(x, y) IMPLIES (EVENTUALLY[0,15] B(x))",
            f"D(x, y) IMPLIES (ALWAYS{bounded} NOT K(x, y))",
        ]
    )
    return f"ALWAYS FORALL x, y. {body}"


def some_events(draw, names):
    arities = {"A": 1, "B": 1, "C": 1, "D": 2, "E": 2, "K": 2}
    chosen = draw.choices(names, k=draw.choice([1, 1, 2]))
    return {(name, tuple(draw.randrange(2) for _ in range(arities[name]))) for name in chosen}


def arriving(verdict, arrivals, *, restart=False):
    """The engine, the commands and whether any was in doubt, after ``arrivals`` in that order."""
    database, now, commands, in_doubt = MemoryDatabase(), 0, [], False
    engine = Engine(verdict.plans, cache := Cache(database, 10**6))
    for ts, events in arrivals:
        now, late = max(now, ts), Late(ts)
        if ts < now:
            commands += engine.step(now, observed(events), late)
        else:
            commands += engine.step(now, observed(events))
        in_doubt |= late.is_uncertain
        assert late.is_applied or late.is_uncertain
        if restart:
            engine.save()
            database.write(cache.take_changes())
            engine = Engine(verdict.plans, cache := Cache(database, 10**6))
    return engine, commands, in_doubt


def answers(engine, later):
    found = [command for ts, events in later for command in engine.step(ts, observed(events))]
    return gist(found + engine.close(later[-1][0] + AFTERMATH))


def check_late_arrivals(verdict, draw, counts):
    # Requests come later, since an answer that was given is not taken back.
    arrivals = [
        (draw.randrange(10), some_events(draw, "ABDDDE")) for _ in range(draw.randrange(2, 8))
    ]
    start = max(ts for ts, _ in arrivals)
    later = sorted(
        ((start + draw.randrange(8), some_events(draw, "CKKKKDE")) for _ in range(10)),
        key=lambda pair: pair[0],
    )
    engine, commands, in_doubt = arriving(verdict, arrivals)
    found = answers(engine, later)
    if counts["runs"] % 10 == 0:
        restarted, again, _ = arriving(verdict, arrivals, restart=True)
        assert (again, answers(restarted, later)) == (commands, found), "a restart changed them"
    counts["runs"] += 1
    in_order, sooner, _ = arriving(verdict, sorted(arrivals, key=lambda pair: pair[0]))
    # What was caused at another time is a difference in the trace, and not in its reading.
    has_caused = any(command.action == "cause" for command in commands + sooner)
    if not any(map(obstacle, verdict.plans)) and not in_doubt and not has_caused:
        assert found == answers(in_order, later), f"{arrivals}, and then {later}"
        counts["compared"] += 1
        counts["commands"] += found.total()


@pytest.mark.parametrize("mode", ["enforce", "monitor"])
def test_everyday_rules(mode):
    draw, counts = random.Random(mode), Counter()
    for _ in range(120):
        verdict = analyse(mfotl(text := everyday_rule(draw)), mode)
        for _ in range(12):
            try:
                check_late_arrivals(verdict, draw, counts)
            except AssertionError as error:
                raise AssertionError(text) from error
    assert counts["compared"] > counts["runs"] / 2
    assert counts["commands"] > counts["compared"]


def check_seed(seed):
    draw, counts = random.Random(seed), Counter()
    rules = Generator(draw, wide=False).policy(lambda _: True)[:1]
    for mode in ("enforce", "monitor"):
        for _ in range(4) if (verdict := load(rules, as_mfotl, mode)) else ():
            try:
                check_late_arrivals(verdict, draw, counts)
            except Exception as error:
                raise AssertionError(f"seed {seed}, {mode}: {as_mfotl(rules)}") from error
    return counts


def test_random_policies():
    assert sum(map(check_seed, range(300)), Counter())["compared"] > 100
