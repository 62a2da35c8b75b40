"""The engine alone: does the cost of an event stay flat as the state grows tenfold?"""

import gc
import statistics
import time
from collections import Counter

import rocksdict

from enforcer.analysis.verdict import analyse
from enforcer.engine import Engine, MemoryStorage, tune_garbage_collector
from enforcer.language.loader import load_specification
from enforcer.store.cache import Cache
from enforcer.store.rocks import Rocks, options
from loadtest.results import Result
from loadtest.workload import SIGNATURE, STANDARD_MIX, Workload, expected_commands, joined_policy

RULES = ("consent", "deletion", "sharing")
_CHUNK = 20_000
_MANY_REQUESTS = STANDARD_MIX | {"ds_deletion_request": 25}
#: For each: the smaller and the larger case, as a workload and a deadline.
CASES = {
    "subjects": [(Workload(100_000), 30), (Workload(1_000_000), 30)],
    "open obligations": [
        (Workload(600_000, subjects=10**6, mix=_MANY_REQUESTS), deadline)
        for deadline in (100, 1_000)
    ],
    "items of one subject": [(Workload(20 * n, subjects=1, items=n), 30) for n in (5_000, 50_000)],
}


def _cost(workload, deadline, expected, folder, on_disk):
    """Microseconds of processor time for each event, checkpoints included."""
    policy = joined_policy(RULES, folder / "scaling.mfotl")
    policy.write_text(policy.read_text().replace("[0,30]", f"[0,{deadline}]"))
    path = str(folder / f"db-{time.monotonic_ns()}")
    database = rocksdict.Rdict(path, options(rocksdict.Cache(2**26), 2**25))
    rocks = Rocks(database)
    storage = Cache(rocks, 330_000) if on_disk else MemoryStorage()
    engine = Engine(analyse(load_specification(policy, SIGNATURE)).plans, storage)
    events, found, spent = iter(workload), Counter(), 0.0
    gc.collect()
    while chunk := [
        (ts, {name: {args: None}})
        for _, (ts, name, args, _) in zip(range(_CHUNK), events, strict=False)
    ]:
        commands, start = [], time.process_time()
        for ts, point in chunk:
            commands += engine.step(ts, point)
        if on_disk:
            rocks.write(storage.take_changes(), 0)
            storage.written()
        spent += time.process_time() - start
        found.update((c.ts, c.action, c.event, c.args) for c in commands)
    database.close()
    assert found == expected
    return spent / workload.events * 1e6, engine.open_obligations().total()


def tenfold(folder):
    """Both sizes get the same number of events, in turns, so that noise falls on them alike."""
    tune_garbage_collector()
    for what, cases in CASES.items():
        small, large = (
            (load, deadline, expected_commands(load, RULES, load.last_timestamp - 1, deadline))
            for load, deadline in cases
        )
        repeats = large[0].events // small[0].events
        for on_disk in (False, True):
            before, after = [], []
            for _ in range(2):
                before += [_cost(*small, folder, on_disk) for _ in range(repeats)]
                after.append(_cost(*large, folder, on_disk))
            costs = [statistics.mean(cost for cost, _ in runs) for runs in (after, before)]
            name = f"cost of an event, 10× the {what}, {'on RocksDB' if on_disk else 'in memory'}"
            details = {"open obligations at the end": [after[0][1], before[0][1]]}
            yield Result(name, *costs, "µs", 1.3, at_most=True, details=details)
