"""A real case-handling log, through a stock producer and real workers."""

import random

import pytest

from tests.harness.real_log import RealLog
from tests.harness.schemas import conforming


@pytest.fixture
def real(shared, tmp_path):
    return RealLog(shared / "conformance", tmp_path)


def test_the_known_commands_come_out_and_state_is_on_every_shard(on_either, real):
    worker = on_either.start(*real.arguments).ready()
    on_either.send(*conforming("input", real.records), key="any")
    real.check(on_either, worker)
    rows = [m for m in on_either.messages("changelog") if b"/past:" in m.key() and m.value()]
    for shard in range(4):
        assert len({m.key() for m in rows if m.partition() == shard}) > len(rows) / 16


def test_a_producer_may_scatter_the_days_over_any_partitions(on_either, real):
    worker = on_either.start(*real.arguments, skew=3).ready()
    partition_of = random.Random(1).choices(range(4), k=real.until + 1)
    for partition in range(4):
        records = [r for r in real.records if partition_of[r["ts"]] == partition]
        on_either.send(*records, partition=partition)
    real.check(on_either, worker)


@pytest.mark.parametrize("wipe", [False, True], ids=["with its folder", "without"])
def test_a_worker_killed_halfway_goes_on_where_it_was(on_either, real, wipe):
    half = len(real.records) // 2
    first = on_either.start(*real.arguments, skew=0).ready()
    on_either.send(*real.records[: half - 300], key="any")
    first.wait_until(lambda: len(on_either.messages("changelog")) > 500, "a checkpoint")
    on_either.send(*real.records[half - 300 : half], key="any")
    first.kill(wipe=wipe)
    on_either.send(*real.records[half:], key="any")
    second = on_either.start(*real.arguments).ready()
    assert any(entry["offset"] > 0 for entry in second.logged("recovered"))
    real.check(on_either, second)
