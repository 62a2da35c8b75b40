"""Decisions at fixed rates against a bare echo, and what a worker takes when there are none."""

import asyncio
import contextlib
import time

from enforcer.client import AsyncClient, Denied
from loadtest.asking import SUBJECTS, Asker, has_consented, percentiles, use
from loadtest.results import Result
from loadtest.throughput import baseline, create
from tests.harness import STARTER
from tests.harness.deployment import Deployment, event

#: Requests a second, the producer's `linger.ms`, and the target.
LOADS = [(4_000, 5, 10), (500, 0, 5), (100, 0, 2.5)]
#: The echo and the worker take turns, so that what disturbs the machine falls on both.
_TURNS, _SECONDS, _SETTLING = 3, 10, 1
_IDLE_SECONDS = 20
_CLIENT_RATE = 500


def _turn(deployment, answers, rate, linger_ms):
    asker = Asker(deployment, answers, rate, linger_ms)
    with asker.asking(_SETTLING + _SECONDS) as asking:
        start = time.perf_counter() + _SETTLING
        asking.join()
    if answers == "decisions":
        asker.check()
    return asker.waits(start)


async def _guarded_calls(deployment):
    times = []
    async with AsyncClient(deployment.name, deployment.broker, timeout=30) as client:

        async def call(number, due):
            try:
                async with client.guard("use", **use(number)):
                    assert has_consented(number), "allowed without consent"
            except Denied as denied:
                assert not has_consented(number) and denied.decision.rule, denied.decision
            if number >= _CLIENT_RATE * _SETTLING:
                times.append(time.perf_counter() - due)

        await call(0, 0)
        start = time.perf_counter()
        async with asyncio.TaskGroup() as running:
            for number in range(_CLIENT_RATE * (_SETTLING + _SECONDS)):
                due = start + number / _CLIENT_RATE
                await asyncio.sleep(due - time.perf_counter())
                running.create_task(call(number, due))
    return times


def round_trip(broker, folder):
    with contextlib.ExitStack() as stack:
        bare = stack.enter_context(Deployment(broker.address, folder))
        ours = stack.enter_context(Deployment(broker.address, folder, session_timeout=10))
        create(bare, "events", "echo")
        stack.enter_context(baseline("echo", bare, "echo"))
        worker = ours.start(STARTER).ready()
        consents = (n for n in range(SUBJECTS) if has_consented(n))
        ours.send(*(event("consent", subject=f"s{n}", purpose="ads") for n in consents))
        time.sleep(3)
        before = worker.processor_seconds()
        time.sleep(_IDLE_SECONDS)
        idle = worker.processor_seconds() - before
        yield Result("an idle worker, against a whole core", idle, _IDLE_SECONDS, "s", 0.05, True)

        sides = (bare, "echo"), (ours, "decisions")
        # The broker's compiler needs a while with each kind of request.
        for side in sides:
            _turn(*side, 1_000, 0)
        for rate, linger_ms, target in LOADS:
            waits = [], []
            for _ in range(_TURNS):
                for side, found in zip(sides, waits, strict=True):
                    found += _turn(*side, rate, linger_ms)
            echoed, decided = map(percentiles, waits)
            for cut in decided:
                name = f"decision at {rate:,} a second, {cut}, against a bare echo"
                yield Result(name, decided[cut], echoed[cut], "ms", target, at_most=True)
            if rate == _CLIENT_RATE:
                for cut, ms in percentiles(asyncio.run(_guarded_calls(ours))).items():
                    name = f"guarded call at {rate} a second, {cut}, against a bare echo"
                    yield Result(name, ms, echoed[cut], "ms", at_most=True)
        worker.stop()
