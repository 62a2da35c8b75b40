"""Decisions over HTTP, beside an OPA server that has the same consents, with the same client."""

import contextlib
import itertools
import selectors
import shutil
import socket
import subprocess
import sys
import time

import orjson

from enforcer.protocol import shard_of
from loadtest.asking import has_consented, percentiles
from loadtest.results import Result
from tests.harness import STARTER, free_port, wait_for
from tests.harness.deployment import TOKEN, Deployment, consent

SUBJECTS, RATE = 100_000, 500
#: Calls go one at a time, so one that is passed on must end before the next is due.
_PASSING_RATE = 100
_TURNS, _SECONDS, _CONNECTIONS = 4, 5, 16
_REGO = """
package shop
default allow := false
allow if data.consents[input.args.subject][input.args.purpose]
"""


class Target:
    """It speaks just enough HTTP, so that the client's own cost hides no difference."""

    def __init__(self, url, path, wrap=lambda record: record, numbers=range(SUBJECTS)):
        self._address = "127.0.0.1", int(url.rpartition(":")[2])
        head = f"POST {path} HTTP/1.1\r\nHost: bench\r\nAuthorization: Bearer {TOKEN}\r\n"
        self._calls = []
        for number in numbers:
            args = {"subject": f"s{number}", "item": "email", "purpose": "ads"}
            body = orjson.dumps(wrap({"name": "use", "args": args}))
            call = f"{head}Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
            self._calls.append((call.encode() + body, has_consented(number)))
        self._next = itertools.cycle(self._calls).__next__

    def _connect(self):
        connection = socket.create_connection(self._address)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection

    def _send(self, connection):
        call, expected = self._next()
        connection.sendall(call)
        return expected

    def _receive(self, connection, expected):
        data = connection.recv(65_536)
        while not data.rstrip().endswith(b"}"):
            data += connection.recv(65_536)
        answer = orjson.loads(data.partition(b"\r\n\r\n")[2])
        assert data[9:12] == b"200" and answer.get("allow", answer.get("result")) is expected, data

    def waits(self, seconds, rate):
        """At a fixed rate, each from when it was due."""
        found, start = [], time.perf_counter()
        with self._connect() as connection:
            for due in (start + number / rate for number in range(int(seconds * rate))):
                time.sleep(max(0, due - time.perf_counter()))
                self._receive(connection, self._send(connection))
                found.append(time.perf_counter() - due)
        return found

    def rate(self, seconds):
        """With a call always underway on each of several connections."""
        with contextlib.ExitStack() as stack, selectors.DefaultSelector() as selector:
            for connection in (stack.enter_context(self._connect()) for _ in range(_CONNECTIONS)):
                selector.register(connection, selectors.EVENT_READ, [self._send(connection)])
            count, start = 0, time.perf_counter()
            while time.perf_counter() - start < seconds:
                for key, _ in selector.select():
                    self._receive(key.fileobj, key.data.pop())
                    key.data.append(self._send(key.fileobj))
                    count += 1
            return count / (time.perf_counter() - start)


@contextlib.contextmanager
def opa(folder):
    consents = {f"s{n}": {"ads": True} for n in range(SUBJECTS) if has_consented(n)}
    (folder / "data.json").write_bytes(orjson.dumps({"consents": consents}))
    (folder / "shop.rego").write_text(_REGO)
    port = free_port()
    options = "--server", "--skip-version-check", "--log-level=error", f"--addr=127.0.0.1:{port}"
    process = subprocess.Popen(["opa", "run", *options, "data.json", "shop.rego"], cwd=folder)

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_for(is_listening, "OPA")
        yield Target(f":{port}", "/v1/data/shop/allow", lambda record: {"input": record})
    finally:
        process.kill()
        process.wait()


def in_turns(rate, *targets):
    waits = [[] for _ in targets]
    for turn in range(_TURNS + 1):
        for target, found in zip(targets, waits, strict=True):
            # The first turn only warms up.
            found += target.waits(_SECONDS, rate)[: None if turn else 0]
    return map(percentiles, waits)


@contextlib.contextmanager
def serving(broker, folder, program=None):
    """A deployment that has the consents, and its worker."""
    with Deployment(broker.address, folder, session_timeout=10) as on:
        worker = on.serve_api(api_rate_limit=10**6).start(STARTER, program=program).ready()
        on.send(*(consent(f"s{n}") for n in range(SUBJECTS) if has_consented(n)))
        worker.await_metric("time_points_total", sum(map(has_consented, range(SUBJECTS))))
        yield on, worker


def side_by_side(broker, folder):
    if not shutil.which("opa"):
        print("there is no `opa` on the PATH to compare with", file=sys.stderr)
        return
    with serving(broker, folder) as (on, worker), opa(folder) as theirs:
        ours = Target(worker.api, "/v1/decide")
        mine, other = in_turns(RATE, ours, theirs)
        for cut in mine:
            name = f"decision over HTTP at {RATE} a second, {cut}, against OPA"
            yield Result(name, mine[cut], other[cut], "ms", 2, at_most=True)
        rates = [[target.rate(_SECONDS) for target in (ours, theirs)] for _ in range(2)]
        name = "highest sustained rate over HTTP, against OPA"
        yield Result(name, *(sum(each) / 2 for each in zip(*rates, strict=True)), "calls/s")

        on.await_balance(worker, on.start(STARTER, data="second").ready())
        own, shards = worker.shards(), on.partitions("shards")
        numbers = [[], []]
        for number in range(SUBJECTS):
            numbers[shard_of(f"s{number}", shards) in own].append(number)
        targets = (Target(worker.api, "/v1/decide", numbers=n) for n in numbers)
        passed, kept = in_turns(_PASSING_RATE, *targets)
        details = {"through the log": worker.metric("api_decisions_total", path="log")}
        for cut in kept:
            name = f"decision passed on to its owner, {cut}, against one that is not"
            yield Result(name, passed[cut], kept[cut], "ms", at_most=True, details=details)
