"""What watermarks cost in a deployment for a million events a second, which no test machine holds.

Real routers and a real shard run on the broker in memory, so Kafka's own share is left out.
"""

import time

from loadtest.results import Result
from tests.simulation.rig import Rig, RigShard

WORKERS, SHARDS, PARTITIONS, SECONDS = 40, 120, 120, 10


def at_scale(_folder):
    rig, each = Rig(SHARDS, PARTITIONS), PARTITIONS // WORKERS
    routers = [rig.router(*range(n * each, n * each + each)).run(4, 0) for n in range(WORKERS)]
    shard, first = RigShard(rig).run(), len(rig.batches())
    start = time.process_time()
    for _ in range(SECONDS * 4):
        rig.now += 0.25
        for router in routers:
            router.router.step()
            router.reader.answer()
            router.producer.deliver_all()
    routing = time.process_time() - start
    shard.run()
    merging = (time.process_time() - start - routing) * SHARDS
    assert shard.shard.sequencer.closed > rig.now - 4
    heartbeats = rig.broker.logs["t.shards", 0][first:]
    details = {
        "batches a second": round(len(heartbeats) * SHARDS / SECONDS),
        "bytes a batch": round(sum(map(len, heartbeats)) / len(heartbeats)),
    }
    name = f"watermarks of {WORKERS} workers and {SHARDS} shards, against their cores"
    yield Result(
        name, (routing + merging) / SECONDS, WORKERS, "cores", at_most=True, details=details
    )
