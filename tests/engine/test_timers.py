import random

from enforcer.engine import MemoryStorage
from enforcer.model.timers import TimerQueue
from enforcer.store.cache import Cache, Namespace
from tests.support import MemoryDatabase


def test_entries_come_out_by_time_from_few_lanes_across_saves():
    draw, storage, waiting = random.Random(0), MemoryStorage(), []
    timers = TimerQueue("a", storage)
    for now in range(2_000):
        due = now + draw.choice([1, 30, 500])
        timers.push(due, "owner", (now,))
        waiting.append((due, ("owner", (now,))))
        timers = TimerQueue("a", storage, timers.save())
        assert len(timers.save()) <= 3
        assert timers.next_due == min(waiting)[0]
        if timers.next_due <= now:
            assert sorted(timers.pop()) == sorted(entry for time, entry in waiting if time == now)
            waiting = [each for each in waiting if each[0] > now]
    assert len(storage.rows("a")) == len(waiting)


def test_a_key_with_no_value_is_read_back():
    database = MemoryDatabase()
    timers = TimerQueue("expiries", Namespace(cache := Cache(database, 100), ""))
    timers.push(5, "table", (None, "a"))
    database.write(cache.take_changes())
    reopened = TimerQueue("expiries", Namespace(Cache(database, 100), ""), timers.save())
    assert list(reopened.pop()) == [("table", (None, "a"))]
