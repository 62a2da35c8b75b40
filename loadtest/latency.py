"""The round trip of a guarded call at a fixed rate, counted from when each call was due."""

import asyncio
import json
import statistics
import threading
import time

from confluent_kafka import Consumer, Producer, TopicPartition

from enforcer.client import AsyncClient, Denied
from loadtest.results import Result
from loadtest.throughput import baseline, create
from tests.harness import STARTER
from tests.harness.deployment import Deployment, event

RATE, WARM_UP, SECONDS = 500, 20, 30
_SUBJECTS = 1_000


async def _paced(call):
    """Milliseconds for each call after the warm-up. A late start counts against the call."""
    times = []

    async def one(number, due):
        await call(number)
        if number >= RATE * WARM_UP:
            times.append((time.perf_counter() - due) * 1000)

    await call(0)
    start = time.perf_counter()
    async with asyncio.TaskGroup() as running:
        for number in range(RATE * (WARM_UP + SECONDS)):
            due = start + number / RATE
            await asyncio.sleep(due - time.perf_counter())
            running.create_task(one(number, due))
    return statistics.quantiles(times, n=100)


def _use(number):
    return {"subject": f"s{number % _SUBJECTS}", "item": "email", "purpose": "ads"}


async def _echoes(deployment):
    common = {"bootstrap.servers": deployment.broker, "socket.nagle.disable": True}
    producer = Producer(common | {"linger.ms": 0, "enable.idempotence": True})
    consumer = Consumer(common | {"group.id": "echo", "fetch.wait.max.ms": 10})
    consumer.assign([TopicPartition(deployment.topic("echo"), 0, 0)])
    loop, waiting, done = asyncio.get_running_loop(), {}, threading.Event()

    def listen():
        while not done.is_set():
            if (message := consumer.poll(0.1)) and not message.error():
                answered = waiting.pop(json.loads(message.value())["request"])
                loop.call_soon_threadsafe(answered.set_result, None)
            producer.poll(0)

    async def call(number):
        answered = waiting[str(number)] = loop.create_future()
        record = event("use", **_use(number)) | {"request": str(number)}
        producer.produce(deployment.topic("events"), json.dumps(record), "client")
        await asyncio.wait_for(answered, 30)

    listener = loop.run_in_executor(None, listen)
    try:
        return await _paced(call)
    finally:
        done.set()
        await listener
        consumer.close()


async def _guarded_calls(deployment):
    async with AsyncClient(deployment.name, deployment.broker, timeout=30) as client:
        consenting = [number for number in range(_SUBJECTS) if number % 10]
        await asyncio.gather(
            *(client.report("consent", subject=f"s{n}", purpose="ads") for n in consenting)
        )

        async def call(number):
            try:
                async with client.guard("use", **_use(number)):
                    assert number % 10, "allowed without consent"
            except Denied as denied:
                assert not number % 10 and denied.decision.rule, denied.decision

        return await _paced(call)


def round_trip(broker, folder):
    with Deployment(broker, folder) as bare:
        create(bare, "events", "echo")
        with baseline("echo", bare, "echo"):
            theirs = asyncio.run(_echoes(bare))
    with Deployment(broker, folder, session_timeout=30) as deployment:
        worker = deployment.start(STARTER).ready()
        ours = asyncio.run(_guarded_calls(deployment))
        worker.stop()
    name = f"guarded call at {RATE} a second, {{}}, against a bare echo"
    yield Result(name.format("p99"), ours[98], theirs[98], "ms", 4, at_most=True)
    yield Result(name.format("median"), ours[49], theirs[49], "ms", at_most=True)
