"""Direct answers and the audit trail, through kills, hand-overs and a frozen owner."""

import contextlib
import http.client
import itertools
import json
import os
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from confluent_kafka import Producer, TopicPartition

from tests.api.conftest import SHOP
from tests.chaos import saboteur
from tests.harness import STARTER, wait_for
from tests.harness.deployment import TOKEN, consent, event, http_post, withdrawal


def use(subject, **more):
    return event("use", subject=subject, item="email", purpose="ads") | more


class Callers:
    """Each flips one subject's consent on any worker, and then asks any worker about it."""

    def __init__(self):
        self.urls, self.wrong, self.counts = [], [], Counter()
        self._stopping = threading.Event()
        self._threads = [threading.Thread(target=self._flip, args=(f"s{n}",)) for n in range(8)]

    def post(self, path, body, url=None):
        """None if there is no answer."""
        with contextlib.suppress(OSError, http.client.HTTPException, json.JSONDecodeError):
            status, answer = http_post(
                (url or random.choice(self.urls)) + path, body, TOKEN, timeout=30
            )
            assert status in (200, 503), answer
            return answer if status == 200 else None
        time.sleep(0.05)
        return None

    def _flip(self, first):
        subject, fresh, receipt = first, itertools.count(), None
        for agrees in itertools.cycle([True, False]):
            if self._stopping.wait(0.02):
                return
            record = (consent if agrees else withdrawal)(subject) | {"after": receipt}
            if not (written := self.post("/v1/events", record)):
                # It may yet arrive, so nothing more can be said of this subject.
                subject = f"{first}-{next(fresh)}"
                continue
            receipt = written["receipt"]
            if answer := self.post("/v1/decide", use(subject, after=receipt)):
                self.counts[answer["allow"]] += 1
                if answer["allow"] != agrees and (answer["allow"] or "rule" in answer):
                    self.wrong.append((subject, answer))

    def go_on(self, more=60):
        goal = self.counts.total() + more
        wait_for(lambda: self.counts.total() >= goal, "more answers")

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        for thread in self._threads:
            thread.join()


def twenty_mails(callers, subject, during=lambda: None):
    """How many are allowed. One that gets no answer may count all the same."""
    with ThreadPoolExecutor(20) as pool:
        mails = [event("mail", subject=subject, text=str(n)) for n in range(20)]
        answers = pool.map(lambda mail: callers.post("/v1/decide", mail), mails)
        during()
    answers = list(answers)
    allowed = sum(bool(answer and answer["allow"]) for answer in answers)
    assert allowed == 2 or (allowed < 2 and None in answers)
    return allowed


@pytest.mark.timeout(400)
def test_no_answer_is_stale_after_a_receipt_and_a_limit_holds(on_apache):
    on, callers = on_apache.serve_api(audit=True), Callers()

    def start(name):
        worker = on.start(SHOP, "--partitions", 6, data=name)
        callers.urls.append(worker.api)
        return worker

    def settle(*workers):
        on.await_balance(*workers)
        callers.urls = [worker.api for worker in workers]
        callers.go_on()
        assert twenty_mails(callers, f"calm-{time.time()}") == 2

    a, b, c = map(start, "abc")
    on.await_balance(a, b, c)
    with callers:
        settle(a, b, c)
        twenty_mails(callers, "amid a kill", a.kill)
        settle(b, c, a := start("a"))
        twenty_mails(callers, "amid a hand-over", b.stop)
        settle(a, c)
        for frozen in (2, 1):
            pids = a.pids[:frozen]
            agreed = [callers.post("/v1/decide", consent(f"f{n}")) for n in range(30)]
            assert all(agreed)
            for pid in pids:
                os.kill(pid, signal.SIGSTOP)
            try:
                callers.urls = [c.api]
                on.await_balance(c)
                taken = [callers.post("/v1/events", withdrawal(f"f{n}")) for n in range(30)]
                # These wait in its socket, and are the first that it sees when it wakes.
                asks = [use(f"f{n}", after=each["receipt"]) for n, each in enumerate(taken)]
                asks += [use(f"f{n}") for n in range(30)]
                pool = ThreadPoolExecutor(len(asks))
                answers = pool.map(
                    lambda ask, url=a.api: callers.post("/v1/decide", ask, url), asks
                )
                time.sleep(1.5)
            finally:
                for pid in pids:
                    os.kill(pid, signal.SIGCONT)
            answers = list(filter(None, answers))
            assert answers and not any(answer["allow"] for answer in answers)
            settle(a, c)
    assert callers.wrong == [] and min(callers.counts[True], callers.counts[False]) > 100
    assert min(a.metric("api_decisions_total", path=p) for p in ("direct", "passed_on", "log")) > 0
    verified = on.run("audit", "--verify", "--audit-key-file", on.settings["audit_key_file"])
    assert verified.returncode == 0, verified.stdout


