import random

from enforcer.engine import MemoryStorage
from enforcer.model.timers import TimerQueue
from enforcer.store.cache import Cache, Namespace
from tests.support import MemoryDatabase


def test_entries_come_out_by_time_from_few_lanes_across_saves():
    draw, storage, waiting = random.Random(0), MemoryStorage(), []
    agenda = TimerQueue("a", storage)
    for now in range(2_000):
        due = now + draw.choice([1, 30, 500])
        agenda.push(due, "owner", (now,))
        waiting.append((due, ("owner", (now,))))
        agenda = TimerQueue("a", storage, agenda.save())
        assert len(agenda.save()) <= 3
        assert agenda.next_due == min(waiting)[0]
        if agenda.next_due <= now:
            assert sorted(agenda.pop()) == sorted(entry for time, entry in waiting if time == now)
            waiting = [each for each in waiting if each[0] > now]
    assert len(storage.rows("a")) == len(waiting)


def test_a_key_with_no_value_is_read_back():
    database = MemoryDatabase()
    agenda = TimerQueue("expiries", Namespace(cache := Cache(database, 100), ""))
    agenda.push(5, "table", (None, "a"))
    database.write(cache.take_changes())
    reopened = TimerQueue("expiries", Namespace(Cache(database, 100), ""), agenda.save())
    assert list(reopened.pop()) == [("table", (None, "a"))]
