"""The quick share of the random policies. `make properties` runs 20,000."""

import random
from collections import Counter
from itertools import permutations, product

import pytest

from tests.properties.checks import check_enforcement, check_seed, load
from tests.properties.generator import Generator, Rule, as_mfotl

BATCH = 50
PAST = ("previous", "once", "historically", "since")
INTERVALS = ((0, None), (0, 2), (1, 3))


@pytest.mark.parametrize("first", range(0, 8 * BATCH, BATCH))
def test_every_property_holds(first):
    counts = sum(map(check_seed, range(first, first + BATCH)), Counter())
    # A generator that no longer reaches these would leave the properties true for nothing.
    assert counts["accepted"] > BATCH / 2
    for covered in ("commands", "violations", "compliant traces", "sharded runs with a key"):
        assert counts[covered] > 10
    assert min(counts["dry runs that leave no trace"], counts["events said to be direct"]) > 10


@pytest.mark.parametrize("outer", PAST)
def test_each_past_operator_inside_each_other(outer):
    """Random policies seldom nest these directly."""
    generator, counts = Generator(random.Random(outer), wide=False), Counter()
    for inner, *intervals in product(PAST, INTERVALS, INTERVALS):
        formula = "event", "A", ("x",)
        for operator, interval in zip((inner, outer), intervals, strict=True):
            left = [("not", ("event", "B", ("x",)))] if operator == "since" else []
            formula = operator, interval, *left, formula
        rules = [Rule(("x",), ("implies", ("event", "C", ("x",)), formula, ""), always=True)]
        traces = [generator.trace() for _ in range(6)]
        check_enforcement(rules, load(rules, as_mfotl), traces, counts)
    assert counts["commands"] > 100


def test_rules_that_set_each_other_off():
    """Random policies seldom cause in a circle, which no order of the rules settles in one pass."""
    generator, counts = Generator(random.Random(0), wide=False), Counter()
    links = [
        (("event", "B", ("x",)), ("event", "E", ("x", "x"))),
        (("event", "E", ("x", "y")), ("event", "B", ("y",))),
        (("and", ("event", "B", ("x",)), ("event", "D", ("x", "y")), ""), ("event", "B", ("y",))),
    ]
    for order in permutations(links):
        rules = [
            Rule(
                ("x", "y") if "y" in str(premise) else ("x",),
                ("implies", premise, effect, ""),
                always=True,
            )
            for premise, effect in order
        ]
        traces = [generator.trace() for _ in range(12)]
        check_enforcement(rules, load(rules, as_mfotl), traces, counts)
    assert counts["commands"] > 100
