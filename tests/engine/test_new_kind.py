"""A kind of state that the product does not know, on real shards over RocksDB."""

import contextlib
from types import SimpleNamespace

import pytest

from enforcer.engine import Finding
from enforcer.engine.state.kinds import KINDS
from enforcer.engine.state.protocol import StateKind
from enforcer.lifecycle.reshard.shards import Builder
from enforcer.protocol import shard_of
from enforcer.store.rocks import scratch
from enforcer.wire.control import Inquiry
from tests.harness.deployment import event
from tests.simulation.rig import Rig, RigShard

PEOPLE = ["ann", "bob", "cy", "di", "ed", "flo"]
KEPT = 1_000


class Consents(StateKind):
    """Counts each subject's consents, until none has come for a while. The total is in memory."""

    observes = True
    #: The subject, its count and the total, each time that any engine takes in a consent.
    counted: list

    def __init__(self, structures):
        super().__init__(structures)
        self.total = 0
        self.rows = structures.storage.rows("consents")
        column = structures.keys.events["consent"]
        self.table = structures.declare("consents", column, expire=self.expire)

    def record(self, events, now):
        for subject, _ in events.get("consent", ()):
            count, _ = self.rows.get((subject,)) or (0, 0)
            self.rows[subject,] = count + 1, now
            self.total += 1
            self.structures.expiries.push(now + KEPT, "consents", (subject,))
            self.counted.append((subject, count + 1, self.total))

    def expire(self, row_key, now):
        if (row := self.rows.get(row_key)) and row[1] + KEPT < now:
            del self.rows[row_key]

    def save(self, header):
        header["consents"] = self.total

    def load(self, header):
        self.total = header.get("consents", 0)

    def fork(self, original):
        self.total = original.total

    def scan(self, key, now):
        for row_key in self.table.about(key):
            count, last = self.rows.get(row_key)
            details = {"since": last, "count": count, "total": self.total}
            yield Finding("facts", "consents", {"subject": key}, "count of consents", details)

    def describe(self, inventory):
        inventory.tables["consents"] = "the count of consents"

    @classmethod
    def adopt(cls, olds, news, repartition):
        repartition.copy((old.table for old in olds), (new.table for new in news))
        news[0].total = sum(old.total for old in olds)

    def drop(self, key):
        self.table.delete_owned(key)


@pytest.fixture
def counted(monkeypatch):
    """Registers the kind."""
    monkeypatch.setattr(Consents, "counted", [], raising=False)
    KINDS.insert(-1, Consents)
    yield Consents.counted
    KINDS.remove(Consents)


@pytest.fixture
def disk(tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda name: stack.enter_context(scratch(tmp_path / name, 8))


def consent(subject):
    return event("consent", subject=subject, purpose="ads")


def started(disk, shards=1):
    """The nth person has consented n times."""
    rig = Rig(shards=shards, partitions=1)
    router = rig.router(0).run()
    rig.send(0, *(consent(name) for n, name in enumerate(PEOPLE, 1) for _ in range(n)))
    router.run()
    return rig, router, [RigShard(rig, n, disk(f"old-{n}")).run() for n in range(shards)]


def found(shard, key):
    """The count and the total, as `inspect` shows them."""
    facts = shard.shard.inspect(Inquiry(key))["facts"]
    return next(((f["count"], f["total"]) for f in facts if f["what"] == "consents"), None)


def test_inspect_shows_it(counted, disk):
    _, _, (shard,) = started(disk)
    assert [found(shard, key) for key in ("ann", "cy", "nobody")] == [(1, 21), (3, 21), None]


def test_it_survives_a_restart_with_its_timers(counted, disk):
    rig, router, (shard,) = started(disk)
    shard = shard.restarted()
    counted.clear()
    rig.now += KEPT / 2
    rig.send(0, consent("cy"))
    router.run()
    shard = shard.run().restarted()
    assert counted == [("cy", 4, 22)]
    rig.now += KEPT * 0.6
    router.run(30)
    assert [found(shard.run(), key) for key in ("bob", "cy")] == [None, (4, 22)]


def test_a_dry_run_reads_it_and_leaves_it_alone(counted, disk):
    rig, router, (shard,) = started(disk)
    counted.clear()
    rig.send(0, *[consent("cy") | {"request": "r", "dry_run": True}] * 2)
    router.run()
    shard.run()
    assert [answer["dry_run"] for answer in rig.records("decisions")] == [True, True]
    assert counted == [("cy", 4, 22)] * 2
    assert found(shard, "cy") == found(shard.restarted(), "cy") == (3, 21)


def test_a_reshard_moves_it_with_its_timers(counted, disk):
    rig, _, shards = started(disk, shards=2)
    olds = [SimpleNamespace(shard=each.restarted().shard, rocks=each.disk) for each in shards]
    now, closed = olds[0].shard.sequencer.now, olds[0].shard.sequencer.closed
    for engine in (engine for old in olds for engine in old.shard.engines.values()):
        engine.align(now, closed)
    targets = [disk(f"new-{n}") for n in range(3)]
    Builder(rig.deployment, olds, targets, lambda _rows: None).build()

    resharded = Rig(shards=3, partitions=1)
    news = [RigShard(resharded, n, rocks) for n, rocks in enumerate(targets)]
    assert len({shard_of(name, 3) for name in PEOPLE}) == 3
    for count, name in enumerate(PEOPLE, 1):
        expected = [None] * 3
        expected[shard_of(name, 3)] = count, 21 if shard_of(name, 3) == 0 else 0
        assert [found(new, name) for new in news] == expected
    for engine in (engine for new in news for engine in new.shard.engines.values()):
        engine.close(now + 2 * KEPT)
    assert not any(found(new, name) for new in news for name in PEOPLE)


def test_dropping_a_key_takes_its_row_and_its_timers(counted, disk):
    _, _, (shard,) = started(disk)
    for engine in shard.shard.engines.values():
        engine.drop_key("cy")
    shard = shard.restarted()
    assert [found(shard, key) for key in ("cy", "di")] == [None, (4, 21)]
    assert not [key for key, value in shard.disk.rows() if b'"cy"' in key + value]


def test_migration_deletes_it_once_it_is_gone_and_knows_that_it_then_lacks_a_past(counted, disk):
    rig, _, (shard,) = started(disk)
    shard, layout = shard.restarted(), rig.deployment.policy.layout
    assert any(b"/consents\0" in key for key, _ in shard.disk.rows())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("enforcer.engine.state.state.KINDS", [k for k in KINDS if k is not Consents])
        without = Rig(partitions=1).deployment
        shard = shard.restarted(without).restarted(without)
    assert not any(b"/consents\0" in key for key, _ in shard.disk.rows())
    assert list(layout.losses(without.policy.layout, ())) == [
        "the history of the count of consents was never kept, so it would start empty"
    ]
