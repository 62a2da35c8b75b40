"""Workers on Apache Kafka, working off a backlog: their speed, and their memory."""

import contextlib
import re
import subprocess
import sys
import time
from pathlib import Path

import orjson
from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from loadtest.results import Result
from loadtest.workload import (
    SIGNATURE,
    Workload,
    as_record,
    expected_commands,
    joined_policy,
    summary,
)
from tests.harness import ROOT, wait_for
from tests.harness.deployment import Deployment

RULES = ("consent", "deletion", "sharing")
_CACHE_MB = 64


def create(deployment, *suffixes):
    admin = AdminClient({"bootstrap.servers": deployment.broker})
    wanted = [NewTopic(deployment.topic(suffix), 4) for suffix in suffixes]
    for created in admin.create_topics(wanted).values():
        created.result()


def preload(deployment, events):
    topic, producer = deployment.topic("events"), deployment.producer
    for count, (ts, name, args, subject) in enumerate(events, 1):
        producer.produce(topic, orjson.dumps(as_record(ts, name, args)), subject)
        if count % 50_000 == 0:
            deployment.send()
    deployment.send()


@contextlib.contextmanager
def baseline(kind, deployment, target, *extra):
    topics = deployment.topic("events"), deployment.topic(target)
    command = [sys.executable, "-m", "loadtest.baselines", kind, deployment.broker, *topics, *extra]
    process = subprocess.Popen(command, cwd=ROOT, stderr=subprocess.DEVNULL)
    try:
        yield
    finally:
        process.kill()
        process.wait()


def _steady_rate(progress, total, pause):
    """The rate from a tenth of the work to nine tenths, which leaves out starting up."""

    def reached(share):
        def sample():
            return (done := progress()) >= share * total and (done, time.perf_counter())

        return wait_for(sample, f"{share:.0%} of the work", 600, pause=pause)

    (first, start), (last, end) = reached(0.1), reached(0.9)
    return (last - first) / (end - start)


def _baseline_rate(kind, deployment, total, *extra):
    consumer = Consumer({"bootstrap.servers": deployment.broker, "group.id": "ends"})
    places = [TopicPartition(deployment.topic(kind), partition) for partition in range(4)]
    with contextlib.closing(consumer), baseline(kind, deployment, kind, *extra):
        return _steady_rate(
            lambda: sum(consumer.get_watermark_offsets(p)[1] for p in places), total, 0.2
        )


def _arguments(folder):
    return joined_policy(RULES, folder / "gdpr.mfotl"), "--sig", SIGNATURE, "--clock", "event"


def _check(deployment, worker, workload, until):
    deployment.drain([worker], until)
    expected = expected_commands(workload, RULES, until)
    wait_for(lambda: summary(deployment.commands()) == expected, "the right commands", 30)


def speed(broker, folder):
    workload = Workload(1_000_000)
    with Deployment(broker, folder, session_timeout=30) as deployment:
        create(deployment, "events", "copy", "agent")
        preload(deployment, workload)
        copied = _baseline_rate("copy", deployment, workload.events)
        plain = _baseline_rate("agent", deployment, 30_000, str(folder / "faust"))
        worker = deployment.start(*_arguments(folder)).ready()

        def judged():
            # The slowest shard's clock says how far all are, however far ahead the router is.
            clocks = [sample.value for sample in worker.samples("enforcer_clock_timestamp_seconds")]
            return min(clocks, default=0) * workload.per_timestamp

        ours = _steady_rate(judged, workload.events, 1.5)
        _check(deployment, worker, workload, workload.last_timestamp)
        details = {
            "state bytes": worker.metric("state_bytes"),
            "state rows": worker.metric("state_rows"),
        }
        worker.stop()
    yield Result(
        "worker, against a plain Faust agent", ours, plain, "events/s", 25, details=details
    )
    yield Result("worker, against a bare copy loop", ours, copied, "events/s")


def _consents(first, last):
    """One consent for each subject, and now and then a use by an early one or by a stranger."""
    for number in range(first, last):
        yield number // 100, "ds_consent", (f"subject-{number}", "APPL"), f"subject-{number}"
        if number % 50 == 0:
            who = f"subject-{number // 3 if number % 100 else -number - 1}"
            yield number // 100, "use", ("APPL", "item", who), who


def _peak_mib(worker):
    """Of the worker's process and its router's together."""
    statuses = (Path(f"/proc/{pid}/status").read_text() for pid in worker.pids)
    return sum(int(re.search(r"VmHWM:\s*(\d+)", status)[1]) for status in statuses) / 1024


def memory(broker, folder):
    peaks = []
    with Deployment(broker, folder, cache_mb=_CACHE_MB, session_timeout=30) as deployment:
        create(deployment, "events")
        worker = None
        for first, last in ((0, 200_000), (200_000, 2_000_000)):
            preload(deployment, _consents(first, last))
            worker = worker or deployment.start(*_arguments(folder), data="memory").ready()
            _check(deployment, worker, _consents(0, last), last // 100 - 1)
            peaks.append(_peak_mib(worker))
        worker.stop()
        start = time.perf_counter()
        rebuilt = deployment.start(*_arguments(folder), data="rebuilt").ready(600)
        seconds = time.perf_counter() - start
        preload(deployment, _consents(2_000_000, 2_010_000))
        _check(deployment, rebuilt, _consents(0, 2_010_000), 20_100)
        rebuilt.stop()
    details = {
        "cache_mb": _CACHE_MB,
        "seconds from start to ready, with an empty folder": round(seconds, 1),
        "MiB on disk": round(sum(f.stat().st_size for f in rebuilt.folder.rglob("*")) / 2**20),
    }
    name = "worker memory, 2,000,000 subjects against 200,000"
    yield Result(name, peaks[1], peaks[0], "MiB", 1.5, at_most=True, details=details)
