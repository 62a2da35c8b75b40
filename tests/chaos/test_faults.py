"""100,000 events through every kind of fault."""

import json
import os
import random
import signal
import time

import pytest
import rocksdict

from enforcer.analysis.verdict import analyse
from enforcer.engine import Engine, MemoryStorage
from enforcer.language.loader import load_specification
from enforcer.store.codec import SEPARATOR, decode
from loadtest.workload import (
    SIGNATURE,
    Workload,
    as_record,
    expected_commands,
    joined_policy,
    summary,
)
from tests.chaos import saboteur
from tests.harness import wait_for
from tests.harness.apache import ApacheKafka
from tests.harness.deployment import Deployment, gist, replayed

RULES = ("consent", "deletion", "sharing")
WORKLOAD = Workload(100_000, seed=7)
CHUNK = 3_000


class Storm:
    def __init__(self, deployment, policy):
        self.deployment = deployment
        self.arguments = policy, "--sig", SIGNATURE, "--clock", "event", "--partitions", 6
        self.unsent = list(WORKLOAD)
        self.random = random.Random(3)
        self.kills = 0

    def start(self, data="a", **options):
        return self.deployment.start(*self.arguments, data=data, **options)

    def feed(self, count=CHUNK):
        chunk, self.unsent = self.unsent[:count], self.unsent[count:]
        assert chunk
        for ts, name, args, subject in chunk:
            value = json.dumps(as_record(ts, name, args))
            self.deployment.producer.produce(self.deployment.topic("events"), value, subject)
        self.deployment.send()

    def keep_busy(self, *workers):
        """Send more, and return as soon as these workers are in the middle of it."""

        def judged():
            return sum(worker.metric("time_points_total") for worker in workers)

        before = judged()
        self.feed()
        wait_for(lambda: judged() > before, self.deployment.logs, pause=0.01)

    def kill(self, worker, *, wipe=False):
        assert worker.process.poll() is None, worker.stderr
        worker.kill(wipe=wipe)
        self.kills += 1


def kill_inside_checkpoints(storm):
    for wipe in (False, True):
        for point in saboteur.POINTS:
            worker = storm.start(program=saboteur.program(*point))
            worker.get("/livez")
            storm.feed()
            assert worker.process.wait(120) == -signal.SIGKILL, worker.stderr
            worker.kill(wipe=wipe)
            storm.kills += 1


def kill_at_random(storm, times):
    for number in range(times):
        worker = storm.start().ready()
        storm.keep_busy(worker)
        time.sleep(storm.random.random() * 0.4)
        storm.kill(worker, wipe=number % 3 == 0)


def freeze_and_wake(storm, sleeper, other, pids):
    storm.keep_busy(sleeper, other)
    for pid in pids:
        os.kill(pid, signal.SIGSTOP)
    try:
        storm.deployment.await_balance(other)
        storm.keep_busy(other)
        time.sleep(1)
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)
    storm.feed()
    wait_for(lambda: len(other.shards()) < 6, storm.deployment.logs)
    storm.deployment.await_balance(sleeper, other)


def stored_state(folder):
    """Each table and obligation in a worker's databases, by its name."""
    state = {}
    for path in folder.rglob("state-*.db"):
        database = rocksdict.Rdict(str(path), rocksdict.Options(raw_mode=True))
        for key, value in database.items():
            table, _, row = key.partition(SEPARATOR)
            if b"@" in table and SEPARATOR not in row:
                state.setdefault(table.decode().split("/", 1)[1], {})[decode(row)] = decode(value)
        database.close()
    return state


def comparable(state):
    """Less the positions of time-points, which each shard counts for itself."""
    return {
        name: {
            key: [e[:2] for e in row] if name.startswith("must") else row
            for key, row in rows.items()
        }
        for name, rows in state.items()
        if name.startswith(("past:", "must:")) and not name.endswith(".hours") and rows
    }


def state_of_one_engine(policy):
    storage = MemoryStorage()
    engine = Engine(analyse(load_specification(policy, SIGNATURE)).plans, storage)
    for ts, name, args, _ in WORKLOAD:
        engine.step(ts, {name: {args: None}})
    engine.close(WORKLOAD.last_timestamp)
    return storage.tables


@pytest.mark.timeout(900)
def test_nothing_is_lost_or_wrong_through_kills_rebalances_and_restarts(java, shared, tmp_path):
    policy = joined_policy(RULES, tmp_path / "gdpr.mfotl")
    settings = {"skew": 2, "checkpoint_interval": 0.2, "cache_mb": 16, "session_timeout": 3}
    with ApacheKafka(tmp_path) as broker, Deployment(broker.address, tmp_path, **settings) as on:
        storm = Storm(on, policy)
        storm.start().ready().stop()
        kill_inside_checkpoints(storm)
        kill_at_random(storm, 9)

        a = storm.start("a").ready()
        storm.keep_busy(a)
        b, c = storm.start("b"), storm.start("c")
        storm.feed()
        storm.deployment.await_balance(a, b, c)
        storm.keep_busy(a, b, c)
        storm.kill(a)
        storm.deployment.await_balance(b, c)

        storm.keep_busy(b, c)
        broker.stop()
        broker.start()
        storm.feed()
        storm.deployment.await_balance(b, c)

        # The second time its router runs on, beside the one that takes over.
        for frozen in (2, 1):
            sleeper, other = (b, c) if 0 in b.shards() else (c, b)
            freeze_and_wake(storm, sleeper, other, sleeper.pids[:frozen])

        storm.feed(len(storm.unsent))
        on.drain([b, c], WORKLOAD.last_timestamp)
        b.stop()
        c.stop()
        assert storm.kills >= 20

        rebuilt = storm.start("rebuilt").ready()
        rebuilt.stop()
        right = comparable(state_of_one_engine(policy))
        assert comparable(stored_state(rebuilt.folder)) == right
        assert sum(map(len, right.values())) > 10_000

        until = WORKLOAD.last_timestamp + 100
        last = storm.start("rebuilt").ready()
        on.drain([last], until)
        last.stop()
        commands = on.commands()
        records = [as_record(*event[:3]) for event in WORKLOAD]
        assert gist(commands) == gist(
            replayed(policy, records, "--sig", SIGNATURE, "--until", until)
        )
        assert summary(commands) == expected_commands(WORKLOAD, RULES, until)
        assert not on.records("rejected")
