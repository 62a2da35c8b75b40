import random

import pytest
import rocksdict

from enforcer.engine import MemoryStorage
from enforcer.store.cache import Cache
from enforcer.store.codec import decode, encode
from enforcer.store.rocks import Rocks, options, storage_error
from tests.support import failure


@pytest.fixture
def rocks(tmp_path):
    database = rocksdict.Rdict(str(tmp_path / "db"), options(rocksdict.Cache(2**20), 2**20))
    yield Rocks(database)
    database.close()


def test_a_small_cache_over_rocksdb_acts_like_a_dict_while_checkpoints_are_underway(rocks):
    draw, cache, model, underway = random.Random(0), Cache(rocks, 20), MemoryStorage(), None
    for step in range(20_000):
        key = (draw.randrange(8), draw.choice(["", "a", "a\0", "é", "ab"]))
        assert cache.rows("t").get(key) == model.rows("t").get(key)
        present = key in model.rows("t")
        assert (key in cache.rows("t")) == present
        roll = draw.random()
        if roll < 0.1:
            assert cache.index("t/0").members(key[:1]) == model.index("t/0").members(key[:1])
        elif roll < 0.15:
            first = key[: draw.randrange(3)]
            assert sorted(cache.keys("t", first)) == sorted(model.keys("t", first))
        elif roll < 0.6:
            for storage in (cache, model):
                if present:
                    del storage.rows("t")[key]
                    storage.index("t/0").remove(key[:1], key)
                else:
                    storage.rows("t")[key] = [0, (), (step, ("x", None))][step % 3]
                    storage.index("t/0").add(key[:1], key)
        elif roll < 0.7 and underway is None:
            underway = cache.take_changes()
        elif roll < 0.8 and underway is not None:
            rocks.write(underway, step)
            cache.written()
            underway = None
            if step % 7 == 0:
                rocks.write(cache.take_changes(), step)
                cache = Cache(rocks, 20)


def test_a_table_that_fits_is_read_from_the_database_only_after_an_eviction(rocks):
    cache, reads, get = Cache(rocks, 100), [], rocks.get
    rocks.get = lambda key: reads.append(key) or get(key)
    rows = cache.rows("t")
    for count in (50, 100):
        for n in range(count):
            rows[n,] = n
        rocks.write(cache.take_changes(), 0)
        cache.written()
        assert rows.get((0,)) == 0 and (-1,) not in rows
        assert len(reads) == (0 if count == 50 else 2)


def test_dropping_takes_one_table_or_all_with_its_prefix(rocks):
    cache = Cache(rocks, 100)
    for name in ("a", "a.part", "b", "b.part"):
        cache.rows(name)[1,] = 1
    rocks.write(cache.take_changes(), 0)
    cache.drop("a")
    cache.drop("b", as_prefix=True)
    rocks.write(cache.take_changes(), 0)
    assert [key.partition(b"\0")[0] for key, _ in rocks.rows()] == [b"a.part"]


def test_the_cache_stays_within_its_capacity(rocks):
    cache = Cache(rocks, 1_000)
    for n in range(20_000):
        cache.rows("t")[n,] = n
        cache.index("i").add((n,), (n,))
        if n % 100 == 0:
            rocks.write(cache.take_changes(), n)
            cache.written()
        assert cache.size <= 1_000


def test_index_members_that_are_written_and_not_loaded_take_no_room(rocks):
    cache = Cache(rocks, 1_000)
    cache.index("i").members((-1,))
    for n in range(500):
        cache.index("i").add((n,), (n,))
    rocks.write(cache.take_changes(), 0)
    cache.written()
    assert cache.size == 1


@pytest.mark.parametrize("value", [0, -(2**200), (1.0, 1, "1"), ((), ((2**64, "é\0"),)), 1e-320])
def test_a_value_comes_back_exactly(value):
    assert repr(decode(encode(value))) == repr(value)


def test_a_later_format_is_refused():
    assert "does not know" in failure(decode, b"2[]")[0]


def test_a_full_disk_says_what_to_do():
    error = storage_error(Exception("IO error: No space left on device: 000004.log"), "data")
    assert str(error).startswith("error: the disk of data is full\n  help: free or add space")
