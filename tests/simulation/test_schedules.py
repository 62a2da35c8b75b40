from collections import Counter

import pytest

from tests.simulation.world import World

FAULTS = ("crash", "stall", "cut off", "restart", "shard seized", "source seized", "slow partition")


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_the_answers_are_right_in_every_order(first):
    counts = Counter()
    for seed in range(first, first + 100):
        try:
            counts += World(seed).run()
        except Exception as error:
            raise AssertionError(f"the schedule of seed {seed} failed") from error
    reached = (*FAULTS, "repeat", "hole", "fenced", "direct answer")
    assert [kind for kind in reached if counts[kind] < 5] == []


def test_a_seed_always_gives_the_same_schedule():
    worlds = World(1), World(1)
    assert worlds[0].run() == worlds[1].run()
    assert worlds[0].broker.values("t.shards") == worlds[1].broker.values("t.shards")
