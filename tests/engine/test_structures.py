"""The stored structures behave as the plain ones that they stand for."""

import bisect
import random
from unittest import mock

import pytest

from enforcer.engine import MemoryStorage
from enforcer.engine.runtime import ordered, queues
from enforcer.engine.runtime.ordered import Ordered
from enforcer.engine.runtime.queues import Queues
from enforcer.engine.runtime.rows import Leaf, Node


@pytest.mark.parametrize("width", [2, 5])
def test_the_tree_is_a_sorted_list_and_leaves_no_rows_behind(width):
    draw, nodes, plain = random.Random(width), {}, []
    tree = Ordered(Node(), 0, nodes, ("group",), None)
    with mock.patch.object(ordered, "WIDTH", width):
        for step in range(3_000):
            if plain and draw.random() < (0.3 if step < 1_000 else 0.8):
                tree.change(plain.pop(draw.randrange(len(plain))), -1)
            else:
                bisect.insort(plain, value := draw.randrange(300))
                tree.change(value, 1)
            places = draw.choices(range(len(plain)), k=3) if plain else []
            assert [tree.at(place) for place in places] == [plain[place] for place in places]
            assert all(len(node.sizes) <= width for node in nodes.values())
        for value in plain:
            tree.change(value, -1)
    assert nodes == {}


def test_a_queue_gives_up_just_the_entries_that_are_over():
    draw, storage, plain = random.Random(1), MemoryStorage(), []
    stored, spilled = Queues("queue", storage, None), 0
    with mock.patch.object(queues, "PAGE", 3):
        for now in range(2_000):
            for _ in range(draw.randrange(3) * (now < 1_900)):
                start = now - draw.choice([0, 0, 0, 10])
                plain.append(Leaf(start, start + 40, len(plain), now))
                stored.append(("key",), plain[-1])
            pages, over = stored.without(("key",), lambda leaf, now=now: leaf.last <= now)
            assert sorted(over) == sorted(leaf for leaf in plain if leaf.last <= now)
            plain = [leaf for leaf in plain if leaf.last > now]
            if pages:
                stored.rewrite(("key",), pages)
            spilled += stored.spilled
    assert spilled > 1_000
    assert [name for name, rows in storage.tables.items() if rows] == ["queue.spills"]