@pytest.mark.timeout(400)
def test_a_crash_neither_drops_nor_doubles_an_entry_and_tampering_is_found(
    on_apache, admin, create_topic
):
    on, sent = on_apache.serve_api(audit=True, api_wait_for_note=True), []
    key = "--audit-key-file", on.settings["audit_key_file"]
    on.start(STARTER).ready().stop()
    for round_, point in enumerate(saboteur.POINTS):
        worker = on.start(STARTER, program=saboteur.program(*point))
        requests = [f"r{round_}-{n}" for n in range(40)]
        on.send(*(use(f"s{n % 5}", request=request) for n, request in enumerate(requests)))
        sent += requests
        assert worker.process.wait(120) == -signal.SIGKILL, worker.stderr
        worker.kill(wipe=round_ % 2)
    worker = on.start(STARTER).ready()
    assert worker.post("/v1/decide", use("s0", request="direct"))[0] == 200
    assert worker.metric("api_decisions_total", path="direct") == 1
    worker.kill()
    worker = on.start(STARTER).ready()
    entries = on.await_records("audit", 4 + 2 * (len(sent) + 1))
    worker.stop()
    decided = [e["request"].rpartition(":")[2] for e in entries if e["kind"] == "decision"]
    assert sorted(decided) == sorted([*sent, "direct"])
    commands = [entry["id"] for entry in entries if entry["kind"] == "command"]
    assert sorted(commands) == sorted(command["id"] for command in on.commands())
    page = on.folder / "s0.html"
    assert on.run("audit", "s0", "-o", page, *key).stdout.startswith("The trail is whole")
    assert (
        page.read_text().count(">Refused</span>")
        == len(on.run("audit", "s0").stdout.splitlines()) / 2
        == 41
    )

    messages = [(m.partition(), m.value()) for m in on.messages("audit")]
    victim = next(n for n, (_, value) in enumerate(messages) if b'"allow":false' in value)
    partition, value = messages[victim]
    last = max(n for n, (each, _) in enumerate(messages) if each == partition)
    for change, words in [
        ({victim: (partition, value.replace(b'"allow":false', b'"allow":true'))}, "been changed"),
        ({last: None}, "at the end of shard"),
        ({victim: messages[last], last: messages[victim]}, "moved"),
    ]:
        admin.delete_topics([on.topic("audit")])[on.topic("audit")].result()
        wait_for(lambda: on.topic("audit") not in admin.list_topics().topics, "the topic to go")
        create_topic("audit", 4)
        forger = Producer(
            {"bootstrap.servers": on.broker, "enable.idempotence": True, "log_level": 0}
        )
        for where, data in filter(None, (dict(enumerate(messages)) | change).values()):
            forger.produce(on.topic("audit"), data, partition=where)
        assert forger.flush(30) == 0
        found = on.run("audit", "--verify", *key)
        assert found.returncode == 1 and words in found.stdout, found.stdout


def test_export_refuses_once_the_start_of_a_log_is_gone(on_apache, admin):
    on = on_apache
    worker = on.start(STARTER, "--partitions", 1).ready()
    on.send(consent("ann"), key="k")
    assert on.ask("ann", key="k")["allow"]
    assert '"consent"' in on.run("export", 0).stdout
    (deleted,) = admin.delete_records([TopicPartition(on.topic("shards"), 0, 1)]).values()
    deleted.result()
    refused, partial = on.run("export", 0), on.run("export", 0, "--partial")
    assert (refused.returncode, refused.stdout) == (2, "") and "have expired" in refused.stderr
    assert partial.returncode == 0 and "warning" in partial.stderr
    worker.stop()
    admin.delete_topics([on.topic("shards")])[on.topic("shards")].result()
    wait_for(lambda: on.topic("shards") not in admin.list_topics().topics, "the topic to go")
    on.start(STARTER, "--partitions", 1).ready()
    assert on.ask("ann", key="k")["allow"]
    assert "lacks its start" in on.run("export", 0).stderr
